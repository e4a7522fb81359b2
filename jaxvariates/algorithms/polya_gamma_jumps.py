"""Polya-Gamma variates, from the jumps of their Levy process.

Four times PG(b, 2z) is the sum over k of Gamma(b) / r_k, where r_k = ((k - 1/2)^2 pi^2 + z^2) / 2. Its Levy
density is that of an inverse Gaussian process, plus a rest with a finite total. So it is exactly an inverse
Gaussian variate plus a Poisson number of jumps, for any b. The jumps are thinned from squared normals.

Where over 16 jumps would be expected, the first few gamma terms are drawn, and the others are replaced by a
shifted inverse Gaussian with their first three cumulants. In float32 that moves the cdf by less than
rounding the variate does, and in float64 by under 1e-10.

The series is that of Polson, Scott and Windle, "Bayesian inference for logistic models using Polya-Gamma
latent variables", Journal of the American Statistical Association 108(504), 1339-1349, 2013. The Levy
density is in Biane, Pitman and Yor, Bulletin of the American Mathematical Society 38(4), 435-465, 2001.
"""

from __future__ import annotations

import functools
import math

import jax.numpy as jnp
from jax import Array

from jaxvariates.algorithms.hoermann import draw_poisson
from jaxvariates.algorithms.marsaglia_tsang import standard_gamma
from jaxvariates.algorithms.michael_schucany_haas import two_roots_inverse_gaussian
from jaxvariates.engine.accelerator_schedule import SMALL
from jaxvariates.engine.batching import positionwise
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.control import fori_loop, where_needed
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.xla.fusion import across_few, keep_fused
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import exp, expm1, polynomial

# A bound on `_jump_weight`, whose peak is 1.57810.
_ENVELOPE = 1.5782
_MOST_JUMPS = 16
# In float32 and float64: with more jumps, so many gamma terms are drawn if z is below this. Above it, the
# whole law is that close to an inverse Gaussian.
_TERMS, _TERMS_BELOW = (3, 20), (7.0, 11.5)
# They are drawn so many at a time, to launch fewer kernels on an accelerator.
_TERMS_TOGETHER = 3, 4
# The series for the other terms' cumulants then reaches rounding.
_SERIES_TERMS = 22
# An accelerator makes room for the first of these, or else the second, which a count passes once in 10^30.
_FEW_JUMPS, _ALL_JUMPS = 12, 80


def _rate(earlier: Array | int, z: Array) -> Array:
    """r_k, for the term after this many others."""
    return 0.5 * ((earlier + 0.5) * math.pi) ** 2 + 0.5 * z * z


@functools.cache
def _series(power: int, skipped: int) -> list[float]:
    """In (z / 10)^2, the sum of r_k^-power over the k after those skipped."""
    import scipy.special  # Slow to import, and rarely needed.

    return [
        math.comb(power + j - 1, j)
        * (-50.0) ** j
        * (2 / math.pi**2) ** (power + j)
        * float(scipy.special.zeta(2 * (power + j), skipped + 0.5))
        for j in range(_SERIES_TERMS)
    ]


def _later_sums(z: Array) -> list[Array]:
    """The sums of 1 / r_k, of its square and of its cube, over the terms that are not drawn one by one."""
    near = z < by_width(z, *_TERMS_BELOW)
    square, z = (0.1 * jnp.where(near, z, 0)) ** 2, jnp.where(near, 3, z)
    decay = exp(-2 * z)
    tanh, flat = (1 - decay) / (1 + decay), 4 * z * decay / (1 + decay) ** 2
    whole = tanh / z, (tanh - flat) / z**3, (1.5 * (tanh - flat) - z * tanh * flat) / z**5
    return [
        jnp.where(near, polynomial(_series(i + 1, by_width(z, *_TERMS)), square), total)
        for i, total in enumerate(whole)
    ]


def reciprocal_sums(z: Array) -> list[Array]:
    """The sums of every 1 / r_k and of its square, which give the mean and the variance."""
    near, terms = z < by_width(z, *_TERMS_BELOW), range(by_width(z, *_TERMS))
    return [
        later + jnp.where(near, sum(_rate(k, z) ** -power for k in reversed(terms)), 0)
        for power, later in zip((1, 2), _later_sums(z), strict=False)
    ]


def _jump_weight(x: Array) -> Array:
    """The rest of the Levy density, over exp(-r_1 x) / sqrt(2 pi x), by Jacobi's two theta series."""
    short = x < 1
    t = exp(jnp.where(short, -2 / x, -(math.pi**2) * x))
    growth = expm1(math.pi**2 / 8 * jnp.minimum(x, 1))
    near = growth - 2 * (1 + growth) * (t - t**4 + t**9 - t**16)
    return jnp.where(short, near, jnp.sqrt(2 * math.pi * x) * (1 + t + t**3) - 1) / x


def _jump(stream: Stream, rate: Array) -> Array:
    first, second = stream.pair(rate.dtype)
    x = keep_fused(normal.quantile(first) ** 2 * (0.5 / rate))
    return jnp.where(_ENVELOPE * second.p < _jump_weight(x), x, 0)


def _add_jumps(stream: Stream, total: Array, count: Array, rate: Array) -> Array:
    def jump(stream: Stream, number: Array) -> Array:
        return jnp.where(number < count, _jump(stream.fold(number), rate), 0)

    def on_cpu(stream: Stream) -> Array:
        most = jnp.max(count, initial=0).astype(jnp.int32)
        return fori_loop(most, lambda number, total: total + jump(stream, number), total)

    def at_once(first: int, stop: int) -> Array:
        numbers = trailing(jnp.arange(first, stop, dtype=jnp.int32), len(stream.shape))
        return jnp.sum(jump(stream.repeated(stop - first), numbers), axis=0)

    def on_accelerator(stream: Stream) -> Array:
        few, is_large = total + at_once(0, _FEW_JUMPS), stream.size > SMALL
        return where_needed(count > _FEW_JUMPS, lambda: few + at_once(_FEW_JUMPS, _ALL_JUMPS), few, is_large)

    return stream.by_platform(on_cpu, on_accelerator)


@positionwise
def polya_gamma(stream: Stream, b: Array, z: Array) -> Array:
    """PG(b, 2z), for z >= 0."""
    rate, drift = _rate(0, z), jnp.hypot(z, math.pi / 2)
    mean = b / drift
    many = _ENVELOPE * mean > _MOST_JUMPS

    def exact() -> Array:
        count = draw_poisson(stream.child(0), jnp.where(many, 0, _ENVELOPE * mean))
        first = mean * two_roots_inverse_gaussian(stream.child(1), jnp.ones_like(mean), b * drift)
        return _add_jumps(stream.child(2), first, count, rate)

    def matched() -> Array:
        sums = _later_sums(z)
        scale = 1.5 * sums[1] * (sums[1] / sums[2])
        rest = two_roots_inverse_gaussian(stream.child(3), jnp.ones_like(mean), b * scale * (scale / sums[1]))

        together = by_width(z, *_TERMS_TOGETHER)

        def add_terms(group: Array, total: Array) -> Array:
            k = group * together + trailing(jnp.arange(together, dtype=jnp.int32), len(stream.shape))
            gammas = standard_gamma(stream.child(4).repeated(together).fold(k), b).value
            return total + across_few(jnp.add, gammas / _rate(k.astype(z.dtype), z))

        later = b * (sums[0] + scale * (rest - 1))
        return where_needed(
            many & (z < by_width(z, *_TERMS_BELOW)),
            lambda: later + fori_loop(by_width(z, *_TERMS) // together, add_terms, jnp.zeros_like(later)),
            later,
        )

    x = where_needed(~many, exact, jnp.zeros(stream.shape, b.dtype))
    return 0.25 * where_needed(many, matched, x)
