"""What the two laws of extremes share: a map of a standard variate that bends with the concentration."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.extend import Standardized, Traits, check_parameters, constraints
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics.elementary import bounded_exp, log, log1p, polynomial

# Within this distance of 0, a quotient or its derivatives would cancel, so its series is used.
NEAR_ZERO = 0.1
# Beyond this a product could overflow float32, and adding 1 to it changes nothing.
_HUGE = 1e30


def exp_quotient(t: Array) -> Array:
    """(exp(t) - 1) / t."""
    near = jnp.abs(t) < 0.5
    series = polynomial(
        [1 / math.factorial(k + 1) for k in range(by_width(t, 10, 18))], jnp.where(near, t, 0)
    )
    return jnp.where(near, series, (bounded_exp(t) - 1) / jnp.where(near, 1, t))


class Extreme(Standardized):
    """Z = (exp(concentration H) - 1) / concentration, where H is the variate at a concentration of 0."""

    _constraints = {
        "concentration": constraints.real,
        "loc": constraints.real,
        "scale": constraints.positive_or_zero,
    }
    _traits = Traits(cheap=True)
    concentration: Array

    def __init__(self, concentration: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> None:
        self.concentration, self.loc, self.scale = check_parameters(
            self, concentration=concentration, loc=loc, scale=scale
        )

    def _bent(self, h: Array) -> Array:
        return h * exp_quotient(self.concentration * h)

    def _straightened(self, z: Array) -> Array:
        """H, given Z."""
        c, t = self.concentration, self.concentration * z
        series = z * polynomial([1 / (k + 1) for k in range(by_width(t, 10, 20))], -t)
        growth = jnp.where(t < _HUGE, log1p(jnp.maximum(t, -1)), log(jnp.abs(c)) + log(jnp.abs(z)))
        return jnp.where(jnp.abs(t) < NEAR_ZERO, series, growth / c)

    def _end(self, sign: int) -> Array:
        """The upper end of the support for a sign of 1, and the lower for -1."""
        finite = sign * self.concentration < 0
        return jnp.where(
            finite, self.loc - self.scale / jnp.where(finite, self.concentration, 1), sign * math.inf
        )
