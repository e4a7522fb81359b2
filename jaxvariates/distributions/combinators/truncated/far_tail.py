"""A truncation so far out that the base's log-probabilities, being huge, cannot be subtracted."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.parts import parts_of
from jaxvariates.distributions.combinators.affine import Affine
from jaxvariates.distributions.combinators.mixture.average import log_average
from jaxvariates.distributions.combinators.mixture.mixture import Mixture
from jaxvariates.extend import Family, TailProbability, safe
from jaxvariates.extend.edges import WithLimits
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.autodiff import stop_gradient_unless
from jaxvariates.jaxtools.control import scan
from jaxvariates.jaxtools.dtypes import by_width, eps, is_integer
from jaxvariates.jaxtools.nodes import map_leaves
from jaxvariates.jaxtools.tracing import numpy_promotion
from jaxvariates.jaxtools.xla.fusion import stored
from jaxvariates.numerics import far_tail
from jaxvariates.numerics.elementary import expm1, log, log1p, log_add
from jaxvariates.numerics.tail_probability import Tails, reconciled

# A decay is nearly exponential if its rate stays within these multiples of its first.
_STEADY_RATES = 0.6, 2
# An end whose log-density is this far below the other's holds no mass that matters.
_NEGLIGIBLE_DEPTH = 20


def is_far(log_total: Array) -> Array:
    """Whether rounding a log-probability this large costs over 1e-5 in float32, or 1e-10 in float64."""
    return log_total < -by_width(log_total, 2.0**7, 2.0**19)


def is_lost(log_total: Array) -> Array:
    """Whether it costs over 1e-3."""
    return eps(log_total) * log_total < -1e-3


def has_smooth_tails(base: Distribution) -> bool:
    """Whether its log-density is a formula that can be differentiated in the point."""
    formulas = (Family, WithLimits, Mixture) + (Affine,) * (base._kind.is_continuous)
    return (base._kind.is_continuous or base._kind.is_integer) and all(
        isinstance(p, formulas) for p in parts_of(base)
    )


def _smooth_log_density(law: Distribution, x: Array) -> Array:
    """The log-density. For counts, the formula of their masses, continued between the integers."""

    def of_member(member: Distribution, x: Array) -> Array:
        if not law._kind.is_integer:
            return _smooth_log_density(member, x)
        low, high = member._support()
        return jnp.where(
            (x >= low) & (x <= high), _smooth_log_density(member, jnp.clip(x, low, high)), -jnp.inf
        )

    if isinstance(law, Mixture):
        return log_average(law, of_member, x)
    law = law._regular() if isinstance(law, WithLimits) else law
    if not law._kind.is_integer:
        return safe.log_density(law, x)
    # A mass that is the same for every count does not take the shape of x by itself.
    return law._evaluate(lambda law, x: law._log_prob(x) + jnp.zeros_like(x), safe.point(law, x))


def height_and_slope(base: Distribution, x: Array) -> tuple[Array, Array]:
    x = x.astype(base._real)
    height, slope = jax.jvp(partial(_smooth_log_density, base), (x,), (jnp.ones_like(x),))
    return stored(height), stored(slope)


class Decline(NamedTuple):
    """Where a far tail serves, the way in which its density falls, and how fast it does so at first."""

    used: Array
    way: Array
    rate: Array

    @classmethod
    def unused(cls, like: Array) -> "Decline":
        return cls(jnp.zeros(like.shape, bool), jnp.ones_like(like), jnp.ones_like(like))


@jax.jit
@numpy_promotion
def find_decline(base: Distribution, low: Array, high: Array, log_total: Array) -> Decline:
    """A far tail serves if all the mass lies at one end, and decays nearly exponentially from there."""
    ends, span = jnp.stack([low, high]).astype(log_total.dtype), (high - low).astype(log_total.dtype)

    def look(points: Array, _: None) -> tuple[Array, tuple]:
        """First at the two ends, then at the last of the mass beside the higher one."""
        heights, slopes = height_and_slope(base, points)
        rising = heights[1] > heights[0]
        further = 0.9 * jnp.minimum(far_tail.reach(jnp.abs(jnp.where(rising, slopes[1], slopes[0]))), span)
        return jnp.stack([jnp.where(rising, points[1] - further, points[0] + further)] * 2), (heights, slopes)

    (heights, _), (slopes, later) = scan(look, ends, None, 2)[1]
    rising = heights[1] > heights[0]
    way = jnp.where(rising, -1, 1).astype(span.dtype)
    (first, other), (rate, other_rate) = (jnp.where(rising, x[::-1], x) for x in (heights, -way * slopes))
    steady = (rate > 0) & (-way * later[0] > _STEADY_RATES[0] * rate) & (
        -way * later[0] < _STEADY_RATES[1] * rate
    ) | (span == 0)
    rounding = 8 * eps(first) * jnp.abs(first)
    beside_start = first - log(jnp.minimum(rate, 1) if is_integer(low) else rate)
    elsewhere = (log_total > beside_start + 1 + rounding) | (other_rate < 0) & (
        other > first - _NEGLIGIBLE_DEPTH - rounding
    )
    return Decline(steady & ~elsewhere, way, jnp.where(rate > 0, rate, 1))


class FarTail(NamedTuple):
    """`base` over `width` from `start`, where its density is greatest."""

    base: Any
    start: Array
    width: Array
    decline: Decline

    @classmethod
    def of(cls, base: Any, low: Array, high: Array, decline: Decline) -> "FarTail":
        """Positions where it is not used get no derivative, since theirs may be NaN."""
        base = map_leaves(base, lambda leaf, rank: stop_gradient_unless(trailing(decline.used, rank), leaf))
        low, high = stop_gradient_unless(decline.used, low), stop_gradient_unless(decline.used, high)
        width = (high - low).astype(decline.rate.dtype) + is_integer(low)
        return cls(base, jnp.where(decline.way < 0, high, low), width, decline)

    def _offset(self, x: Array) -> Array:
        return self.decline.way * (x - self.start).astype(self.width.dtype)

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        """Over the density at the start, the logs of the mass short of x, the rest, and the density at x."""
        way, counts, x = self.decline.way, is_integer(x), stop_gradient_unless(self.decline.used, x)
        start, x, offset = jnp.broadcast_arrays(self.start, x, self._offset(x))
        (at_start, at_x), slopes = height_and_slope(self.base, jnp.stack([start, x]))
        near = at_start - at_x < jnp.abs(at_start) / 8  # A greater fall is safe to get by subtraction.
        rates = lax.stop_gradient(jnp.where(-way * slopes > 0, -way * slopes, 1))
        starts = jnp.stack([start, x, start]).astype(way.dtype)
        masses, falls = far_tail.log_mass_and_fall(
            lambda offsets: -way * height_and_slope(self.base, starts + way * offsets)[1],
            jnp.stack([offset, self.width - offset, jnp.where(near, offset, 0) + counts]),
            jnp.stack([*far_tail.reach(rates), jnp.full_like(offset, jnp.inf)]),
            counts,
        )
        fall = jnp.where(near, falls[2], at_start - at_x)
        return masses[0], masses[1] - fall, -fall

    def log_prob(self, x: Array) -> Array:
        near, far, height = self._split(x)
        return height - log_add(near, far)

    def log_tails(self, x: Array) -> Tails:
        return self.tails_with_log_prob(x + (self.decline.way > 0) if is_integer(x) else x)[0]

    def tails_with_log_prob(self, x: Array) -> tuple[Tails, Array]:
        upward, (near, far, height) = self.decline.way > 0, self._split(x)
        total = log_add(near, far)
        near, far = reconciled(near - total, far - total)
        return (jnp.where(upward, near, far), jnp.where(upward, far, near)), height - total

    def _rough_share(self) -> Array:
        """How much of a plain exponential tail lies within the width."""
        return -expm1(-self.decline.rate * self.width)

    def rough_log_prob(self, x: Array) -> Array:
        return log(self.decline.rate / self._rough_share()) - self.decline.rate * self._offset(x)

    def rough_quantile(self, u: TailProbability) -> Array:
        _, way, rate = self.decline
        share, u = self._rough_share(), u.flipped(way < 0)
        log_beyond = jnp.where(u.p * share < 0.5, log1p(-u.p * share), log(1 - share + u.q * share))
        return self.start - way * log_beyond / rate
