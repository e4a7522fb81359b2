"""Many quantiles of one continuous law, from polynomials through those that were solved for.

Each polynomial is fitted to more points than it has coefficients, and is kept only if it meets them all to
rounding. So a look-up agrees with a solution, or says that it does not know.

For inversion by interpolation, see Hoermann and Leydold, "Continuous random variate generation by fast
numerical inversion", ACM TOMACS 13(4), 347-362, 2003.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.inversion.polynomial_table import PolynomialTable, chebyshev_fractions
from jaxvariates.inversion.tail_cells import TailCells, WideCells
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.dtypes import by_width, eps, is_faint
from jaxvariates.jaxtools.xla.fusion import keep_in_loop
from jaxvariates.numerics.elementary import exp, log


class Grid(NamedTuple):
    """Cells, and in float32 and float64, a degree that follows a quantile through one to rounding."""

    cells: TailCells | WideCells
    degrees: tuple[int, int]

    def fractions(self, dtype: np.dtype) -> np.ndarray:
        return chebyshev_fractions(by_width(dtype, *self.degrees))

    def points(self, dtype: np.dtype) -> np.ndarray:
        """The packed probabilities whose quantiles a fit needs."""
        return self.cells.packed(self.fractions(dtype), dtype)


# Three draws in a hundred million fall beyond either grid, at each end. The first is quick to read, and the
# second takes under a twentieth as many solutions to fill.
FINE = Grid(TailCells(bits=4, octaves=24, even=2), (3, 8))
COARSE = Grid(WideCells((0.375, *(2.0**-depth for depth in (2, 3, 4, 6, 8, 12, 17, 25)))), (8, 17))


class InterpolatedQuantile(NamedTuple):
    """In each slot, the quantile at its cell's centre, or NaN, and the coefficients of the change from there.

    Where no polynomial follows the quantile itself, as in a heavy tail, the change is `relative`: it is
    that of the logarithm.
    """

    centres: Array
    coefficients: Array
    relative: Array

    @classmethod
    def fit(cls, quantiles: Array, grid: Grid, roundings: int) -> "InterpolatedQuantile":
        """A cell may miss a point by so many roundings of the quantile and of the log of its tail."""
        x = quantiles.reshape(len(grid.fractions(quantiles.dtype)), -1)
        centres, coefficients = jax.vmap(partial(_fit_cells, x, grid, roundings))(jnp.array([True, False]))
        relative = jnp.isnan(centres[1])
        centres, coefficients = (jnp.where(relative, y[0], y[1]) for y in (centres, coefficients))
        return cls(*map(grid.cells.by_slot, (centres, coefficients, relative)))

    def at(self, packed: Array, counter: Array, grid: Grid) -> Array:
        """The quantiles; NaN where the table does not know them."""
        slot, fraction, covered = grid.cells.locate(keep_in_loop(packed, counter))
        step, relative = fraction - 0.5, lookup(self.relative, slot)
        change = step * PolynomialTable(self.coefficients).at(slot, step)
        return jnp.where(covered, _moved(lookup(self.centres, slot), change, relative), jnp.nan)


def _fit_cells(x: Array, grid: Grid, roundings: int, relative: Array) -> tuple[Array, Array]:
    """The centres and coefficients, from a column of quantiles for each cell."""
    fractions, centre = grid.fractions(x.dtype), len(x) // 2
    middle = x[centre]
    changes = jnp.where(x == middle, 0, jnp.where(relative, log(x / middle), x - middle))
    (coefficients,), errors = PolynomialTable.fit(fractions, changes)

    # The gentler side of a cell decides, since there the rounding of a tail moves the quantile least.
    slope = jnp.minimum(*(jnp.abs(changes[i] / float(fractions[i] - fractions[centre])) for i in (0, -1)))
    outer, inner = grid.cells.tails(np.array([0.0, 1.0]))
    sensitivity = ((1 - np.log(inner)) / np.log(inner / outer)).astype(x.dtype)
    least = jnp.minimum(jnp.abs(x[0]), jnp.abs(x[-1]))
    rounding = jnp.where(relative, 1, least) + sensitivity * slope
    # The sum must not cancel, nor its second term underflow.
    kept = jnp.all((errors <= roundings * eps(x) * rounding) & (jnp.abs(changes) <= rounding), axis=0)
    kept &= relative | ~is_faint(least) | jnp.all(x == middle, axis=0)
    return jnp.where(kept, _moved(middle, coefficients[0], relative), jnp.nan), coefficients[1:]


def _moved(x: Array, change: Array, relative: Array) -> Array:
    return jnp.where(relative, x * exp(change), x + change)
