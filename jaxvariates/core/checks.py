"""Checks of the arguments that every sampler takes."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.engine.block import MAX_POSITIONS
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.dtypes import is_float, is_integer, is_subtype
from jaxvariates.jaxtools.tracing import flag, holds_if_known, is_staging, is_symbolic, is_traced
from jaxvariates.numerics import wide
from jaxvariates.numerics.wide import Wide

# A traced sample may be made of this many pieces of that size.
_MOST_PIECES = 64


def check_key(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and is_subtype(dtype, jax.dtypes.prng_key)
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


def shape_of_keys(keys: Any) -> Shape:
    """Of an array of keys, which is checked."""
    is_legacy = getattr(keys, "dtype", None) == np.uint32
    shape = getattr(keys, "shape", ())[: -1 if is_legacy else None]
    check_key(jax.ShapeDtypeStruct(keys.shape[len(shape) :], keys.dtype) if shape else keys)
    return shape


def consumed(key: Array) -> Array:
    """Under `jax.debug_key_reuse`, mark the key as used, which reading its data does not, and give a copy."""
    if not flag("jax_debug_key_reuse") or key.dtype == np.uint32:
        return key
    jax.random.bits(key)
    return jax.random.clone(key)


def check_shape(shape: Any) -> Shape:
    lengths = shape if type(shape) is tuple else (shape,)
    if all(type(length) is int and length >= 0 for length in lengths):
        return lengths
    if is_traced(shape):
        raise TypeError(
            "shape must be static, but it is traced. Mark it with jax.jit's static_argnums, or draw "
            "a fixed number and mask the rest."
        )
    try:
        lengths = (
            shape
            if isinstance(shape, tuple | list) or not is_symbolic((shape,)) and np.ndim(shape)
            else (shape,)
        )
        checked = tuple(n if is_symbolic((n,)) else operator.index(n) for n in lengths)
    except TypeError:
        raise TypeError(f"shape must be an int or a tuple of ints, but got {shape!r}.") from None
    if not is_symbolic(checked) and any(length < 0 for length in checked):
        raise ValueError(f"shape must have no negative length, but got {checked}.")
    return checked


def check_size(shape: Shape, sharding: Any = None) -> None:
    """A traced program is only a description, and may be split among devices later, so it may be larger."""
    if is_symbolic(shape) or math.prod(shape) <= MAX_POSITIONS:
        return
    limit = _MOST_PIECES * MAX_POSITIONS if is_staging() else MAX_POSITIONS
    names = () if sharding is None else jax.tree.leaves(tuple(sharding.spec))
    if math.prod(shape) > limit * math.prod(sharding.mesh.shape[name] for name in names):
        raise ValueError(
            f"shape {shape} is too large: the limit for one call is {limit} variates on each device. Draw "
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


def in_words(x: Any) -> Wide:
    """Integers in 64 bits, whatever their dtype."""
    high = x >> 32 if x.dtype.itemsize == 8 else -(x < 0).astype(np.int32)
    return Wide(high.astype(np.uint32), x.astype(np.uint32))


def check_positions(positions: Any) -> Wide:
    positions = positions if isinstance(positions, jax.Array) else np.asarray(positions)
    if not is_integer(positions) and positions.size:
        raise TypeError(f"positions must be integers, but their dtype is {positions.dtype}.")
    if holds_if_known(lambda x: x >= 0, positions) is False:
        raise ValueError(f"positions must not be negative, but got {positions.min()}.")
    return in_words(positions if positions.size else positions.astype(np.int32))


def check_offset(offset: Any) -> Wide | None:
    """The offset as two words, or None for a plain zero, which compiles to less."""
    if is_traced(offset):
        if not is_integer(offset) or offset.shape:
            raise TypeError(f"offset must be one integer, but got {jax.typeof(offset)}.")
        return in_words(offset)
    try:
        rows = operator.index(offset)
    except TypeError:
        raise TypeError(f"offset must be an integer, but got {offset!r}.") from None
    if not 0 <= rows <= 2**63:
        raise ValueError(f"offset must be in [0, 2^63], but got {rows}.")
    return wide.constant(rows) if rows else None
