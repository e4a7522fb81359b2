"""The logarithm, exponential and power by plain arithmetic, to about one rounding on any device.

They are traced beside every call of JAX's own, so they are written in `lax`, which traces ten times as
fast as operators do.
"""

import math
from collections.abc import Sequence

import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.dtypes import by_width, huge, tiny
from jaxvariates.jaxtools.xla.fusion import keep_fused

LOG_2 = math.log(2)
# In float32, the head times any exponent is exact.
_LOG_2_HEAD = round(LOG_2 * 2**15) / 2**15
# Beyond these, an exponential is 0 or infinite in float32 and in float64.
_EXP_RANGES = 105, 750
# From Moshier's Cephes library: log 2 in two parts, and P and Q such that tanh(r / 2) = r P(r^2) / Q(r^2).
_LOG_2_PARTS = 0.693145751953125, 1.42860682030941723212e-6
_TANH_P = 1.0, 3.02994407707441961300e-2, 1.26177193074810590878e-4
_TANH_Q = 2.0, 2.27265548208155028766e-1, 2.52448340349684104192e-3, 3.00198505138664455042e-6


def _horner(rising: Sequence, x: Array) -> Array:
    total = x.dtype.type(rising[-1])
    for coefficient in rising[-2::-1]:
        total = lax.add(lax.mul(total, x), x.dtype.type(coefficient))
    return total


def _plus_octaves(x: Array, octaves: Array) -> Array:
    """x + octaves log 2."""
    for part in by_width(x, (_LOG_2_HEAD, LOG_2 - _LOG_2_HEAD), (LOG_2,)):
        x = lax.add(x, lax.mul(octaves, x.dtype.type(part)))
    return x


def log(x: Array) -> Array:
    real, (integer, mantissa) = x.dtype.type, by_width(x, (np.int32, np.int32(23)), (np.int64, np.int64(52)))
    # Nearly everything reads |x|. The LLVM in JAX 0.11 follows each path through plain arithmetic, and stops
    # at an absolute value. Without one, it takes minutes over a hash, a logarithm and an exponential.
    size = lax.abs(x)
    bits = lax.bitcast_convert_type(size, integer)
    # x = 2^exponent (1 + f), with 1 + f in [sqrt(1/2), sqrt(2)).
    exponent = lax.shift_right_arithmetic(lax.sub(bits, real(math.sqrt(0.5)).view(integer)), mantissa)
    f = lax.sub(lax.bitcast_convert_type(lax.sub(bits, lax.shift_left(exponent, mantissa)), real), real(1))
    # log(1 + f) = 2 atanh(s) = f - s (f - 2 s^2 (1/3 + s^2 / 5 + ...)).
    s = keep_fused(lax.div(f, lax.add(real(2), f)))
    rest = _horner([1 / (2 * k + 3) for k in range(by_width(x, 4, 10))], lax.mul(s, s))
    value = lax.sub(f, lax.mul(s, lax.sub(f, lax.mul(lax.mul(lax.mul(real(2), s), s), rest))))
    value = _plus_octaves(value, lax.convert_element_type(lax.convert_element_type(exponent, np.int32), real))
    value = lax.select(lax.ge(size, real(tiny(x))), value, lax.full_like(x, -np.inf))
    value = lax.select(lax.le(size, real(huge(x))), value, size)
    return lax.select(lax.ge(x, real(0)), value, lax.mul(size, real(np.nan)))


def _clamped_with_octaves(x: Array) -> tuple[Array, Array]:
    limit = x.dtype.type(by_width(x, *_EXP_RANGES))
    x = lax.clamp(-limit, x, limit)
    return x, lax.floor(_horner([0.5, 1 / LOG_2], x))


def _times_two_to(value: Array, octaves: Array) -> Array:
    """In two halves, since the whole power of two may be out of range when the result is not."""
    integer, bias, mantissa = by_width(value, (np.int32, 127, 23), (np.int64, 1023, 52))
    whole = lax.convert_element_type(octaves, np.int32)
    half = lax.shift_right_arithmetic(whole, np.int32(1))
    for part in (half, lax.sub(whole, half)):
        biased = lax.convert_element_type(lax.add(part, np.int32(bias)), integer)
        value = lax.mul(
            value, lax.bitcast_convert_type(lax.shift_left(biased, integer(mantissa)), value.dtype)
        )
    return value


def exp(x: Array) -> Array:
    """In float32."""
    x, octaves = _clamped_with_octaves(x)
    rest = _plus_octaves(x, lax.neg(octaves))
    return _times_two_to(_horner([1 / math.factorial(k) for k in range(8)], rest), octaves)


def rational_exp(x: Array) -> Array:
    """In float64. Released counts depend on the order of these operations."""
    rest, octaves = _clamped_with_octaves(x)
    for part in _LOG_2_PARTS:
        rest = lax.sub(rest, lax.mul(octaves, np.float64(part)))
    square = lax.mul(rest, rest)
    odd, even = lax.mul(rest, _horner(_TANH_P, square)), _horner(_TANH_Q, square)
    return _times_two_to(_horner([1, 2], keep_fused(lax.div(odd, lax.sub(even, odd)))), octaves)


def power(x: Array, y: Array) -> Array:
    """In float32. Its error is that of rounding y log x."""
    logarithm = y * log(x)
    return lax.select(lax.is_finite(logarithm), exp(logarithm), x**y)
