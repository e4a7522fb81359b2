"""Sums of independent terms, with their law by numerical convolution."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core import many_quantiles
from jaxvariates.core.many_quantiles import Solver
from jaxvariates.core.parameters import is_valid
from jaxvariates.core.parts import adapted
from jaxvariates.core.protocol import lacks
from jaxvariates.distributions.combinators.sum import tails
from jaxvariates.distributions.combinators.sum.convolution import Convolution
from jaxvariates.distributions.combinators.sum.lattice import WORST_ERROR, Values, lattices_of, on_lattice
from jaxvariates.distributions.discrete.point_mass import PointMass
from jaxvariates.extend import TailProbability, Traits, implicit_gradient, safe
from jaxvariates.extend.family import is_family
from jaxvariates.jaxtools.arrays import Pair, trailing
from jaxvariates.jaxtools.autodiff import clip_straight_through, pointwise, stop_gradient_unless
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import convert, fail_unless
from jaxvariates.jaxtools.nodes import event_ranks, for_each, over_batch, with_fields
from jaxvariates.numerics import roots
from jaxvariates.numerics.elementary import exp
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.tail_probability import NEGLIGIBLE, UNRESOLVED, Tails, both_tails

# The one lattice serves where its relative error is under the first. Over the second, nothing is resolved.
_PLAIN_SHARE, _WORST_SHARE = 1e-3, 1e-2
_LEAST_TAIL = 1e-30


def _resolved(value: Array, error: Array) -> Array:
    """A log-probability, or the mark of one that its error swamps."""
    negligible = jnp.maximum(value, error) < math.log(_LEAST_TAIL)
    mark = jnp.where(negligible, NEGLIGIBLE, UNRESOLVED).astype(value.dtype)
    return jnp.where(error <= value + math.log(_WORST_SHARE), value, mark)


# The lattices of each law in a batch take several megabytes.
_LAWS_AT_ONCE = 32


class Sum(Convolution):
    """A sum of independent terms, such as a compound Poisson sum.

    Draws are exact. The density, cdf and quantile come from FFTs on 32,768 points. The cdf's absolute
    error is `cdf_error`, and a tail or a density whose error would be over 1% of it is refused.

    Args:
        terms: One term, or a list. Terms are distributions, numbers or samplers `(key, shape) -> array`.
        count: How many times to add them: an integer, an array of them, or a distribution of them.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Sum(jv.Exponential(2), count=jv.Poisson(3)).mean()), 4)
        1.5
    """

    _limits = Convolution._limits._replace(least_tail=_LEAST_TAIL)

    @property
    def _traits(self) -> Traits:
        return Traits(row_blocks=2, costly_set_up=True, blends_parts=True, may_overflow=self._kind.is_integer)

    def _count_moments(self) -> Pair:
        if self.random_count is not None:
            return self.random_count._moments()
        return (1.0 if self.count is None else self.count.astype(self._real)), 0.0

    def _term_moments(self) -> Pair:
        means, variances = zip(*(term._moments() for term in self.terms), strict=True)
        return sum(means), sum(variances)

    def _moments(self) -> Pair:
        mean, variance = self._term_moments()
        count, spread = (trailing(m, len(self.event_shape)) for m in self._count_moments())
        return count * mean, count * variance + (0 if self.random_count is None else spread * mean**2)

    def _without_numbers(self) -> tuple[Self, Array | int]:
        """The sum of the other terms, and the shift that the numbers add. A lattice would round them."""
        numbers = [term.value.astype(self._real) for term in self.terms if isinstance(term, PointMass)]
        others = tuple(term for term in self.terms if not isinstance(term, PointMass))
        if (
            not (numbers and any(term._kind.is_continuous for term in others))
            or self.random_count is not None
        ):
            return self, 0
        return with_fields(self, terms=others), self._count_moments()[0] * sum(numbers[1:], numbers[0])

    def _for_one_law(self, function: Callable, argument: Any) -> Any:
        if self.event_shape:
            raise lacks(self, "density", "its terms are vectors")
        if not self._kind.is_integer and not any(term._kind.is_continuous for term in self.terms):
            raise lacks(
                self,
                "density, cdf or quantile",
                "that needs integer terms, or a continuous distribution among them",
            )
        return over_batch(self, function, argument, at_once=_LAWS_AT_ONCE)

    def _values(
        self, lattices: tuple, outline: tails.Outline, x: Array, needed: Array | bool, density: bool
    ) -> Values:
        """From the one lattice where that is accurate, and else from the better of it and a band's own."""
        plain = on_lattice(self, lattices, x)
        low, high = lax.stop_gradient(self)._support()
        needed = needed & ~plain.within(_PLAIN_SHARE, density) & (x >= low) & (x <= high)
        arguments = (self, outline, x.astype(self._real), needed)
        ranks = event_ranks(self) + [0] * len(jax.tree.leaves(arguments[1:]))
        band = pointwise(tails.estimate, *arguments, event_ranks=ranks)
        # Where no band was computed, the complement of its blank would send NaN back to the parameters.
        log_tail = stop_gradient_unless(needed, band.log_tail)
        tilted = Values(*both_tails(log_tail, x >= outline.center), *band[1:])
        better = (
            tilted.density_error < plain.density_error if density else tilted.tail_error < plain.tail_error
        )
        return jax.tree.map(lambda new, old: jnp.where(needed & better, new, old), tilted, plain)

    def _at(self, x: Array, density: bool) -> Values:
        def one(law: Sum, x: Array) -> Values:
            return law._values(lattices_of(law), tails.Outline.of(lax.stop_gradient(law)), x, True, density)

        others, shift = self._without_numbers()
        return others._for_one_law(one, x - shift)

    @property
    def cdf_error(self) -> Array:
        """The cdf's absolute error: the mass left out, plus the change on halving the resolution."""
        return _cdf_error(adapted(self))

    def _log_atom(self, x: Array) -> Array:
        if not self._kind.is_mixed:
            return super()._log_atom(x)
        if self.random_count is None:
            return jnp.full(safe.point(self, x).shape, -jnp.inf, self._real)
        return jnp.where(safe.point(self, x) == 0, safe.log_density(self.random_count, 0), -jnp.inf)

    def _may_have_gaps(self) -> Array | bool:
        """Whether a density that is lost in the noise may truly be 0, and not just very small."""
        gaps: Array | bool = not all(map(is_family, self.terms))
        if self.random_count is not None:  # Sums of different numbers of bounded terms need not overlap.
            gaps |= functools.reduce(
                operator.or_, (jnp.isfinite(end) & (end != 0) for t in self.terms for end in safe.ends(t))
            )
        return gaps

    def _log_prob(self, x: Array) -> Array:
        values = self._at(x, density=True)
        log_density = _resolved(values.density, values.density_error)
        is_noise = ~(values.density > values.density_error + math.log(4))
        low, high = safe.ends(self)
        in_gap = values.within(_WORST_SHARE) & self._may_have_gaps()
        log_density = jnp.where(is_noise & (in_gap | (x == low) | (x == high)), -jnp.inf, log_density)
        if not self._kind.is_mixed:
            return log_density
        atom = self._log_atom(x)
        return jnp.where(atom > -jnp.inf, atom, log_density)

    def _log_tails(self, x: Array) -> Tails:
        values = self._at(x, density=False)
        # The bands know nothing of the terms' own tails beyond about 1e-35.
        error = jnp.maximum(values.tail_error, math.log(_LEAST_TAIL * _WORST_SHARE))
        tail, upper = _resolved(values.tail, error), values.sf < values.cdf
        # The larger tail is still known if the error is small beside 1.
        known = (tail > UNRESOLVED) | (values.tail_error < math.log(WORST_ERROR))
        rest = jnp.where(known, jnp.maximum(values.cdf, values.sf), jnp.nan)
        return jnp.where(upper, rest, tail), jnp.where(upper, tail, rest)

    def _search(self, u: TailProbability, for_draws: bool) -> Array:
        """The lattice's quantile, or where that is not accurate, a bisection on the bands' tails."""
        lattices, counts = lattices_of(self), self._kind.is_integer
        x = lattices[0].quantile(u, counts, self.random_count is not None)
        accurate = (
            lattices[2] < WORST_ERROR if for_draws else on_lattice(self, lattices, x).within(_PLAIN_SHARE)
        )
        needed, outline = jnp.broadcast_to(~accurate, x.shape), tails.Outline.of(self)
        low, high = safe.ends(self)

        def reached(x: Array) -> tuple[Array, Array]:
            x = jnp.floor(x) if counts else x
            values = self._values(lattices, outline, x, needed, density=False)
            passed = jnp.where(u.upper, values.sf <= u.log_q, values.cdf >= u.log_p)
            sure = values.tail_error <= jnp.maximum(values.tail, u.log_tail) + math.log(_WORST_SHARE)
            return (passed | (x >= high)) & (x >= low), sure | (x < low) | (x >= high)

        def solve() -> Array:
            ends = (jnp.full(x.shape, end, self._real) for end in (neighbour(low, -1), high))
            _, found, sure = roots.bisect(reached, *ends)
            return fail_unless(sure, convert(roots.snapped_to_zero(found), x.dtype))

        return where_needed(needed, solve, x, costly=True)

    def _inverted(self, u: TailProbability, for_draws: bool) -> Array:
        law, target = lax.stop_gradient((self, u))
        others, shift = law._without_numbers()

        def solver_for(law: Sum) -> Solver:
            return Solver(functools.partial(law._for_one_law, lambda one, u: one._search(u, for_draws)))

        x = shift + many_quantiles.solve(solver_for, others, target, tabulate=False)
        if self._kind.is_integer:
            return x
        x = clip_straight_through(x, *safe.ends(law))
        return jnp.where(law._log_atom(x) > -jnp.inf, x, implicit_gradient(self, x, u))

    def _invert(self, u: TailProbability) -> Array:
        return self._inverted(u, for_draws=False)

    def _from_uniforms(self, u: TailProbability) -> Array:
        """Draws need only the absolute accuracy of `cdf_error`."""
        return (
            super()._from_uniforms(u)
            if self.event_shape
            else self._inverted(safe.broadcast(self, u), for_draws=True)
        )


@compiled
def _cdf_error(dist: Sum) -> Array:
    def one(law: Sum) -> Array:
        lattices, outline = lattices_of(law), tails.Outline.of(law)
        bulk = outline.center + outline.scale * jnp.linspace(-6, 6, 97, dtype=law._real)
        refused = ~(lattices[2] < WORST_ERROR)
        errors = law._values(
            lattices, outline, jnp.floor(bulk) if law._kind.is_integer else bulk, refused, False
        ).tail_error
        inside = (bulk > outline.ends[0]) & (bulk < outline.ends[1])
        return jnp.where(refused, exp(jnp.max(jnp.where(inside, errors, -jnp.inf))), lattices[2])

    error = for_each(lax.stop_gradient(dist)._sanitized()._without_numbers()[0], one, _LAWS_AT_ONCE)
    return fail_unless(is_valid(dist), jnp.broadcast_to(error, dist.batch_shape))
