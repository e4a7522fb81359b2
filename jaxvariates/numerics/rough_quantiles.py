"""First guesses at gamma, beta, t and inverse Gaussian quantiles, for a solver to refine."""

import math

import jax.numpy as jnp
from jax import Array

from jaxvariates.jaxtools.dtypes import tiny
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import exp, expm1, log, log1p, polynomial
from jaxvariates.numerics.log_gamma import log_factorial
from jaxvariates.numerics.tail_probability import TailProbability

# The log-odds of a beta variate are nearly normal out to a squared score of this many times each shape.
_CENTRAL_SCORE = 4
# Up to this share of the way to a + 1, two terms of the lower tail beat the cube.
_LOWER_SHARE = 0.25
# From these degrees of freedom on, a t variate is normal to rounding, and their square could overflow.
_NORMAL_DF = 1e17


def rough_log_odds(a: Array, b: Array, u: TailProbability) -> Array:
    """Near log(x / (1 - x)) at a beta quantile: a normal or a gamma law, or the tail's leading term."""
    a, b = jnp.where(u.upper, b, a), jnp.where(u.upper, a, b)
    low = u.flipped(u.upper)
    z = normal.deep_quantile(low)
    # Abramowitz and Stegun, Handbook of Mathematical Functions, 26.5.22.
    first, second, bend = 0.5 / (a - 0.5), 0.5 / (b - 0.5), (z * z - 3) / 6
    spread = 0.5 * (first + second)
    skew = (second - first) * (bend + 5 / 6 - 2 / 3 * spread)
    central = log(a / b) + 2 * (z * jnp.sqrt(spread * (1 + bend * spread)) + skew)
    log_x = (low.log_p + log_factorial(a) + log_factorial(b) - log_factorial(a + b) + log1p(a / b)) / a
    # On the side of the smaller shape, -log(1 - x) is nearly a gamma variate over this rate.
    small, large = jnp.minimum(a, b), jnp.maximum(a, b)
    rate = jnp.maximum(large + 0.5 * (small - 1), 0.5 * large)
    log_fall = rough_log_quantile(small, low.flipped(a > b)) - log(rate)
    fall = jnp.maximum(exp(log_fall), tiny(a))
    by_gamma = jnp.where(a > b, -1, 1) * (log_fall + fall + log(-expm1(-fall) / fall))
    is_central = (small > 2) & (z * z < _CENTRAL_SCORE * small)
    is_leading = (log_x + log(a + b) < log(a + 1) - 1) & (log_x < -1)
    rough = jnp.where(is_central, central, jnp.where(is_leading, log_x - log1p(-exp(log_x)), by_gamma))
    return jnp.where(u.upper, -rough, rough)


def rough_log_quantile(a: Array, u: TailProbability) -> Array:
    """Wilson and Hilferty's cube, or the leading term of either tail where that is better."""
    cube = 1 - 1 / (9 * a) + normal.deep_quantile(u) / (3 * jnp.sqrt(a))
    lower = (u.log_p + log_factorial(a)) / a
    depth = -u.log_q - log_factorial(a) + log(a)
    upper = log(depth + (a - 1) * log(jnp.maximum(depth, 1) + 1))
    # The lower tail's next term, where it is small.
    share = exp(lower) / (a + 1)
    lower += jnp.where(share < 0.6, -log1p(-share), 0)
    central = jnp.where(share < _LOWER_SHARE, lower, jnp.fmax(log(a) + 3 * log(cube), lower))
    return jnp.where(a < 1, jnp.where(depth > 1.5, upper, central), central)


def rough_inverse_gaussian(deviation: Array, u: TailProbability) -> Array:
    """Near a quantile of the law with mean 1, by the first of the two normal terms in its cdf."""
    half = 0.5 * normal.deep_quantile(u) * deviation
    root = (jnp.abs(half) + jnp.hypot(1, half)) ** 2
    return jnp.where(half > 0, root, 1 / root)


def rough_student_magnitude(df: Array, u: TailProbability) -> Array:
    """Near a quantile of |T|: to about four digits from df = 1 on, and by its limit at df = 0 below that.

    The first is from Hill, "Algorithm 396: Student's t-quantiles", Communications of the ACM 13(10),
    619-620, 1970, whose fitted constants these are.
    """
    n, z = jnp.clip(df, 1, _NORMAL_DF), normal.deep_magnitude(u.log_q)
    a, b = 1 / (n - 0.5), 48 * (n - 0.5) ** 2
    c = polynomial([96.36, -16, -98, 20700 / b], a)
    d = (1 + (94.5 / (b + c) - 3) / b) * n * jnp.sqrt(0.5 * math.pi * a)
    # In a far tail, a series in y = 1 / (1 + t^2 / df), to which the tail's leading term gives a start.
    log_y = 2 * (log(d) + u.log_q) / n
    y = exp(log_y)
    third = y / (3 * (n + 2) * ((n + 6) / n - (0.089 * d + 0.822) * y)) + 0.5 / (n + 4)
    far = exp(-0.5 * log_y) * jnp.sqrt(n * (1 + y * (third * y - 1) * (n + 1) / (n + 2)))
    # Elsewhere, sqrt((df - 1/2) log(1 + t^2 / df)) is nearly normal.
    c += b + jnp.where(n < 5, 0.3 * (n - 4.5) * (0.6 - z), 0) + z * polynomial([2, -7, 5, 0.05 * d], z)
    score = z * (1 + (polynomial([94.5, 36, 6.3, 0.4], z * z) / c - z * z - 3) / b)
    central = jnp.sqrt(n * expm1(a * score * score))
    growth = expm1(-u.log_q / df)
    limit = jnp.sqrt(df) * (0.5 * growth) * (1 + 1 / (1 + growth))
    return jnp.where(df < 1, limit, jnp.where(y > 0.05 + a, central, far))
