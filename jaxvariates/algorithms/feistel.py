"""A keyed permutation of range(n), any entry of which costs a few cheap hashes.

The numbers are laid in a grid whose last row may be short. Rounds rotate each row, then each column, by a
hash of its number. That is a Feistel network which never leaves the range, and so needs no cycle walking. A
rotation of the whole makes each entry exactly uniform, and a swap of two values does that for the parity. A
grid of a few cells would mix too slowly, so those are ranked by random keys.

The rotations are as in Black and Rogaway, "Ciphers with arbitrary finite domains", CT-RSA 2002.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.algorithms.uniform_integer import unsigned_below
from jaxvariates.engine.hashes import keyed_hash
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.control import fori_loop, switch
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.xla.fusion import materialize
from jaxvariates.numerics import wide
from jaxvariates.numerics.wide import Wide

_MOST_RANKED = 64
# Two entries keep some trace of their distance with a probability near (1 / side)^(rounds / 2). So a small
# grid takes more rounds, as does one whose side is not small beside a hash's 2^32 values.
_FEW_ROUNDS, _MANY_ROUNDS, _FEW_SUFFICE_IN_BITS = 8, 24, (15, 48)


def _rotated(x: Array, step: Array, length: Array) -> Array:
    return jnp.where(step >= length - x, step - (length - x), x + step)


def _ranked(stream: Stream, n: Array, index: Array) -> Array:
    keys = materialize(stream.replace(shape=(_MOST_RANKED,)).bits)
    ahead = keys.below(Wide(*(trailing(word) for word in keys.at(index))))
    return jnp.sum((ahead & (jnp.arange(_MOST_RANKED, dtype=n.dtype) < n)).astype(jnp.float32), -1).astype(
        n.dtype
    )


def _enciphered(stream: Stream, n: Array, index: Array, bits: Array, rounds: int) -> Array:
    shift = (bits + 1) >> 1
    width = jnp.ones_like(n) << shift
    last_row, last_column = (n - 1) >> shift, (n - 1) & (width - 1)
    seeds = stream.child(0).replace(shape=(rounds,)).bits()

    def mix(number: Array, x: Array, label: Array, length: Array) -> Array:
        noise = keyed_hash(label.astype(jnp.uint32), Wide(seeds.high[number], seeds.low[number]))
        step = by_width(n, lambda: wide.product(noise, length).high, lambda: noise * length >> 32)()
        return _rotated(x, step, length)

    def two_rounds(number: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        row, column = cell
        column = mix(2 * number, column, row, jnp.where(row == last_row, last_column + 1, width))
        return mix(2 * number + 1, row, column, last_row + (column <= last_column)), column

    start = index >> shift, index & (width - 1)
    row, column = fori_loop(rounds // 2, two_rounds, start, unroll=rounds == _FEW_ROUNDS)
    fraction = stream.child(1).bits()
    step = wide.scale(fraction, n.astype(jnp.uint32)).astype(n.dtype)
    if n.dtype.itemsize == 8:
        step = jnp.where(bits < 32, step, unsigned_below(stream.child(2), n))
    x = _rotated(row << shift | column, step, n)
    return jnp.where(x < 2, x ^ (stream.child(3).bits().low & 1), x)


def shuffled(stream: Stream, n: Array, index: Array) -> Array:
    """Entries of the permutation that a stream's first position picks. n and the indices are unsigned."""
    bits = 8 * n.dtype.itemsize - lax.clz(n - 1)
    few = (bits >= _FEW_SUFFICE_IN_BITS[0]) & (bits <= _FEW_SUFFICE_IN_BITS[1])
    ways = [partial(_enciphered, stream, n, index, bits, rounds) for rounds in (_MANY_ROUNDS, _FEW_ROUNDS)]
    return switch(
        jnp.where(n <= _MOST_RANKED, 2, few).astype(jnp.int32), [*ways, partial(_ranked, stream, n, index)]
    )
