"""A truncated law's quantile: the base's at the matching probability, or else a search of its own tails."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core.many_quantiles import Solver
from jaxvariates.distributions.combinators.truncated.interval_mass import (
    LOG_CANCELLATION,
    is_smooth_family,
    log_masses,
    log_shares,
    rounding_of_difference,
)
from jaxvariates.distributions.combinators.truncated.stretch import quantile_in_stretch
from jaxvariates.extend import TailProbability, safe
from jaxvariates.extend.family import is_family
from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.numerics import roots
from jaxvariates.numerics.elementary import exp, log
from jaxvariates.numerics.tail_probability import Tails


class Shares(NamedTuple):
    """The logs of the base's mass below the interval, above it, and within it. The last is NaN for none."""

    below: Array
    above: Array
    total: Array

    @classmethod
    def of(cls, law: Any) -> Shares:
        below, above, total = log_shares(
            law.base, law.low, law.high, "ignore" if law._is_ordinary else "refine"
        )
        return cls(below, above, jnp.where(total > -jnp.inf, total, jnp.nan))

    @property
    def are_coarse(self) -> Array:
        """Whether the interval is so thin a slice of its tail that the base's cdf cannot resolve it."""
        return self.total < jnp.minimum(self.below, self.above) + LOG_CANCELLATION

    @property
    def rounding(self) -> Array:
        """The error that the rounding of the base's log-cdf leaves in a probability within the interval."""
        tail = jnp.maximum(jnp.minimum(self.below, self.above), self.total)
        return rounding_of_difference(tail, self.total)

    def matching_tail(self, u: TailProbability) -> tuple[Array, Array, Array]:
        """The base's smaller tail at the truncated law's quantile, its log, and whether it is the upper."""
        # Each side is a sum of positive terms, scaled by its greatest value so as not to underflow.
        scales = lax.stop_gradient((jnp.maximum(self.below, self.total), jnp.maximum(self.above, self.total)))
        below = exp(self.below - scales[0]) + u.p * exp(self.total - scales[0])
        above = exp(self.above - scales[1]) + u.q * exp(self.total - scales[1])
        p, q = below * exp(scales[0]), above * exp(scales[1])
        upper = p > q
        log_tail = log(jnp.where(upper, above, below)) + jnp.where(upper, scales[1], scales[0])
        return jnp.where(upper, q, p), log_tail, upper

    def matching(self, u: TailProbability) -> TailProbability:
        """The base's probability there."""
        tail, log_tail, upper = self.matching_tail(u)
        found = TailProbability.from_tail(tail, upper)
        return found._replace(
            log_p=jnp.where(upper, found.log_p, log_tail), log_q=jnp.where(upper, log_tail, found.log_q)
        )


def through_base(law: Any, shares: Shares, u: TailProbability) -> Array:
    x = safe.quantile(law.base, shares.matching(u))
    return jnp.clip(x, *law._support()) if law._whole else clip_straight_through(x, *law._support())


def solver_for(law: Any) -> Solver:
    """For a continuous law, or one of counts."""
    shares, (low, high) = Shares.of(law), safe.ends(law)
    tail, far, resolved = law._far_tail(shares.total)
    searched, works = shares.are_coarse | far, ~jnp.isnan(shares.total) & resolved

    def tails(x: Array) -> Tails:
        return law._tails_from(x, log_masses(law.base, law.low, law._clip(x), law.high), tail, far)

    def tails_with_log_density(x: Array) -> tuple[Tails, Array]:
        plain = safe.log_density(law.base, x) - shares.total
        return tails(x), plain if tail is None else jnp.where(far, tail.rough_log_prob(x), plain)

    def search(u: TailProbability, start: Array) -> Array:
        if law._whole:
            return roots.solve_integer(tails, u, start, low, high)
        guess = low + u.p * (high - low)
        guess = guess if tail is None else jnp.where(far, tail.rough_quantile(u), guess)
        if tail is None or not is_smooth_family(law.base):
            # A far tail's density is rough, so its steps do not converge quadratically.
            return roots.solve_real(tails_with_log_density, u, guess, low, high, ~far & is_family(law.base))
        return quantile_in_stretch(law, shares, tail.decline, u, start, guess)

    def solve(u: TailProbability) -> Array:
        x = through_base(law, shares, u)
        if not law._is_ordinary:
            x = where_needed(searched & works, lambda: search(u, x), x, costly=True)
        return fail_unless(works, x)

    def target(u: TailProbability) -> tuple[Array, Array]:
        _, log_tail, upper = shares.matching_tail(u)
        return fail_unless(works & ~searched, log_tail), upper

    return Solver(solve, partial(safe.tails, law.base), target)
