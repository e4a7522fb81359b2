"""Lay pairs of variates out over positions: 2i and 2i + 1 share pair i."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxvariates.core.stream import Stream
from jaxvariates.special.arrays import Array
from jaxvariates.special.wide import Wide


def interleave(stream: Stream, make_pairs: Callable[[Stream], list[tuple[Array, Array]]]) -> list[Array]:
    """`make_pairs` gives some (even, odd) arrays at each position of a stream of pairs."""
    whole = stream.index is None
    beyond, high, low = (stream.replace(index=jnp.zeros((), jnp.uint32)) if whole else stream).counter()
    start = (beyond >> 1, Wide(beyond, high).halved().low, Wide(high, low).halved().low)
    if not whole:
        # A device's block may split a pair, so each position makes the pair that it belongs to.
        pairs = make_pairs(stream.replace(start=start, index=jnp.zeros((), jnp.uint32)))
        return [jnp.where(low & 1, odd, even) for even, odd in pairs]
    shifted = stream.start is not None
    pairs = make_pairs(stream.replace(start=start if shifted else None, shape=((stream.size + 1 + shifted) // 2,)))
    first = (low & 1).astype(jnp.int32) if shifted else 0
    return [lax.dynamic_slice(jnp.stack(pair, axis=-1).ravel(), (first,), (stream.size,)).reshape(stream.shape) for pair in pairs]
