"""Draw a sample that one block of positions cannot hold: a very large one, or one of symbolic shape."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.engine.block import MAX_POSITIONS, Block
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.nodes import map_leaves

_CHUNK = 2**14

Make = Callable[[Any, Block], Any]


def in_halves(make: Make, dist: Any, block: Block) -> Any:
    """make(dist, block), from halves of the block until each is within the limit."""
    if math.prod(block.shape + dist.event_shape) <= MAX_POSITIONS or max(block.shape, default=1) == 1:
        return make(dist, block)
    axis = int(np.argmax(block.shape))
    length, halves = block.shape[axis], []
    for start, stop in ((0, length // 2), (length // 2, length)):

        def cut(leaf: Array, event_rank: int, start: int = start, stop: int = stop) -> Array:
            own = axis - len(block.shape) + np.ndim(leaf) - event_rank
            return lax.slice_in_dim(leaf, start, stop, axis=own) if own >= 0 and leaf.shape[own] > 1 else leaf

        halves.append(in_halves(make, map_leaves(dist, cut), block.part(axis, start, stop)))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis), *halves)


def of_symbolic_shape(make: Make, dist: Any, shape: Shape) -> Any:
    """The samplers lay their work out by size, so a symbolic shape is drawn in flat chunks of one size."""
    size = math.prod(shape)

    def flat(leaf: Array, event_rank: int) -> Array:
        event = leaf.shape[leaf.ndim - event_rank :]
        shared = all(length == 1 for length in leaf.shape[: leaf.ndim - event_rank])
        return (
            leaf.reshape(event) if shared else jnp.broadcast_to(leaf, shape + event).reshape((size, *event))
        )

    flattened = map_leaves(dist, flat)

    def chunk(number: Array) -> Any:
        index = number * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        own = map_leaves(
            flattened, lambda x, rank: jnp.take(x, index, axis=0, mode="clip") if x.ndim > rank else x
        )
        return make(own, Block(shape, (_CHUNK,), flat_index=index.astype(jnp.uint32)))

    def joined(chunks: Array) -> Array:
        event = chunks.shape[2:]
        return jnp.take(chunks.reshape((-1, *event)), jnp.arange(size), axis=0, mode="clip").reshape(
            shape + event
        )

    return jax.tree.map(joined, lax.map(chunk, jnp.arange(size // _CHUNK + 1, dtype=jnp.int32)))
