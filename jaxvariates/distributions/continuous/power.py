"""The power distribution."""

from __future__ import annotations

import math

from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import positive_or_edge
from jaxvariates.extend import Edge, Family, Stream, TailProbability, Traits, check_parameters, is_zero
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.numerics.elementary import exp, log, scaled_log
from jaxvariates.numerics.tail_probability import Tails, both_tails


class Power(Family):
    """The power distribution, with cdf `x^a` on (0, 1).

    Drawn by inversion.

    Args:
        a: The exponent, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Power(2).cdf(0.5)), 4)
        0.25
    """

    _constraints = {"a": positive_or_edge}
    _traits = Traits(cheap=True)

    def __init__(self, a: ArrayLike) -> None:
        [self.a] = check_parameters(self, a=a)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.a), 0.0, {"a": 1}, (self.a,)), Edge(self.a == math.inf, 1.0, {"a": 1})]

    def _support(self) -> Pair:
        return 0.0, 1.0

    def _log_prob(self, x: Array) -> Array:
        return log(self.a) + scaled_log(self.a - 1, log(x))

    def _log_tails(self, x: Array) -> Tails:
        return both_tails(self.a * log(x), False)

    def _invert(self, u: TailProbability) -> Array:
        return exp(u.log_p * (1 / self.a))

    def _moments(self) -> Pair:
        return self.a / (self.a + 1), self.a / (self.a + 2) / (self.a + 1) ** 2

    def _entropy(self) -> Array:
        return 1 - 1 / self.a - log(self.a)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        u = stream.uniform(self._real)
        return self._invert(u), log(self.a) + (1 - 1 / self.a) * u.log_p

    def _most_likely(self) -> Array:
        return fail_unless(self.a != 1, (self.a > 1).astype(self._real))
