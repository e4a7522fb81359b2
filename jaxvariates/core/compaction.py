"""Run a computation only at the positions that need it, with static shapes."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxvariates.special.arrays import Array, Shape
from jaxvariates.special.control import cond, fori_loop, running_sum


def chunk_width(size: int) -> int:
    """Wide enough to hide a loop step's overhead, narrow enough that little is padding."""
    return min(size, max(64, min(size // 256, 1 << 16)))


def pack(mask: Array) -> Array:
    """A word for each 32 positions: bit r of word w is flat position r * len(words) + w."""
    rows = jnp.pad(mask.ravel(), (0, -mask.size % 32)) if mask.size % 32 else mask
    rows = rows.reshape(32, -1).astype(jnp.uint32)
    return jnp.sum(rows << jnp.arange(32, dtype=jnp.uint32)[:, None], axis=0, dtype=jnp.uint32)


def _positions(words: Array, size: int, padding: int) -> tuple[Array, Array]:
    """The set positions followed by out-of-range ones, and the count of the former.

    The running sum is over 1/32 of the array, and the scatters stop with the fullest word.
    """
    counts = lax.population_count(words).astype(jnp.int32)
    ends = running_sum(counts)

    def place(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        words, positions = state
        row = lax.population_count(~words & (words - 1)).astype(jnp.int32)
        position = row * words.size + jnp.arange(words.size, dtype=jnp.int32)
        slot = jnp.where(words != 0, ends - 1 - step, size + padding)
        positions = positions.at[slot].set(position, mode="drop", wrap_negative_indices=False)
        return words & (words - 1), positions

    positions = jnp.full(size + padding, size, jnp.int32)
    return fori_loop(jnp.max(counts), place, (words, positions))[1], ends[-1]


def fill_packed(words: Array, shape: Shape, compute: Callable[[Array], Array], values: Array) -> Array:
    """`fill_where` for a mask of this shape that is already packed."""
    size = math.prod(shape)
    width = chunk_width(size)
    positions, count = _positions(words, size, width)

    def fill(chunk: Array, flat: Array) -> Array:
        index = lax.dynamic_slice(positions, (chunk * width,), (width,))
        computed = compute(jnp.where(index < size, index, index[0]))
        return flat.at[index].set(computed, mode="drop", wrap_negative_indices=False)

    flat = values.reshape((size, *values.shape[len(shape) :]))
    return fori_loop((count + (width - 1)) // width, fill, flat).reshape(values.shape)


def fill_where(mask: Array, compute: Callable[[Array], Array], values: Array) -> Array:
    """Replace values where `mask` holds by compute(flat positions), a chunk at a time.

    `values` may have event axes after those of the mask. A chunk's spare slots repeat its first
    position, so `compute` only ever sees positions that were asked for.
    """
    if mask.size == 0:
        return values
    if mask.size == 1:
        first = jnp.zeros(1, jnp.int32)
        return cond(jnp.any(mask), lambda: compute(first).reshape(values.shape), lambda: values)
    return fill_packed(pack(mask), mask.shape, compute, values)
