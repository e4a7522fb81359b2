"""Shapes, dtypes, failed values and neighbouring floats."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# Parameters are NumPy arrays while they are concrete and tracers otherwise.
Array = Any
Shape = tuple[int, ...]


def flag(name: str) -> bool:
    return bool(getattr(jax.config, name))


def relaxed(function: Callable) -> Callable:
    """Trace under NumPy's broadcasting, whatever the user's strictness flags.

    Every jitted entry point needs this, and so does every derivative rule, as rules are traced later.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        # NaN marks a rejected proposal. Without jit, JAX's NaN check would see it in passing.
        unchecked = jax.debug_nans(False) if flag("jax_disable_jit") else contextlib.nullcontext()
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), unchecked:
            return function(*arguments, **keywords)

    return call


def count_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def real_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_integer(x: Any) -> bool:
    """Whether an array or a dtype is of an integer type."""
    return bool(jnp.issubdtype(getattr(x, "dtype", x), jnp.integer))


def is_float(x: Any) -> bool:
    """Whether an array or a dtype is of a floating type."""
    return bool(jnp.issubdtype(getattr(x, "dtype", x), jnp.floating))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_symbolic(shape: tuple) -> bool:
    """Whether some length is left open, as under `jax.export`."""
    return not all(isinstance(n, int) for n in shape) and any(map(jax.export.is_symbolic_dim, shape))


def by_width(x: Array, single: Any, double: Any) -> Any:
    """Choose a constant by the width of an array's (or a dtype's) numbers."""
    return double if np.dtype(getattr(x, "dtype", x)).itemsize == 8 else single


def eps(x: Array) -> float:
    return float(by_width(x, 2.0**-23, 2.0**-52))


def tiny(x: Array) -> float:
    return float(by_width(x, 2.0**-126, 2.0**-1022))


def huge(x: Array) -> float:
    return float(np.finfo(by_width(x, np.float32, np.float64)).max)


def with_rank(x: Array, rank: int) -> Array:
    """Add leading axes of length one, unless x is a scalar, which broadcasts as it is."""
    return x if np.ndim(x) in (0, rank) else x.reshape((1,) * (rank - x.ndim) + x.shape)


def trailing(x: Array, count: int = 1) -> Array:
    """Add trailing axes of length one."""
    return jnp.reshape(x, jnp.shape(x) + (1,) * count)


def leading(values: Array, like: Array) -> Array:
    """Lay a vector along a new axis in front of the axes of `like`."""
    return jnp.reshape(values, (-1,) + (1,) * jnp.ndim(like))


def take(x: Array, index: Array) -> Array:
    """x[index] along the first axis, with indices clamped to it."""
    return jnp.take(x, index, axis=0, mode="clip")


def lookup(table: Array, index: Array) -> Array:
    """table[..., index], where the table's leading axes broadcast against the index."""
    *batch, size = table.shape
    index = jnp.clip(index, 0, size - 1).astype(jnp.int32)
    if batch:
        rows = jnp.arange(math.prod(batch), dtype=jnp.int32).reshape(batch)
        index = rows * size + index
    flat = jnp.ravel(table)
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def matches_rows(x: Array, rows: Array, event_rank: int) -> Array:
    """Whether x equals each of the rows, which run along the axis before the event's."""
    axes = tuple(range(-event_rank, 0))
    return jnp.all(jnp.expand_dims(x, axes[0] - 1) == rows, axis=axes)


def failed_value(dtype: Any) -> Any:
    """What stands for a draw that could not be made."""
    if is_float(dtype):
        return np.array(np.nan, dtype)
    return np.array(False if dtype == np.bool_ else jnp.iinfo(dtype).min, dtype)


def has_failed(x: Array) -> Array:
    return jnp.isnan(x) if is_float(x) else x == failed_value(x.dtype)


def fail_unless(ok: Array, x: Array, event_rank: int = 0) -> Array:
    """Replace the values where `ok` is false by the failed value."""
    return jnp.where(trailing(ok, event_rank), x, failed_value(x.dtype))


def saturate(x: Array, dtype: Any) -> Array:
    """Convert to an integer dtype, clamping to its range and keeping failures."""
    if x.dtype == dtype:
        return x
    limits = jnp.iinfo(dtype)
    low = limits.min + (limits.min < 0)
    if is_integer(x):
        own = jnp.iinfo(x.dtype)
        bounds = np.array([max(low, own.min), min(limits.max, own.max)], x.dtype)
        whole = jnp.clip(x, *bounds).astype(dtype)
    else:
        whole = jnp.maximum(jnp.maximum(x, float(low)).astype(dtype), np.array(low, dtype))
        whole = jnp.where(x >= float(limits.max), np.array(limits.max, dtype), whole)
    return jnp.where(has_failed(x), failed_value(dtype), whole)


def convert(x: Array, dtype: Any) -> Array:
    """Change dtype, keeping failures and saturating integers."""
    if is_integer(dtype):
        return saturate(x, dtype)
    if is_integer(x) and is_float(dtype):
        return jnp.where(has_failed(x), np.nan, x.astype(dtype))
    return x.astype(dtype)


def add(x: Array, y: Array) -> Array:
    """x + y; integers saturate and keep failures."""
    total = x + y
    if not is_integer(total):
        return total
    top = jnp.iinfo(total.dtype).max
    wrapped = ((x ^ total) & (y ^ total)) < 0
    total = jnp.where(wrapped, jnp.where(x < 0, -top, top), total)
    return fail_unless(~(has_failed(x) | has_failed(y)), total)


def neighbour(x: Array, direction: int) -> Array:
    """The next normal float above (+1) or below (-1); it moves with x under differentiation."""
    fixed = lax.stop_gradient(jnp.asarray(x))
    size, integer = lax.abs(fixed), by_width(x, jnp.int32, jnp.int64)
    outward = (fixed >= 0 if direction > 0 else fixed <= 0).astype(integer)
    moved = lax.bitcast_convert_type(lax.bitcast_convert_type(size, integer) + (2 * outward - 1), size.dtype)
    step = lax.max(lax.abs(moved - size), np.array(tiny(x), size.dtype))
    return x + direction * lax.select(lax.is_finite(size), step, lax.full_like(step, 0))


def confine(x: Array, low: Array, high: Array) -> Array:
    """Clamp away a rounding error, leaving the derivative of x alone."""
    return _confine(x, jnp.asarray(low, x.dtype), jnp.asarray(high, x.dtype))


@jax.custom_jvp
def _confine(x: Array, low: Array, high: Array) -> Array:
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


@_confine.defjvp
@relaxed
def _confine_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _confine(*primals)
    return value, jnp.broadcast_to(tangents[0], value.shape)


def on_flat(function: Callable[[Array], Any], x: Array, event_rank: int = 0) -> Any:
    """Map a function of one point over all the leading axes of x."""
    shape = x.shape[: x.ndim - event_rank]
    results = jax.vmap(function)(x.reshape((math.prod(shape), *x.shape[len(shape) :])))
    return jax.tree.map(lambda y: y.reshape(shape + y.shape[1:]), results)


def known(x: Any) -> np.ndarray | None:
    """The value of x on the host, or None where it is traced or lives on other hosts."""
    if isinstance(x, jax.core.Tracer) or not getattr(x, "is_fully_addressable", True):
        return None
    return np.asarray(x)
