"""Fit a polynomial to each cell of a table, with two points to spare as a check."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def chebyshev_fractions(degree: int) -> np.ndarray:
    """Of the way through a cell. They are rounded, so that a narrow cell's points are exact."""
    return np.round(2**11 * (1 - np.cos(np.linspace(0, np.pi, degree + 3)))) / 2**12


def fit_polynomials(fractions: np.ndarray, values: Array) -> tuple[Array, Array]:
    """From a column of values for each cell: the coefficients about its centre, and the errors."""

    def times(matrix: np.ndarray, y: Array) -> Array:
        return jnp.matmul(matrix.astype(y.dtype), y, precision="highest")

    powers = np.vander(fractions - 0.5, len(fractions) - 2, increasing=True)
    coefficients = times(np.linalg.pinv(powers), values)
    # One refinement takes back what the large entries of the inverse lost.
    coefficients += times(np.linalg.pinv(powers), values - times(powers, coefficients))
    return coefficients, jnp.abs(values - times(powers, coefficients))
