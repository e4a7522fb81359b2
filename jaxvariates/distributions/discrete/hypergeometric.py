"""The hypergeometric distribution."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.stadlober import draw_hypergeometric
from jaxvariates.core.constraints import Relation
from jaxvariates.extend import CountFamily, Stream, check_parameters, constraints
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import is_float, saturate
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.quadrature import tail_sum
from jaxvariates.numerics.tail_probability import Tails, both_tails
from jaxvariates.numerics.urn import Urn


class Hypergeometric(CountFamily):
    """The hypergeometric distribution: the good items among some taken without replacement.

    Drawn by Stadlober's ratio of uniforms (1990).

    Args:
        good: The number of good items; an integer, at least 0.
        bad: The number of other items; an integer, at least 0.
        draws: The number taken; an integer from 0 to `good + bad`.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Hypergeometric(good=5, bad=15, draws=8).mean()), 4)
        2.0
    """

    _constraints = {"good": constraints.count, "bad": constraints.count, "draws": constraints.count}

    def __init__(self, good: ArrayLike, bad: ArrayLike, draws: ArrayLike) -> None:
        self.good, self.bad, self.draws = check_parameters(self, good=good, bad=bad, draws=draws)

    def _relations(self) -> list[Relation]:
        return [Relation(self.draws - self.bad <= self.good, "draws must be at most good + bad")]

    def _urn(self) -> Urn:
        return Urn.of(self.good, self.bad, self.draws, self._real)

    def _support(self) -> Pair:
        return self._urn().least, self._urn().most

    def _log_prob(self, k: Array) -> Array:
        return self._urn().log_mass(saturate(k, self.good.dtype), k - jnp.floor(k) if is_float(k) else 0.0)

    def _log_tails(self, k: Array) -> Tails:
        urn, k = self._urn(), saturate(k, self.good.dtype)
        upper = urn.mean.gap(k) > -0.5
        first, way = (jnp.clip(k + upper, urn.least, urn.most), jnp.where(upper, 1, -1).astype(self._real))
        cells, start = urn.cells(first), urn.log_weight(first)
        terms = jnp.where(upper, urn.most - first, first - urn.least).astype(self._real) + 1
        curvature: Any = sum(1 / (cell + 1) for cell in cells)
        slope = jnp.abs(urn.mean.gap(first)) * curvature
        total = tail_sum(lambda s: start - urn.log_weight(first, way * s), slope, curvature, terms)
        return both_tails(urn.log_mass(first) + log(total), upper)

    def _draw(self, stream: Stream) -> Array:
        return draw_hypergeometric(stream, self.good, self.bad, self.draws, jnp.zeros((), self._real))

    def _moments(self) -> Pair:
        return self._urn().expected[0], self._urn().variance

    def _most_likely(self) -> Array:
        return self._urn().mode
