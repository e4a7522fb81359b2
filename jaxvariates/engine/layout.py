"""Rearrange one call's positions, for speed or memory. No value changes."""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import Shape, with_rank
from jaxvariates.jaxtools.control import fori_loop, traced_once
from jaxvariates.jaxtools.groups import Groups
from jaxvariates.jaxtools.nodes import Node, count_tables, map_leaves
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.jaxtools.xla.fusion import materialize

_TILE = 512
# Shorter vectors gain less from tiling than the padding costs.
_TILE_ABOVE = 16 * _TILE
# A last axis vectorises well if it is this long, or a multiple of a vector's length.
_SHORT_ROW, _VECTOR = 64, 16
# The positions in a block of rows on a CPU: its working arrays then stay under the allocator's 32 MB.
ROW_BLOCK = 2**20
# On an accelerator each block costs launches and waits, so a sample is whole up to this size on each device.
_ACCELERATOR_BLOCK = 2**24

# draw(node, stream) gives an array whose leading axes are the stream's.
Draw = Callable[[Any, Stream], Array]


def _own_axis(leaf: Array, event_rank: int, stream: Stream, axis: int = 0) -> int | None:
    """Which of the leaf's axes runs along this one of the stream's; None if the leaf is the same along it."""
    own = axis - len(stream.shape) + jnp.ndim(leaf) - event_rank
    return own if own >= 0 and leaf.shape[own] > 1 else None


def _counted(shape: Shape, strides: Iterable[int]) -> Array:
    """Indices that are counted in place. XLA would store an `arange` to slice or transpose it."""
    counts = (lax.broadcasted_iota(jnp.uint32, shape, i) * np.uint32(step) for i, step in enumerate(strides))
    return reduce(jnp.add, counts)


def _strides(shape: Shape) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _in_tiles(draw: Draw, dist: Node, stream: Stream) -> Array:
    """XLA on a CPU cannot vectorise the two halves of an odd vector, and takes eight times as long."""
    shape = (-(-stream.size // _TILE), _TILE)

    def tile(leaf: Array, event_rank: int) -> Array:
        if _own_axis(leaf, event_rank, stream) is None:
            return leaf
        padding = [(0, -stream.size % _TILE)] + [(0, 0)] * event_rank
        return jnp.pad(leaf, padding, mode="edge").reshape(shape + leaf.shape[1:])

    tiled = map_leaves(dist, tile)
    x = materialize(lambda: draw(tiled, stream.replace(shape=shape)))
    return x.reshape((-1, *x.shape[2:]))[: stream.size]


def _is_awkward(dist: Node, stream: Stream, cheap: bool) -> bool:
    """Whether `_longest_axis_last` pays. It would not if it had to copy a table for each row."""
    if stream.size <= _TILE_ABOVE or len(stream.shape) < 2 or count_tables(dist) > _SHORT_ROW:
        return False
    row = stream.shape[-1]
    has_short_rows = 1 < row < _SHORT_ROW < max(stream.shape) and row % _VECTOR > 0
    return has_short_rows or (is_slow_odd(stream.shape) and not cheap)


def is_slow_odd(shape: Shape) -> bool:
    """Whether it would be a long odd vector if a sampler flattened it, and no device would mind padding."""
    size = math.prod(shape)
    return not is_symbolic(shape) and size > _TILE_ABOVE and size % 2 == 1 and not Groups.of(shape).axes


def _longest_axis_last(draw: Draw, dist: Node, stream: Stream) -> Array:
    """XLA on a CPU vectorises along the last axis, so a short one takes up to eight times as long.

    An odd number of positions is padded along that axis, for the reason that `_in_tiles` has.
    """
    axis, last, spare = int(np.argmax(stream.shape)), len(stream.shape) - 1, int(is_slow_odd(stream.shape))

    def transpose(leaf: Array, event_rank: int = 0) -> Array:
        if jnp.ndim(leaf) == event_rank:
            return leaf
        leaf = jnp.moveaxis(with_rank(leaf, last + 1 + event_rank), axis, last)
        padding = [(0, 0)] * last + [(0, spare)] + [(0, 0)] * event_rank
        return jnp.pad(leaf, padding, mode="edge") if spare and leaf.shape[last] > 1 else leaf

    order = [*range(axis), *range(axis + 1, last + 1), axis]
    shape = tuple(stream.shape[i] + spare * (i == axis) for i in order)

    def transposed() -> Array:
        own = jax.tree.map(transpose, stream).replace(shape=shape)
        if stream.index is None:
            own = own.replace(index=_counted(shape, (_strides(stream.shape)[i] for i in order)))
        return draw(map_leaves(dist, transpose), own)

    x = materialize(transposed)
    return jnp.moveaxis(lax.slice_in_dim(x, 0, stream.shape[axis], axis=last), last, axis)


def _in_blocks(draw: Draw, dist: Node, stream: Stream, size: int) -> Array:
    """A few slices of one axis at a time, so that working arrays stay small. The last block overlaps.

    A block takes slices from each stretch that may lie on a device of its own; `size` is for one of those.
    """
    axis = _axis_to_cut(stream, size)
    stretches, strides = Groups.of(stream.shape).counts[axis], _strides(stream.shape)
    length = stream.shape[axis] // stretches
    height = min(length, max(1, (size & -2) * stream.shape[axis] // stream.size))
    height -= height % 2 * (height > _SHORT_ROW)  # An even length vectorises.
    outer, compiled = (stretches,) * (stretches > 1), traced_once(draw)
    along, before, after = axis + len(outer), stream.shape[:axis], stream.shape[axis + 1 :]

    def by_stretch(x: Array, axis: int = axis) -> Array:
        return x.reshape((*x.shape[:axis], *outer, -1, *x.shape[axis + 1 :]))

    def joined(x: Array, axis: int = axis) -> Array:
        return x.reshape((*x.shape[:axis], -1, *x.shape[axis + len(outer) + 1 :]))

    def block_from(first: Array) -> Array:
        def cut(leaf: Array, event_rank: int = 0) -> Array:
            if (own := _own_axis(leaf, event_rank, stream, axis)) is None:
                return leaf
            return joined(
                lax.dynamic_slice_in_dim(by_stretch(leaf, own), first, height, own + len(outer)), own
            )

        steps = strides[:axis] + [length * strides[axis]] * len(outer) + strides[axis:]
        index = joined(_counted((*before, *outer, height, *after), steps))
        index += first.astype(jnp.uint32) * np.uint32(strides[axis])
        return compiled(
            map_leaves(dist, cut), jax.tree.map(cut, stream).replace(index=index, shape=index.shape)
        )

    def fill(number: Array, x: Array) -> Array:
        first = jnp.minimum(number * height, length - height)
        block = materialize(lambda: block_from(first))  # Fused with the update, it would use one core.
        return lax.dynamic_update_slice_in_dim(x, by_stretch(block), first, along)

    like = jax.eval_shape(block_from, jnp.int32(0))
    blank = jnp.zeros((*before, *outer, length, *like.shape[axis + 1 :]), like.dtype)
    return joined(fori_loop(-(-length // height), fill, blank))


def _axis_to_cut(stream: Stream, size: int) -> int:
    """Whole rows are quickest to store, if one fits in a block."""
    return 0 if stream.size <= size * stream.shape[0] else int(np.argmax(stream.shape))


def _by_platform(
    draw: Draw, dist: Node, stream: Stream, on_cpu: Callable[[Stream], Array] | None, cheap: bool
) -> Array:
    """`on_cpu` is None if the CPU needs no arrangement. If neither platform does, the draw is traced once."""
    whole = cheap or stream.index is not None or _share(stream) <= 4 * _ACCELERATOR_BLOCK
    plain = partial(draw, dist)
    if on_cpu is None and whole:
        return plain(stream)
    return stream.by_platform(
        on_cpu or plain, plain if whole else partial(_in_blocks, draw, dist, size=_ACCELERATOR_BLOCK)
    )


def _share(stream: Stream) -> int:
    """The positions in one stretch of rows."""
    return stream.size // math.prod(Groups.of(stream.shape).counts[:1])


def arranged(draw: Draw, dist: Node, stream: Stream, event_size: int, blocks: int, cheap: bool) -> Array:
    """draw(dist, stream). On a CPU a large sample takes at least `blocks` blocks; a `cheap` one, none."""

    def inner(dist: Node, block: Stream) -> Array:
        """A block has fewer rows than the whole, so it is judged by its own shape."""
        return (partial(_longest_axis_last, draw) if _is_awkward(dist, block, cheap) else draw)(dist, block)

    on_cpu: Any = partial(_longest_axis_last, draw, dist) if _is_awkward(dist, stream, cheap) else None
    if stream.index is None:
        if blocks > 1 and stream.size * event_size > ROW_BLOCK // 2 and stream.size > 1:
            on_cpu = partial(_in_blocks, inner, dist, size=min(ROW_BLOCK, _share(stream) // blocks + 2))
        elif _share(stream) > 4 * ROW_BLOCK and not cheap:
            on_cpu = partial(_in_blocks, inner, dist, size=ROW_BLOCK)
        elif len(stream.shape) == 1 and is_slow_odd(stream.shape):
            on_cpu = partial(_in_tiles, draw, dist)
    return _by_platform(draw, dist, stream, on_cpu, cheap)
