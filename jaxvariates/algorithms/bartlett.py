"""The triangular factor of a standard Wishart matrix.

It has normals below the diagonal, and roots of chi-squared variates on it. In d dimensions that costs d
gamma variates and d (d - 1) / 2 normals.

Bartlett, "On the theory of statistical regression", Proceedings of the Royal Society of Edinburgh 53,
260-283, 1933.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.algorithms.marsaglia_tsang import standard_gamma
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.xla.fusion import materialize
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import LOG_2, exp


class Triangle(NamedTuple):
    """A factor, and the logarithms of its diagonal, which may underflow."""

    matrix: Array
    log_diagonal: Array


def bartlett_factor(stream: Stream, concentrations: Array) -> Triangle:
    """Half the square of each diagonal entry is a gamma variate, with a concentration from the last axis."""
    size, dtype = concentrations.shape[-1], concentrations.dtype
    gamma = standard_gamma(stream.child(0).subdivided((size,)), concentrations)
    diagonal = jnp.sqrt(2 * gamma.core) * exp(0.5 * gamma.log_factor)
    below = np.tri(size, k=-1, dtype=bool)
    place, own = (
        np.cumsum(below, dtype=np.int32).reshape(size, size) - 1,
        stream.child(1).subdivided((max(1, int(below.sum())),)),
    )
    normals = materialize(lambda: normal.quantile(own.uniform(dtype)))
    matrix = jnp.where(
        below,
        jnp.take(normals, place, axis=-1, mode="clip"),
        jnp.where(np.eye(size, dtype=bool), trailing(diagonal), 0),
    )
    return Triangle(matrix, 0.5 * (LOG_2 + gamma.log))
