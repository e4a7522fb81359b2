"""Cut both halves of (0, 1) into cells that narrow with the tail probability, as a quantile needs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics.elementary import LOG_2, log


def _packed(tails: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Flat, as `TailProbability.packed` has them. None is 1/2, which has no side."""
    lower, upper = np.split(np.minimum(tails, 0.5 - np.finfo(dtype).epsneg / 2).astype(dtype), 2, axis=1)
    return np.hstack([lower, -upper]).ravel()


class TailCells(NamedTuple):
    """2^`bits` cells in each of `octaves` halvings of the tail: first the lower half's, from 1/2 outward.

    A probability's cell is read from the leading bits of its tail, with no search and no logarithm. The
    first `even` octaves have more cells, as narrow as those of the next.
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

    def locate(self, packed: Array) -> tuple[Array, Array]:
        """Each probability's cell, or one past the last if it has none, and its fraction of the way in."""
        tail, upper = jnp.abs(packed), packed < 0
        integer, digits = by_width(tail, np.int32, np.int64), np.finfo(tail.dtype).nmant
        word, shift = lax.bitcast_convert_type(tail, integer), digits - self.bits
        half = int(tail.dtype.type(0.5).view(integer))
        if self.even:  # There the bits must count in steps of one size, as they do within an octave.
            extra = jnp.maximum((word >> digits) - ((half >> digits) - 1 - self.even), 0)
            significand = (word & (2**digits - 1)) + 2**digits
            word += (significand << extra) - significand - (extra << digits)
        top = half + ((self.per_half - (self.octaves << self.bits)) << shift)
        cell = ((top - 1 - word) >> shift).astype(jnp.int32)
        covered = (tail < 0.5) & (cell < self.per_half)
        fraction = (word & (2**shift - 1)).astype(tail.dtype) * 2.0**-shift
        return jnp.where(covered, jnp.where(upper, cell + self.per_half, cell), 2 * self.per_half), fraction


class WideCells(NamedTuple):
    """As `TailCells`, but between the tails 2^-depth, and with fractions of the way in the logarithm."""

    depths: tuple[float, ...]

    def tails(self, fractions: np.ndarray) -> np.ndarray:
        return np.tile(2.0 ** (fractions[:, None] * np.diff(self.depths) - np.array(self.depths[1:])), 2)

    def packed(self, fractions: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return _packed(self.tails(fractions), dtype)

    def locate(self, packed: Array) -> tuple[Array, Array]:
        tail, widths = jnp.abs(packed), (LOG_2 * np.diff(self.depths)).astype(packed.dtype)
        outer, per_half = (2.0 ** -np.array(self.depths[1:])).astype(packed.dtype), len(widths)
        cell = sum((tail < end).astype(jnp.int32) for end in outer)
        fraction = log(tail / lookup(jnp.asarray(outer), cell)) / lookup(jnp.asarray(widths), cell)
        covered = (cell < per_half) & (tail < 0.5)
        return jnp.where(covered, jnp.where(packed < 0, cell + per_half, cell), 2 * per_half), fraction
