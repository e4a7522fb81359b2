"""How a quantile of the gamma law moves with its concentration: the implicit rule, without the cdf."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.jaxtools.arrays import Real
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics.elementary import divide, exp, log, log1p
from jaxvariates.numerics.gamma_slope_coefficients import CONSTANT, LINEAR
from jaxvariates.numerics.incomplete import gamma_depth
from jaxvariates.numerics.log_gamma import digamma_deficit
from jaxvariates.numerics.quadrature import integrate, reach


def _chebyshev(x: Array, count: int) -> list[Real]:
    terms: list[Real] = [1.0, x]
    while len(terms) < count:
        terms.append(2 * x * terms[-1] - terms[-2])
    return terms


def _fitted(a: Array, log_x: Array) -> Array:
    """With u = 1 / (1 + a), t = log(u x) and v = tanh(t / 2), a (1 + e^t) times the slope is linear in t.

    Its two coefficients are smooth in u and v, whose square covers every a and x.
    """
    u, t = divide(1, 1 + a), keep_fused(log_x - log(1 + a))
    share = divide(1, 1 + exp(t))
    in_u, in_v = _chebyshev(2 * u - 1, len(CONSTANT)), _chebyshev(1 - 2 * share, len(CONSTANT[0]))

    def dot(first: list, second: list) -> Real:
        """From the small terms up."""
        return sum(x * y for x, y in reversed(list(zip(first, second, strict=False))))

    constant, linear = (dot([dot(row, in_v) for row in series], in_u) for series in (CONSTANT, LINEAR))
    return (constant + t * linear) * share / a


def _integrated(a: Array, log_x: Array) -> Array:
    """A series up to x = 1, and beyond it the integral of the score over the smaller tail."""
    deficit = digamma_deficit(a)
    small = keep_fused(exp(jnp.where(log_x <= 0, log_x, 0)))
    total: Real = 0.0
    total_slope: Real = 0.0
    term: Real = 1.0
    for j in range(1, 19):
        term = term * small * (-1 / j)
        inverse = divide(1, a + j)
        total, total_slope = total + term * inverse, total_slope + term * inverse * inverse
    centred = log_x - log(a) + deficit
    series = exp(small) * (total_slope - total * centred - (centred + total) / a)
    x = exp(jnp.maximum(log_x, 0))
    gap = a - x
    depth = gamma_depth(x, gap)
    # The score log x - digamma(a), signed so that it grows along the tail.
    score = log1p(-gap / a) + deficit + 1 / a
    score = jnp.where(gap > 0, -score, score)
    width = reach(depth, jnp.abs(gap), x)
    integral = integrate(lambda s: (score + s) * exp(-depth(s)), width, 44)
    return jnp.where(log_x <= 0, series, integral)


@jax.jit
def log_gamma_slope(a: Array, log_x: Array) -> Array:
    """d log x / da along a fixed quantile of Gamma(a)."""
    return by_width(log_x, _fitted, _integrated)(a, log_x)
