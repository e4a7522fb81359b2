"""Distributions of an angle."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxvariates.core.constraints import non_negative, real
from jaxvariates.core.family import Symmetric
from jaxvariates.core.stream import Stream
from jaxvariates.methods import transformations
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, by_width
from jaxvariates.special.derivatives import implicit
from jaxvariates.special.elementary import log, quarter_sine
from jaxvariates.special.level import Level, Tails, reconciled
from jaxvariates.special.quadrature import integrate


def _half_sine(angle: Array) -> Array:
    """sin(angle / 2) on [0, 2 pi]."""
    return quarter_sine(jnp.where(angle < math.pi, angle, 2 * math.pi - angle) / math.pi)


class VonMises(Symmetric):
    """Density proportional to exp(concentration cos(x - loc)) on [loc - pi, loc + pi].

    Draws are not wrapped into [-pi, pi], so they are continuous, and differentiable, in `loc`.
    """

    _constraints = {"loc": real, "concentration": non_negative}
    scale = 1.0

    def __init__(self, loc: Any, concentration: Any) -> None:
        self._set(loc=loc, concentration=concentration)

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
