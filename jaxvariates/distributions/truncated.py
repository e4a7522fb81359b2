"""Any scalar distribution, conditioned on an interval."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import layout, smoothness
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.family import Family
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.core.stream import Stream
from jaxvariates.distributions.intervals import LOG_CANCELLATION, Bounded, log_masses
from jaxvariates.distributions.truncated_tail import (
    Decline,
    FarTail,
    find_decline,
    has_smooth_tails,
    is_far,
    is_lost,
)
from jaxvariates.methods.composition import any_gap
from jaxvariates.special import level as levels
from jaxvariates.special import moments, roots
from jaxvariates.special.arrays import (
    Array,
    by_width,
    confine,
    convert,
    fail_unless,
    known,
    leading,
    neighbour,
    relaxed,
)
from jaxvariates.special.control import cond, patch
from jaxvariates.special.derivatives import held_unless, implicit, no_pathwise_gradient, refuse
from jaxvariates.special.elementary import log, log_add
from jaxvariates.special.level import Level, Tails

# Times the least uniform, this is still a normal float32.
_LEAST_PLAIN_MASS = -40.0


def _is_coarse(log_below: Array, log_above: Array, total: Array) -> Array:
    """Whether the interval is so thin a slice of its tail that the base's levels cannot resolve it."""
    return total < jnp.minimum(log_below, log_above) + LOG_CANCELLATION


class Truncated(Bounded):
    """The law of d given low <= X <= high, drawn by inversion, so that no draw is wasted.

    It works with logarithms of tails, and stays right where the interval's probability underflows.

    >>> round(float(Truncated(jv.Normal(), 40.0).mean()), 3)
    40.025
    """

    # At which ends the base was set up anew on the interval, so that it cannot serve a wider one.
    _narrowed: tuple[bool, ...] = (False, False)

    def __init__(self, d: Distribution, low: Any = -math.inf, high: Any = math.inf) -> None:
        self._bound(d, low, high, check_distribution(d, self._name, "d")._kind == "counts")
        self.base = d._restricted(self.low, self.high)
        if self.base is not d:
            ends = [list(map(known, pair)) for pair in zip(d._support(), self.base._support(), strict=True)]
            self._narrowed = tuple(
                old is not None and new is not None and bool(old != new) for old, new in ends
            )
        frozen = self._unchecked(**self.__dict__)
        total, resolved = map(known, _examine(lax.stop_gradient(frozen)))
        if total is None or resolved is None or resolved.all():
            return
        interval = f"{self._name}: the interval [low, high] = [{low}, {high}]"
        if np.isnan(total).any():
            raise ValueError(f"{interval} is empty: it holds no probability of {d!r}.")
        if total.min() < 0.5 * levels.UNRESOLVED and any(part._least_tail for part in d._parts()):
            raise ValueError(f"{interval} holds less probability than the numerical error of {d!r}.")
        raise ValueError(
            f"{interval} has a log-probability of {total.min():.3g} under {d!r}, which leaves no digits of "
            f"{total.dtype} after cancellation. Use float64, or give from_log_pdf the density there."
        )

    @property
    def _kind(self) -> str:
        return self.base._kind

    def _own_valid(self) -> Array:
        valid = super()._own_valid()
        if self._narrowed[0]:
            valid &= self.low >= self.base._support()[0]
        return valid & (self.high <= self.base._support()[1]) if self._narrowed[1] else valid

    def _log_total(self) -> Array:
        total = log_masses(self.base, self.low, self.high, self.high)[0]
        return jnp.where(total > -jnp.inf, total, jnp.nan)

    def _far_tail(self, total: Array) -> tuple[FarTail | None, Array, Array]:
        """What serves if logarithms are too large to subtract, where it does, and where either way works."""
        total = lax.stop_gradient(total)
        base = self.base
        while isinstance(base, Truncated):
            base = base.base
        if not has_smooth_tails(base):
            return None, jnp.zeros(total.shape, bool), ~is_lost(total)
        low, high = (jnp.broadcast_to(end, total.shape) for end in self._support())
        own = total if base is self.base else jnp.full_like(total, -jnp.inf)  # Else it has been normalised.
        arguments = lax.stop_gradient((base, low, high, own))
        decline = patch(is_far(total), lambda: find_decline(*arguments), Decline.unused(total))
        return FarTail.of(base, low, high, decline), decline.used, decline.used | ~is_lost(total)

    def _log_prob(self, x: Array) -> Array:
        total = self._log_total()
        value, (tail, used, resolved) = self.base._log_density(x) - total, self._far_tail(total)
        if tail is not None:
            value = patch(used, lambda: tail.log_prob(convert(self._clip(x), self.low.dtype)), value)
        return fail_unless(resolved, value)

    def _log_atom(self, x: Array) -> Array:
        if self._whole:
            return super()._log_atom(x)
        return jnp.where(
            (x >= self.low) & (x <= self.high), self.base._log_atom(x) - self._log_total(), -jnp.inf
        )

    def _log_tails(self, x: Array) -> Tails:
        x = convert(x, self.low.dtype)
        below, above = log_masses(self.base, self.low, self._clip(x), self.high)
        total = log_add(below, above)
        # The total is the same for every x, up to rounding.
        spare = total.ndim - len(self.batch_shape)
        axes = (*range(spare), *(spare + i for i, length in enumerate(self.batch_shape) if length == 1))
        tail, used, resolved = self._far_tail(
            jnp.max(total, axes, initial=-jnp.inf).reshape(self.batch_shape)
        )
        # Where the far tail serves, these have no digits, and their derivatives may be NaN.
        tails = levels.reconciled(*(held_unless(~used, side - total) for side in (below, above)))
        if tail is not None:
            tails = patch(used, lambda: tail.log_tails(self._clip(x)), tails)
        return fail_unless(resolved, tails[0]), fail_unless(resolved, tails[1])

    def _outside(self) -> tuple[Array, Array, Array]:
        """The logs of the base's mass below the interval, above it, and within it."""
        ends = jnp.stack(
            jnp.broadcast_arrays(
                self.base._preceding(self.low), self.high, jnp.zeros(self.batch_shape, self.low.dtype)
            )[:2]
        )
        log_cdf, log_sf = self.base._tails(ends)
        if self._whole:
            log_sf = jnp.where(ends == jnp.iinfo(ends.dtype).max, -jnp.inf, log_sf)
        return log_cdf[0], log_sf[1], self._log_total()

    def _through_base(self, level: Level) -> tuple[Array, Array, Array]:
        """The base's quantile at the matching level, whether that level is too coarse, and the mass."""
        log_below, log_above, total = self._outside()
        # Each side is a sum of positive terms, scaled by its greatest value so as not to underflow.
        scales = lax.stop_gradient((jnp.maximum(log_below, total), jnp.maximum(log_above, total)))
        below = jnp.exp(log_below - scales[0]) + level.p * jnp.exp(total - scales[0])
        above = jnp.exp(log_above - scales[1]) + level.q * jnp.exp(total - scales[1])
        p, q = below * jnp.exp(scales[0]), above * jnp.exp(scales[1])
        upper = p > q
        log_tail = log(jnp.where(upper, above, below)) + jnp.where(upper, scales[1], scales[0])
        matching = levels.from_tail(jnp.where(upper, q, p), upper)
        matching = matching._replace(
            log_p=jnp.where(upper, matching.log_p, log_tail), log_q=jnp.where(upper, log_tail, matching.log_q)
        )
        x = self.base._quantile(matching)
        return (
            jnp.clip(x, *self._support()) if self._whole else confine(x, *self._support()),
            _is_coarse(log_below, log_above, total),
            total,
        )

    def _invert(self, level: Level) -> Array:
        if self._kind not in ("continuous", "counts"):
            x, _, total = self._through_base(level)
            return fail_unless(~jnp.isnan(total) & ~is_lost(total), x)
        fixed, target = lax.stop_gradient((self, level))
        x, coarse, total = fixed._through_base(target)
        low, high = fixed._support()
        tail, far, resolved = fixed._far_tail(total)

        def solve() -> Array:
            if self._whole:
                return roots.solve_integer(fixed._tails, target, x, low, high)
            guess = low + target.p * (high - low)

            def log_density(x: Array) -> Array:
                plain = fixed.base._log_density(x) - total
                return plain if tail is None else jnp.where(far, tail.rough_log_prob(x), plain)

            guess = guess if tail is None else jnp.where(far, tail.rough_quantile(target), guess)
            return roots.solve_real(fixed._tails, log_density, target, guess, low, high, self.base._smooth)

        x = fail_unless(~jnp.isnan(total) & resolved, patch(coarse | far, solve, x))
        return x if self._whole else implicit(self, fixed._inside(x), level)

    def _draw(self, stream: Stream) -> Array:
        """Where no tail is near underflow, plain probabilities serve, in one fused loop."""
        if not (self.base._cheap and self._kind == "continuous"):
            return layout.solve(self, stream)
        law = lax.stop_gradient(self)
        log_below, log_above, total = law._outside()

        def plainly() -> Array:
            level = stream.level(self._real)
            p, q = (
                jnp.exp(log_below) + level.p * jnp.exp(total),
                jnp.exp(log_above) + level.q * jnp.exp(total),
            )
            return law._inside(
                law.base._from_levels(levels.from_tail(jnp.minimum(p, q), p > q)).astype(self._real)
            )

        plain = jnp.all((total > _LEAST_PLAIN_MASS) & ~_is_coarse(log_below, log_above, total))
        return implicit(self, cond(plain, plainly, lambda: layout.solve(law, stream)))

    def _inside(self, x: Array) -> Array:
        low, high = self._support()
        inner = jnp.minimum(neighbour(low, 1), high), jnp.maximum(neighbour(high, -1), low)
        return confine(
            x, *(jnp.where(self._has_atom(), *ends) for ends in zip((low, high), inner, strict=True))
        )

    def _moments(self) -> tuple[Array, Array]:
        if not self._whole:
            return super()._moments()
        first, last = self._outer_quantiles(by_width(self._real, 1e-10, 1e-18), self.batch_shape)
        steps = leading(jnp.arange(4096, dtype=first.dtype), first)
        masses = jnp.exp(self._log_density(first + steps))
        mean, variance = moments.weighted_moments(steps.astype(self._real), masses / jnp.sum(masses, axis=0))
        wide, message = last - first >= 4096, "The moments of counts spread this widely have no derivative."

        def by_quantile() -> tuple[Array, ...]:
            both = Distribution._moments(self)
            return tuple(refuse(m, self, message, lambda inputs, _: inputs[1], wide) for m in both)

        return patch(wide, by_quantile, (first + mean, variance))

    def _guard_function(self, value: Array, function: str) -> Array:
        return guard_derivatives(self, value) if function == "moments" and not self._whole else value

    def _guard(self, x: Array) -> Array:
        if self._kind in ("counts", "atoms"):
            sources = self if self._kind != "atoms" else (self.low, self.high)
            return refuse(
                x,
                sources,
                no_pathwise_gradient("truncating a discrete distribution moves mass between its atoms"),
            )
        x = x if isinstance(self.base, Family) else smoothness.refuse_moving_kinks(x, self)
        cause = "the truncated distribution has a gap, across which mass would move"
        return refuse(x, self, no_pathwise_gradient(cause), lambda inputs, _: any_gap(inputs[0].base))


@jax.jit
@relaxed
def _examine(dist: Truncated) -> tuple[Array, Array]:
    """The log of the interval's probability, and whether the truncated law can be worked out."""
    law = dist._sanitized()
    total = law._log_total()
    return total, ~jnp.isnan(total) & law._far_tail(total)[2]
