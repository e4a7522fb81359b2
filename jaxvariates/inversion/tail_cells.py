"""Cut both halves of (0, 1) into cells that narrow with the tail probability, as a quantile needs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics.elementary import log

# A table has a slot for each value of this many bits of a tail's exponent, which limits its octaves.
_OCTAVE_BITS = 5


class Place(NamedTuple):
    """Where a probability's cell is in a table, its fraction of the way in, and whether it has a cell."""

    slot: Array
    fraction: Array
    covered: Array


def _packed(tails: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Flat, as `TailProbability.packed` has them. None is 1/2, which has no side."""
    lower, upper = np.split(np.minimum(tails, 0.5 - np.finfo(dtype).epsneg / 2).astype(dtype), 2, axis=1)
    return np.hstack([lower, -upper]).ravel()


def _slot(packed: Array, bits: int) -> Array:
    """The sign, the low bits of the exponent, and so many bits of the significand, as they stand.

    On a CPU with no fast gather, LLVM works out an index one element at a time, so it must be this simple.
    """
    word, side = lax.bitcast_convert_type(packed, by_width(packed, np.uint32, np.uint64)), _OCTAVE_BITS + bits
    sign, leading = word >> (8 * packed.dtype.itemsize - 1), word >> (np.finfo(packed.dtype).nmant - bits)
    return (sign << side | leading & (2**side - 1)).astype(jnp.int32)


def _cell_of_each_slot(outer: np.ndarray, bits: int) -> np.ndarray:
    """From the outer tail of each cell in one half. A slot outside them all gets the nearest."""
    octave, step = np.divmod(np.arange(2 ** (_OCTAVE_BITS + bits)), 2**bits)
    # In either precision, the low bits of the exponent of 1/2 are all ones but the last.
    tails = np.ldexp(1 + step / 2**bits, octave + 1 - 2**_OCTAVE_BITS)
    cells = np.minimum(np.searchsorted(-outer, -tails), len(outer) - 1).astype(np.int32)
    return np.append(cells, cells + len(outer))


class TailCells(NamedTuple):
    """2^`bits` cells in each of `octaves` halvings of the tail: first the lower half's, from 1/2 outward.

    The first `even` octaves have more cells, as narrow as those of the next.
    """

    bits: int
    octaves: int
    even: int = 0

    @property
    def per_half(self) -> int:
        return (self.octaves - self.even + 2 ** (self.even + 1) - 2) << self.bits

    def tails(self, fractions: np.ndarray) -> np.ndarray:
        """Shape (fractions, cells): the tails at these fractions of the way inward through each cell."""
        octaves = np.arange(self.octaves)
        counts = 2 ** (self.bits + np.maximum(self.even - octaves, 0))
        widths = np.repeat(np.ldexp(0.25, -octaves) / counts, counts)
        return np.tile(0.5 - np.cumsum(widths) + fractions[:, None] * widths, 2)

    def packed(self, fractions: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return _packed(self.tails(fractions), dtype)

    @property
    def bounds(self) -> np.ndarray:
        """Each cell's outer tail, and its inner one."""
        return self.tails(np.array([0.0, 1.0]))

    def edges(self, dtype: np.dtype) -> np.ndarray:
        """The packed probabilities between the cells of each half, outward."""
        outer, inner = _packed(self.bounds, dtype).reshape(2, 2, -1)
        return np.concatenate([inner[:, :1], outer], axis=1).ravel()

    def by_slot(self, values: Array) -> Array:
        """From a value for each cell, on the last axis, to one for each slot."""
        return values[..., _cell_of_each_slot(self.bounds[0, : self.per_half], self.bits + self.even)]

    def locate(self, packed: Array) -> Place:
        tail, finest = jnp.abs(packed), self.bits + self.even
        word = lax.bitcast_convert_type(tail, by_width(tail, np.uint32, np.uint64))
        digits, one = word & (2 ** np.finfo(tail.dtype).nmant - 1), tail.dtype.type(1).view(word.dtype)
        significand = lax.bitcast_convert_type(digits | one, tail.dtype)
        in_widths = jnp.maximum(tail * 2 ** (finest + 2), significand * 2**self.bits)
        covered = (tail < 0.5) & (tail >= 2.0 ** -(self.octaves + 1))
        return Place(_slot(packed, finest), in_widths - jnp.floor(in_widths), covered)


class WideCells(NamedTuple):
    """As `TailCells`, but from 1/2 to each `outer` tail, and with fractions of the way in the logarithm.

    Each of those has at most two significant bits.
    """

    outer: tuple[float, ...]

    @property
    def _widths(self) -> np.ndarray:
        return -np.diff(np.log([0.5, *self.outer]))

    def tails(self, fractions: np.ndarray) -> np.ndarray:
        return np.tile(np.exp(fractions[:, None] * self._widths) * np.array(self.outer), 2)

    def packed(self, fractions: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return _packed(self.tails(fractions), dtype)

    def by_slot(self, values: Array) -> Array:
        return values[..., _cell_of_each_slot(np.array(self.outer), 1)]

    def locate(self, packed: Array) -> Place:
        tail, slot = jnp.abs(packed), _slot(packed, 1)
        outer, width = (
            lookup(self.by_slot(jnp.asarray(np.tile(x, 2), tail.dtype)), slot)
            for x in (self.outer, self._widths)
        )
        return Place(slot, log(tail / outer) / width, (tail < 0.5) & (tail >= self.outer[-1]))
