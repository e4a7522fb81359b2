"""Convert what a user gives to arrays, and raise if a concrete value is not allowed."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core.checks import check_dtype
from jaxvariates.core.constraints import Constraint, bound
from jaxvariates.core.protocol import Law
from jaxvariates.jaxtools.dtypes import (
    by_width,
    count_dtype,
    fail_unless,
    is_float,
    is_integer,
    real_dtype,
    saturate,
)
from jaxvariates.jaxtools.tracing import all_hold, concrete, holds_if_known, numpy_promotion, stays_on_device


def as_array(value: Any, owner: str, name: str) -> Array:
    """A JAX array as it is, and anything else as a NumPy array, which costs no transfer."""
    array: Any
    if isinstance(value, jax.Array):
        array = value
    elif isinstance(value, list | tuple) and any(isinstance(x, jax.Array) for x in jax.tree.leaves(value)):
        items = [jnp.asarray(as_array(x, owner, name)) for x in value]
        array = numpy_promotion(lambda: jnp.stack(jnp.broadcast_arrays(*items)))()
    elif np.ma.is_masked(value) or (type(value) in (list, tuple) and any(map(np.ma.is_masked, value))):
        raise ValueError(f"{owner}: {name} has masked entries. Fill them in, or leave them out.")
    else:
        array = np.asarray(value)
        if array.dtype == object and array.size and all(isinstance(x, int | float) for x in array.flat):
            array = array.astype(np.float64)
    if not (is_float(array) or is_integer(array) or array.dtype == np.bool_):
        raise TypeError(f"{owner}: {name} must be a real number or an array of them, but got {value!r}.")
    return array


def common_real(values: Any) -> np.dtype:
    """The widest floating type given outright. Python numbers and integers follow the others."""
    if real_dtype().itemsize == 4:
        return real_dtype()
    sizes = set()
    for value in jax.tree.leaves(values, is_leaf=lambda x: isinstance(x, Law)):
        dtype = value._real if isinstance(value, Law) else getattr(value, "dtype", None)
        if isinstance(dtype, np.dtype) and is_float(dtype) and not getattr(value, "weak_type", False):
            sizes.add(dtype.itemsize)
    return np.dtype(np.float32 if sizes and max(sizes) < 8 else np.float64)


def _reject(owner: str, name: str, given: np.ndarray, ok: np.ndarray, allowed: str) -> None:
    if not ok.all():
        where = tuple(int(i) for i in np.argwhere(~ok)[0]) if given.ndim else ()
        place = f" at index {where[0] if len(where) == 1 else where}" if where else ""
        shown = str(given[where]).replace("nan", "nan (NaN)")
        raise ValueError(f"{owner}: {name} must be {allowed}, but got {shown}{place}.")


def _converted(array: Array, constraint: Constraint, dtype: np.dtype) -> Array:
    """On the device. A value that an integer parameter cannot take becomes the failed value."""
    if not constraint.integer:
        return jax.lax.convert_element_type(array, dtype)
    dtype = count_dtype()
    if array.dtype == np.dtype(f"u{dtype.itemsize}"):
        return (
            array if constraint.excluded_end else fail_unless(array.astype(dtype) >= 0, array.astype(dtype))
        )
    if not is_float(array):
        return array.astype(dtype)
    whole = (array == jnp.floor(array)) & (jnp.abs(array) < float(jnp.iinfo(dtype).max))
    return fail_unless(whole, saturate(array, dtype))


def checked(
    value: Any, constraint: Constraint, dtype: np.dtype, owner: str, name: str, trusted: bool = False
) -> Array:
    """Convert a parameter, and raise if it is concrete and not allowed.

    A large one is checked on its device, unless it is `trusted`, and is copied only to name a bad value.
    """
    is_plain = (
        type(value) in (int, float) and abs(value) < 2**53 and not (constraint.rank or constraint.integer)
    )
    if is_plain and constraint.holds(number := cast(Array, np.array(value, dtype))):
        return number  # A short cut for the usual case.
    array = as_array(value, owner, name)
    if array.ndim < constraint.rank or 0 in array.shape[array.ndim - constraint.rank :]:
        form = "a vector" if constraint.rank == 1 else "a matrix"
        raise ValueError(f"{owner}: {name} must be {form}, not empty, but has shape {array.shape}.")
    if stays_on_device(array) and (
        trusted or all_hold(lambda: [constraint.holds(_converted(array, constraint, dtype))])
    ):
        with jax.core.eval_context():
            return _converted(array, constraint, dtype)
    given = concrete(array)
    if given is None:
        return _converted(array, constraint, dtype)
    if constraint.integer:
        dtype = count_dtype()
        limit = np.iinfo(dtype).max
        if constraint.excluded_end and given.min(initial=0) >= 0 and given.max(initial=0) == limit + 1:
            return array.astype(f"u{dtype.itemsize}")
        if is_float(given):
            _reject(owner, name, given, np.isfinite(given) & (np.floor(given) == given), constraint.text)
        allowed = f"at most {limit} in size ({dtype}; jax_enable_x64 gives int64)"
        _reject(
            owner, name, given, abs(given.astype(np.longdouble) + 0.5) <= np.longdouble(limit) + 0.5, allowed
        )
    with np.errstate(over="ignore"):
        converted: Any = given.astype(dtype, copy=isinstance(array, np.ndarray))
    if not (holds := np.asarray(constraint.holds(converted))).all():  # Naming a dtype is slow.
        _reject(owner, name, given, holds, f"{constraint.text} ({dtype})")
    keep_on_device = isinstance(array, jax.Array) and array.ndim and array.dtype == dtype
    return array if keep_on_device and not array.weak_type else converted


def check_support(support: Any, dtype: np.dtype, owner: str, closed: bool = False) -> tuple[Array, Array]:
    """The two ends that come with a user's function."""
    if not hasattr(support, "__len__") or len(support) != 2 or any(np.ndim(end) for end in support):
        raise ValueError(f"{owner}: support must be a pair of numbers (low, high), but got {support!r}.")
    low, high = (checked(end, bound, dtype, owner, "support") for end in support)
    if (
        concrete(low) is not None
        and concrete(high) is not None
        and not (low <= high if closed else low < high)
    ):
        raise ValueError(f"{owner}: support must have low < high, but got ({low}, {high}).")
    return low, high


def whole_bound(value: Any, rounding: str, owner: str, name: str) -> Any:
    """A bound on counts as an integer, since a float32 would round a large one."""
    array = as_array(value, owner, name)
    if holds_if_known(lambda x: x == x, array) is False:
        raise ValueError(f"{owner}: {name} must be a number or an infinity, but got nan (NaN).")
    given = None if stays_on_device(array) else concrete(array)
    if given is None:
        return saturate(
            array if is_integer(array) else getattr(jnp, rounding)(lax.stop_gradient(array)), count_dtype()
        )
    limit = np.iinfo(count_dtype()).max
    return np.asarray(
        np.clip(getattr(np, rounding)(given.astype(np.longdouble)), -limit, limit), count_dtype()
    )


def static_count(value: Any, owner: str, name: str) -> int:
    """A parameter that sets a shape."""
    given = concrete(as_array(value, owner, name))
    if given is None or given.ndim or not 1 <= given < math.inf or given % 1:
        raise ValueError(f"{owner}: {name} must be a static positive integer, but got {value}.")
    return int(given)


def dtype_for(requested: Any) -> np.dtype:
    """The floating type in which to call a user's function, given the dtype asked of the draws."""
    if requested is None or not is_float(dtype := check_dtype(requested)):
        return real_dtype()
    return np.dtype(by_width(dtype, np.float32, np.float64))
