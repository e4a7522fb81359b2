"""Dtypes, their limits, and the value that stands for a failed draw in each."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.jaxtools.arrays import trailing


def count_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def real_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


# An eager call asks this a dozen times.
is_subtype = functools.cache(jnp.issubdtype)


def is_integer(x: Any) -> bool:
    """Whether an array or a dtype is of an integer type."""
    return is_subtype(getattr(x, "dtype", x), jnp.integer)


def is_float(x: Any) -> bool:
    """Whether an array or a dtype is of a floating type."""
    return is_subtype(getattr(x, "dtype", x), jnp.floating)


def by_width(x: Array | np.ndarray | np.dtype, single: Any, double: Any) -> Any:
    """Choose a constant by the width of an array's (or a dtype's) numbers."""
    return double if np.dtype(getattr(x, "dtype", x)).itemsize == 8 else single


def eps(x: Array | np.ndarray | np.dtype) -> float:
    return float(by_width(x, 2.0**-23, 2.0**-52))


def tiny(x: Array | np.ndarray | np.dtype) -> float:
    return float(by_width(x, 2.0**-126, 2.0**-1022))


def is_faint(x: Array) -> Array:
    """Whether x is so near the least float that a small change to it would underflow."""
    return jnp.abs(x) < tiny(x) / eps(x)


def huge(x: Array | np.ndarray | np.dtype) -> float:
    return float(np.finfo(by_width(x, np.float32, np.float64)).max)


def failed_value(dtype: Any) -> Any:
    """What stands for a draw that could not be made."""
    if is_float(dtype):
        return np.array(np.nan, dtype)
    return np.array(False if dtype == np.bool_ else jnp.iinfo(dtype).min, dtype)


def has_failed(x: Array) -> Array:
    return jnp.isnan(x) if is_float(x) else x == failed_value(x.dtype)


def fail_unless(ok: ArrayLike, x: Array, event_rank: int = 0) -> Array:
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
