"""Truncated normal variates by inversion, with no search, however thin or far out the interval is.

Most intervals cost one normal quantile. In the others the cdf has no digits left, so the draw is found as
an offset from the end nearer the mean, where the cumulative hazard is nearly a parabola. That costs a square
root and a fixed number of Newton steps.

For inversion in a far tail, see Botev and L'Ecuyer, "Simulation from the normal distribution truncated to
an interval in the tail", VALUETOOLS 2016.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxvariates.engine.compaction import fill_where
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import by_width, fail_unless, tiny
from jaxvariates.jaxtools.groups import Positions, gather
from jaxvariates.jaxtools.xla.fusion import materialize
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import divide, exp, expm1, log, log1p, polynomial
from jaxvariates.numerics.tail_probability import TailProbability

# From this score on, a tail times the least uniform could underflow in float32.
_FAR = 8.5
# An interval with less than this share of the tail beyond it has lost five bits to cancellation.
_THIN = 1 / 32
# A cumulative hazard that leaves nothing of a float64.
_ENDLESS = 1000
# In float32 and float64, enough for the worst interval of each kind.
_FRACTION_TERMS, _TAYLOR_TERMS, _NEWTON_STEPS = (5, 14), (3, 8), (1, 3)
# With this many different intervals, a CPU gathers the few that need an offset.
_GATHER_FROM = 2**15

# The hazard rate is z + excess(z). This gives, over [a, a + s], the integral of the excess and its rise.
Excess = Callable[[Array], tuple[Array, Array]]


def _by_fraction(a: Array) -> tuple[Array, Excess]:
    """The excess at a, and beyond it, from the differences of the terms of Laplace's continued fraction."""
    at_start = normal.fraction_terms(a, by_width(a, *_FRACTION_TERMS))

    def beyond(s: Array) -> tuple[Array, Array]:
        at_end = normal.fraction_terms(a + s, len(at_start) - 1)
        rise = jnp.zeros_like(s)
        for k in range(len(at_start), 0, -1):
            rise = -(s + rise) * (at_start[k - 1] * at_end[k - 1] * (1 / k))
        return log1p((s + rise) / (a + at_start[0])), rise

    return at_start[0], beyond


def _by_taylor_series(a: Array) -> tuple[Array, Excess]:
    """The same over a short stretch, from the equation excess' = excess^2 + z excess - 1."""
    terms = [normal.hazard_excess(a)]
    for k in range(by_width(a, *_TAYLOR_TERMS)):
        square = sum(terms[j] * terms[k - j] for j in range(k + 1))
        terms.append((square + a * terms[k] + (terms[k - 1] if k else -1)) / (k + 1))
    integrated = [term / (k + 1) for k, term in enumerate(terms)]
    return terms[0], lambda s: (s * polynomial(integrated, s), s * polynomial(terms[1:], s))


def _offset(u: TailProbability, a: Array, width: Array) -> Array:
    far = a > _FAR
    (far_start, in_tail), (near_start, nearby) = _by_fraction(a), _by_taylor_series(a)
    excess = jnp.where(far, far_start, near_start)
    rate = a + excess

    def hazard(s: Array) -> tuple[Array, Array]:
        """The cumulative hazard over [a, a + s], and its slope."""
        integral, rise = (jnp.where(far, *pair) for pair in zip(in_tail(s), nearby(s), strict=True))
        return s * (a + 0.5 * s) + integral, rate + s + rise

    whole = hazard(jnp.minimum(width, _ENDLESS / rate))[0]
    share = -expm1(-whole)
    target = -jnp.where(u.p * share < 0.5, log1p(-u.p * share), log(exp(-whole) + u.q * share))
    s = 2 * target / rate / (1 + jnp.sqrt(1 + 2 * target * excess / rate))
    for _ in range(by_width(a, *_NEWTON_STEPS)):
        reached, slope = hazard(s)
        s -= (reached - target) / slope
    return s


def _reflected(u: TailProbability, loc: Array, scale: Array, low: Array, high: Array) -> tuple:
    """The probability and the standard ends, mirrored so that most of the interval lies above the mean."""
    a, b = divide(low - loc, scale), divide(high - loc, scale)
    flipped = a + b < 0
    return u.flipped(flipped), jnp.where(flipped, -b, a), jnp.where(flipped, -a, b), flipped


def _by_cdf(u: TailProbability, loc: Array, scale: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The quantiles, and where the cdf has too few digits for them."""
    u, a, b, flipped = _reflected(u, loc, scale, low, high)
    erfc = by_width(a, normal.fitted_erfc, normal.erfc)  # XLA's own does not fuse with its readers.
    outside, above = (0.5 * erfc(z * math.sqrt(0.5)) for z in (jnp.abs(a), b))
    below, inside = jnp.where(a < 0, outside, 1 - outside), jnp.where(a < 0, 1 - outside, outside) - above
    p, q = below + u.p * inside, above + u.q * inside
    z = normal.quantile(TailProbability.from_tail(jnp.minimum(p, q), p > q))
    return loc + jnp.where(flipped, -scale, scale) * z, (a > _FAR) | (inside < _THIN * above)


def quantile(u: TailProbability, loc: Array, scale: Array, low: Array, high: Array) -> Array:
    """At uniforms from the stream; NaN for an empty interval."""

    def by_offset() -> Array:
        mirrored, a, _, flipped = _reflected(u, loc, scale, low, high)
        offset = scale * _offset(mirrored, a, (high - low) / scale)
        return jnp.where(flipped, high - offset, low + offset)

    x, lost = _by_cdf(u, loc, scale, low, high)
    x = fail_unless(low < high, where_needed(lost, by_offset, x))
    return jnp.where(scale < tiny(scale), fail_unless((low <= loc) & (loc <= high), loc), x)


def truncated_normal(stream: Stream, *parameters: Array) -> Array:
    """Draws for a location, a scale and two ends."""

    def everywhere(stream: Stream) -> Array:
        return quantile(stream.uniform(parameters[0].dtype), *parameters)

    def by_offset_where_needed(stream: Stream) -> Array:
        """Each term of the offset's would be stored as an array, if it were found everywhere."""
        _, scale, low, high = parameters

        def by_cdf() -> Array:
            x, lost = _by_cdf(stream.uniform(scale.dtype), *parameters)
            return fail_unless(~lost & (low < high) & (scale >= tiny(scale)), x)

        def complete(index: Positions) -> Array:
            own = (gather(x, stream.shape, index) for x in parameters)
            return quantile(stream.take(index).uniform(scale.dtype), *own)

        x = materialize(by_cdf)
        return fill_where(jnp.isnan(x), complete, x)

    if max(x.size for x in parameters) < _GATHER_FROM:
        return everywhere(stream)
    return stream.by_platform(by_offset_where_needed, everywhere)
