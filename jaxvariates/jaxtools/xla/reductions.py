"""Reductions along axis 0 that XLA on a CPU compiles to one loop, where it would make several."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def reduce_together(*jobs: tuple[Callable[[Array, Array], Array], Array, float]) -> tuple[Array, ...]:
    """Reduce arrays of one shape, each given as (operation, array, identity)."""
    operations, arrays, identities = zip(*jobs, strict=True)
    starts = tuple(np.asarray(x, array.dtype) for x, array in zip(identities, arrays, strict=True))

    def combine(left: tuple, right: tuple) -> tuple:
        return tuple(operation(x, y) for operation, x, y in zip(operations, left, right, strict=True))

    return lax.reduce(arrays, starts, combine, (0,))


def at_highest(score: Array, *others: Array) -> tuple[Array, ...]:
    """The entries of the other arrays where the score, which is never NaN, is first at its highest."""
    rank = lax.broadcasted_iota(jnp.int32, score.shape, 0)
    arrays = (score, rank, *(jnp.broadcast_to(x, score.shape) for x in others))
    starts = (np.array(-np.inf, score.dtype), np.int32(len(score)), *(np.zeros((), x.dtype) for x in others))

    def combine(left: tuple, right: tuple) -> tuple:
        wins = (right[0] > left[0]) | ((right[0] == left[0]) & (right[1] < left[1]))
        return tuple(lax.select(wins, y, x) for x, y in zip(left, right, strict=True))

    return lax.reduce(arrays, starts, combine, (0,))[2:]
