"""Ratios of gamma functions without cancellation, after Loader's saddle-point form (2000).

JAX's `gammaln` is accurate, but in float32 a difference of two large values of it is not.
"""

import functools
import math
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.arrays import Real
from jaxvariates.jaxtools.dtypes import by_width, tiny
from jaxvariates.numerics import coefficients
from jaxvariates.numerics.elementary import (
    LOG_2,
    atanh_series,
    divide,
    exp,
    expm1,
    log,
    log1p,
    log1p_deficit,
    polynomial,
    rational,
    scaled_log,
)

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _stirling(x: Array) -> tuple[int, tuple[float, ...]]:
    """How far to shift an argument up, and the series that is then accurate."""
    return by_width(x, (3, _STIRLING[:4]), (10, _STIRLING))


def _stirling_terms(k: Array, inverse: Array) -> tuple[Array, Real]:
    """Stirling's series at the shifted k, which is 1 / `inverse`, and the factor that undoes the shift."""
    shift, series = _stirling(inverse)
    falling = math.prod((k + i) * inverse for i in range(1, shift))
    return inverse * polynomial(series, inverse * inverse), falling


def _stirling_rest(k: Array, inverse: Array) -> Array:
    """log k! - (k log n - n), where n is the shifted k and `inverse` is 1 / n."""
    series, falling = _stirling_terms(k, inverse)
    return series - 0.5 * log(falling * falling * inverse * (0.5 / math.pi))


@jax.jit
def factorial_excess(k: Array) -> Array:
    """log k! - (k log k - k), for real k >= 0."""
    shift = _stirling(k)[0]
    # Below this k the first term is nothing, and its derivative would overflow.
    growth = log1p(shift / jnp.maximum(k, by_width(k, 1e-15, 1e-100)))
    return (k * growth - shift) + _stirling_rest(k, divide(1, k + shift))


def digamma_deficit(a: Array) -> Array:
    """log a - digamma(a + 1), which tends to -1 / (2 a)."""
    shift, series = _stirling(a)
    inverse = divide(1, a + shift)
    slopes = [(2 * i + 1) * coefficient for i, coefficient in enumerate(series)]
    steps = sum(1 / (a + i) for i in range(1, shift))
    # At a = 1, `maximum` would pass on only half of the derivative.
    growth = jnp.where(a < 1, -log(a * inverse), log1p(divide(shift, jnp.where(a < 1, 1, a))))
    return (steps + 0.5 * inverse - growth) + inverse * inverse * polynomial(slopes, inverse * inverse)


@jax.jit
def log_factorial(a: Array) -> Array:
    """log Gamma(1 + a), with relative accuracy as a goes to 0."""
    small, large = jnp.where(a < 1, a, 0), jnp.where(a < 1, 1, a)
    near_zero = small * (small - 1) * rational(coefficients.LOG_GAMMA, small)
    return jnp.where(a < 1, near_zero, factorial_excess(large) + large * (log(large) - 1))


@jax.jit
def log_poisson(k: Array, mean: Array, gap: Array, log_mean: Array | None = None) -> Array:
    """log(mean^k exp(-mean) / k!) for real k >= 0, where gap = k - mean.

    `log_mean` serves where the mean underflows.
    """
    shift = _stirling(mean)[0]
    n, inverse = k + shift, divide(1, k + shift)
    ratio = mean * inverse
    log_ratio = log(ratio)
    if log_mean is not None:
        log_ratio = jnp.where(ratio > tiny(ratio), log_ratio, log_mean - log(n))
    near = -n * log1p_deficit(-(gap + shift) * inverse, log_ratio) - shift * log_ratio
    exponent = jnp.where(jnp.abs(ratio - 1.25) < 0.7, near, scaled_log(k, log_ratio) + (gap + shift))
    return exponent - _stirling_rest(k, inverse)


@jax.jit
def _poisson_factors(k: Array, mean: Array, gap: Array) -> tuple[Array, Real]:
    """(e, f) with exp(log_poisson(k, mean, gap)) = exp(e) f / sqrt(2 pi mean).

    The mean is moved by whole octaves to near k, and then one short series gives both the logarithm of
    their ratio and what would cancel beside it.
    """
    shift = _stirling(mean)[0]
    integer, mantissa = by_width(mean, (jnp.int32, 23), (jnp.int64, 52))
    n = k + shift
    n_bits, mean_bits = (lax.bitcast_convert_type(x, integer) for x in (n, mean))
    octaves = (n_bits - mean_bits + (1 << mantissa - 1)) >> mantissa
    nearby = lax.bitcast_convert_type(mean_bits + (octaves << mantissa), mean.dtype)
    excess = jnp.where(octaves == 0, gap + shift, n - nearby)
    s, inverse = divide(excess, n + nearby), divide(1, n)
    rest = octaves.astype(jnp.int32).astype(mean.dtype) * LOG_2
    rest += 2 * s * (s * s) * atanh_series(s * s, by_width(mean, 5, 11))
    exponent = (nearby - mean) - (k + 0.5) * rest - s * (excess - (2 * shift - 1))
    series, falling = _stirling_terms(k, inverse)
    return exponent - series, falling


def poisson_product(*cells: tuple[Array, Array, Array]) -> Array:
    """The product of the Poisson masses of some (k, mean, gap), each times sqrt(2 pi mean).

    For accept tests, which need no logarithm: through `log_poisson`, binomial draws take 1.5 times as long.
    """
    exponents, factors = zip(*(_poisson_factors(*cell) for cell in cells), strict=True)
    return functools.reduce(operator.mul, factors, exp(functools.reduce(operator.add, exponents)))


@jax.jit
def log_rising(b: Array, a: Array) -> tuple[Array, Array]:
    """(m, r) with log(Gamma(b + a) / Gamma(b)) = a log m + r, and r accurate relative to a <= 1."""
    shift, series = _stirling(b)
    growth = a / b
    for i in range(1, shift):
        growth += a / (b + i) * (1 + growth)
    c = b + shift
    u, v = 1 / c, 1 / (c + a)
    # The difference of Stirling's series at u and v, with the factor v - u taken out.
    difference: Real = 0.0
    value: Real = 0.0
    for coefficient in [x for term in series for x in (term, 0.0)][-2::-1]:
        value = value * u + coefficient
        difference = difference * v + value
    rest = (c - 0.5) * log1p(a * u) - a - a * u * v * difference - log1p(growth)
    return c + a, rest


def log_central_binomial(t: Array) -> Array:
    """log(Gamma(1 + 2t) / Gamma(1 + t)^2), by its zeta series where that difference cancels."""
    import scipy.special  # Slow to import, and rarely needed.

    series = [
        (-1) ** k * float(scipy.special.zeta(k)) * (2**k - 2) / k for k in range(2, by_width(t, 12, 26))
    ]
    small = jnp.minimum(t, 0.1)
    return jnp.where(
        t < 0.1, small * small * polynomial(series, small), log_factorial(2 * t) - 2 * log_factorial(t)
    )


def digamma_excess(z: Array, k: Array) -> Array:
    """digamma(z + k) - digamma(z) - log(1 + k / z), with relative accuracy for any z > 0 and k >= 0."""
    shift, series = _stirling(z)
    is_small = z < 2 * shift
    steps = sum(k / (z + i + k) / (z + i) for i in range(2 * shift))
    large = jnp.where(is_small, z + 2 * shift, z)
    growth, inverse = log1p(k / large), 1 / large
    # Each term of the asymptotic series of digamma(x) - log(x) changes by a known share of itself.
    terms = [(1, 0.5), *((2 * i + 2, (2 * i + 1) * coefficient) for i, coefficient in enumerate(series))]
    excess = -sum(coefficient * inverse**power * expm1(-power * growth) for power, coefficient in terms)
    return excess + jnp.where(is_small, steps + growth - log1p(k / z), 0)


@jax.jit
def concentration_slope(r: Array, k: Array, mean: Array, log_mean: Array | None = None) -> Array:
    """The derivative in r of the log of a negative binomial mass at a real k, for a fixed mean.

    Student's and Snedecor's laws have this form in their degrees of freedom. It falls as 1 / r^2, though its
    usual terms fall as 1 / r. `log_mean` serves where the mean overflows.
    """
    overflows = jnp.isinf(mean)
    total = r + jnp.where(overflows, 1, mean)
    change = jnp.where(overflows, -1, (k - jnp.where(overflows, 1, mean)) / total)
    log_total = log(total) if log_mean is None else jnp.where(overflows, log_mean, log(total))
    log_ratio = jnp.where(change > -0.9, log1p(jnp.maximum(change, -0.9)), log(r + k) - log_total)
    return digamma_excess(r, k) - log1p_deficit(change, log_ratio)


def power_slope(exponent: Array, x: Array) -> Array:
    """The derivative of exponent * log(x), which is 0 at x = 0 if the exponent is."""
    return exponent / jnp.where(x > 0, x, 1)
