"""A law whose parameters are themselves drawn: an infinite mixture."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core import failures
from jaxvariates.core.averages import moments_over_quantiles
from jaxvariates.core.continuity import refuse_breaks
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.kind import UNKNOWN, Kind
from jaxvariates.core.parameters import is_valid
from jaxvariates.core.parts import adapted
from jaxvariates.core.protocol import EVERY_FUNCTION, Limits, lacks
from jaxvariates.core.safe import inside_support
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.distributions.combinators.mixture.mixture import Mixture
from jaxvariates.extend import CONTINUOUS, COUNTS, Stream, TailProbability, Traits, safe
from jaxvariates.jaxtools.arrays import Pair, Shape
from jaxvariates.jaxtools.dtypes import by_width, fail_unless, has_failed, is_float
from jaxvariates.jaxtools.nodes import for_each, map_leaves, take_positions, unchecked, with_fields
from jaxvariates.numerics import moments
from jaxvariates.numerics.elementary import exp
from jaxvariates.numerics.tail_probability import NEGLIGIBLE, UNRESOLVED, Tails
from jaxvariates.programs.function import Function

_NODES = 1024
# Pairs are for float32 and float64. A rule leaves out this tail of a count, or goes to this normal score.
_TAIL_LEFT_OUT, _REACH = (1e-9, 1e-17), (7.0, 9.0)
# The coarser rule drops an end whose weight is under this.
_LIGHT_END = 1e-6
# The two rules' logarithms must agree to this. Above the second, it is a failure if they do not.
_AGREEMENT, _LOG_BULK = 1e-3, -12


class Compound(Distribution):
    """An infinite mixture: draw j from `mixing`, then draw from `conditional(j)`.

    Draws are exact. The density, cdf and quantile come from quadrature over j, and fail where that
    disagrees with a coarser rule by more than 1 part in 1,000.

    Args:
        mixing: The distribution of j.
        conditional: A function from one j to one distribution with no batch axes.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.Compound(jv.Uniform(1, 2), jv.Exponential).sample(jax.random.key(0), 4).shape
        (4,)
    """

    _limits = Limits(
        EVERY_FUNCTION,
        "conditional(j) had invalid parameters for a rare j, or its own draw failed",
        least_tail=1e-30,
    )
    _traits = Traits(scheme_blocks=8)
    mixing: Distribution

    def __init__(self, mixing: Distribution, conditional: Callable[[Any], Distribution]) -> None:
        self.mixing, mixing = mixing, check_distribution(mixing, self._name, "mixing")
        self.conditional = Function(
            conditional, "conditional", jax.ShapeDtypeStruct(mixing.event_shape, mixing._dtype)
        )
        example = check_distribution(self.conditional.result, self._name, "what conditional returns")
        if example.batch_shape:
            raise ValueError(
                f"{self._name}: conditional must return one distribution, but its batch shape is "
                f"{example.batch_shape}. Use jax.vmap for a batch."
            )

    @property
    def _example(self) -> Distribution:
        """What `conditional` returns, with a shape and a dtype in place of each leaf."""
        return adapted(self.conditional.result)

    @property
    def event_shape(self) -> Shape:
        return self.conditional.result.event_shape

    @property
    def _kind(self) -> Kind:
        kind = self._example._kind
        return kind if kind in (CONTINUOUS, COUNTS) else UNKNOWN

    @property
    def _real(self) -> np.dtype:
        return self.conditional.result._real

    @property
    def _dtype(self) -> np.dtype:
        return self._example._dtype

    def _draw(self, stream: Stream) -> Array:
        def one(law: Compound, j: Array, index: Array) -> Array:
            given = adapted(take_positions(law, stream.shape, index).conditional.at(j))
            x = guard_derivatives(given, safe.variate(given._sanitized(), stream.child(1).take(index)))
            return fail_unless(is_valid(given) & ~jnp.any(has_failed(j)), x, len(self.event_shape))

        j = safe.variate(self.mixing, stream.child(0)).reshape((stream.size, *self.mixing.event_shape))
        x = jax.vmap(one, (None, 0, 0))(self, j, jnp.arange(stream.size, dtype=jnp.int32))
        return x.reshape(stream.shape + self.event_shape)

    def _explain(self) -> str | None:
        j = failures.trial_draws(self.mixing)
        j = failures.first_where(
            ~jnp.broadcast_to(
                is_valid(adapted(self.conditional(j))), j.shape[: j.ndim - len(self.mixing.event_shape)]
            ),
            j,
        )
        return None if j is None else f"conditional(j) has invalid parameters at j = {j}."

    def _guard(self, x: Array) -> Array:
        return refuse_breaks(super()._guard(x), self.conditional, "`conditional`", self.mixing)

    def _hidden_choice(self) -> tuple[Any, Callable[[Stream], Array]]:
        fixed = lax.stop_gradient(self.mixing)
        return with_fields(self, mixing=fixed), lambda stream: safe.log_density(
            self.mixing, safe.variate(fixed, stream.child(0))
        )

    def _rules(self) -> tuple[Mixture, Array, Array]:
        """A finite mixture that stands in for this one, a coarser rule's weights, and whether it covers j."""
        if self.mixing.event_shape:
            raise lacks(self, "density, cdf or moments", "its mixing distribution is vector-valued")
        count, batch = _NODES, self.batch_shape
        if self.mixing._kind.is_integer:
            first, last = safe.outer_quantiles(self.mixing, by_width(self._real, *_TAIL_LEFT_OUT), batch)
            steps = jnp.arange(count, dtype=first.dtype).reshape((-1,) + (1,) * len(batch))
            j = first + jnp.minimum(steps, last - first)
            weights = jnp.where(steps <= last - first, exp(safe.log_density(self.mixing, j)), 0)
            # The coarser rule also stops short of the ends, and so shows what they would add.
            inner = ((steps > 0) | (j == self.mixing._support()[0])) & (j < last) | (
                j == self.mixing._support()[1]
            )
            coarse, covered = jnp.where(inner | (weights > _LIGHT_END), weights, 0), last - first < count
        else:
            u, weights = moments.normal_scores(count, by_width(self._real, *_REACH), batch, self._real)
            j = inside_support(self.mixing, safe.quantile(self.mixing, u), self.mixing._real)
            ranks = np.arange(count).reshape(weights.shape)
            coarse, covered = (
                weights * ((ranks % 3 == 1) & (ranks > 8) & (ranks < count - 8)),
                jnp.asarray(True),
            )
        given = map_leaves(
            adapted(self.conditional(j)), lambda x, rank: jnp.moveaxis(x, 0, x.ndim - rank - 1)
        )
        covered &= jnp.all(jnp.atleast_1d(is_valid(given)), axis=-1)
        mixture = unchecked(Mixture, weights=jnp.moveaxis(weights, 0, -1), components=given._sanitized())
        return mixture, jnp.moveaxis(coarse, 0, -1), covered

    def _checked(self, evaluate: Callable[[Mixture], Any], rules: tuple[Mixture, Array, Array]) -> Any:
        mixture, coarse, covered = rules

        def compare(fine: Array, rough: Array) -> Array:
            differs = jnp.abs(fine - rough) > _AGREEMENT
            mark = jnp.where(fine < math.log(self._limits.least_tail), NEGLIGIBLE, UNRESOLVED)
            # A small probability is marked and not failed, so that the other tail stays usable.
            return fail_unless(
                covered & ~(differs & (fine > _LOG_BULK)), jnp.where(differs, mark.astype(fine.dtype), fine)
            )

        both = jax.vmap(lambda w: evaluate(with_fields(mixture, weights=w)))(
            jnp.stack(jnp.broadcast_arrays(mixture.weights, coarse))
        )
        return jax.tree.map(lambda pair: compare(*pair), both)

    def _support(self) -> Pair:
        """Bounds that the family fixes. Those that depend on j are left open."""
        blank = jax.tree.map(
            lambda x: jnp.full(x.shape, jnp.nan if is_float(x) else jnp.iinfo(x.dtype).max, x.dtype),
            self._example,
        )
        low, high = blank._support()
        fixed = jax.tree.map(lambda end: isinstance(end, int | float), (low, high))
        return low if fixed[0] else -jnp.inf, high if fixed[1] else jnp.inf

    def _has_atom(self) -> Array:
        """Some j may put a parameter on its edge, and finding out would take a quadrature."""
        return jnp.asarray(True)

    def _log_atom(self, x: Array) -> Array:
        return self._checked(lambda mixture: mixture._log_atom(x), self._rules())

    def _log_prob(self, x: Array) -> Array:
        rules = self._rules()
        value = self._checked(lambda mixture: safe.log_density(mixture, x), rules)
        if self.event_shape or self.mixing._kind.is_integer:
            return value
        # Both rules find nothing at a point that lies between the supports for two neighbouring values of j.
        low, high = (jnp.atleast_1d(end) for end in rules[0].components._support())
        sides = (x[..., None] > high).astype(jnp.int32) - (x[..., None] < low)
        is_skipped = (jnp.max(sides, axis=-1) > 0) & (jnp.min(sides, axis=-1) < 0) & (value == -jnp.inf)
        return fail_unless(~(is_skipped & self._kind.is_continuous), value)

    def _log_tails(self, x: Array) -> Tails:
        return self._checked(lambda mixture: safe.tails(mixture, x), self._rules())

    def _invert(self, u: TailProbability) -> Array:
        x = safe.quantile(self._rules()[0], u)
        tails = sum(lax.stop_gradient(self)._log_tails(lax.stop_gradient(x)))
        return fail_unless((tails > 0.5 * UNRESOLVED) | jnp.isneginf(tails), x)

    def _given(self, u: TailProbability) -> tuple[Array, ...]:
        """The moments of the conditional law, at these probabilities of j."""
        given = adapted(
            self.conditional(inside_support(self.mixing, safe.quantile(self.mixing, u), self.mixing._real))
        )
        both = (
            jnp.broadcast_to(jnp.asarray(m, self._real), u.p.shape + self.event_shape)
            for m in given._sanitized()._moments()
        )
        return tuple(fail_unless(is_valid(given), m, len(self.event_shape)) for m in both)

    def _moments(self) -> Pair:
        if not (self.mixing._kind.is_integer or self.mixing.event_shape):
            return for_each(self, lambda law: moments_over_quantiles(law, law.mixing, Compound._given))
        mixture, _, covered = self._rules()
        mean, variance = (
            fail_unless(covered, jnp.asarray(m), len(self.event_shape)) for m in mixture._moments()
        )
        return mean, variance
