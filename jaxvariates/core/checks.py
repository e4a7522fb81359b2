"""Checks of the arguments that every sampler takes."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.special import wide
from jaxvariates.special.arrays import Array, Shape, has_failed, is_float, is_integer, is_traced, known
from jaxvariates.special.wide import Wide

# Positions are gathered by int32 indices, with room for padding.
MAX_POSITIONS = 2**31 - 2**20


def check_key(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not typed and not (dtype == np.uint32 and key.shape[-1:] in ((2,), (4,))):
        seed = isinstance(key, int) or (dtype is not None and key.shape == () and is_integer(dtype))
        advice = "Make one from the seed with jax.random.key(seed)." if seed else "The key comes first."
        raise TypeError(f"Expected a PRNG key, but got {key!r}. {advice}")
    batch = key.shape if typed else key.shape[:-1]
    if batch:
        raise ValueError(
            f"Expected a single PRNG key, but got a batch of keys of shape {batch}. Use jax.vmap "
            "over the keys, or one key and a larger shape."
        )
    return key


def check_shape(shape: Any) -> Shape:
    if is_traced(shape):
        raise TypeError(
            "shape must be static, but it is traced. Mark it with jax.jit's static_argnums, or draw "
            "a fixed number and mask the rest."
        )
    try:
        lengths = shape if isinstance(shape, tuple | list) or np.ndim(shape) else (shape,)
        checked = tuple(operator.index(length) for length in lengths)
    except TypeError:
        raise TypeError(f"shape must be an int or a tuple of ints, but got {shape!r}.") from None
    if any(length < 0 for length in checked):
        raise ValueError(f"shape must have no negative length, but got {checked}.")
    return checked


def check_size(shape: Shape) -> None:
    if math.prod(shape) > MAX_POSITIONS:
        raise ValueError(
            f"shape {shape} is too large: the limit for one call is {MAX_POSITIONS} variates. Draw "
            "in chunks with offset=, or use jaxvariates.expectation."
        )


def check_dtype(dtype: Any) -> np.dtype:
    if dtype in (float, int) and isinstance(dtype, type):
        return jax.dtypes.canonicalize_dtype(dtype)
    checked = jnp.dtype(dtype)
    if not (is_float(checked) or is_integer(checked) or checked == np.bool_):
        raise ValueError(f"dtype must be a real floating or integer type, but got {checked}.")
    if jax.dtypes.canonicalize_dtype(checked) != checked:
        raise ValueError(
            f"dtype {checked} needs JAX's 64-bit mode: call jax.config.update('jax_enable_x64', True) "
            "or set JAX_ENABLE_X64=1."
        )
    return checked


def check_offset(offset: Any) -> Wide | None:
    """The offset as two words, or None for a plain zero, which compiles to less."""
    if is_traced(offset):
        if not is_integer(offset) or offset.shape:
            raise TypeError(f"offset must be one integer, but got {jax.typeof(offset)}.")
        high = offset >> 32 if offset.dtype.itemsize == 8 else jnp.zeros_like(offset)
        return Wide(high.astype(jnp.uint32), offset.astype(jnp.uint32))
    try:
        rows = operator.index(offset)
    except TypeError:
        raise TypeError(f"offset must be an integer, but got {offset!r}.") from None
    if not 0 <= rows <= 2**63:
        raise ValueError(f"offset must be in [0, 2^63], but got {rows}.")
    return wide.constant(rows) if rows else None


def check_result(dist: Any, result: Array, argument: Array = 0.0) -> Array:
    """Outside jit, raise if a law that can fail with valid parameters has done so."""
    causes = dict.fromkeys(part._failure for part in dist._parts() if part._failure)
    shows_failure = is_float(result) or jnp.issubdtype(result.dtype, jnp.signedinteger)
    if causes and shows_failure and not is_traced((result, argument)):
        failed = jnp.any(has_failed(result)) & ~jnp.any(jnp.isnan(argument))
        if known(failed):
            raise ValueError(f"{dist._name} could not give every value. {' '.join(causes)}")
    return result
