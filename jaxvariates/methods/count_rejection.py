"""Poisson, binomial and hypergeometric counts, in bounded time at any parameters.

The first two use Hoermann's transformed rejection (PTRS and BTRS, 1993), and the third Stadlober's
ratio of uniforms (1990). A proposal is an integer centre plus a small float, so its low bits
survive, and the accept test uses saddle-point masses, in which nothing cancels.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxvariates.core import engine
from jaxvariates.core.stream import Stream
from jaxvariates.methods import sequential_search
from jaxvariates.methods.sequential_search import MEAN_LIMIT
from jaxvariates.special import center as centers
from jaxvariates.special.arrays import Array, add, count_dtype, fail_unless, has_failed, saturate
from jaxvariates.special.center import Center
from jaxvariates.special.control import cond, patch
from jaxvariates.special.elementary import divide, log, log1p, shared
from jaxvariates.special.log_gamma import log_poisson
from jaxvariates.special.urn import Urn


def poisson_hat(rate: Array) -> tuple[Array, Array, Array]:
    """Hoermann's a and b, and the factor by which the hat stands above the masses."""
    b = 0.931 + 2.53 * shared(jnp.sqrt(rate))
    return -0.059 + 0.02483 * b, b, 1.1239 + 1.1328 / (b - 3.4)


def binomial_hat(mean: Array, p: Array) -> tuple[Array, Array, Array]:
    """As `poisson_hat`, but the factor applies to masses relative to the mode's."""
    deviation = shared(jnp.sqrt(mean * (1 - p)))
    b = 1.15 + 2.53 * deviation
    return -0.0873 + 0.0248 * b + 0.01 * p, b, (2.83 + 5.1 / b) * deviation


# Hoermann's Poisson constants are rounded, and leave the hat up to 0.6% under some masses.
POISSON_MARGIN = 1.008


def _propose(
    stream: Stream, hat: tuple[Array, Array, Array], mean: Center, shift: float
) -> tuple[Array, Array, Array]:
    """A count, its distance from the mean, and the log of a uniform height under the hat."""
    a, b, factor = hat
    first, second = stream.pair(b.dtype)
    inverse = divide(1, first.tail)
    step = jnp.floor((2 * a * inverse + b) * (0.5 * (first.p - first.q)) + (mean.rest + shift))
    k = add(mean.whole, saturate(step, count_dtype()))
    return k, step - mean.rest, log(second.p * factor * first.tail**2 / (a + b * first.tail**2))


def _two_regimes(
    stream: Stream, small: Array, search: Callable[[Stream], Array], attempt: Callable, parameters: Any
) -> Array:
    """Each regime runs only if some position is in it, and rejection only where it is needed."""
    values = cond(
        jnp.any(small), lambda: search(stream.child(0)), lambda: engine.all_failed(stream, count_dtype())
    )
    return engine.retry(attempt, stream.child(1), parameters, values)


def _poisson_attempt(stream: Stream, _: Array, rate: Array) -> Array:
    a, b, factor = poisson_hat(rate)
    k, gap, height = _propose(stream, (a, b, POISSON_MARGIN * factor), centers.of_real(rate), 0.43)
    return fail_unless(
        (k >= 0) & (height <= log_poisson(jnp.maximum(jnp.round(rate + gap), 0), rate, gap)), k
    )


@engine.kernel
def poisson(stream: Stream, rate: Array) -> Array:
    small = rate < MEAN_LIMIT

    def search(stream: Stream) -> Array:
        return sequential_search.search(stream, small, jnp.exp(-rate), jnp.ones((), rate.dtype), 0, rate)

    # Beyond twice the largest integer every count saturates.
    large = jnp.clip(rate, MEAN_LIMIT, 2.0 * jnp.iinfo(count_dtype()).max)
    return _two_regimes(stream, small, search, _poisson_attempt, large)


def _binomial_log_mass(k: Array, gap: Array, n: Array, p: Array) -> Array:
    """Up to a constant."""
    size = n.astype(p.dtype)
    return log_poisson(k.astype(p.dtype), size * p, gap) + log_poisson(
        (n - k).astype(p.dtype), size * (1 - p), -gap
    )


def _binomial_attempt(stream: Stream, _: Array, parameters: tuple) -> Array:
    n, p, log_peak = parameters
    mean = centers.of_product(n, p)
    k, gap, height = _propose(stream, binomial_hat(mean.value, p), mean, 0.5)
    return fail_unless((k >= 0) & (k <= n) & (height <= _binomial_log_mass(k, gap, n, p) - log_peak), k)


@engine.kernel
def binomial(stream: Stream, n: Array, p: Array, q: Array) -> Array:
    """q = 1 - p is given, so that it is exact where it is the smaller."""
    rarer, size = jnp.minimum(p, q), n.astype(p.dtype)
    small = ~(size * rarer >= MEAN_LIMIT)

    def search(stream: Stream) -> Array:
        return sequential_search.search(
            stream, small, jnp.exp(size * log1p(-rarer)), size, 1, divide(rarer, 1 - rarer)
        )

    def at_mode() -> Array:
        mean = centers.of_product(n, rarer)
        mode = mean.whole + jnp.floor(mean.rest + rarer).astype(n.dtype)
        return _binomial_log_mass(mode, mean.gap(mode), n, rarer)

    log_peak = patch(~small, at_mode, jnp.zeros(small.shape, p.dtype))
    k = _two_regimes(stream, small, search, _binomial_attempt, (n, rarer, log_peak))
    return jnp.where((p > q) & ~has_failed(k), n - k, k)


def hypergeometric_width(urn: Urn) -> Array:
    return 2 * math.sqrt(2 / math.e) * jnp.sqrt(urn.variance + 0.5) + (3 - 2 * math.sqrt(3 / math.e))


def _hypergeometric_attempt(stream: Stream, _: Array, parameters: tuple) -> Array:
    urn, width, log_peak = parameters
    first, second = stream.pair(width.dtype)
    step = jnp.floor(urn.mean.rest + 0.5 + width * 0.5 * divide(second.p - second.q, first.p))
    k = add(urn.mean.whole, saturate(step, count_dtype()))
    inside = (k >= urn.least) & (k <= urn.most)
    return fail_unless(inside & (2 * first.log_p <= urn.log_weight(k) - log_peak), k)


@engine.kernel
def hypergeometric(stream: Stream, good: Array, bad: Array, draws: Array, zero: Array) -> Array:
    """`zero` gives the floating type."""
    urn = Urn.of(good, bad, draws, zero.dtype)
    parameters = urn, hypergeometric_width(urn), urn.log_weight(urn.mode)
    certain = fail_unless(urn.least == urn.most, jnp.broadcast_to(urn.least, stream.shape))
    return engine.retry(_hypergeometric_attempt, stream, parameters, certain)
