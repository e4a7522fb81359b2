"""Round to a narrower type at random, so that the mean of the result is the value."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core import checks
from jaxvariates.extend import Stream, as_array
from jaxvariates.jaxtools.arrays import Nested
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import by_width, is_float, is_integer
from jaxvariates.jaxtools.meshes import placement
from jaxvariates.jaxtools.tracing import holds_if_known


def _up_or_down(size: Array, stream: Stream) -> Array:
    """To a whole number. The fraction of a float that is not negative is exact."""
    whole = jnp.floor(size)
    u, fraction = stream.uniform(size.dtype), size - whole
    return whole + jnp.where(fraction < 0.5, u.p < fraction, u.q > 1 - fraction)


def _to_float(x: Array, stream: Stream, dtype: np.dtype) -> Array:
    own, other = jnp.finfo(x.dtype), jnp.finfo(dtype)
    dropped, word = max(0, own.nmant - other.nmant), by_width(x, np.uint32, np.uint64)
    # Adding random bits below the last one that is kept carries into it with just the right chance.
    high, low = (bits.astype(word) for bits in stream.bits())
    noise, mask = high << 32 | low if x.itemsize == 8 else high, word(2**dropped - 1)
    rounded = lax.bitcast_convert_type((lax.bitcast_convert_type(x, word) + (noise & mask)) & ~mask, x.dtype)
    if other.minexp > own.minexp:  # The narrower type's subnormal numbers are evenly spaced.
        unit = float(other.smallest_subnormal)
        small = jnp.copysign(unit * _up_or_down(jnp.abs(x) / unit, stream), x)
        rounded = jnp.where(jnp.abs(x) < float(other.tiny), small, rounded)
    return jnp.where(jnp.abs(x) <= min(float(other.max), float(own.max)), rounded, x).astype(dtype)


def _to_integer(x: Array, stream: Stream, dtype: np.dtype) -> tuple[Array, Array]:
    """The result, and where it is in range."""
    limits = jnp.iinfo(dtype)
    if is_integer(x):
        own = jnp.iinfo(x.dtype)
        return x.astype(dtype), (x >= np.array(max(limits.min, own.min), x.dtype)) & (
            x <= np.array(min(limits.max, own.max), x.dtype)
        )
    fits = (x >= float(limits.min)) & (jnp.ceil(x) < float(limits.max + 1))
    return jnp.copysign(_up_or_down(jnp.abs(x), stream), x).astype(dtype), fits


@partial(compiled, static=(2,), like=lambda _, x, dtype: placement((x, 0)))
def _rounded(key: Array, x: Array, dtype: np.dtype) -> tuple[Array, Array]:
    stream = Stream.of(key).replace(shape=x.shape)
    if is_float(x) or is_float(dtype):
        x = x.astype(by_width(x, np.float32, np.float64))
    if not is_float(dtype):
        rounded, fits = _to_integer(lax.stop_gradient(x), stream, dtype)
        return jnp.where(fits, rounded, jnp.asarray(jnp.iinfo(dtype).min, dtype)), fits
    rounding = jax.custom_jvp(lambda x, stream: _to_float(x, stream, dtype))
    rounding.defjvp(lambda primals, tangents: (rounding(*primals), tangents[0].astype(dtype)))
    return rounding(x, stream), jnp.array(True)


def stochastic_round(key: Array, x: ArrayLike | Nested, dtype: DTypeLike) -> Array:
    """Round each value up or down to a neighbour in `dtype`, with the chances that leave its mean as it is.

    Values that the type can hold, infinities and NaN are left alone. A float beyond the type's range is cast
    as usual. The derivative is that of the identity.

    Args:
        key: A PRNG key.
        x: The values.
        dtype: bfloat16, float16, a signed float8 type, another floating type, or an integer type.

    Returns:
        An array of that type. A value that an integer type cannot hold is an error, or its minimum under
        `jit`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> rounded = jv.stochastic_round(jax.random.key(0), jnp.full(100_000, 2.3), jnp.int8)
        >>> round(float(rounded.mean()), 2)
        2.3
    """
    key, dtype = checks.consumed(checks.check_key(key)), checks.check_dtype(dtype)
    if not (is_integer(dtype) or (is_float(dtype) and float(jnp.finfo(dtype).min) < 0)):
        raise ValueError(
            f"stochastic_round: dtype must be an integer or a signed floating type, but got {dtype}."
        )
    x = as_array(x, "stochastic_round", "x")
    checks.check_size(x.shape)
    rounded, fits = _rounded(key, x, dtype)
    if is_integer(dtype) and holds_if_known(lambda x: x, fits) is False:
        raise ValueError(f"stochastic_round: {dtype} cannot hold {np.asarray(x)[~np.asarray(fits)][0]}.")
    return rounded
