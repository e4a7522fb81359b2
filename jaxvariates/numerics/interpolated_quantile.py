"""Many quantiles of one continuous law, from polynomials through a few thousand that were solved for.

Each polynomial is fitted to more points than it has coefficients, and is kept only if it meets them all to
rounding. So a look-up agrees with a solution, or says that it does not know.

For inversion by interpolation, see Hoermann and Leydold, "Continuous random variate generation by fast
numerical inversion", ACM TOMACS 13(4), 347-362, 2003.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.dtypes import by_width, eps, tiny
from jaxvariates.numerics.elementary import exp, expm1, log, log1p, polynomial
from jaxvariates.numerics.tail_cells import TailCells

# Three draws in a hundred million fall beyond these cells, at each end.
_CELLS = TailCells(bits=4, octaves=24)
# In float32 and float64: a degree that follows a logarithm through a cell to rounding.
_DEGREE = 3, 8
# A fit may miss a point by this many roundings of the quantile and of the log of its tail.
_ROUNDINGS = 3


def _fractions(dtype: np.dtype) -> np.ndarray:
    """Chebyshev's points with two to spare, rounded so that their probabilities are exact."""
    return np.round(2**11 * (1 - np.cos(np.linspace(0, np.pi, by_width(dtype, *_DEGREE) + 3)))) / 2**12


class InterpolatedQuantile(NamedTuple):
    """In each cell, the quantile at its centre, or NaN, and the coefficients of the change from there.

    The change is `relative` for a law with no negative values, whose tails are then often straight lines.
    """

    centres: Array
    coefficients: Array
    relative: Array

    @staticmethod
    def points(dtype: np.dtype) -> np.ndarray:
        """The packed probabilities whose quantiles `fit` needs."""
        return _CELLS.packed(_fractions(dtype), dtype)

    @classmethod
    def fit(cls, quantiles: Array) -> "InterpolatedQuantile":
        dtype, fractions = quantiles.dtype, _fractions(quantiles.dtype)
        x, relative = quantiles.reshape(len(fractions), -1), ~jnp.any(quantiles < 0)
        middle = x[len(x) // 2]
        log_ratios = jnp.where(x < 0.5 * middle, log(x / middle), log1p((x - middle) / middle))
        changes = jnp.where(x == middle, 0, jnp.where(relative, log_ratios, x - middle))
        powers = np.vander(fractions - 0.5, len(fractions) - 2, increasing=True)
        coefficients = _times(np.linalg.pinv(powers), changes)
        # One refinement takes back what the large entries of the inverse lost.
        coefficients += _times(np.linalg.pinv(powers), changes - _times(powers, coefficients))
        errors = jnp.abs(changes - _times(powers, coefficients))

        tails = _CELLS.tails(np.array([0.0, 1.0]))
        sensitivity = ((1 - np.log(tails[1])) * tails[1] / (tails[1] - tails[0])).astype(dtype)
        rounding = jnp.where(relative, 1, jnp.abs(middle)) + sensitivity * jnp.abs(changes[-1] - changes[0])
        kept = jnp.all(errors <= _ROUNDINGS * eps(x) * rounding, axis=0)
        # Near the least float, the changes underflow.
        kept &= (jnp.abs(middle) * eps(x) > tiny(x)) | jnp.all(x == middle, axis=0)
        centres = jnp.where(kept, _moved(middle, coefficients[0], relative), jnp.nan)
        return cls(jnp.append(centres, np.full(1, np.nan, dtype)), coefficients[1:], relative)

    def at(self, packed: Array) -> Array:
        """The quantiles; NaN where the table does not know them."""
        cell, fraction = _CELLS.locate(packed)
        step = fraction - 0.5
        change = step * polynomial([lookup(row, cell) for row in self.coefficients], step)
        return _moved(lookup(self.centres, cell), change, self.relative)


def _moved(x: Array, change: Array, relative: Array) -> Array:
    near = x + jnp.where(relative, x * expm1(change), change)
    return jnp.where(relative & (change < -0.5), x * exp(change), near)  # There the sum would cancel.


def _times(matrix: np.ndarray, y: Array) -> Array:
    return jnp.matmul(matrix.astype(y.dtype), y, precision="highest")
