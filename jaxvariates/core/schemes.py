"""Where a draw's uniforms come from: independent, antithetic, stratified or quasi-random.

A sample's first axis counts rows. Every other index, and every coordinate of a vector, is a
dimension of its own.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.engine import sobol
from jaxvariates.engine.shuffle import shuffle
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import Shape, leading, with_rank
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.jaxtools.xla.fusion import materialize
from jaxvariates.numerics import wide
from jaxvariates.numerics.tail_probability import TailProbability
from jaxvariates.numerics.wide import Wide

SCHEMES = ("independent", "inversion", "antithetic", "latin_hypercube", "sobol")


class Design(NamedTuple):
    """A scheme, the number of rows in the whole experiment, and the dimensions already taken."""

    scheme: str = "independent"
    rows: int | Array = 0
    first_dimension: int = 0


def check_scheme(scheme: str, shape: Shape = ()) -> None:
    if scheme in SCHEMES[2:] and (is_symbolic(shape) or math.prod(shape) >= 2**31):
        raise ValueError(f"scheme={scheme!r} needs a fixed shape of under 2^31 variates, but got {shape}.")
    if scheme not in SCHEMES:
        raise ValueError(f"scheme must be one of {SCHEMES}, but got {scheme!r}.")


class Sample(NamedTuple):
    """A whole sample under a design: its stream, the rows that come before it, and its shape."""

    design: Design
    root: Stream
    offset: Wide | None
    shape: Shape


def _exact_quotient(multiple: Array, divisor: int) -> Array:
    """By the inverse modulo 2^32 of the divisor's odd part. XLA would store a true division's result."""
    twos = (divisor & -divisor).bit_length() - 1
    return (multiple >> twos) * np.uint32(pow(divisor >> twos, -1, 2**32))


def uniforms(
    sample: Sample, stream: Stream, column: Array | None, width: int | None, dtype: np.dtype
) -> TailProbability:
    """A uniform for each position of the stream, or `width` of them along a new leading axis.

    The positions may be any of the sample's, in any arrangement. `column` is their place within a row.
    """

    def widened(stream: Stream) -> Stream:
        return stream if width is None else stream.spread(width)

    design, root, offset, (rows, *rest) = sample
    if design.scheme == "inversion":
        return widened(stream).uniform(dtype)
    shape, row_size = stream.shape, math.prod(rest)
    column = with_rank(jnp.uint32(0) if column is None else column, len(shape))
    row, stream = _exact_quotient(stream.indices() - column, row_size), widened(stream)
    absolute = Wide(jnp.zeros_like(row), row).plus(offset or wide.constant(0))
    if design.scheme == "antithetic":
        pairs = root.skip(absolute.halved(), row_size).replace(index=column, shape=shape)
        mirror = 0 - (absolute.low & 1)
        return TailProbability.from_bits(Wide(*(word ^ mirror for word in widened(pairs).bits())), dtype)

    dimension = column * (width or 1) + design.first_dimension
    if width is not None:
        dimension = dimension + leading(np.arange(width, dtype=np.uint32), row)
    by_dimension = root.replace(index=dimension, shape=dimension.shape)
    seed = by_dimension.child(0).bits()
    if design.scheme == "sobol":
        dimensions = design.first_dimension + row_size * (width or 1)
        if dimensions > sobol.MAX_DIMENSIONS:
            raise ValueError(
                f"scheme='sobol' has a limit of {sobol.MAX_DIMENSIONS} dimensions, but each row of this "
                f"sample has {dimensions}. Use 'latin_hypercube', which has no limit."
            )
        bits = 32 if offset else (rows - 1).bit_length()
        # Stored once, since XLA would otherwise repeat all this for each reader.
        high = materialize(
            lambda: sobol.scramble(sobol.points(absolute.low, dimension, dimensions, bits), seed)
        )
        return TailProbability.from_bits(Wide(high, stream.bits().low), dtype)

    # A uniform rotation makes each row's stratum exactly uniform, whatever the permutation.
    rotation = wide.scale(by_dimension.child(1).bits(), jnp.uint32(design.rows))
    stratum = shuffle(absolute.low, design.rows, seed) + rotation
    stratum = jnp.where(stratum >= design.rows, stratum - design.rows, stratum)
    within = stream.uniform(dtype)
    below, above = (stratum.astype(dtype) + within.p, (design.rows - 1 - stratum).astype(dtype) + within.q)
    return TailProbability.from_tail(
        jnp.minimum(below, above) / jnp.asarray(design.rows, dtype), above < below
    )
