"""The logarithmic series distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.kemp import kemp_log_series
from jaxvariates.core.constraints import positive_or_zero
from jaxvariates.extend import (
    CountFamily,
    Edge,
    Stream,
    TailProbability,
    check_parameters,
    constraints,
    is_zero,
    with_closed_slopes,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import by_width, count_dtype
from jaxvariates.numerics.elementary import exp, log, log1p, log1p_deficit
from jaxvariates.numerics.incomplete import BetaPoint, beta_tails
from jaxvariates.numerics.tail_probability import Tails, both_tails


class LogSeries(CountFamily):
    """The logarithmic series distribution, with mass proportional to `p^k / k` on k = 1, 2, ...

    Drawn by Kemp's method (1981).

    Args:
        p: The ratio, in [0, 1).

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.LogSeries(0.5).mean()), 4)
        1.4427
    """

    _constraints = {
        "p": constraints.Constraint("in [0, 1)", lambda p: positive_or_zero.holds(p) & (p < 1), 0.5)
    }

    def __init__(self, p: ArrayLike) -> None:
        [self.p] = check_parameters(self, p=p)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.p), 1, {"p": 0.5}, (self.p,))]

    def _support(self) -> Pair:
        return 1, math.inf

    def _slopes(self, k: Array) -> dict[str, Array]:
        log_q = log1p(-self.p)
        at_one = (log1p_deficit(-self.p, log_q) / self.p / log_q + 1) / (1 - self.p)
        return {"p": (k.astype(self._real) - 1) / self.p - at_one}

    @with_closed_slopes
    def _log_prob(self, k: Array) -> Array:
        k = k.astype(self._real)
        return (k - 1) * log(self.p) - log(k) - log(-log1p(-self.p) / self.p)

    def _log_tails(self, k: Array) -> Tails:
        """The series' remainder is the limit of I_p(k + 1, b) / b as b goes to 0."""
        a, b = (k.astype(self._real) + 1, jnp.asarray(by_width(self.p, 2.0**-30, 2.0**-60), self._real))
        return both_tails(beta_tails(a, b, BetaPoint.of(a, b, self.p))[0] - log(-log1p(-self.p) * b), True)

    def _guess(self, u: TailProbability) -> Array:
        return jnp.fmin(exp(-u.p * log1p(-self.p)), u.log_q / log(self.p))

    def _draw(self, stream: Stream) -> Array:
        return kemp_log_series(stream, self.p)

    def _moments(self) -> Pair:
        total = -log1p(-self.p)
        mean = self.p / ((1 - self.p) * total)
        return mean, mean * log1p_deficit(-self.p, -total) / ((1 - self.p) * total)

    def _most_likely(self) -> Array:
        return jnp.asarray(self._support()[0], count_dtype())
