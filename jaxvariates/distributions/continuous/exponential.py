"""The exponential distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import positive_or_infinite
from jaxvariates.extend import Edge, Family, TailProbability, Traits, check_parameters
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.tail_probability import Tails, from_hazard


class Exponential(Family):
    """The exponential distribution, with density `rate exp(-rate x)` on x > 0.

    Drawn by inversion.

    Args:
        rate: One over the mean; positive. SciPy and NumPy take the scale, `1 / rate`.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Exponential(rate=4).mean()), 4)
        0.25
    """

    _constraints = {"rate": positive_or_infinite}
    _traits = Traits(cheap=True)

    def __init__(self, rate: ArrayLike = 1) -> None:
        [self.rate] = check_parameters(self, rate=rate)

    def _edges(self) -> list[Edge]:
        return [Edge(self.rate == math.inf, 0.0, {"rate": 1})]

    def _support(self) -> Pair:
        return 0.0, math.inf

    def _log_prob(self, x: Array) -> Array:
        return log(self.rate) - self.rate * x

    def _log_tails(self, x: Array) -> Tails:
        return from_hazard(self.rate * x, log(self.rate) + log(x))

    def _invert(self, u: TailProbability) -> Array:
        return u.log_q * (-1 / self.rate)

    def _moments(self) -> Pair:
        return 1 / self.rate, self.rate**-2

    def _entropy(self) -> Array:
        return 1 - log(self.rate)

    def _most_likely(self) -> Array:
        return jnp.zeros_like(self.rate)
