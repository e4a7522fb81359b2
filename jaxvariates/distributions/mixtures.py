"""Finite and infinite mixtures."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import failures
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.function import Function
from jaxvariates.core.sampling import guard_derivatives, inside_support
from jaxvariates.core.stream import Stream
from jaxvariates.methods.composition import Composition
from jaxvariates.special import level as levels
from jaxvariates.special import moments, normal
from jaxvariates.special.arrays import Array, Shape, by_width, fail_unless, has_failed, is_float, trailing
from jaxvariates.special.level import Level, Tails


class Mixture(Composition):
    """Component k with probability proportional to weights[..., k].

    `components` is a list of distributions, numbers (point masses) or callables (key, shape) -> array,
    or one distribution batched on its last axis.

    >>> float(Mixture([1, 3], jv.Normal(jnp.array([-1.0, 3.0]))).mean())
    2.0
    """

    def _moments(self) -> tuple[Array, Array]:
        rank = len(self.event_shape)

        def own(member: Distribution) -> tuple[Array, ...]:
            return tuple(
                jnp.broadcast_to(m, member.batch_shape + self.event_shape) for m in member._moments()
            )

        shares = trailing(self.weights / jnp.sum(self.weights, axis=-1, keepdims=True), rank)
        means, variances = (
            jnp.where((shares == 0) & ~jnp.isfinite(m), 0, m) for m in self._each(own, rank=rank)
        )
        mean = jnp.sum(shares * means, axis=-1 - rank, keepdims=True)
        away = means - jnp.where(jnp.isinf(mean), 0, mean)
        return jnp.squeeze(mean, -1 - rank), jnp.sum(shares * (variances + away**2), axis=-1 - rank)

    def _guess(self, level: Level) -> Array:
        mean, variance = self._moments()
        return mean + jnp.sqrt(variance) * normal.deep_quantile(level)


class Compound(Distribution):
    """Draw j from `mixing`, then draw from the distribution conditional(j): an infinite mixture.

    Draws are exact. The density, cdf and quantile come from quadrature over j, and fail where that
    disagrees with a coarser rule by more than 1 part in 1,000.

    >>> Compound(jv.Gamma(3.0), jv.Poisson).sample(jax.random.key(0), 4).dtype.kind
    'i'
    """

    _fails_in = failures.EVERY_FUNCTION
    _least_tail = 1e-30
    mixing: Distribution

    def __init__(self, mixing: Distribution, conditional: Callable[[Any], Distribution]) -> None:
        self.mixing = check_distribution(mixing, self._name, "mixing")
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
    def event_shape(self) -> Shape:
        return self.conditional.result.event_shape

    @property
    def _kind(self) -> str:
        kind = self.conditional.result._kind
        return kind if kind in ("continuous", "counts") else "opaque"

    @property
    def _real(self) -> Any:
        return self.conditional.result._real

    @property
    def _dtype(self) -> Any:
        return self.conditional.result._dtype

    def _draw(self, stream: Stream) -> Array:
        def one(law: Compound, j: Array, index: Array) -> Array:
            given = law._take(stream.shape, index).conditional.at(j)
            x = guard_derivatives(given, given._sanitized()._variate(stream.child(1).take(index)))
            return fail_unless(given._valid() & ~jnp.any(has_failed(j)), x, len(self.event_shape))

        j = self.mixing._variate(stream.child(0)).reshape((stream.size, *self.mixing.event_shape))
        x = jax.vmap(one, (None, 0, 0))(self, j, jnp.arange(stream.size, dtype=jnp.int32))
        return x.reshape(stream.shape + self.event_shape)

    def _explain(self) -> str | None:
        j = failures.trial_draws(self.mixing)
        j = failures.first_where(
            ~jnp.broadcast_to(self.conditional(j)._valid(), j.shape[: j.ndim - len(self.mixing.event_shape)]),
            j,
        )
        return None if j is None else f"conditional(j) has invalid parameters at j = {j}."

    def _hidden_choice(self) -> tuple[Any, Callable[[Stream], Array]]:
        fixed = lax.stop_gradient(self.mixing)
        return self._replace(mixing=fixed), lambda stream: self.mixing._log_density(
            fixed._variate(stream.child(0))
        )

    def _rules(self) -> tuple[Mixture, Array, Array]:
        """A finite mixture that stands in for this one, a coarser rule's weights, and whether it covers j."""
        if self.mixing.event_shape:
            raise self._lacks("density, cdf or moments", "its mixing distribution is vector-valued")
        count, batch = 1024, self.batch_shape
        if self.mixing._kind == "counts":
            first, last = self.mixing._outer_quantiles(by_width(self._real, 1e-9, 1e-17), batch)
            steps = jnp.arange(count, dtype=first.dtype).reshape((-1,) + (1,) * len(batch))
            j = first + jnp.minimum(steps, last - first)
            weights = jnp.where(steps <= last - first, jnp.exp(self.mixing._log_density(j)), 0)
            # The coarser rule also stops short of the ends, and so shows what they would add.
            inner = ((steps > 0) | (j == self.mixing._support()[0])) & (j < last) | (
                j == self.mixing._support()[1]
            )
            coarse, covered = jnp.where(inner | (weights > 1e-6), weights, 0), last - first < count
        else:
            level, weights = moments.normal_scores(count, by_width(self._real, 7.0, 9.0), batch, self._real)
            j = inside_support(self.mixing, self.mixing._quantile(level), self.mixing._real)
            ranks = np.arange(count).reshape(weights.shape)
            coarse, covered = (
                weights * ((ranks % 3 == 1) & (ranks > 8) & (ranks < count - 8)),
                jnp.asarray(True),
            )
        given = self.conditional(j)._map(lambda x, rank: jnp.moveaxis(x, 0, x.ndim - rank - 1))
        covered &= jnp.all(given._valid(), axis=-1)
        mixture = Mixture._unchecked(weights=jnp.moveaxis(weights, 0, -1), components=given._sanitized())
        return mixture, jnp.moveaxis(coarse, 0, -1), covered

    def _checked(self, evaluate: Callable[[Mixture], Any]) -> Any:
        mixture, coarse, covered = self._rules()

        def compare(fine: Array, rough: Array) -> Array:
            differs = jnp.abs(fine - rough) > 1e-3
            mark = jnp.where(fine < math.log(self._least_tail), levels.NEGLIGIBLE, levels.UNRESOLVED)
            # A small probability is marked and not failed, so that the other tail stays usable.
            return fail_unless(
                covered & ~(differs & (fine > -12)), jnp.where(differs, mark.astype(fine.dtype), fine)
            )

        both = jax.vmap(lambda w: evaluate(mixture._replace(weights=w)))(
            jnp.stack(jnp.broadcast_arrays(mixture.weights, coarse))
        )
        return jax.tree.map(lambda pair: compare(*pair), both)

    def _support(self) -> tuple[Array, Array]:
        """Bounds that the family fixes. Those that depend on j are left open."""
        blank = jax.tree.map(
            lambda x: jnp.full(x.shape, jnp.nan if is_float(x) else jnp.iinfo(x.dtype).max, x.dtype),
            self.conditional.result,
        )
        low, high = blank._support()
        fixed = jax.tree.map(lambda end: isinstance(end, int | float), (low, high))
        return low if fixed[0] else -jnp.inf, high if fixed[1] else jnp.inf

    def _has_atom(self) -> Array:
        """Some j may put a parameter on its edge, and finding out would take a quadrature."""
        return np.True_

    def _log_atom(self, x: Array) -> Array:
        return self._checked(lambda mixture: mixture._log_atom(x))

    def _log_prob(self, x: Array) -> Array:
        return self._checked(lambda mixture: mixture._log_density(x))

    def _log_tails(self, x: Array) -> Tails:
        return self._checked(lambda mixture: mixture._tails(x))

    def _invert(self, level: Level) -> Array:
        x = self._rules()[0]._quantile(level)
        tails = sum(lax.stop_gradient(self)._log_tails(lax.stop_gradient(x)))
        return fail_unless((tails > 0.5 * levels.UNRESOLVED) | jnp.isneginf(tails), x)

    def _moments(self) -> tuple[Array, Array]:
        mixture, _, covered = self._rules()
        rank = len(self.event_shape)
        shape = mixture.components.batch_shape + self.event_shape
        shares = trailing(mixture.weights / jnp.sum(mixture.weights, axis=-1, keepdims=True), rank)
        shares, means, variances = (
            jnp.moveaxis(jnp.broadcast_to(y, shape), -1 - rank, 0)
            for y in (shares, *mixture.components._moments())
        )
        remote = (shares < by_width(shares, 1e-11, 1e-17)) & (self.mixing._kind != "counts")
        mean, between = moments.weighted_moments(means, shares, remote)
        within = moments.weighted_moments(variances, shares, remote)[0]
        return fail_unless(covered, mean, rank), fail_unless(covered, between + within, rank)
