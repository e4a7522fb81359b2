"""The piecewise polynomial that serves for quantiles and for their slopes. Its user finds the cell."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.numerics.elementary import polynomial


def chebyshev_fractions(degree: int) -> np.ndarray:
    """Of the way through a cell. They are rounded, so that a narrow cell's points are exact."""
    return np.round(2**11 * (1 - np.cos(np.linspace(0, np.pi, degree + 3)))) / 2**12


class PolynomialTable(NamedTuple):
    """A polynomial in each cell: `coefficients[power, cell]`."""

    coefficients: Array

    @classmethod
    def fit(cls, fractions: np.ndarray, values: Array) -> tuple["PolynomialTable", Array]:
        """The polynomials about each cell's centre, from a column of values for each, and their errors.

        They have two coefficients fewer than there are values, so that the errors are a check.
        """

        def times(matrix: np.ndarray, y: Array) -> Array:
            return jnp.matmul(matrix.astype(y.dtype), y, precision="highest")

        powers = np.vander(fractions - 0.5, len(fractions) - 2, increasing=True)
        coefficients = times(np.linalg.pinv(powers), values)
        # One refinement takes back what the large entries of the inverse lost.
        coefficients += times(np.linalg.pinv(powers), values - times(powers, coefficients))
        return cls(coefficients), jnp.abs(values - times(powers, coefficients))

    def at(self, cell: Array, step: Array) -> Array:
        return polynomial([lookup(row, cell) for row in self.coefficients], step)
