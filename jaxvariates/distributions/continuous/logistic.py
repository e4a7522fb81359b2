"""The logistic distribution."""

import math

import jax.numpy as jnp
from jax import Array

from jaxvariates.extend import LocationScale, TailProbability
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics.elementary import log, log1p, log_add
from jaxvariates.numerics.tail_probability import Tails


class Logistic(LocationScale):
    """The logistic distribution, with cdf `1 / (1 + exp(-z))` in `z = (x - loc) / scale`.

    Drawn by inversion.

    Args:
        loc: The location; finite.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Logistic().quantile(0.75)), 4)
        1.0986
    """

    def _standard_log_prob(self, z: Array) -> Array:
        return jnp.add(*self._standard_tails(z))

    def _standard_tails(self, z: Array) -> Tails:
        return -log_add(jnp.zeros_like(z), -z), -log_add(jnp.zeros_like(z), z)

    def _standard_quantile(self, u: TailProbability) -> Array:
        central = u.tail > 0.25
        return jnp.where(central, log1p((u.p - u.q) / jnp.maximum(u.q, 0.2)), u.log_p - u.log_q)

    def _standard_draw(self, u: TailProbability) -> Array:
        return log(u.p / u.q)

    def _standard_moments(self) -> Pair:
        return 0.0, math.pi**2 / 3

    def _standard_entropy(self) -> Real:
        return 2.0
