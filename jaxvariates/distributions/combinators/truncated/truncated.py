"""Any scalar distribution, conditioned on an interval. A normal vector is passed on to `NormalInABox`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.truncated_normal import truncated_normal
from jaxvariates.core import many_quantiles
from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.failures import least_tail
from jaxvariates.core.irregular import any_gap, refuse_kinks_of_quantile
from jaxvariates.core.kind import Kind
from jaxvariates.core.origins import moves_exactly
from jaxvariates.core.parts import adapted, with_hooks
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.distributions.combinators.bounded import Bounded
from jaxvariates.distributions.combinators.truncated.far_tail import (
    Decline,
    FarTail,
    find_decline,
    has_smooth_tails,
    is_far,
    is_lost,
)
from jaxvariates.distributions.combinators.truncated.interval_mass import log_masses, log_shares
from jaxvariates.distributions.combinators.truncated.quantile import Shares, solver_for, through_base
from jaxvariates.distributions.combinators.truncated.tabulation import lacks_cdf, tabulated
from jaxvariates.distributions.continuous.normal import Normal
from jaxvariates.distributions.custom.tabulated import Tabulated
from jaxvariates.distributions.multivariate.multivariate_normal import MultivariateNormal
from jaxvariates.distributions.multivariate.normal_in_a_box import NormalInABox
from jaxvariates.extend import Stream, TailProbability, Traits, implicit_gradient, refuse_derivative, safe
from jaxvariates.extend.edges import WithLimits
from jaxvariates.extend.family import is_family
from jaxvariates.jaxtools.arrays import Pair, leading
from jaxvariates.jaxtools.autodiff import clip_straight_through, has_tangent, pointwise, stop_gradient_unless
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.control import by_platform, cond, where_needed
from jaxvariates.jaxtools.dtypes import by_width, convert, fail_unless, is_integer
from jaxvariates.jaxtools.nodes import event_ranks, freeze, over_points, with_class, with_fields
from jaxvariates.jaxtools.tracing import concrete, is_staging, is_symbolic, is_traced
from jaxvariates.numerics import moments, truncated_normal_slopes
from jaxvariates.numerics.elementary import exp, log_add
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.tail_probability import UNRESOLVED, Tails, reconciled

# The log of a mass whose product with the least uniform, 2^-65, is still a normal float32.
_LEAST_PLAIN_MASS = -40.0
# The moments of counts are sums over this many values, if they leave out no more than this tail
# in float32 and float64.
_SUMMED_COUNTS, _TAIL_LEFT_OUT = 4096, (1e-10, 1e-18)
# Forward mode costs a pass for each parameter of a law, and serves up to this many.
_FORWARD_ENTRIES = 20
# A derivative on a thin interval holds a hundred working arrays. So beyond this many points, a CPU and an
# accelerator take them in chunks of these sizes.
_MANY_POINTS, _POINTS_AT_ONCE = 2**16, (2**14, 2**22)


class Truncated(Bounded):
    """A distribution conditioned on an interval, `low <= X <= high`.

    Drawn by inversion, so that no draw is wasted. It works with logarithms of tails, and stays right
    where the interval's probability underflows.

    A `MultivariateNormal` is conditioned on a box, and drawn exactly by Botev's minimax tilting. Its
    `log_prob` and moments are estimates, and `log_prob_error()` gives the standard error of the first.

    Args:
        d: A scalar distribution, or a `MultivariateNormal`.
        low: The lower bound, which is included. For a box, the bounds broadcast over the coordinates.
        high: The upper bound, which is included.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Truncated(jv.Exponential(), low=1).cdf(2)), 4)
        0.6321
    """

    # At which ends the base was set up anew on the interval, so that it cannot serve a wider one.
    _narrowed: tuple[bool, ...] = (False, False)
    # Whether the interval is known to be neither thin nor far out, so that those cases need not compile.
    _is_ordinary = False

    def __new__(cls, d: Any = None, low: Any = -math.inf, high: Any = math.inf, *_: Any, **__: Any) -> Any:
        is_box = cls is Truncated and isinstance(d, MultivariateNormal)
        return NormalInABox(d, low, high) if is_box else super().__new__(cls)

    def __init__(self, d: Distribution, low: ArrayLike = -math.inf, high: ArrayLike = math.inf) -> None:
        law = check_distribution(d, self._name, "d")
        needs_table = lacks_cdf(law)
        self._bound(d, low, high, law._kind.is_integer or (needs_table and is_integer(law._dtype)))
        if needs_table:
            self.base = tabulated(d, self.low, self.high)
        elif isinstance(d, Tabulated) and not (np.ndim(self.low) or np.ndim(self.high) or d.batch_shape):
            self.base = d._on_interval(self.low, self.high)
        if self.base is not d:
            ends = [
                list(map(concrete, pair)) for pair in zip(law._support(), self.base._support(), strict=True)
            ]
            self._narrowed = tuple(
                old is not None and new is not None and bool(np.all(old != new)) for old, new in ends
            )
        if is_staging() or _has_ordinary_interval(law := adapted(freeze(with_fields(self)))):
            return
        total, resolved = _examine(lax.stop_gradient(law))
        if concrete(resolved) is None or resolved:
            return
        total = np.asarray(total)
        interval = f"{self._name}: the interval [low, high] = [{low}, {high}]"
        if np.isnan(total).any():
            raise ValueError(f"{interval} is empty: it holds no probability of {d!r}.")
        if total.min() < 0.5 * UNRESOLVED and least_tail(adapted(d)):
            raise ValueError(f"{interval} holds less probability than the numerical error of {d!r}.")
        raise ValueError(
            f"{interval} has a log-probability of {total.min():.3g} under {d!r}, which leaves no digits of "
            f"{total.dtype} after cancellation. Use float64, or give from_log_pdf the density there."
        )

    @property
    def _kind(self) -> Kind:
        return self.base._kind.as_dtype(self.low.dtype)

    @property
    def _has_plain_quantile(self) -> bool:
        return self.base._traits.cheap and self._kind.is_continuous

    @property
    def _normal(self) -> Normal | None:
        """The base, if it is a normal law, which has a sampler of its own."""
        return self.base.law if isinstance(self.base, WithLimits) and type(self.base.law) is Normal else None

    @property
    def _traits(self) -> Traits:
        """In a far tail the quantile is found as a distance from the bound, which a shift keeps."""
        is_fine = self._kind.is_continuous and (has_smooth_tails(self.base) or moves_exactly(self))
        return Traits(inverts_parts=self._normal is None, tabulates_slopes=True, fine_quantile=is_fine)

    def _own_valid(self) -> Array:
        valid = super()._own_valid()
        if self._narrowed[0]:
            valid &= self.low >= self.base._support()[0]
        return valid & (self.high <= self.base._support()[1]) if self._narrowed[1] else valid

    def _evaluate(self, formula: Callable, x: Array) -> Any:  # type: ignore[override]
        """In forward mode: reverse mode fills every working array of a branch, even if it is not taken."""
        ranks = event_ranks(self)
        leaves = zip(jax.tree.leaves(self), ranks, strict=True)
        entries = sum(math.prod(np.shape(leaf)[np.ndim(leaf) - rank :]) for leaf, rank in leaves)
        if entries > _FORWARD_ENTRIES or not has_smooth_tails(self.base):
            return formula(self, x)

        def in_bounded_memory(law: Truncated, x: Array) -> Any:
            if is_symbolic(x.shape) or x.size <= _MANY_POINTS:
                return formula(law, x)
            return by_platform(*(partial(over_points, law, formula, x, count) for count in _POINTS_AT_ONCE))

        return pointwise(in_bounded_memory, self, x, event_ranks=[*ranks, 0], together=True)

    def _log_total(self) -> Array:
        return Shares.of(self).total

    def _far_tail(self, total: Array) -> tuple[FarTail | None, Array, Array]:
        """What serves if logarithms are too large to subtract, where it does, and where either way works."""
        total = lax.stop_gradient(total)
        base = self.base
        while isinstance(base, Truncated):
            base = base.base
        if self._is_ordinary or not has_smooth_tails(base):
            return None, jnp.zeros(total.shape, bool), ~is_lost(total)
        low, high = (jnp.broadcast_to(end, total.shape) for end in self._support())
        own = total if base is self.base else jnp.full_like(total, -jnp.inf)  # Else it has been normalised.
        arguments = lax.stop_gradient((base, low, high, own))
        decline = where_needed(
            is_far(total), lambda: find_decline(*arguments), Decline.unused(total), costly=True
        )
        return FarTail.of(base, low, high, decline), decline.used, decline.used | ~is_lost(total)

    def _log_prob(self, x: Array) -> Array:
        total = self._log_total()
        value, (tail, used, resolved) = safe.log_density(self.base, x) - total, self._far_tail(total)
        if tail is not None:
            value = where_needed(
                used, lambda: tail.log_prob(convert(self._clip(x), self.low.dtype)), value, costly=True
            )
        return fail_unless(resolved, value)

    def _log_atom(self, x: Array) -> Array:
        if self._whole:
            return super()._log_atom(x)
        return jnp.where(
            (x >= self.low) & (x <= self.high), self.base._log_atom(x) - self._log_total(), -jnp.inf
        )

    def _masses_beside(self, x: Array) -> tuple[Array, FarTail | None, Array, Array]:
        """The base's log mass on either side of x, and then what `_far_tail` gives."""
        masses = log_masses(self.base, self.low, self._clip(x), self.high)
        total = log_add(*masses)
        # The total is the same for every x, up to rounding.
        spare = total.ndim - len(self.batch_shape)
        axes = (*range(spare), *(spare + i for i, length in enumerate(self.batch_shape) if length == 1))
        return masses, *self._far_tail(jnp.max(total, axes, initial=-jnp.inf).reshape(self.batch_shape))

    def _log_tails(self, x: Array) -> Tails:
        x = convert(x, self.low.dtype)
        masses, tail, used, resolved = self._masses_beside(x)
        tails = self._tails_from(x, masses, tail, used)
        return fail_unless(resolved, tails[0]), fail_unless(resolved, tails[1])

    def _tails_from(self, x: Array, masses: Array, tail: FarTail | None, used: Array) -> Tails:
        """The tails, from the base's mass on either side of x or, where it is `used`, from a far tail."""
        total = log_add(*masses)
        # Where the far tail serves, these have no digits, and their derivatives may be NaN.
        tails = reconciled(*(stop_gradient_unless(~used, side - total) for side in masses))
        if tail is None:
            return tails
        return where_needed(used, lambda: tail.log_tails(self._clip(x)), tails, costly=True)

    def _tails_with_log_prob(self, x: Array) -> tuple[Tails, Array]:
        """Of a continuous law. Apart, each would compile the interval's mass and its far tail."""
        x = self._clip(x)
        masses, tail, used, resolved = self._masses_beside(x)
        log_prob = stop_gradient_unless(~used, safe.log_density(self.base, x) - log_add(*masses))
        both = self._tails_from(x, masses, None, used), log_prob
        if tail is not None:
            both = where_needed(used, lambda: tail.tails_with_log_prob(x), both, costly=True)
        return jax.tree.map(partial(fail_unless, resolved), both)

    def _invert(self, u: TailProbability) -> Array:
        if not (self._kind.is_continuous or self._whole):
            shares = Shares.of(self)
            return fail_unless(
                ~jnp.isnan(shares.total) & ~is_lost(shares.total), through_base(self, shares, u)
            )
        law, target = lax.stop_gradient((self, u))
        # A table of counts repeats the base's search, which a base with a formula for its quantile lacks.
        tabulate = (
            is_family(law.base) and not law.base._traits.cheap if law._whole else has_smooth_tails(law.base)
        )
        x = many_quantiles.solve(solver_for, law, target, tabulate)
        return x if self._whole else implicit_gradient(self, law._inside(x), u)

    def _draw(self, stream: Stream) -> Array:
        """Where no tail is near underflow, plain probabilities serve, in one fused loop."""
        if not self._has_plain_quantile:
            return safe.quantile(self, stream.uniform(self._real))
        law = lax.stop_gradient(self)
        if (base := law._normal) is not None:
            x = truncated_normal(stream, base.loc, base.scale, law.low, law.high)
            return implicit_gradient(self, law._inside(x), stream.uniform(self._real))
        log_below, log_above, total = shares = Shares.of(law)

        def plainly() -> Array:
            u = stream.uniform(self._real)
            p, q = (exp(log_below) + u.p * exp(total), exp(log_above) + u.q * exp(total))
            return law._inside(
                law.base._from_uniforms(TailProbability.from_tail(jnp.minimum(p, q), p > q)).astype(
                    self._real
                )
            )

        plain = jnp.all((total > _LEAST_PLAIN_MASS) & ~shares.are_coarse)
        return implicit_gradient(
            self, cond(plain, plainly, lambda: safe.quantile(law, stream.uniform(law._real)))
        )

    def _quantile_tangent(self, x: Array, u: TailProbability | None, tangent: Truncated) -> Array | None:
        base, moved = self._normal, tangent._normal
        if base is None or moved is None or u is None:
            return None

        def by_integrals(law: Any, x: Array) -> tuple[Array, ...]:
            return truncated_normal_slopes.by_integrals(
                x, law._normal.loc, law._normal.scale, law.low, law.high
            )

        parameters = base.loc, base.scale, self.low, self.high
        slopes, cancels = pointwise(truncated_normal_slopes.by_probability, x, u.p, u.q, *parameters)
        slopes = where_needed(cancels, lambda: self._evaluate(by_integrals, x), slopes)
        steps = zip(slopes, (moved.loc, moved.scale, tangent.low, tangent.high), strict=True)
        terms = (jnp.where(jnp.isfinite(x), slope, 0) * step for slope, step in steps if has_tangent(step))
        return sum(terms, jnp.zeros_like(x)).astype(x.dtype)

    def _inside(self, x: Array) -> Array:
        low, high = self._support()
        inner = jnp.minimum(neighbour(low, 1), high), jnp.maximum(neighbour(high, -1), low)
        if (atomic := self._has_atom()) is not None:
            inner = jnp.where(atomic, low, inner[0]), jnp.where(atomic, high, inner[1])
        return clip_straight_through(x, *inner)

    def _moments(self) -> Pair:
        if not self._whole:
            return super()._moments()
        first, last = safe.outer_quantiles(self, by_width(self._real, *_TAIL_LEFT_OUT), self.batch_shape)
        steps = leading(jnp.arange(_SUMMED_COUNTS, dtype=first.dtype), first)
        masses = exp(safe.log_density(self, first + steps))
        mean, variance = moments.weighted_moments(steps.astype(self._real), masses / jnp.sum(masses, axis=0))
        wide, message = (
            last - first >= _SUMMED_COUNTS,
            "The moments of counts spread this widely have no derivative.",
        )

        def by_quantile() -> tuple[Array, ...]:
            both = Distribution._moments(self)
            return tuple(
                refuse_derivative(jnp.asarray(m), self, message, lambda inputs, _: inputs[1], wide)
                for m in both
            )

        return where_needed(wide, by_quantile, (first + mean, variance), costly=True)

    def _guard_function(self, value: Array, function: str) -> Array:
        return guard_derivatives(self, value) if function == "moments" and not self._whole else value

    def _guard(self, x: Array) -> Array:
        if self._kind.is_discrete:
            sources = self if self._whole else (self.low, self.high)
            return refuse_derivative(
                x,
                sources,
                no_pathwise_gradient("truncating a discrete distribution moves mass between its atoms"),
            )
        x = refuse_kinks_of_quantile(x, self)
        cause = "the truncated distribution has a gap, across which mass would move"
        return refuse_derivative(
            x, self, no_pathwise_gradient(cause), lambda inputs, _: any_gap(inputs[0].base)
        )


@compiled
def _examine(dist: Truncated) -> tuple[Array, Array]:
    """The log of the interval's probability, and whether the truncated law can be worked out."""
    law = dist._sanitized()
    total = law._log_total()
    return total, jnp.all(~jnp.isnan(total) & law._far_tail(total)[2])


class _Ordinary(Truncated):
    _name, _is_ordinary = "Truncated", True


@compiled
def _is_neither_thin_nor_far(dist: Truncated) -> Array:
    law = dist._sanitized()
    total = log_shares(law.base, law.low, law.high, "fail")[2]
    return jnp.all(~jnp.isnan(total) & ~is_far(total))


def _has_ordinary_interval(law: Distribution) -> bool:
    if not isinstance(law, Truncated):
        return False
    return bool(concrete(_is_neither_thin_nor_far(lax.stop_gradient(law) if is_traced(law) else law)))


@with_hooks.register
def _(law: Truncated, inherited: bool = False) -> Distribution:
    """An eager method looks at the interval first. A normal base has quick formulas for any interval."""
    own = with_hooks.dispatch(Distribution)(law, inherited)
    if not inherited or type(own) is not Truncated or type(own.base) is Normal or is_staging():
        return own
    return with_class(own, _Ordinary) if _has_ordinary_interval(own) else own
