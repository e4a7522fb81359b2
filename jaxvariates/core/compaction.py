"""Run a computation only at the positions that need it, with static shapes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.special.arrays import Array, Shape
from jaxvariates.special.control import cond, fori_loop
from jaxvariates.special.running import running_sum


def chunk_width(size: int) -> int:
    """Wide enough to hide a loop step's overhead, narrow enough that little is padding."""
    return min(size, 64 * max(1, min(size >> 13, 1 << 10)))


def pack(mask: Array) -> Array:
    """A word for each 32 positions: bit r of word w is flat position r * len(words) + w."""
    rows = jnp.pad(mask.ravel(), (0, -mask.size % 32)) if mask.size % 32 else mask
    rows = rows.reshape(32, -1).astype(jnp.uint32)
    return jnp.sum(rows << jnp.arange(32, dtype=jnp.uint32)[:, None], axis=0, dtype=jnp.uint32)


class Selection(NamedTuple):
    """The first `count` of `positions` are flat positions in `shape`; the rest are out of range."""

    positions: Array
    count: Array
    shape: Shape

    def fill(self, compute: Callable[[Array], Array], values: Array) -> Array:
        size = math.prod(self.shape)
        width, first = self.positions.size - size, self.positions[0]

        def fill_chunk(chunk: Array, flat: Array) -> Array:
            index = lax.dynamic_slice(self.positions, (chunk * width,), (width,))
            computed = compute(jnp.where(index < size, index, first))
            return flat.at[index].set(computed, mode="drop", wrap_negative_indices=False)

        flat = values.reshape((size, *values.shape[len(self.shape) :]))
        chunks = lax.div(self.count + (width - 1), np.int32(width))
        return fori_loop(chunks, fill_chunk, flat).reshape(values.shape)


def select(words: Array, shape: Shape, rare: bool = False) -> Selection:
    """The positions of a packed mask.

    The running sum is over 1/32 of the array, and the scatters stop with the fullest word.
    """
    size = math.prod(shape)
    padded = size + chunk_width(size // 16 if rare and size > 1024 else size)
    counts = lax.population_count(words).astype(jnp.int32)
    ends = running_sum(counts)

    def place(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        words, positions = state
        row = lax.population_count(~words & (words - 1)).astype(jnp.int32)
        position = row * words.size + jnp.arange(words.size, dtype=jnp.int32)
        slot = jnp.where(words != 0, ends - 1 - step, padded)
        positions = positions.at[slot].set(position, mode="drop", wrap_negative_indices=False)
        return words & (words - 1), positions

    fullest = jnp.max(counts.astype(jnp.float32)).astype(jnp.int32)  # In floats, it compiles sooner.
    positions = fori_loop(fullest, place, (words, jnp.full(padded, size, jnp.int32)))[1]
    return Selection(positions, ends[-1], shape)


def fill_where(mask: Array, compute: Callable[[Array], Array], values: Array, rare: bool = False) -> Array:
    """Replace values where `mask` holds by compute(flat positions), a chunk at a time.

    `values` may have event axes after those of the mask. Spare slots in a chunk repeat the first
    position, so `compute` only ever sees positions that were asked for. For `rare` positions, each
    of them costly, the chunks are narrower.
    """
    if mask.size == 0:
        return values
    if mask.size == 1:
        first = jnp.zeros(1, jnp.int32)
        return cond(jnp.any(mask), lambda: compute(first).reshape(values.shape), lambda: values)
    return select(pack(mask), mask.shape, rare).fill(compute, values)
