"""Distributions of an angle."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core.constraints import positive, positive_or_edge, real
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.family import Symmetric
from jaxvariates.core.limits import Edge
from jaxvariates.core.stream import Stream
from jaxvariates.distributions.intervals import log_masses
from jaxvariates.methods import transformations
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, by_width, leading
from jaxvariates.special.derivatives import implicit
from jaxvariates.special.elementary import log, log_sum, quarter_sine
from jaxvariates.special.level import Level, Tails, reconciled
from jaxvariates.special.quadrature import integrate


def _half_sine(angle: Array) -> Array:
    """sin(angle / 2) on [0, 2 pi]."""
    return quarter_sine(jnp.where(angle < math.pi, angle, 2 * math.pi - angle) / math.pi)


class VonMises(Symmetric):
    """Density proportional to exp(concentration cos(x - loc)) on [loc - pi, loc + pi].

    Draws are not wrapped into [-pi, pi], so they are continuous, and differentiable, in `loc`.
    """

    _constraints = {"loc": real, "concentration": positive_or_edge}
    scale = 1.0

    def __init__(self, loc: Any, concentration: Any) -> None:
        self._set(loc=loc, concentration=concentration)

    def _edges(self) -> list[Edge]:
        return [Edge(self.concentration == math.inf, self.loc, {"concentration": 1})]

    def _support(self) -> tuple[Array, Array]:
        return self.loc - math.pi, self.loc + math.pi

    def _depth(self, start: Array, s: Array) -> Array:
        """How far the log-density falls from start to start + s."""
        return 2 * self.concentration * _half_sine(2 * start + s) * _half_sine(s)

    def _integral(self, start: Array, end: Array, weight: Callable[[Array], Array] = jnp.ones_like) -> Array:
        """Of the density over its value at `start`, as far as it is not negligible."""
        kappa, first = lax.stop_gradient((self.concentration, start))
        last_sine = jnp.sqrt(_half_sine(first) ** 2 + by_width(kappa, 10.0, 21.0) / kappa)
        # An upper bound on 2 arcsin(last_sine) - start that does not cancel.
        reach = (
            2
            * by_width(kappa, 10.0, 21.0)
            / kappa
            / (last_sine + _half_sine(first))
            / jnp.sqrt(1 - last_sine**2)
        )
        width = jnp.where(reach < end - start, reach, end - start)
        return integrate(
            lambda s: weight(s) * jnp.exp(-self._depth(start, s)), width, by_width(kappa, 24, 48)
        )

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

    def _magnitude_guess(self, level: Level) -> Array:
        return jnp.minimum(
            normal.deep_magnitude(level.log_q) * lax.rsqrt(self.concentration), math.pi * level.p * (1 - 1e-6)
        )

    def _draw(self, stream: Stream) -> Array:
        centred = self._replace(loc=jnp.zeros((), self._real))
        return self.loc + implicit(centred, transformations.von_mises(stream, self.concentration))

    def _standard_moments(self) -> tuple[Array, Array]:
        return 0.0, self._half_mass(jnp.square) / self._half_mass()


def _wrap(x: Array) -> Array:
    return x - 2 * math.pi * jnp.round(x / (2 * math.pi))


class Wrapped(Distribution):
    """loc + scale * X for an angle X in [-pi, pi] and a concrete positive scale, wrapped into [-pi, pi]."""

    _constraints = {"loc": real, "scale": positive}
    _kind = "continuous"
    base: Distribution
    loc: Array
    scale: Array

    def __init__(self, base: Distribution, loc: Any, scale: Any) -> None:
        self._turns = math.ceil(np.max(scale) / 2)
        self._set(base=base, loc=loc, scale=scale)

    def _support(self) -> tuple[Array, Array]:
        return -math.pi, math.pi

    def _preimages(self, x: Array) -> Array:
        """The angles that wrap to x, along a new leading axis."""
        turns = leading(2 * math.pi * np.arange(-self._turns, self._turns + 1), x).astype(x.dtype)
        return (x - _wrap(self.loc) + turns) / self.scale

    def _log_prob(self, x: Array) -> Array:
        angles = self._preimages(x)
        return log_sum(jnp.where(angles > -math.pi, self.base._log_density(angles), -jnp.inf)) - log(
            self.scale
        )

    def _log_tails(self, x: Array) -> Tails:
        low, x, high = (self._preimages(y) for y in jnp.broadcast_arrays(-math.pi, x, math.pi))
        return reconciled(*log_sum(log_masses(self.base, low, x, high), axis=1))

    def _draw(self, stream: Stream) -> Array:
        """A draw that crosses an end would jump, so its derivative is that of the quantile."""
        law = lax.stop_gradient(self)
        return implicit(self, _wrap(law.loc + law.scale * law.base._variate(stream)))
