"""The von Mises distribution."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.best_fisher import best_fisher_von_mises
from jaxvariates.core.constraints import positive_or_edge, real
from jaxvariates.extend import (
    Edge,
    Stream,
    Symmetric,
    TailProbability,
    check_parameters,
    implicit_gradient,
    register_kl,
)
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.jaxtools.dtypes import by_width, fail_unless
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import exp, expm1_excess, log, log1p, log_ratio, quarter_sine, rsqrt
from jaxvariates.numerics.quadrature import integrate
from jaxvariates.numerics.tail_probability import Tails, reconciled

# In float32 and float64: half the fall in the log-density beyond which an integral gains nothing.
_HALF_DEPTH = 10.0, 21.0


def _half_sine(angle: Array) -> Array:
    """sin(angle / 2) on [0, 2 pi]."""
    return quarter_sine(jnp.where(angle < math.pi, angle, 2 * math.pi - angle) / math.pi)


class VonMises(Symmetric):
    """The von Mises distribution, with density proportional to `exp(concentration cos(x - loc))`.

    Drawn by Best and Fisher's rejection method (1979). Draws lie within pi of `loc` and are not wrapped
    into [-pi, pi], so they are continuous, and differentiable, in `loc`.

    Args:
        loc: The mean direction, in radians; finite.
        concentration: At least 0, which gives the uniform. Often written kappa.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.VonMises(1, concentration=2).mean()), 4)
        1.0
    """

    _constraints = {"loc": real, "concentration": positive_or_edge}
    scale = 1.0
    _greatest_magnitude = math.pi

    def __init__(self, loc: ArrayLike, concentration: ArrayLike) -> None:
        self.loc, self.concentration = check_parameters(self, loc=loc, concentration=concentration)

    def _edges(self) -> list[Edge]:
        return [Edge(self.concentration == math.inf, self.loc, {"concentration": 1})]

    def _support(self) -> Pair:
        return self.loc - math.pi, self.loc + math.pi

    def _depth(self, start: Real, s: Array) -> Array:
        """How far the log-density falls from start to start + s."""
        return 2 * self.concentration * _half_sine(2 * start + s) * _half_sine(s)

    def _integral(self, start: Array, end: Real, weight: Callable[[Array], Array] = jnp.ones_like) -> Array:
        """Of the density over its value at `start`, as far as it is not negligible."""
        kappa, first = lax.stop_gradient((self.concentration, start))
        last_sine = jnp.sqrt(_half_sine(first) ** 2 + by_width(kappa, *_HALF_DEPTH) / kappa)
        # An upper bound on 2 arcsin(last_sine) - start that does not cancel.
        reach = (
            2
            * by_width(kappa, *_HALF_DEPTH)
            / kappa
            / (last_sine + _half_sine(first))
            / jnp.sqrt(1 - last_sine**2)
        )
        width = jnp.where(reach < end - start, reach, end - start)
        return integrate(lambda s: weight(s) * exp(-self._depth(start, s)), width, by_width(kappa, 24, 48))

    def _half_mass(self, weight: Callable[[Array], Array] = jnp.ones_like) -> Array:
        return self._integral(jnp.zeros_like(self.concentration), math.pi, weight)

    def _magnitude_log_prob(self, z: Array) -> Array:
        return -self._depth(0.0, z) - log(self._half_mass())

    def _magnitude_tails(self, z: Array) -> Tails:
        inner, outer = self._integral(
            jnp.stack([jnp.zeros_like(z), z]), jnp.stack([z, jnp.full_like(z, math.pi)])
        )
        log_half = log(self._half_mass())
        log_outer = log(jnp.maximum(outer, 0)) - self._depth(0.0, z) - log_half
        return reconciled(log(inner) - log_half, jnp.where(z < math.pi, log_outer, -jnp.inf))

    def _magnitude_guess(self, u: TailProbability) -> Array:
        return jnp.minimum(
            normal.deep_magnitude(u.log_q) * rsqrt(self.concentration), math.pi * u.p * (1 - 1e-6)
        )

    def _draw(self, stream: Stream) -> Array:
        centred = with_fields(self, loc=jnp.zeros((), self._real))
        return self.loc + implicit_gradient(centred, best_fisher_von_mises(stream, self.concentration))

    def _standard_moments(self) -> Pair:
        return 0.0, self._half_mass(jnp.square) / self._half_mass()

    def _standard_entropy(self) -> Real:
        return log(2 * self._half_mass()) + self._half_mass(lambda s: self._depth(0.0, s)) / self._half_mass()

    def _most_likely(self) -> Array:
        return fail_unless(self.concentration > 0, self.loc)


@register_kl(VonMises, VonMises)
def _divergence(p: VonMises, q: VonMises) -> Array:
    """As laws on the circle, whatever their two ranges of angles."""
    gap, mass = q.concentration - p.concentration, p._half_mass()
    p = with_fields(p, concentration=jnp.broadcast_to(p.concentration, gap.shape))

    def versine(s: Array) -> Array:
        return 2 * jnp.sin(0.5 * s) ** 2

    spread = p._half_mass(versine) / mass
    close = log1p(p._half_mass(lambda s: expm1_excess(gap * (spread - versine(s)))) / mass)
    far = log_ratio(q._half_mass(), mass) + gap * spread
    bend = jnp.where(jnp.abs(gap) < 0.05 * (1 + p.concentration), close, far)
    return bend + q.concentration * (1 - spread) * versine(p.loc - q.loc)
