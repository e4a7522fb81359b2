"""Entropies and divergences of the gamma family, in forms that do not cancel.

log Gamma(x) is split into x log x - x, whose terms are combined by hand, and a slowly varying rest.
"""

import jax.numpy as jnp
from jax import Array

from jaxvariates.jaxtools.arrays import Real
from jaxvariates.jaxtools.dtypes import by_width, tiny
from jaxvariates.numerics.elementary import expm1_excess, log, log1p, log_ratio, polynomial
from jaxvariates.numerics.log_gamma import digamma_deficit, factorial_excess
from jaxvariates.numerics.quadrature import integrate

# The Bernoulli numbers B2, B4, ..., for the asymptotic series of the trigamma function.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def gamma_rest(x: Array) -> Array:
    """log Gamma(x) - (x log x - x)."""
    return factorial_excess(x) - log(x)


def gamma_rest_slope(x: Array) -> Array:
    """digamma(x) - log x."""
    return -digamma_deficit(x) - 1 / x


def mean_log_gamma(a: Array) -> Array:
    """digamma(a), the mean of the log of a standard gamma variate."""
    return log(a) + gamma_rest_slope(a)


def _scaled_curvature(x: Array) -> Array:
    """x^2 (trigamma(x) - 1 / x), which falls from 1 to 1/2."""
    shift, terms = by_width(x, (4, 4), (12, 7))
    inverse = 1 / (x + shift)
    far = 0.5 + inverse * polynomial(_BERNOULLI[:terms], inverse * inverse)
    return (x * inverse) ** 2 * far + sum((x / (x + i)) ** 2 / (x + (i + 1)) for i in range(shift))


def gamma_rest_divergence(a: Array, b: Array, gap: Array) -> Array:
    """How far the rest at b = a + gap lies above its tangent at a."""
    near = jnp.abs(gap) < 0.5 * a
    step = jnp.where(near, gap, 0)

    def curvature(t: Array) -> Array:
        x = a + t * step
        return (1 - t) * _scaled_curvature(x) * (step / x) ** 2

    close = integrate(curvature, jnp.ones_like(step), by_width(step, 6, 13))
    return jnp.where(near, close, gamma_rest(b) - gamma_rest(a) - gap * gamma_rest_slope(a))


def gamma_entropy(a: Array) -> Array:
    return factorial_excess(a) + (1 - a) * gamma_rest_slope(a)


def gamma_divergence(a: Array, b: Array, log_rate_ratio: Array) -> Array:
    """Of Gamma(a, 1) from Gamma(b, exp(log_rate_ratio))."""
    return gamma_rest_divergence(a, b, b - a) + b * expm1_excess(log_ratio(a, b) + log_rate_ratio)


def dirichlet_entropy(a: Array) -> Array:
    """Along the last axis, leaving out the classes whose concentration is 0."""
    used, total = a >= tiny(a), jnp.sum(a, axis=-1)
    own = jnp.where(used, gamma_entropy(jnp.where(used, a, 1)), 0)
    return jnp.sum(own, axis=-1) - gamma_entropy(total) - (jnp.sum(used, axis=-1) - 1) * mean_log_gamma(total)


def _main_class(a: Array, b: Array, rest_a: Array, rest_b: Array) -> Array:
    """A Dirichlet divergence's terms for one class, and for the totals a + rest_a and b + rest_b."""

    def curvature(t: Array) -> Array:
        x = a + t * rest_a
        return _scaled_curvature(x) * (rest_a / x) / x

    # How much the slope of the rest rises from a to its total.
    rise = integrate(curvature, jnp.ones_like(a), by_width(a, 4, 8))
    bends = gamma_rest_divergence(a, a + rest_a, rest_a) - gamma_rest_divergence(b, b + rest_b, rest_b)
    slopes = rest_b * (gamma_rest_slope(a + rest_a) - gamma_rest_slope(b)) + (b - a - rest_a) * rise
    return bends + slopes + b * expm1_excess(log1p(rest_b / b) - log1p(rest_a / a))


def dirichlet_divergence(a: Array, b: Array) -> Array:
    """Along the last axis. Laws on different faces of the simplex are infinitely far apart."""
    a, b = jnp.broadcast_arrays(a, b)
    first, second, gap = (jnp.sum(x, axis=-1) for x in (a, b, b - a))
    used, same_face = (a >= tiny(a)) & (b >= tiny(b)), jnp.all((a < tiny(a)) == (b < tiny(b)), axis=-1)
    a, b = jnp.where(used, a, 1), jnp.where(used, b, 1)
    # A class that holds nearly all of both totals would cancel with them, so it is taken together with them.
    is_main = used & (a > 0.9 * first[..., None]) & (b > 0.9 * second[..., None]) & (jnp.abs(b - a) > 0.5 * a)
    has_main, others = jnp.any(is_main, axis=-1), used & ~is_main
    main = (jnp.sum(jnp.where(is_main, x, 0), axis=-1) + ~has_main for x in (a, b))
    rest = (jnp.where(has_main, jnp.sum(jnp.where(others, x, 0), axis=-1), 0) for x in (a, b))
    joint = jnp.where(has_main, _main_class(*main, *rest), -gamma_rest_divergence(first, second, gap))
    own = gamma_divergence(a, b, log_ratio(second, first, gap)[..., None])
    value = jnp.sum(jnp.where(others, own, 0), axis=-1) + joint
    return jnp.where(same_face, value, jnp.inf)


def log_gamma_growth(a: Array, step: Real) -> Array:
    """log(Gamma(a + step) / (Gamma(a) a^step)), which tends to 0 as a grows."""
    return gamma_rest(a + step) - gamma_rest(a) + ((a + step) * log1p(step / a) - step)
