"""Incomplete gamma and beta functions, as logarithms of both tails, in bounded time.

Near zero they use a power series. Elsewhere the density of log x (or logit x) is log-concave, so
one Gauss-Legendre rule integrates its smaller tail for any parameters. JAX's own versions lose
digits at large arguments in float32, underflow, and lack some derivatives.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxvariates.jaxtools.arrays import Real
from jaxvariates.jaxtools.control import fori_loop, where_needed
from jaxvariates.jaxtools.dtypes import by_width, tiny
from jaxvariates.numerics.elementary import divide, exp, expm1_excess, log, log1p, log1p_deficit
from jaxvariates.numerics.log_gamma import factorial_excess, log_factorial, log_poisson, log_rising
from jaxvariates.numerics.quadrature import tail_integral
from jaxvariates.numerics.tail_probability import Tails, both_tails

# In float32 and float64: enough for Student's fraction where it is slowest, at the edge of the series.
_FRACTION_TERMS = 22, 100
_VAST = 1e18


def _series(a: Array, start: Array, step: Real, terms: int) -> Array:
    """The sum over j >= 1 of prod_{i <= j} (start + step i) / (j! (a + j))."""

    def nest(i: Array, inner: Array) -> Array:
        j = (terms - i).astype(a.dtype)
        return (start / j + step) * (1 / (a + j) + inner)

    return fori_loop(terms, nest, jnp.zeros_like(start))


def gamma_depth(x: Array, gap: Array) -> Callable[[Array], Array]:
    """How the log-density of log x falls, s further out on the side away from the mode."""
    return lambda s: jnp.where(gap > 0, gap, -gap) * s + x * expm1_excess(jnp.where(gap > 0, -s, s))


@jax.jit
def gamma_tails(a: Array, x: Array, log_x: Array, gap: Array) -> Tails:
    """log P(a, x) and log Q(a, x), where gap = a - x."""
    a, x, log_x, gap = jnp.broadcast_arrays(a, x, log_x, gap)
    near = x <= 1
    terms = _series(a, jnp.where(near, -x, 0), 0.0, by_width(x, 11, 19))
    series = a * log_x - log_factorial(a) + log1p(a * terms)

    def by_quadrature() -> Array:
        integral = tail_integral(gamma_depth(x, gap), jnp.abs(gap), x)
        return log_poisson(a, x, gap) + log(a * integral)

    log_tail = jnp.where(jnp.isposinf(x), -jnp.inf, where_needed(~near, by_quadrature, series))
    return both_tails(log_tail, ~near & ~(gap > 0))


class BetaPoint(NamedTuple):
    """x and y = 1 - x, their logarithms for where they underflow, and gap = a y - b x."""

    x: Array
    y: Array
    log_x: Array
    log_y: Array
    gap: Array

    @classmethod
    def of(cls, a: Array, b: Array, x: Array) -> "BetaPoint":
        return cls(x, 1 - x, log(x), log1p(-x), a * (1 - x) - b * x)

    @classmethod
    def of_odds(cls, a: Real, b: Array, odds: Array, log_odds: Array) -> "BetaPoint":
        high = odds > 1
        # The derivative of a reciprocal squares its argument, which may overflow. The logarithm's does not.
        is_vast, far = (odds > _VAST) & jnp.isfinite(log_odds), -jnp.abs(log_odds)
        ratio = jnp.where(high, 1 / odds, odds)
        ratio = jnp.where(is_vast, stop_gradient(ratio) * exp(far - stop_gradient(far)), ratio)
        log_ratio = jnp.where(ratio > tiny(ratio), log(ratio), far)
        small, large = ratio / (1 + ratio), 1 / (1 + ratio)
        x, y = jnp.where(high, large, small), jnp.where(high, small, large)
        logs = (jnp.where(high, 0, log_ratio) - log1p(ratio), jnp.where(high, log_ratio, 0) - log1p(ratio))
        return cls(x, y, *logs, a * y - b * x)

    def mirrored(self, where: Array) -> "BetaPoint":
        other = (self.y, self.x, self.log_y, self.log_x, -self.gap)
        return BetaPoint(*(jnp.where(where, new, old) for new, old in zip(other, self, strict=True)))


@jax.jit
def log_beta_kernel(a: Array, b: Array, point: BetaPoint) -> Array:
    """log(x^a y^b / B(a, b))."""
    n = a + b
    return (
        log_poisson(a, n * point.x, point.gap, point.log_x + log(n))
        + log_poisson(b, n * point.y, -point.gap, point.log_y + log(n))
        + factorial_excess(n)
        + log(jnp.where(a < b, a * (b / n), b * (a / n)))
    )


def _beta_integral(a: Array, b: Array, point: BetaPoint) -> Array:
    """The smaller tail over the kernel."""
    x, y, _, _, gap = point

    def depth(s: Array) -> Array:
        step = jnp.where(gap > 0, -s, s)
        excess = expm1_excess(step)
        growth = x * (excess + step)
        log_growth = log1p(growth)
        close = (a + b) * (x * excess - log1p_deficit(growth, log_growth)) - gap * step
        return jnp.where(growth < 1, close, (a + b) * log_growth - a * step)

    return tail_integral(depth, jnp.abs(gap), (a + b) * x * y)


def _student_fraction(_: Array, b: Array, point: BetaPoint) -> Array:
    """The same for a = 1/2, where a continued fraction needs few terms whatever b is.

    It is in the form of DiDonato and Morris (ACM TOMS 18(3), 1992), in which nothing cancels.
    """
    x, y, _, _, gap = point
    terms = by_width(x, *_FRACTION_TERMS)

    def nest(i: Array, inner: Array) -> Array:
        n = (terms - i).astype(x.dtype)
        inverse = divide(1, b + (2 * n - 1))
        cross = n * (0.5 - n) * y * inverse
        numerator = cross * (b + (n - 1)) * y * ((b + (n - 0.5)) * inverse)
        return numerator / (n + cross + (b + n) / (b + (2 * n + 1)) * (1 - gap + n * (1 + x)) + inner)

    return 1 / (b / (b + 1) * (1 - gap) + fori_loop(terms, nest, jnp.zeros_like(x)))


def student_tails(half_df: Array, point: BetaPoint) -> Tails:
    """`beta_tails` with a = 1/2, at less cost."""
    return beta_tails(jnp.full_like(half_df, 0.5), half_df, point, _student_fraction)


@partial(jax.jit, static_argnums=3)
def beta_tails(a: Array, b: Array, point: BetaPoint, far: Callable = _beta_integral) -> Tails:
    """log I_x(a, b) and log I_y(b, a). `far` serves where the series does not."""
    a, b, *fields = jnp.broadcast_arrays(a, b, *point)
    swap = fields[0] > fields[1]
    a, b, point = jnp.where(swap, b, a), jnp.where(swap, a, b), BetaPoint(*fields).mirrored(swap)
    x, _, log_x, log_y, gap = point
    kernel = log_beta_kernel(a, b, point)
    near = b * x <= 1
    # For small a the leading factor is near 1, and the upper tail is what separates it from 1.
    base, rest = log_rising(b, jnp.minimum(a, 2))
    scaled = jnp.where(x > tiny(x), log(base * x), log(base) + log_x)
    leading = jnp.where(a < 1, a * scaled + rest - log_factorial(a), kernel - log(a) - b * log_y)
    small = jnp.where(near, x, 0)
    series = leading + log1p(a * _series(a, -b * small, small, by_width(x, 24, 53)))

    log_tail = where_needed(~near, lambda: kernel + log(far(a, b, point)), series)
    return both_tails(log_tail, swap ^ (~near & ~(gap > 0)))


def standard_gamma_tails(a: Array, y: Array, log_y: Array) -> Tails:
    """The standard gamma's tails. `log_y` serves where y underflows."""
    return gamma_tails(a, y, jnp.where(y > tiny(y), log(y), log_y), a - y)


def log_gamma_density(a: Array, y: Array, log_y: Array) -> Array:
    """The log-density of log Y at log y, for a standard gamma Y."""
    return jnp.where(jnp.isposinf(y), -jnp.inf, log_poisson(a, y, a - y, log_y) + log(a))
