"""From a checked request to an array of draws: dtypes, schemes, bad parameters and sharding."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import checks, failures, layout, pieces, schemes, sharding, smoothness
from jaxvariates.core.schemes import Block, Design
from jaxvariates.core.stream import Stream
from jaxvariates.special.arrays import (
    Array,
    Shape,
    by_width,
    confine,
    convert,
    fail_unless,
    is_float,
    is_symbolic,
    is_traced,
    neighbour,
    relaxed,
    trailing,
)
from jaxvariates.special.wide import Wide


class Request(NamedTuple):
    shape: Shape
    dtype: np.dtype
    design: Design = Design()
    sharding: Any = None
    with_record: bool = False


def _inward(end: Array, direction: int, dtype: np.dtype) -> Array:
    """The value of `dtype` that is nearest to an end of the support and strictly inside it."""
    if dtype.itemsize >= 4:
        inside = neighbour(end.astype(dtype), direction)
    else:
        rounded = end.astype(dtype)
        stepped = jnp.nextafter(rounded, jnp.array(direction * np.inf, dtype))
        inside = jnp.where(direction * (rounded.astype(end.dtype) - end) > 0, rounded, stepped)
        inside = jnp.where(
            end == 0, direction * max(float(jnp.finfo(dtype).smallest_subnormal), 2.0**-126), inside
        )
    limit = float(jnp.finfo(dtype).max)
    return jnp.clip(inside.astype(end.dtype), -limit, limit)


def inside_support(dist: Any, x: Array, dtype: np.dtype) -> Array:
    """Round to a dtype. A continuous variate stays finite and, atoms aside, strictly inside its support."""
    if dist._kind == "continuous":
        low, high = (lax.stop_gradient(jnp.asarray(end, x.dtype)) for end in dist._support())
        inner_low, inner_high = _inward(low, 1, dtype), _inward(high, -1, dtype)
        room = inner_low <= inner_high
        inner_low, inner_high = jnp.where(room, inner_low, low), jnp.where(room, inner_high, high)
        if (has_atom := dist._has_atom()) is not False:
            on_end = ((x == low) | (x == high)) & (jnp.abs(x) <= float(jnp.finfo(dtype).max))
            stays = trailing(has_atom, len(dist.event_shape)) & on_end
            return convert(jnp.where(stays, x, confine(x, inner_low, inner_high)), dtype)
        x = confine(x, inner_low, inner_high)
    return convert(x, dtype)


def draw_block(dist: Any, root: Stream, offset: Wide | None, block: Block, request: Request) -> Any:
    """The draws of one block, and with `with_record` a rejection sampler's record beside them."""
    if is_float(request.dtype) and is_float(dist._dtype):
        dist = dist._astype(np.dtype(by_width(request.dtype, np.float32, np.float64)))
    valid, safe, record = dist._valid(), dist._sanitized(), None
    if 0 in block.shape:
        x = jnp.zeros(block.shape + dist.event_shape, dist._dtype)
        record = jnp.zeros(block.shape, jnp.int32)
    elif request.with_record:
        x, record = safe._draw_recorded(block.stream(root, offset))
    elif request.design.scheme == "independent":
        x = layout.draw(safe, block.stream(root, offset))
    else:
        x = safe._from_levels(
            schemes.levels(request.design, root, offset, block, dist._level_count, dist._real)
        )
    x = inside_support(safe, jnp.broadcast_to(x, block.shape + dist.event_shape), request.dtype)
    x = fail_unless(valid, x, len(dist.event_shape))
    return (x, fail_unless(valid, record)) if request.with_record else x


@functools.partial(jax.jit, static_argnames="request")
@relaxed
def generate(dist: Any, key: Array, offset: Wide | None, request: Request) -> Any:
    def make(dist: Any, shared: tuple, block: Block) -> Any:
        def draw(dist: Any, block: Block) -> Any:
            return draw_block(dist, shared[0], shared[1], block, request)

        if is_symbolic(block.shape):
            return pieces.in_chunks(draw, dist, block.shape)
        return draw(dist, block) if is_symbolic(dist.event_shape) else pieces.in_halves(draw, dist, block)

    return sharding.by_blocks(make, dist, (Stream.of(key), offset), request.shape, request.sharding)


def output_dtype(dist: Any, dtype: Any) -> np.dtype:
    if dtype is None:
        return dist._dtype
    dtype = checks.check_dtype(dtype)
    if is_float(dist._dtype) and not is_float(dtype):
        raise ValueError(
            f"{dist._name} gives real numbers, so dtype must be a floating type, but got {dtype}."
        )
    return dtype


def guard_derivatives(dist: Any, x: Array, by_inversion: bool = False) -> Array:
    """Let each distribution within `dist` refuse the derivatives of x that would be biased."""
    if is_float(x) and is_traced(dist):
        parts = list(dist._parts())
        for part in parts:
            x = part._guard(x)
        if by_inversion and len(parts) > 1:  # A combinator's quantile may have kinks that its parts lack.
            x = smoothness.refuse_moving_kinks(x, dist)
    return x


def sample(
    dist: Any,
    key: Array,
    shape: Any,
    dtype: Any = None,
    *,
    scheme: str = "independent",
    offset: Any = 0,
    out_sharding: Any = None,
    with_record: bool = False,
) -> Any:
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
    request = Request(positions, output_dtype(dist, dtype), design, placed, with_record)
    # Later rows of one sample are no reuse of its key.
    result = generate(dist, key if rows else checks.consumed(key), rows, request)
    x = guard_derivatives(dist, result[0] if with_record else result, scheme != "independent")
    if is_traced(offset):
        x = fail_unless(offset >= 0, x)
    if with_record:
        return x, result[1]
    return failures.check_result(dist, x, "sample")
