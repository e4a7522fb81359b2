"""Elementary functions where XLA's are slow on a CPU, lose digits, or are inaccurate on a TPU.

The rest of the library takes `log`, `exp` and `power` from here, so that a draw is the same on every device.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.arrays import Real
from jaxvariates.jaxtools.dtypes import by_width, huge
from jaxvariates.jaxtools.xla.arithmetic import portable
from jaxvariates.jaxtools.xla.fusion import across_few, keep_fused
from jaxvariates.numerics import coefficients, series

LOG_2 = math.log(2)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def divide(top: Real, bottom: Array) -> Array:
    return keep_fused(top / bottom)


def rsqrt(x: Array) -> Array:
    """1 / sqrt(x). In float64, XLA's own stops a loop on a CPU from vectorising."""
    return lax.rsqrt(x) if by_width(x, True, False) else divide(1, keep_fused(jnp.sqrt(x)))


def polynomial(rising: Sequence, x: Array) -> Array:
    total = rising[-1]
    for coefficient in rising[-2::-1]:
        total = total * x + coefficient
    return total


def rational(fit: dict, x: Array) -> Array:
    numerator, denominator = fit[by_width(x, 32, 64)]
    top = polynomial(numerator, x)
    return top if len(denominator) == 1 else top / polynomial(denominator, x)


def atanh_series(square: Array, terms: int) -> Array:
    """(atanh(s) - s) / s^3 in s^2."""
    return polynomial([1 / (2 * k + 3) for k in range(terms)], square)


_log32 = portable(jnp.log, series.log)
_log64 = jax.custom_jvp(series.log)
_log64.defjvp(lambda primals, tangents: (_log64(*primals), tangents[0] / primals[0]))
# The last bit of XLA's float64 exponential depends on its version, and a count near 2^53 would show that.
exp = portable(jnp.exp, series.exp, series.rational_exp)
power = portable(jnp.power, series.power)


@jax.jit
def log(x: Array) -> Array:
    """The natural logarithm. XLA does not vectorise its own in float64."""
    return by_width(x, _log32, _log64)(x)


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    """log(1 + x) with a single logarithm."""
    rounded = jnp.maximum(1 + x, -1)  # The maximum keeps XLA from cancelling the ones below.
    return log(rounded) + jnp.where(jnp.abs(x) < 0.5, (x - (rounded - 1)) * (1 - x), 0)


log1p.defjvp(lambda primals, tangents: (log1p(*primals), tangents[0] / (1 + primals[0])))


@jax.custom_jvp
@jax.jit
def expm1(x: Array) -> Array:
    """exp(x) - 1 with a single exponential."""
    near_zero = polynomial([1 / math.factorial(k + 1) for k in range(by_width(x, 8, 15))], x)
    return jnp.where(jnp.abs(x) < 0.5, x * near_zero, exp(x) - 1)


expm1.defjvp(lambda primals, tangents: (expm1(*primals), tangents[0] * exp(primals[0])))


@jax.jit
def log1p_deficit(x: Array, log_one_plus_x: Array) -> Array:
    """x - log(1 + x), given the logarithm for use where nothing cancels."""
    near = jnp.abs(x - 0.25) < 0.75
    small = jnp.where(near, x, 0)
    s = divide(small, 2 + small)
    near_zero = s * (small - 2 * s * s * atanh_series(s * s, by_width(x, 7, 16)))
    return jnp.where(near, near_zero, x - log_one_plus_x)


@jax.jit
def expm1_excess(x: Array) -> Array:
    """exp(x) - 1 - x."""
    near_zero = polynomial([1 / math.factorial(k + 2) for k in range(by_width(x, 7, 14))], x)
    return jnp.where(jnp.abs(x) < 0.5, x * x * near_zero, exp(x) - 1 - x)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0. At -inf its derivative is 0, even if that of x is infinite."""
    near = x > -LOG_2
    close, far = jnp.where(near, x, -1), jnp.where(near | (x == -jnp.inf), -jnp.inf, x)
    return jnp.where(near, log(jnp.maximum(-expm1(close), 0)), log1p(-exp(far)))


def masked_log(x: Array) -> Array:
    """log(x), but -inf with a zero derivative where x <= 0."""
    empty = x <= 0
    return jnp.where(empty, -jnp.inf, log(jnp.where(empty, 1, x)))


def log_sum(x: Array, axis: int = 0) -> Array:
    """log(sum(exp(x))), with a zero derivative where every term is -inf."""
    top = lax.stop_gradient(across_few(jnp.maximum, x, axis))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return masked_log(across_few(jnp.add, exp(x - jnp.expand_dims(top, axis)), axis)) + top


def log_add(x: Array, y: Array) -> Array:
    """log(exp(x) + exp(y)), with a zero derivative where both are -inf."""
    high, low = jnp.where(x > y, x, y), jnp.where(x > y, y, x)
    return high + log1p(exp(low - jnp.where(jnp.isinf(high), 0, high)))


def log_subtract(x: Array, y: Array) -> Array:
    """log(exp(x) - exp(y)), and -inf with a zero derivative where x <= y."""
    empty = x <= y
    return jnp.where(empty, -jnp.inf, x + log1mexp(jnp.where(empty, -1, y - jnp.where(empty, 0, x))))


def scaled_log(factor: Array, log_x: Real) -> Array:
    """factor * log_x, taking 0 * log(0) as 0."""
    return factor * jnp.where((factor == 0) & jnp.isinf(log_x), 0, log_x)


def quarter_sine(t: Array) -> Array:
    """sin(pi t / 2) for t in [-1, 1]."""
    return t * rational(coefficients.QUARTER_SINE, t * t)


@jax.custom_jvp
def arctan(x: Array) -> Array:
    small = jnp.abs(x) <= 1
    t = jnp.where(small, x, 1 / x)
    angle = t * rational(coefficients.ARCTAN, t * t)
    return jnp.where(small, angle, jnp.sign(x) * (math.pi / 2) - angle)


arctan.defjvp(lambda primals, tangents: (arctan(*primals), tangents[0] / (1 + primals[0] ** 2)))


def bounded_exp(x: Array) -> Array:
    """exp(x), but with a zero derivative where it overflows."""
    overflows = x > math.log(huge(x))
    return jnp.where(overflows, jnp.inf, exp(jnp.where(overflows, 0, x)))


def log_ratio(top: Array, bottom: Array, gap: Array | None = None) -> Array:
    """log(top / bottom), with relative accuracy where they are close. `gap` is top - bottom, if known."""
    gap = top - bottom if gap is None else gap
    near = jnp.abs(gap) < 0.5 * bottom
    return jnp.where(
        near, log1p(jnp.where(near, gap, 0) / jnp.where(near, bottom, 1)), log(top) - log(bottom)
    )


def log_softmax(logits: Array) -> Array:
    """Along the last axis. A share near 1 keeps the digits of its logarithm."""
    relative = logits - lax.stop_gradient(jnp.max(logits, axis=-1, keepdims=True))
    tops = (relative == 0).astype(logits.dtype)
    rest = jnp.sum(exp(relative) - tops, axis=-1, keepdims=True) + (jnp.sum(tops, axis=-1, keepdims=True) - 1)
    return relative - log1p(rest)


def surprise(log_p: Array) -> Array:
    """-p log p, which is 0 with a zero derivative at p = 0."""
    finite = jnp.where(log_p == -jnp.inf, 0, log_p)
    return -exp(finite) * finite
