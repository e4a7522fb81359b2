"""The polar method: two normals from a point in the unit disc.

It accepts pi / 4 of its points. A variate costs a logarithm and a square root, and no trigonometry.

Marsaglia and Bray, "A convenient method for generating normal variables", SIAM Review 6(3), 260-264, 1964.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.engine.rejection_loop import retry
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.numerics.elementary import log

# Nearer the centre than this, the square of the radius would underflow in float32 before it is divided by.
_LEAST_SQUARE = 1e-35
_REJECTION = 1 - math.pi / 4


def _point_in_square(stream: Stream, dtype: np.dtype) -> tuple[Array, ...]:
    """The normal's tails come from the centre, so that is where the uniforms' precise ends are put."""
    x, y = (jnp.where(u.upper, 2, -2) * u.tail for u in stream.pair(dtype))
    return x, y, x * x + y * y


def polar_normals(stream: Stream, dtype: np.dtype) -> tuple[Array, Array]:
    """The normals, and the round in which each one's point was accepted."""

    def attempt(stream: Stream, number: Array, _: None) -> Array:
        square = _point_in_square(stream, dtype)[2]
        return fail_unless((square < 1) & (square > _LEAST_SQUARE), jnp.broadcast_to(number, stream.shape))

    pairs, odd = stream.pairs()
    if stream.index is None and stream.start is None:  # One run of the loop serves both of a pair.
        once = stream.replace(shape=(2 * -(-stream.size // 4),))  # An even length vectorises.
        rounds = lookup(retry(attempt, once, None, _REJECTION), pairs.indices())
    else:
        rounds = retry(attempt, pairs, None, _REJECTION)
    x, y, square = _point_in_square(pairs.fold(rounds), dtype)
    return jnp.where(odd, y, x) * jnp.sqrt(-2 * log(square) / square), rounds
