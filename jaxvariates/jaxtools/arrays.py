"""Array types, axes, and lookups by position."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec, Sharding
from jax.typing import ArrayLike

Shape = tuple[int, ...]
ShapeLike = int | Sequence[int]
ShardingLike = Sharding | PartitionSpec
# A vector or a matrix written out in Python, where an argument needs an array with axes.
Nested = Sequence[ArrayLike] | Sequence[Sequence[ArrayLike]]
# An array, or a plain number that a formula has no need to make into one.
Real = Array | float
Pair = tuple[Real, Real]


def with_rank(x: Array, rank: int) -> Array:
    """Add leading axes of length one, unless x is a scalar, which broadcasts as it is."""
    return x if np.ndim(x) in (0, rank) else x.reshape((1,) * (rank - x.ndim) + x.shape)


def trailing(x: ArrayLike, count: int = 1) -> Array:
    """Add trailing axes of length one."""
    return jnp.reshape(x, jnp.shape(x) + (1,) * count)


def leading(values: ArrayLike, like: ArrayLike) -> Array:
    """Lay a vector along a new axis in front of the axes of `like`."""
    return jnp.reshape(values, (-1,) + (1,) * jnp.ndim(like))


def take(x: Array, index: Array) -> Array:
    """x[index] along the first axis, with indices clamped to it."""
    return jnp.take(x, index, axis=0, mode="clip")


def lookup(table: Array, index: ArrayLike) -> Array:
    """table[..., index], where the table's leading axes broadcast against the index."""
    *batch, size = table.shape
    index = jnp.clip(index, 0, size - 1).astype(jnp.int32)
    if math.prod(batch) > 1:  # Flattening the rows would bring a sharded table onto one device.
        rank = max(table.ndim, index.ndim + 1)
        table, index = with_rank(table, rank), with_rank(index[..., None], rank)
        return jnp.take_along_axis(table, index, -1, mode="promise_in_bounds", wrap_negative_indices=False)[
            ..., 0
        ]
    index = jnp.broadcast_to(index, jnp.broadcast_shapes(index.shape, tuple(batch)))
    flat = jnp.ravel(table)
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def matches_rows(x: Array, rows: Array, event_rank: int) -> Array:
    """Whether x equals each of the rows, which run along the axis before the event's."""
    axes = tuple(range(-event_rank, 0))
    return jnp.all(jnp.expand_dims(x, axes[0] - 1) == rows, axis=axes)
