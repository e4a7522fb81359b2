"""A keyed permutation, addressed by index: a Feistel network on a square, walked back into range.

An entry costs eight cheap hashes, and as many again each time that it lands out of range.

Black and Rogaway, "Ciphers with arbitrary finite domains", CT-RSA 2002.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.engine.compaction import fill_where
from jaxvariates.engine.hashes import keyed_hash
from jaxvariates.jaxtools.control import by_platform, fori_loop, while_loop
from jaxvariates.jaxtools.groups import Positions, gather
from jaxvariates.numerics import wide
from jaxvariates.numerics.wide import Wide

# Among this many entries, gathering those that are out of range beats another pass over them all.
_GATHER_FROM = 2**17
# If under one entry in this many is out of range, a search finds them. A list is quicker, but takes memory.
_RARE_STRAYS = 32


def _encipher(x: Array, side: Array, seed: Wide, in_passes: bool = False) -> Array:
    """A permutation of range(side^2). The two halves share a word, so that a round has one output."""

    def mix(step: Array, halves: Array) -> Array:
        left, right = halves >> 16, halves & np.uint32(0xFFFF)
        total = left + wide.product(keyed_hash(right | (step.astype(jnp.uint32) << 16), seed), side).high
        return right << 16 | jnp.where(total >= side, total - side, total)

    left = lax.div(x, side)
    halves = fori_loop(8, mix, left << 16 | (x - left * side), unroll=not in_passes)
    return (halves >> 16) * side + (halves & np.uint32(0xFFFF))


def _side(size: int | Array) -> Array:
    """The side of the smallest square that holds this many entries, for sizes up to 2^31."""
    if isinstance(size, int):
        return wide.word(math.isqrt(size - 1) + 1)
    nearest = jnp.round(jnp.sqrt(size.astype(jnp.float32))).astype(jnp.uint32)
    return jnp.where(nearest * nearest < size, nearest + 1, nearest)


def shuffle(index: Array, size: int | Array, seed: Wide) -> Array:
    """Entries of the permutation of range(size) that the seed picks. An array's type must be uint32."""
    side = _side(size)

    def walk(x: Array, seed: Wide) -> Array:
        """A permutation's cycle returns to its start, which is in range, so the walk ends."""

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            x, first = state
            return jnp.where(first | (x >= size), _encipher(x, side, seed), x), jnp.array(False)

        return while_loop(lambda s: s[1] | jnp.any(s[0] >= size), step, (x, jnp.array(True)))[0]

    start = jnp.minimum(index, size - 1) + jnp.zeros_like(seed.low)
    if start.size < _GATHER_FROM:
        return walk(start, seed)
    # In one pass over the entries, a CPU would spend most of its time waiting for the round before.
    x = by_platform(lambda: _encipher(start, side, seed, True), lambda: _encipher(start, side, seed))

    def walk_on(at: Positions) -> Array:
        return walk(gather(x, x.shape, at), Wide(*(gather(word, x.shape, at) for word in seed)))

    if not isinstance(size, int):
        return fill_where(x >= size, walk_on, x)
    spare = int(side) ** 2 - size
    return fill_where(x >= size, walk_on, x, rare=spare * _RARE_STRAYS < size) if spare else x
