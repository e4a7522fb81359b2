"""Hypergeometric counts by the ratio of uniforms.

A proposal costs two uniforms and one mass, and 32% or more are accepted at any parameters.

Stadlober, "The ratio of uniforms approach for generating discrete random variates", Journal of
Computational and Applied Mathematics 31(1), 181-189, 1990.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxvariates.engine.batching import positionwise
from jaxvariates.engine.rejection_loop import retry
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.dtypes import count_dtype, fail_unless, saturate
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics.elementary import divide
from jaxvariates.numerics.rounding import add
from jaxvariates.numerics.urn import Urn

# The greatest share of proposals that is rejected. For a large urn it is 0.27.
_REJECTION = 0.7


def hypergeometric_width(urn: Urn) -> Array:
    return 2 * math.sqrt(2 / math.e) * jnp.sqrt(urn.variance + 0.5) + (3 - 2 * math.sqrt(3 / math.e))


def _hypergeometric_attempt(stream: Stream, _: Array, parameters: tuple) -> Array:
    good, bad, draws, mean, peak = parameters
    urn = Urn.of(good, bad, draws, peak.dtype)._replace(mean=mean)
    first, second = stream.pair(peak.dtype)
    # The rectangle need not reach beyond the support.
    half = keep_fused(0.5 * hypergeometric_width(urn))
    left, right = jnp.minimum(half, 0.5 - mean.gap(urn.least)), jnp.minimum(half, 0.5 + mean.gap(urn.most))
    step = jnp.floor(mean.rest + 0.5 + divide(right * second.p - left * second.q, first.p))
    k = add(mean.whole, saturate(step, count_dtype()))
    accepted = (k >= urn.least) & (k <= urn.most) & (first.p**2 * peak < urn.weight(k))
    return jnp.where(urn.least == urn.most, urn.least, fail_unless(accepted, k))


@positionwise
def draw_hypergeometric(stream: Stream, good: Array, bad: Array, draws: Array, zero: Array) -> Array:
    """`zero` gives the floating type."""

    def with_mean_and_peak(good: Array, bad: Array, draws: Array) -> tuple:
        urn = Urn.of(good, bad, draws, zero.dtype)
        return good, bad, draws, urn.mean, urn.weight(urn.mode)

    def afresh(stream: Stream, number: Array, counts: tuple) -> Array:
        return _hypergeometric_attempt(stream, number, with_mean_and_peak(*counts))

    # An accelerator has arithmetic to spare and not memory, so it stores only the counts.
    return stream.by_platform(
        lambda stream: retry(
            _hypergeometric_attempt, stream, with_mean_and_peak(good, bad, draws), _REJECTION
        ),
        lambda stream: retry(afresh, stream, (good, bad, draws), _REJECTION),
    )
