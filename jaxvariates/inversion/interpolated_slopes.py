"""How many draws of one law move with its parameters, from polynomials in the draw.

The cells are cut at the order statistics of some of the draws, so they are narrow wherever the mass is.
As in `interpolated_quantile`, a polynomial is kept only if it meets points that it had no freedom to fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.inversion.polynomial_table import PolynomialTable, chebyshev_fractions
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.control import first_true
from jaxvariates.jaxtools.dtypes import by_width, eps
from jaxvariates.jaxtools.xla.fusion import keep_in_loop, materialize

# So many draws are sorted, to give a power of two of edges.
_SORTED, _EDGES = 2**13, 2**8
# Towards either end, a cell holds this share of the draws that lie beyond it.
_GROWTH = 1 / 8
# In float32 and float64.
_DEGREES = 3, 9
# A slope is a quotient of two tails' worth of rounding, so its own values scatter by about this much.
_ROUNDINGS = 64


def _ranks() -> np.ndarray:
    ranks = [0]
    for left in range(_EDGES // 2 - 1, 0, -1):
        even_step = (_SORTED / 2 - ranks[-1]) / (left + 0.5)
        ranks.append(ranks[-1] + max(1, round(min(_GROWTH * ranks[-1], even_step))))
    return np.append(ranks, _SORTED - 1 - np.array(ranks[::-1]))


def points_among(x: Array) -> Array:
    """Where a fit needs the slopes, for a vector of many draws. It has a column for each cell."""
    # Evenly spaced positions would all share some digits of a Sobol' point.
    places = (np.arange(_SORTED) + np.random.default_rng(0).random(_SORTED)) * (len(x) / _SORTED)
    edges = jnp.sort(lookup(x, places.astype(np.int64)))[_ranks()]
    fractions = chebyshev_fractions(by_width(x, *_DEGREES)).astype(x.dtype)[:, None]
    # The last edge is a cell of no width, which is never kept.
    return (1 - fractions) * edges + fractions * jnp.append(edges[1:], edges[-1])


def _usual(values: Array) -> Array:
    return jnp.mean(values, axis=1, keepdims=True, where=jnp.isfinite(values))


class InterpolatedSlopes(NamedTuple):
    """For each cell, its lower edge, one over its width or else NaN, and each parameter's coefficients."""

    edges: Array
    scales: Array
    coefficients: Array

    @classmethod
    def fit(cls, points: Array, slopes: Array, log_odds: Array) -> "InterpolatedSlopes":
        """The log-odds of the cdf must be followed too. They show any narrow peak between the points."""
        values, width = jnp.concatenate([log_odds[None], slopes]), points[-1] - points[0]
        middle = values[:, len(points) // 2]
        (coefficients,), errors = PolynomialTable.fit(
            chebyshev_fractions(len(points) - 3), values - middle[:, None]
        )
        size, change = jnp.max(jnp.abs(values), axis=1), jnp.abs(values[:, -1] - values[:, 0])
        # A slope near 0 is judged by its usual size or, if less, by how far it usually moves the log-odds.
        stretch = width / change[0]
        floor = jnp.minimum(_usual(size), _usual(size / stretch) * stretch).at[0].set(1)
        allowed = eps(points) * (_ROUNDINGS * (size + floor) + 2 * change * jnp.abs(points[0]) / width)
        kept = jnp.all(errors <= allowed[:, None], axis=(0, 1)) & (change[0] > 0) & (change[0] < 1)
        return cls(points[0], jnp.where(kept, 1 / width, jnp.nan), coefficients.at[:, 0].add(middle)[1:])

    def at(self, x: Array, counter: Array) -> tuple[Array, ...]:
        """The slope in each parameter; NaN where the table does not know them."""
        x = keep_in_loop(x, counter)
        cell = materialize(lambda: first_true(lambda i: lookup(self.edges, i + 1) > x, _EDGES, x.shape, True))
        step = (x - lookup(self.edges, cell)) * lookup(self.scales, cell) - 0.5
        step = jnp.where(step < -0.5, jnp.nan, step)
        return tuple(PolynomialTable(rows).at(cell, step) for rows in self.coefficients)
