"""From a checked request to an array of draws: dtypes, schemes, bad parameters and sharding."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core import checks, failures, safe, schemes
from jaxvariates.core.derivatives import failing_with_value
from jaxvariates.core.irregular import refuse_kinks_of_quantile
from jaxvariates.core.parameters import is_valid
from jaxvariates.core.parts import adapted, inner_laws, parts_of
from jaxvariates.core.protocol import Law
from jaxvariates.core.safe import inside_support
from jaxvariates.core.schemes import Design
from jaxvariates.engine import layout, pieces, sharding
from jaxvariates.engine.batching import as_one_kernel
from jaxvariates.engine.block import Block
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.compiled import entry_point
from jaxvariates.jaxtools.dtypes import by_width, fail_unless, is_float, is_integer, is_subtype
from jaxvariates.jaxtools.meshes import placement, with_automatic_axes
from jaxvariates.jaxtools.nodes import Node, batch_placement, unchecked, with_precision
from jaxvariates.jaxtools.tracing import is_symbolic, is_traced, numpy_promotion
from jaxvariates.numerics.wide import Wide
from jaxvariates.programs import marks


class Request(NamedTuple):
    shape: Shape
    dtype: np.dtype
    design: Design = Design()
    sharding: Any = None
    # extra(law, stream) gives the draws and something more: their log-densities, or a record of rejections.
    extra: Callable | None = None
    # Whether a count that is too large for the dtype stops at its end, as in `jax.random`, and does not fail.
    saturates: bool = False
    # If the offset is an array that names each row, the number of leading axes that it runs along.
    position_axes: int | None = None

    def block(self) -> Block:
        """The whole sample."""
        if self.position_axes is None:
            return Block(self.shape, self.shape)
        row = self.shape[self.position_axes :]
        columns = jnp.arange(math.prod(row), dtype=jnp.uint32).reshape((1,) * self.position_axes + row)
        return Block((1, *row), self.shape, flat_index=columns)


# Inverting a law holds many arrays of the size of its batch. So a batch with fewer draws of each law than
# this is inverted in so many blocks.
_FEW_DRAWS, _BLOCKS_OF_LAWS = 16, 32


def _everywhere(dist: Law, stream: Stream) -> Array:
    """A block replaces its own bad parameters, so that no copy of them all is stored."""
    return jnp.broadcast_to(dist._sanitized()._draw(stream), stream.shape + dist.event_shape)


def _scheme_blocks(dist: Law, size: int) -> int:
    is_large_batch = not dist._traits.cheap and _FEW_DRAWS * math.prod(dist.batch_shape) > size
    return max(_BLOCKS_OF_LAWS * is_large_batch, *(part._traits.scheme_blocks for part in parts_of(dist)))


def _row_blocks(dist: Law, size: int) -> int:
    """The most that any sampler within it needs."""
    if dist._traits.inverts_parts:
        return _scheme_blocks(dist, size)
    inner = inner_laws(dist) if dist._traits.has_parts else ()
    return max([dist._traits.row_blocks, *(_row_blocks(law, size) for _, law in inner)])


def draw_independent(dist: Law, stream: Stream) -> Array:
    """`dist._sanitized()._draw(stream)`, with the work arranged for speed and memory."""
    law = dist._sanitized()
    blocks, event_size = _row_blocks(law, stream.size), math.prod(dist.event_shape)
    return layout.arranged(_everywhere, dist, stream, event_size, blocks, law._traits.cheap)


class _InColumns(Node):
    """A law and the column of each position, which is then rearranged as the parameters are."""

    law: Law
    column: Array | None


def draw_by_scheme(dist: Law, sample: schemes.Sample, block: Block) -> Array:
    """`dist._sanitized()._from_uniforms`, with the work arranged for speed and memory."""

    def draw(placed: _InColumns, stream: Stream) -> Array:
        law = placed.law._sanitized()
        u = schemes.uniforms(sample, stream, placed.column, law._traits.uniforms, law._real)
        return jnp.broadcast_to(law._from_uniforms(u), stream.shape + law.event_shape)

    has_columns = sample.design.scheme != "inversion" and block.row_size > 1
    placed = unchecked(_InColumns, law=dist, column=block.coordinates()[1] if has_columns else None)
    stream = block.stream(sample.root, sample.offset)
    blocks = _scheme_blocks(dist._sanitized(), stream.size)
    return layout.arranged(draw, placed, stream, math.prod(dist.event_shape), blocks, cheap=False)


def _if_it_fits(x: Array, dtype: np.dtype) -> Array:
    """Only a signed type can show that a count has failed."""
    if not (is_integer(x) and is_subtype(dtype, jnp.signedinteger) and dtype.itemsize < x.dtype.itemsize):
        return x
    return fail_unless(jnp.abs(x) <= jnp.iinfo(dtype).max, x)


def draw_block(dist: Law, root: Stream, offset: Wide | None, block: Block, request: Request) -> Any:
    """The draws of one block, and any extra that is asked for beside them."""
    if is_float(request.dtype) and is_float(dist._dtype):
        dist = with_precision(dist, np.dtype(by_width(request.dtype, np.float32, np.float64)))

    def finished(dist: Law, x: Array, shape: Shape = block.shape) -> Array:
        x = x if request.saturates else _if_it_fits(safe.unless_overflowed(dist, x), request.dtype)
        x = inside_support(dist._sanitized(), jnp.broadcast_to(x, shape + dist.event_shape), request.dtype)
        return fail_unless(is_valid(dist), x, len(dist.event_shape))

    def independent(dist: Law, stream: Stream) -> Array:
        return finished(dist, draw_independent(dist, stream), stream.shape)

    if 0 in block.shape:
        x = jnp.zeros(block.shape + dist.event_shape, request.dtype)
        extra = jnp.zeros(
            block.shape, dist._real if request.extra is safe.variate_and_log_prob else jnp.int32
        )
    elif request.extra:
        x, extra = request.extra(dist._sanitized(), block.stream(root, offset))
        x = finished(dist, x)
    elif request.design.scheme == "independent":
        x = as_one_kernel(independent, dist, block.stream(root, offset))
    else:
        x = finished(
            dist, draw_by_scheme(dist, schemes.Sample(request.design, root, offset, block.whole), block)
        )
    x = failing_with_value(x, dist, event_rank=len(dist.event_shape))
    return (x, failing_with_value(fail_unless(is_valid(dist), extra), dist)) if request.extra else x


@partial(entry_point, static=(3,))
@numpy_promotion
def generate(dist: Law, key: Array, offset: Wide | None, request: Request) -> Any:
    def make(dist: Law, shared: tuple, block: Block) -> Any:
        def piece(dist: Law, block: Block) -> Any:
            return draw_block(dist, shared[0], shared[1], block, request)

        if is_symbolic(block.shape):
            return pieces.of_symbolic_shape(piece, dist, block.shape)
        return piece(dist, block) if is_symbolic(dist.event_shape) else pieces.in_halves(piece, dist, block)

    if request.position_axes is not None:
        return with_automatic_axes(
            lambda dist, shared: draw_block(dist, shared[0], shared[1], request.block(), request),
            dist,
            (Stream.of(key), offset),
            like=lambda: batch_placement(dist, (cast(Wide, offset).low, 0)),
        )
    return sharding.by_blocks(make, dist, (Stream.of(key), offset), request.shape, request.sharding)


def output_dtype(dist: Law, dtype: Any) -> np.dtype:
    if dtype is None:
        return dist._dtype
    dtype = checks.check_dtype(dtype)
    if is_float(dist._dtype) and not is_float(dtype):
        raise ValueError(
            f"{dist._name} gives real numbers, so dtype must be a floating type, but got {dtype}."
        )
    return dtype


def guard_derivatives(dist: Law, x: Array, by_inversion: bool = False) -> Array:
    """Let each distribution within `dist` refuse the derivatives of x that would be biased."""

    def guarded(dist: Law, x: Array) -> Array:
        for part in parts_of(dist):
            x = part._guard(x)
            if by_inversion and part._traits.blends_parts:
                x = refuse_kinks_of_quantile(x, part)
        return x

    if is_float(x) and is_traced(dist):
        return with_automatic_axes(guarded, dist, x, like=lambda: placement((x, 0)))
    return x


def _guarded(dist: Law, key: Array, offset: Wide | None, request: Request) -> Any:
    result, by_inversion = generate(dist, key, offset, request), request.design.scheme != "independent"
    if request.extra:
        return guard_derivatives(dist, result[0], by_inversion), guard_derivatives(dist, result[1])
    return guard_derivatives(dist, result, by_inversion)


def draw(dist: Law, key: Array, offset: Wide | None, request: Request) -> Any:
    """`generate`, with biased derivatives refused. `simulate` finds it marked, and chooses its derivative."""
    if not marks.is_marking():
        return _guarded(dist, key, offset, request)
    drawn = marks.marked(_guarded, dist, key, offset, request)
    return tuple(drawn) if request.extra else drawn[0]


def sample(
    dist: Law,
    key: Array,
    shape: Any,
    dtype: Any = None,
    *,
    scheme: str = "independent",
    offset: Any = 0,
    out_sharding: Any = None,
    extra: Callable | None = None,
) -> Any:
    dist = adapted(dist, inherited=True)
    key, rows, shape = checks.check_key(key), checks.check_offset(offset), checks.check_shape(shape)
    positions = shape + dist.batch_shape
    placed = sharding.check_sharding(out_sharding)
    checks.check_size(positions + dist.event_shape, placed)
    schemes.check_scheme(scheme, positions)
    if scheme != "independent" and not shape:
        # A lone draw is one row, whose batch elements are its dimensions.
        placed = placed and placed.update(spec=jax.P(None, *placed.spec))
        return sample(dist, key, (1,), dtype, scheme=scheme, offset=offset, out_sharding=placed)[0]
    if scheme == "latin_hypercube" and rows is not None:
        raise ValueError("A Latin hypercube depends on its number of rows, so offset must be 0.")
    if scheme == "sobol" and not is_traced(offset) and int(offset) + shape[0] > 2**32:
        raise ValueError(f"scheme='sobol' has a limit of 2^32 rows, but offset is {offset}.")
    design = Design(scheme, shape[0] if scheme == "latin_hypercube" else 0)
    request = Request(positions, output_dtype(dist, dtype), design, placed, extra)
    # Later rows of one sample are no reuse of its key.
    result = draw(dist, key if rows else checks.consumed(key), rows, request)
    x = result[0] if extra else result
    if is_traced(offset):
        x = fail_unless(offset >= 0, x)
    if extra and extra is not safe.variate_and_log_prob:
        return x, result[1]
    x = failures.check_result(dist, x, "sample")
    return (x, failures.check_result(dist, result[1], "log_prob", x)) if extra else x


def sample_at(dist: Law, key: Array, positions: Any, dtype: Any, scheme: str) -> Array:
    """The rows at these positions of a longer sample."""
    dist, key = adapted(dist, inherited=True), checks.check_key(key)
    if scheme not in ("independent", "inversion"):
        raise ValueError(f"With positions, scheme must be 'independent' or 'inversion', but got {scheme!r}.")
    rows = checks.check_positions(positions)
    batch, shape = dist.batch_shape or rows.low.shape, rows.low.shape
    if len(batch) < len(shape) or any(n not in (1, m) for n, m in zip(batch, shape, strict=False)):
        raise ValueError(
            f"{dist._name}: the batch shape must be () or begin with the shape of positions, {shape}, but it "
            f"is {batch}. Index the parameters with the same positions."
        )
    whole = shape + batch[len(shape) :]
    request = Request(whole, output_dtype(dist, dtype), Design(scheme), position_axes=len(shape))
    x = draw(
        dist, key, Wide(*(word.reshape(shape + (1,) * (len(whole) - len(shape))) for word in rows)), request
    )
    if is_traced(positions):
        x = fail_unless(positions >= 0, x, x.ndim - len(shape))
    return failures.check_result(dist, x, "sample")
