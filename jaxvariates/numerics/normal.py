"""The standard normal's tails and quantile, accurate where the tail underflows."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.xla.arithmetic import portable
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics import coefficients, series
from jaxvariates.numerics.elementary import LOG_2, LOG_SQRT_2PI, exp, log, rational
from jaxvariates.numerics.tail_probability import TailProbability, Tails, both_tails

# The fits reach this log-probability, and this argument, at which a float32 erfc is 0.
_DEEPEST_FITTED, _LAST_ERFC = -80.0, 10.5
# In float32 and float64: beyond this score, the continued fraction is the more accurate.
_FAR = 2.5, 8.0


def log_density(z: Array) -> Array:
    return -0.5 * z * z - LOG_SQRT_2PI


def fraction_terms(z: Array, count: int) -> list[Array]:
    """Laplace's fraction 1 / (z + 2 / (z + 3 / ...)), for the hazard rate less z, from each numerator on."""
    terms = [2 * (count + 1) / (z + jnp.sqrt(z * z + 4 * (count + 1)))]
    for k in range(count, 0, -1):
        terms.insert(0, k / (z + terms[0]))
    return terms


def fitted_erfc(x: Array) -> Array:
    """In float32."""
    size = jnp.minimum(jnp.abs(x), _LAST_ERFC)
    tail = series.exp(-size * size) * keep_fused(rational(coefficients.SCALED_ERFC, size))
    return jnp.where(x < 0, 2 - tail, tail)


erfc = portable(lax.erfc, fitted_erfc)


@jax.jit
def hazard_excess(z: Array) -> Array:
    """density(z) / sf(z) - z, for z > -5."""
    far = z > by_width(z, *_FAR)
    near = jnp.where(far, 0, z)
    direct = 2 * exp(log_density(near)) / erfc(near * math.sqrt(0.5)) - near
    return jnp.where(far, fraction_terms(jnp.where(far, z, 8), by_width(z, 12, 14))[0], direct)


@jax.jit
def log_tails(z: Array) -> Tails:
    size = jnp.where(z < 0, -z, z)
    return both_tails(log_density(size) - log(size + hazard_excess(size)), z >= 0)


@jax.jit
def magnitude(log_both_tails: Array) -> Array:
    """The z >= 0 with P(|Z| > z) as given, down to the least normal float32."""
    t = jnp.sqrt(0.75 - log_both_tails) - math.sqrt(0.75)
    return -log_both_tails * rational(coefficients.NORMAL_QUANTILE, t)


@jax.jit
def deep_magnitude(log_both_tails: Array) -> Array:
    """For any tail, even one that only its logarithm can hold."""
    deep = log_both_tails < _DEEPEST_FITTED

    def solve() -> Array:
        depth = -2 * (jnp.where(deep, log_both_tails, _DEEPEST_FITTED) - LOG_2 + LOG_SQRT_2PI)
        z = jnp.sqrt(depth - log(depth))
        for _ in range(by_width(z, 1, 3)):
            hazard = z + fraction_terms(z, by_width(z, 2, 10))[0]
            z += (0.5 * (depth - z * z) - log(hazard)) / hazard
        return jnp.where(jnp.isinf(depth), jnp.inf, z)

    return where_needed(deep, solve, magnitude(jnp.where(deep, 0, log_both_tails)))


def quantile(u: TailProbability) -> Array:
    return jnp.where(u.upper, 1, -1) * magnitude(log(2 * u.tail))


def deep_quantile(u: TailProbability) -> Array:
    return jnp.where(u.upper, 1, -1) * deep_magnitude(u.log_both_tails)


def probability(z: Array) -> TailProbability:
    """P(Z <= z): the inverse of `quantile`."""
    return TailProbability.from_logs(*log_tails(z))
