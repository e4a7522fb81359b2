"""The uniform distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import Relation, real
from jaxvariates.extend import (
    Edge,
    Family,
    TailProbability,
    Traits,
    check_parameters,
    is_zero,
    lacks,
    register_kl,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import tiny
from jaxvariates.numerics.elementary import log, log_ratio
from jaxvariates.numerics.tail_probability import Tails, reconciled


class Uniform(Family):
    """The uniform distribution, with a constant density on (low, high).

    Drawn by inversion.

    Args:
        low: The lower end; finite.
        high: The upper end; finite, and at least `low`.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Uniform(1, 5).cdf(2)), 4)
        0.25
    """

    _constraints = {"low": real, "high": real.but(safe=1)}
    _traits = Traits(cheap=True)
    _locations = "low", "high"

    def __init__(self, low: ArrayLike = 0, high: ArrayLike = 1) -> None:
        self.low, self.high = check_parameters(self, low=low, high=high)

    def _edges(self) -> list[Edge]:
        width = self.high - self.low
        return [Edge(is_zero(width), lambda u: self.low + width * u, {"low": 0, "high": 1})]

    def _relations(self) -> list[Relation]:
        return [
            Relation(self.high - self.low > -tiny(self.low), "low must be less than high, or equal to it"),
            Relation(self.high - self.low < math.inf, "high - low must be finite"),
        ]

    def _support(self) -> Pair:
        return self.low, self.high

    def _log_prob(self, x: Array) -> Array:
        return -log(self.high - self.low)

    def _log_tails(self, x: Array) -> Tails:
        width = self.high - self.low
        return reconciled(log((x - self.low) / width), log((self.high - x) / width))

    def _invert(self, u: TailProbability) -> Array:
        width = self.high - self.low
        return jnp.where(u.upper, self.high - width * u.q, self.low + width * u.p)

    def _moments(self) -> Pair:
        return 0.5 * self.low + 0.5 * self.high, (self.high - self.low) ** 2 / 12

    def _entropy(self) -> Array:
        return log(self.high - self.low)

    def _most_likely(self) -> Array:
        raise lacks(self, "mode", "its density is flat")


@register_kl(Uniform, Uniform)
def _divergence(p: Uniform, q: Uniform) -> Array:
    value = log_ratio(q.high - q.low, p.high - p.low, (q.high - p.high) + (p.low - q.low))
    return jnp.where((q.low <= p.low) & (p.high <= q.high), value, jnp.inf)
