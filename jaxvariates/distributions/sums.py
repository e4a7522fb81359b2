"""Sums of independent terms, with their law by numerical convolution."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxvariates.core.family import Family
from jaxvariates.core.limits import WithLimits
from jaxvariates.distributions import sum_tails
from jaxvariates.distributions.sum_lattice import WORST_ERROR, Values, lattices_of, on_lattice
from jaxvariates.methods.convolution import Convolution
from jaxvariates.special import level as levels
from jaxvariates.special import roots
from jaxvariates.special.arrays import (
    Array,
    confine,
    convert,
    fail_unless,
    neighbour,
    relaxed,
    tiny,
    trailing,
)
from jaxvariates.special.control import patch
from jaxvariates.special.derivatives import implicit, pointwise
from jaxvariates.special.level import Level, Tails

# The one lattice serves where its relative error is under the first. Over the second, nothing is resolved.
_PLAIN_SHARE, _WORST_SHARE = 1e-3, 1e-2
_LEAST_TAIL = 1e-30


def _resolved(value: Array, error: Array) -> Array:
    """A log-probability, or the mark of one that its error swamps."""
    negligible = jnp.maximum(value, error) < math.log(_LEAST_TAIL)
    mark = jnp.where(negligible, levels.NEGLIGIBLE, levels.UNRESOLVED).astype(value.dtype)
    return jnp.where(error <= value + math.log(_WORST_SHARE), value, mark)


class Sum(Convolution):
    """The sum of a list of independent terms, or of one term `count` times.

    `count` is an int, an array (a batch parameter) or a distribution, as in a compound Poisson sum.
    Draws are exact. The density, cdf and quantile come from FFTs on 32,768 points. The cdf's absolute error
    is `cdf_error`, and a tail or a density whose error would be over 1% of it is refused.

    >>> round(float(Sum(jv.Bernoulli(0.5), count=3).cdf(1)), 5)
    0.5
    """

    _slabs = 2
    _least_tail = _LEAST_TAIL

    def _count_moments(self) -> tuple[Array, Array]:
        if self.random_count is not None:
            return self.random_count._moments()
        return (1.0 if self.count is None else self.count.astype(self._real)), 0.0

    def _term_moments(self) -> tuple[Array, Array]:
        means, variances = zip(*(term._moments() for term in self.terms), strict=True)
        return sum(means), sum(variances)

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self._term_moments()
        count, spread = (trailing(m, len(self.event_shape)) for m in self._count_moments())
        return count * mean, count * variance + (0 if self.random_count is None else spread * mean**2)

    def _for_one_law(self, function: Callable, argument: Any) -> Any:
        if self.event_shape:
            raise self._lacks("density", "its terms are vectors")
        if self._kind != "counts" and not any(term._kind == "continuous" for term in self.terms):
            raise self._lacks(
                "density, cdf or quantile",
                "that needs integer terms, or a continuous distribution among them",
            )
        return self._over_batch(function, argument)

    def _values(
        self, lattices: tuple, outline: sum_tails.Outline, x: Array, needed: Array, density: bool
    ) -> Values:
        """From the one lattice where that is accurate, and else from the better of it and a band's own."""
        plain = on_lattice(self, lattices, x)
        low, high = lax.stop_gradient(self)._support()
        needed = needed & ~plain.within(_PLAIN_SHARE, density) & (x >= low) & (x <= high)
        arguments = (self, outline, x.astype(self._real), needed)
        ranks = self._event_ranks() + [0] * len(jax.tree.leaves(arguments[1:]))
        band = pointwise(sum_tails.estimate, *arguments, event_ranks=ranks)
        tilted = Values(*levels.both_tails(band.log_tail, x >= outline.center), *band[1:])
        better = (
            tilted.density_error < plain.density_error if density else tilted.tail_error < plain.tail_error
        )
        return jax.tree.map(lambda new, old: jnp.where(needed & better, new, old), tilted, plain)

    def _at(self, x: Array, density: bool) -> Values:
        def one(law: Sum, x: Array) -> Values:
            return law._values(
                lattices_of(law), sum_tails.Outline.of(lax.stop_gradient(law)), x, True, density
            )

        return self._for_one_law(one, x)

    @property
    def cdf_error(self) -> jax.Array:
        """The cdf's absolute error: the mass left out, plus the change on halving the resolution."""
        return _cdf_error(self)

    def _log_atom(self, x: Array) -> Array:
        if self._kind != "mixed":
            return super()._log_atom(x)
        if self.random_count is None:
            return jnp.full(self._point(x).shape, -jnp.inf, self._real)
        return jnp.where(self._point(x) == 0, self.random_count._log_density(0), -jnp.inf)

    def _may_have_gaps(self) -> Array:
        """Whether a density that is lost in the noise may truly be 0, and not just very small."""
        gaps = not all(
            isinstance(term.law if isinstance(term, WithLimits) else term, Family) for term in self.terms
        )
        if self.random_count is not None:  # Sums of different numbers of bounded terms need not overlap.
            gaps |= functools.reduce(
                operator.or_, (jnp.isfinite(end) & (end != 0) for t in self.terms for end in t._support())
            )
        return gaps

    def _log_prob(self, x: Array) -> Array:
        values = self._at(x, density=True)
        log_density = _resolved(values.density, values.density_error)
        is_noise = ~(values.density > values.density_error + math.log(4))
        low, high = self._support()
        in_gap = values.within(_WORST_SHARE) & self._may_have_gaps()
        log_density = jnp.where(is_noise & (in_gap | (x == low) | (x == high)), -jnp.inf, log_density)
        if self._kind != "mixed":
            return log_density
        atom = self._log_atom(x)
        return jnp.where(atom > -jnp.inf, atom, log_density)

    def _log_tails(self, x: Array) -> Tails:
        values = self._at(x, density=False)
        # The bands know nothing of the terms' own tails beyond about 1e-35.
        error = jnp.maximum(values.tail_error, math.log(_LEAST_TAIL * _WORST_SHARE))
        tail, upper = _resolved(values.tail, error), values.sf < values.cdf
        # The larger tail is still known if the error is small beside 1.
        known = (tail > levels.UNRESOLVED) | (values.tail_error < math.log(WORST_ERROR))
        rest = jnp.where(known, jnp.maximum(values.cdf, values.sf), jnp.nan)
        return jnp.where(upper, rest, tail), jnp.where(upper, tail, rest)

    def _search(self, level: Level, for_draws: bool) -> Array:
        """The lattice's quantile, or where that is not accurate, a bisection on the bands' tails."""
        lattices, counts = lattices_of(self), self._kind == "counts"
        x = lattices[0].quantile(level, counts, self.random_count is not None)
        accurate = (
            lattices[2] < WORST_ERROR if for_draws else on_lattice(self, lattices, x).within(_PLAIN_SHARE)
        )
        needed, outline = jnp.broadcast_to(~accurate, x.shape), sum_tails.Outline.of(self)
        low, high = self._support()

        def reached(x: Array) -> tuple[Array, Array]:
            x = jnp.floor(x) if counts else x
            values = self._values(lattices, outline, x, needed, density=False)
            passed = jnp.where(level.upper, values.sf <= level.log_q, values.cdf >= level.log_p)
            sure = values.tail_error <= jnp.maximum(values.tail, level.log_tail) + math.log(_WORST_SHARE)
            return (passed | (x >= high)) & (x >= low), sure | (x < low) | (x >= high)

        def solve() -> Array:
            ends = (jnp.full(x.shape, end, self._real) for end in (neighbour(low, -1), high))
            found, sure = roots.bisect_with_verdict(reached, *ends)
            return fail_unless(sure, convert(jnp.where(jnp.abs(found) < 4 * tiny(found), 0, found), x.dtype))

        return patch(needed, solve, x)

    def _inverted(self, level: Level, for_draws: bool) -> Array:
        law, target = lax.stop_gradient((self, level))
        x = law._for_one_law(lambda one, level: one._search(level, for_draws), target)
        if self._kind == "counts":
            return x
        x = confine(x, *law._support())
        return jnp.where(law._log_atom(x) > -jnp.inf, x, implicit(self, x, level))

    def _invert(self, level: Level) -> Array:
        return self._inverted(level, for_draws=False)

    def _from_levels(self, level: Level) -> Array:
        """Draws need only the absolute accuracy of `cdf_error`."""
        return (
            super()._from_levels(level)
            if self.event_shape
            else self._inverted(self._level(level), for_draws=True)
        )


@jax.jit
@relaxed
def _cdf_error(dist: Sum) -> Array:
    def one(law: Sum) -> Array:
        lattices, outline = lattices_of(law), sum_tails.Outline.of(law)
        bulk = outline.center + outline.scale * jnp.linspace(-6, 6, 97, dtype=law._real)
        refused = ~(lattices[2] < WORST_ERROR)
        errors = law._values(
            lattices, outline, jnp.floor(bulk) if law._kind == "counts" else bulk, refused, False
        ).tail_error
        inside = (bulk > outline.ends[0]) & (bulk < outline.ends[1])
        return jnp.where(refused, jnp.exp(jnp.max(jnp.where(inside, errors, -jnp.inf))), lattices[2])

    error = lax.stop_gradient(dist)._sanitized()._for_each(one)
    return fail_unless(dist._valid(), error)
