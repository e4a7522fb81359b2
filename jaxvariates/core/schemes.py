"""Where a draw's uniforms come from: independent, antithetic, stratified or quasi-random.

A sample's first axis counts rows. Every other index, and every coordinate of a vector, is a
dimension of its own.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.core import sobol
from jaxvariates.core.stream import Stream
from jaxvariates.special import level, wide
from jaxvariates.special.arrays import Array, Shape, is_symbolic, leading, trailing
from jaxvariates.special.control import fori_loop, while_loop
from jaxvariates.special.level import Level
from jaxvariates.special.wide import Wide

SCHEMES = ("independent", "inversion", "antithetic", "latin_hypercube", "sobol")


class Design(NamedTuple):
    """A scheme, the number of rows in the whole experiment, and the dimensions already taken."""

    scheme: str = "independent"
    rows: int = 0
    first_dimension: int = 0


class Block(NamedTuple):
    """A rectangle within a sample of shape `whole`, starting at `corner` (None: the whole).

    With `flat_index`, it is instead a run of the sample's flat positions.
    """

    whole: Shape
    shape: Shape
    corner: tuple[Wide, ...] | None = None
    flat_index: Array | None = None

    @property
    def row_size(self) -> int:
        return math.prod(self.whole[1:])

    def coordinates(self) -> tuple[Array, Array]:
        """Each position's row, and its flat index within the row; they broadcast to `shape`."""
        row = column = jnp.zeros((1,) * len(self.shape), jnp.uint32)
        for axis, length in enumerate(self.shape):
            along = jnp.arange(length, dtype=jnp.uint32) + (self.corner[axis].low if self.corner else 0)
            along = along.reshape((length,) + (1,) * (len(self.shape) - axis - 1))
            if axis == 0:
                row = along
            else:
                column = column * np.uint32(self.whole[axis]) + along
        return row, column

    def part(self, axis: int, start: int, stop: int) -> "Block":
        corner = list(self.corner or (wide.constant(0),) * len(self.shape))
        corner[axis] = jax.tree.map(jnp.asarray, corner[axis]).plus(wide.constant(start))
        return Block(self.whole, (*self.shape[:axis], stop - start, *self.shape[axis + 1 :]), tuple(corner))

    def _wide_stream(self, root: Stream, offset: Wide | None) -> Stream:
        """Positions beyond 2^32 do not fit an index, so each gets a start of its own."""
        assert self.corner is not None
        position = wide.constant(0)
        for axis, length in enumerate(self.shape):
            along = trailing(jnp.arange(length, dtype=jnp.uint32), len(self.shape) - axis - 1)
            along = self.corner[axis].plus(Wide(np.uint32(0), along))
            position = position.plus(along.times(math.prod(self.whole[axis + 1 :])))
        beyond, *start = root.skip(offset, self.row_size).start or (np.uint32(0),) * 3
        total = position.plus(Wide(*start))
        words = beyond + total.below(position).astype(jnp.uint32), *total
        return root.replace(start=words, index=jnp.zeros((), jnp.uint32), shape=self.shape)

    def stream(self, root: Stream, offset: Wide | None) -> Stream:
        if self.corner is not None and math.prod(self.whole) >= 2**32:
            return self._wide_stream(root, offset)
        stream = root.skip(offset, self.row_size).replace(shape=self.shape)
        if self.corner is None:
            return stream.replace(index=self.flat_index)
        row, column = self.coordinates()
        return stream.replace(index=row * np.uint32(self.row_size) + column)


def check_scheme(scheme: str, shape: Shape = ()) -> None:
    if scheme in SCHEMES[2:] and (is_symbolic(shape) or math.prod(shape) >= 2**31):
        raise ValueError(f"scheme={scheme!r} needs a fixed shape of under 2^31 variates, but got {shape}.")
    if scheme not in SCHEMES:
        raise ValueError(f"scheme must be one of {SCHEMES}, but got {scheme!r}.")


def _shuffle(row: Array, rows: int, seed: Wide) -> Array:
    """A keyed permutation of range(rows): a Feistel network on a square, walked back into range."""
    side = np.uint32(math.isqrt(rows - 1) + 1)

    def encipher(x: Array) -> Array:
        def mix(step: Array, halves: tuple[Array, Array]) -> tuple[Array, Array]:
            left, right = halves
            noise = sobol.keyed_hash(right | (step.astype(jnp.uint32) << 16), seed)
            total = left + wide.product(noise, side).high
            return right, jnp.where(total >= side, total - side, total)

        left, right = fori_loop(8, mix, (x // side, x % side))
        return left * side + right

    def walk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = jnp.where(state[1], encipher(state[0]), state[0])
        return x, x >= rows

    # A permutation's cycle returns to its start, which is in range, so the walk ends.
    start = jnp.minimum(row, rows - 1) + jnp.zeros_like(seed.low)
    return while_loop(lambda state: jnp.any(state[1]), walk, (start, jnp.ones(start.shape, bool)))[0]


def levels(
    design: Design, root: Stream, offset: Wide | None, block: Block, width: int | None, dtype: np.dtype
) -> Level:
    """A uniform for each position, or `width` of them along a new leading axis."""

    def widened(stream: Stream) -> Stream:
        return stream if width is None else stream.spread(width)

    stream = widened(block.stream(root, offset))
    if design.scheme == "inversion":
        return stream.level(dtype)
    row, column = block.coordinates()
    absolute = Wide(jnp.zeros_like(row), row).plus(offset or wide.constant(0))
    if design.scheme == "antithetic":
        pairs = root.skip(absolute.halved(), block.row_size).replace(index=column, shape=block.shape)
        mirror = 0 - (absolute.low & 1)
        return level.from_bits(Wide(*(word ^ mirror for word in widened(pairs).bits())), dtype)

    dimension = column * (width or 1) + design.first_dimension
    if width is not None:
        dimension = dimension + leading(np.arange(width, dtype=np.uint32), row)
    by_dimension = root.replace(index=dimension, shape=dimension.shape)
    seed = by_dimension.child(0).bits()
    if design.scheme == "sobol":
        dimensions = design.first_dimension + block.row_size * (width or 1)
        if dimensions > sobol.MAX_DIMENSIONS:
            raise ValueError(
                f"scheme='sobol' has a limit of {sobol.MAX_DIMENSIONS} dimensions, but each row of this "
                f"sample has {dimensions}. Use 'latin_hypercube', which has no limit."
            )
        high = sobol.scramble(sobol.points(absolute.low, dimension, dimensions), seed)
        return level.from_bits(Wide(high, stream.bits().low), dtype)

    # A uniform rotation makes each row's stratum exactly uniform, whatever the permutation.
    rotation = wide.scale(by_dimension.child(1).bits(), np.uint32(design.rows))
    stratum = (_shuffle(absolute.low, design.rows, seed) + rotation) % design.rows
    within = stream.level(dtype)
    below, above = (stratum.astype(dtype) + within.p, (design.rows - 1 - stratum).astype(dtype) + within.q)
    return level.from_tail(jnp.minimum(below, above) / design.rows, above < below)
