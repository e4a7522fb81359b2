"""Rearrange one call's positions, for speed or memory. No value changes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core.stream import Stream
from jaxvariates.special.arrays import Array
from jaxvariates.special.control import fori_loop, stored
from jaxvariates.special.level import Level, from_tail

_TILE = 512
SLAB = 2**20


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _slab() -> int:
    return SLAB if _on_cpu() else 16 * SLAB  # An accelerator needs more work to fill it.


def _everywhere(dist: Any, stream: Stream) -> Array:
    return jnp.broadcast_to(dist._draw(stream), stream.shape + dist.event_shape)


def _differs_by_row(leaf: Array, event_rank: int, stream: Stream) -> bool:
    return jnp.ndim(leaf) - event_rank == len(stream.shape) and leaf.shape[0] > 1


def _in_tiles(dist: Any, stream: Stream) -> Array:
    """XLA on a CPU cannot vectorise the two halves of an odd vector, and takes eight times as long."""
    shape = (-(-stream.size // _TILE), _TILE)

    def tile(leaf: Array, event_rank: int) -> Array:
        if not _differs_by_row(leaf, event_rank, stream):
            return leaf
        padding = [(0, -stream.size % _TILE)] + [(0, 0)] * event_rank
        return jnp.pad(leaf, padding, mode="edge").reshape(shape + leaf.shape[1:])

    tiled = dist._map(tile)
    x = stored(lambda: _everywhere(tiled, stream.replace(shape=shape)))
    return x.reshape((-1, *dist.event_shape))[: stream.size]


def _in_slabs(dist: Any, stream: Stream, size: int, make: Callable = _everywhere) -> Array:
    """A few rows at a time, so that a sampler's working arrays stay small. The last slab overlaps."""
    rows, row_size = stream.shape[0], stream.size // stream.shape[0]
    height = min(rows, max(1, (size & -2) // row_size))  # An even length vectorises.
    slab = stream.replace(shape=(height, *stream.shape[1:]))

    compiled = jax.jit(lambda *arguments: make(*arguments))  # So that it is traced only once.

    def from_row(first: Array) -> Array:
        def cut(leaf: Array, event_rank: int = 0) -> Array:
            by_row = _differs_by_row(leaf, event_rank, stream)
            return lax.dynamic_slice_in_dim(leaf, first, height) if by_row else leaf

        own = jax.tree.map(cut, slab)
        if stream.index is None:
            own = own.replace(index=slab.indices() + (first * row_size).astype(jnp.uint32))
        part = dist._map(cut)
        return stored(lambda: compiled(part, own))  # Fused with the update, it would use one core.

    def fill(number: Array, x: Array) -> Array:
        first = jnp.minimum(number * height, rows - height)
        return lax.dynamic_update_slice_in_dim(x, from_row(first), first, 0)

    like = jax.eval_shape(from_row, jnp.int32(0))
    return fori_loop(-(-rows // height), fill, jnp.zeros((rows, *like.shape[1:]), like.dtype))


def draw(dist: Any, stream: Stream) -> Array:
    if stream.index is None:
        slab, slabs = _slab(), max(part._slabs for part in dist._parts())
        if slabs > 1 and stream.size * math.prod(dist.event_shape) > slab // 2:
            return _in_slabs(dist, stream, min(slab, stream.size // slabs + 2))
        if stream.size > 4 * slab and not dist._cheap:
            return _in_slabs(dist, stream, slab)
        if _on_cpu() and len(stream.shape) == 1 and stream.size % 2 and stream.size > 16 * _TILE:
            return _in_tiles(dist, stream)
    return dist._draw(stream)


def solve(dist: Any, stream: Stream) -> Array:
    """The quantiles of the stream's uniforms, where finding them takes dozens of working arrays."""

    def invert(dist: Any, stream: Stream) -> Array:
        return dist._quantile(stream.level(dist._real))

    if stream.size <= _slab() // 2:
        return invert(dist, stream)
    return _in_slabs(dist, stream, stream.size // 64 + 2, invert)


def level(stream: Stream, dtype: np.dtype) -> Level:
    """The stream's uniforms, in a loop of their own if there are about a thousand.

    XLA on a CPU would give half of the fused loop to another thread, which takes longer to wake.
    """
    if not (_on_cpu() and 512 < stream.size <= 1536 and stream.index is None):
        return stream.level(dtype)

    def signed_tail() -> Array:
        u = stream.level(dtype)
        return jnp.where(u.upper, -u.tail, u.tail)

    tail = stored(signed_tail)
    return from_tail(jnp.abs(tail), tail < 0)
