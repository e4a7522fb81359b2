"""Mixture: choose a component by its weight, then draw from it.

Like components are drawn in one pass on gathered parameters. Unlike ones are each drawn only at the
positions that chose them on a CPU, and everywhere on an accelerator.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.cutpoint import FEW_WEIGHTS, default_cutpoints
from jaxvariates.core.constraints import Relation
from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.irregular import any_gap, has_kinks_in_quantile
from jaxvariates.core.kind import Kind, kind_of_any
from jaxvariates.core.parts import parts_of
from jaxvariates.core.quantiles import differentiable_quantile, moments_guess
from jaxvariates.core.safe import inside_support
from jaxvariates.distributions.combinators.mixture.average import log_average
from jaxvariates.distributions.combinators.mixture.operands import Operand, as_parts, joint_dtype
from jaxvariates.distributions.discrete.cutpoint_table import CutpointTable
from jaxvariates.engine.compaction import fill_where
from jaxvariates.extend import (
    Family,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    constraints,
    first_order_only,
    implicit_gradient,
    refuse_derivative,
    safe,
)
from jaxvariates.extend.family import is_family
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, lookup, take, trailing, with_rank
from jaxvariates.jaxtools.autodiff import is_perturbed, push_forward, with_rule
from jaxvariates.jaxtools.control import fori_loop, switch
from jaxvariates.jaxtools.dtypes import convert, is_float
from jaxvariates.jaxtools.groups import Positions, gather
from jaxvariates.jaxtools.nodes import (
    aligned,
    event_ranks,
    for_each,
    map_leaves,
    record_ranks,
    take_positions,
    with_fields,
)
from jaxvariates.jaxtools.tracing import is_traced
from jaxvariates.numerics.elementary import exp, log_softmax, masked_log
from jaxvariates.numerics.tail_probability import Tails, reconciled_shares


def _stacked(components: tuple[Distribution, ...]) -> Any:
    """Members of one family as a single distribution, batched on a last axis."""
    members = tuple(map(aligned, components))
    if not isinstance(members[0], Family) or len(set(map(jax.tree.structure, members))) > 1:
        return components

    def stack(*leaves: Array) -> Array:
        module = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
        return module.stack(module.broadcast_arrays(*leaves), axis=-1)

    return record_ranks(jax.tree.map(stack, *members))


class Mixture(Distribution):
    """A finite mixture: component k with probability proportional to `weights[..., k]`.

    A number is a point mass. The last batch axis of a single distribution runs over the components. Draws
    of continuous scalars are differentiable in the weights too.

    Args:
        weights: Non-negative and not all zero, along the last axis. They need not be normalised.
        components: A list of distributions, numbers or samplers `(key, shape) -> array`, or one batched law.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Mixture([1, 3], [jv.Normal(-1), jv.Normal(3)]).mean()), 4)
        2.0
    """

    _constraints = {"weights": constraints.weights}
    _locations = ("components",)
    _traits = Traits(sums_weights=True, blends_parts=True, tabulates_slopes=True)
    weights: Array
    components: Any
    # The field that sets the weights.
    _mixing = "weights"

    def __init__(self, weights: ArrayLike | Nested, components: Sequence[Operand] | Distribution) -> None:
        self._build(weights, components)

    @classmethod
    def from_logits(cls, logits: ArrayLike | Nested, components: Sequence[Operand] | Distribution) -> Mixture:
        """The mixture with the weights `exp(logits)`, as a mixture density network gives them.

        Args:
            logits: One for each component, on the last axis. A component at -inf is never drawn.
            components: As for `Mixture`.

        Returns:
            A `Mixture`.

        Example:
            >>> import jaxvariates as jv
            >>> float(jv.Mixture.from_logits([0, 0], jv.Normal([1, 3])).mean())
            2.0
        """
        return _FromLogits(logits, components)

    def _build(self, mixing: Any, components: Any) -> None:
        if isinstance(components, Distribution):
            count = components.batch_shape[-1] if components.batch_shape else 0
        elif isinstance(components, list | tuple):
            count, components = len(components), _stacked(as_parts(components, self._name))
        else:
            raise TypeError(
                f"{self._name}: components must be a list or a batched distribution, but got {components!r}."
            )
        mixing, components = check_parameters(self, **{self._mixing: mixing}, components=components)
        setattr(self, self._mixing, mixing)
        self.components = components
        if mixing.shape[-1] != count:
            raise ValueError(f"{self._name}: got {mixing.shape[-1]} {self._mixing} for {count} components.")

    @property
    def _source(self) -> Array:
        return getattr(self, self._mixing)

    def _shares(self) -> Array:
        return self.weights / jnp.sum(self.weights, axis=-1, keepdims=True)

    def _log_weights(self) -> Array:
        return masked_log(self._shares())

    def _relations(self) -> list[Relation]:
        return [constraints.some_positive(self.weights, "weights")]

    @property
    def _listed(self) -> bool:
        return isinstance(self.components, tuple)

    @property
    def _members(self) -> tuple[Distribution, ...]:
        return self.components if self._listed else (self.components,)

    def _components(self) -> tuple[tuple[Distribution, ...], Array]:
        return self._members, self._shares()

    def _event_rank(self, field: str) -> int:
        return int(field == self._mixing or not self._listed)

    @property
    def event_shape(self) -> Shape:
        return self._members[0].event_shape

    @property
    def _kind(self) -> Kind:
        return kind_of_any(member._kind for member in self._members)

    @property
    def _dtype(self) -> np.dtype:
        return joint_dtype(self._members, self._real)

    def _each(self, function: Callable, *points: Array, rank: int = 0) -> Any:
        """function(component, *points) for all components, along the axis before `rank` last ones."""
        if self._listed:
            results = [function(member, *points) for member in self.components]
            return jax.tree.map(lambda *xs: jnp.stack(jnp.broadcast_arrays(*xs), axis=-1 - rank), *results)
        return function(self.components, *(jnp.expand_dims(x, -1 - len(self.event_shape)) for x in points))

    def _support(self) -> Pair:
        rank = len(self.event_shape)

        def ends(member: Distribution) -> tuple[Array, ...]:
            shape = member.batch_shape + self.event_shape
            return tuple(jnp.broadcast_to(end, shape) for end in member._support())

        low, high = self._each(ends, rank=rank)
        used = trailing(self._log_weights() > -jnp.inf, rank)
        low = jnp.where(used, low, jnp.max(low, axis=-1 - rank, keepdims=True))
        high = jnp.where(used, high, jnp.min(high, axis=-1 - rank, keepdims=True))
        return jnp.min(low, axis=-1 - rank), jnp.max(high, axis=-1 - rank)

    def _nearest_atom(self, x: Array) -> Array:
        atoms = self._each(lambda member, x: member._nearest_atom(safe.point(member, x)), x)
        nearest = jnp.argmin(
            jnp.nan_to_num(jnp.abs(atoms - x[..., None]), nan=jnp.inf), axis=-1, keepdims=True
        )
        return jnp.take_along_axis(
            jnp.broadcast_to(atoms, (*nearest.shape[:-1], atoms.shape[-1])), nearest, -1
        )[..., 0]

    def _log_atom(self, x: Array) -> Array:
        return log_average(self, lambda member, x: member._log_atom(x), x)

    def _log_prob(self, x: Array) -> Array:
        density = log_average(self, lambda member, x: safe.log_density(member, x), x)
        partly_atomic = self._kind.is_mixed or (self._kind.is_continuous and self._has_atom() is not None)
        if self.event_shape or not partly_atomic:
            return density
        atom = self._log_atom(x)
        return jnp.where(atom > -jnp.inf, atom, density)

    def _beyond_ends(self, x: Array) -> Array:
        return jnp.sum(self._each(lambda member, x: member._beyond_ends(x), x), axis=-1)

    def _log_tails(self, x: Array) -> Tails:
        return reconciled_shares(*log_average(self, lambda member, x: safe.tails(member, x), x))

    def _invert(self, u: TailProbability) -> Array:
        formulas = all(is_family(part) or isinstance(part, Mixture) for part in parts_of(self))
        tabulate = formulas and (self._kind.is_continuous or self._kind.is_integer)
        return differentiable_quantile(self, u, moments_guess, tabulate=tabulate)

    def _moments(self) -> Pair:
        rank = len(self.event_shape)

        def own(member: Distribution) -> tuple[Array, ...]:
            return tuple(
                jnp.broadcast_to(m, member.batch_shape + self.event_shape) for m in member._moments()
            )

        shares = trailing(self._shares(), rank)
        means, variances = (
            jnp.where((shares == 0) & ~jnp.isfinite(m), 0, m) for m in self._each(own, rank=rank)
        )
        mean = jnp.sum(shares * means, axis=-1 - rank, keepdims=True)
        away = means - jnp.where(jnp.isinf(mean), 0, mean)
        rounding = jnp.where(jnp.isfinite(mean), jnp.sum(shares * away, axis=-1 - rank, keepdims=True), 0)
        return jnp.squeeze(mean, -1 - rank), jnp.sum(
            shares * (variances + (away - rounding) ** 2), axis=-1 - rank
        )

    def _choose(self, stream: Stream) -> Array:
        size = self.weights.shape[-1]
        worth_a_table = size > FEW_WEIGHTS and stream.size >= self.weights.size
        table = CutpointTable(self.weights, default_cutpoints(size) if worth_a_table else None)
        return table._draw(stream).astype(jnp.int32)

    def _picked(self, choice: Array) -> Distribution:
        """The chosen component's parameters at each position."""

        def pick(leaf: Array, rank: int) -> Array:
            own, event = leaf.shape[: leaf.ndim - rank], leaf.shape[leaf.ndim - rank :]
            if own[-1:] in ((), (1,)):
                return leaf.reshape(own[:-1] + event)
            if len(own) == 1:
                return take(leaf, choice)
            index = trailing(choice, 1 + rank)
            return jnp.squeeze(
                jnp.take_along_axis(with_rank(leaf, index.ndim), index, choice.ndim, mode="clip"), choice.ndim
            )

        return map_leaves(self.components, pick)

    def _draw_everywhere(self, stream: Stream, choice: Array) -> Array:
        """The same draws with no loop, so that reverse mode can pass."""
        if not self._listed:
            return convert(self._picked(choice)._draw(stream), self._dtype)
        x = jnp.zeros(stream.shape + self.event_shape, self._dtype)
        for k, member in enumerate(self.components):
            x = jnp.where(
                trailing(choice == k, len(self.event_shape)),
                convert(safe.unless_overflowed(member, member._draw(stream)), x.dtype),
                x,
            )
        return x

    def _draw_where_chosen(self, stream: Stream, choice: Array) -> Array:
        x = jnp.zeros(stream.shape + self.event_shape, self._dtype)

        def at(stream: Stream, member: Distribution, index: Positions) -> Array:
            drawn = take_positions(member, stream.shape, index)._draw(stream.take(index))
            drawn = safe.unless_overflowed(member, drawn)
            return jnp.broadcast_to(convert(drawn, x.dtype), index.shape + self.event_shape)

        def fill(stream: Stream, k: Array, x: Array) -> Array:
            def draw(index: Positions) -> Array:
                return switch(k, [partial(at, stream, member, index) for member in self.components])

            return fill_where(choice == k, draw, x)

        def in_chunks(index: Positions) -> Array:
            own = take_positions(self, stream.shape, index)
            return own._draw_everywhere(
                stream.take(index), jnp.broadcast_to(gather(choice, stream.shape, index), index.shape)
            )

        if not self._listed:
            # Components that hold tables are copied for a chunk of positions at a time.
            if any(event_ranks(self.components)) and not self.event_shape:
                return fill_where(choice >= 0, in_chunks, x)
        elif len(self.components) > 4 or not all(member._traits.cheap for member in self.components):
            return stream.by_platform(
                lambda stream: fori_loop(len(self.components), partial(fill, stream), x),
                lambda stream: self._draw_everywhere(stream, choice),  # Gathering would wait for the host.
            )
        return self._draw_everywhere(stream, choice)

    def _draw(self, stream: Stream) -> Array:
        return _draw_chosen(self, stream.child(1), self._choose(stream.child(0)))

    def _hidden_choice(self) -> tuple[Any, Callable[[Stream], Array]]:
        def log_prob(stream: Stream) -> Array:
            return lookup(self._log_weights(), self._choose(stream.child(0)))

        return with_fields(self, **{self._mixing: lax.stop_gradient(self._source)}), log_prob

    def _has_gap(self) -> Array:
        """Whether the components, cut at tails that a sample would not reach, fail to join up."""
        if not self._kind.is_continuous or self.event_shape:
            return super()._has_gap()
        shape = self.batch_shape if self._listed else (*self.batch_shape, 1)
        low, high = lax.sort(
            tuple(self._each(lambda member: safe.outer_quantiles(member, 1e-7, shape))), num_keys=1
        )
        slack = 1e-5 * (high - low)
        return jnp.any((low - slack)[..., 1:] > lax.cummax(high + slack, high.ndim - 1)[..., :-1])

    def _density_may_jump(self) -> Array:
        """Whether a component starts or stops inside the support, where the density may then jump."""
        ends = self._each(lambda member: [jnp.broadcast_to(x, member.batch_shape) for x in member._support()])
        return jnp.any(jnp.array([jnp.any(x != x[..., :1]) for x in ends]))

    def _guard(self, x: Array) -> Array:
        if not self._kind.is_continuous or self.event_shape:
            cause = (
                f"the weights of a {self._name} of vectors, atoms or plain callables only move probability"
            )
            return refuse_derivative(x, self._source, no_pathwise_gradient(cause))
        fixed = (
            None
            if is_traced(self.components)
            else with_fields(self, **{self._mixing: np.ones(self._source.shape, self._real)})
        )

        def disjoint(inputs: Any, _: Any) -> Array:
            if fixed is None:
                return any_gap(inputs[1])
            with jax.core.eval_context():
                return any_gap(fixed)

        cause = f"the components of this {self._name} have disjoint supports, or all but"
        x = refuse_derivative(x, self._source, no_pathwise_gradient(cause), disjoint, self)
        return first_order_only(x, self, "the mixture's density has a jump", _jumps_under_weights)

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [for_each(member, points_of) for member in self._members]


def _jumps_under_weights(inputs: Any, tangents: Any) -> Array | bool:
    """Without the weights, each draw follows its own component, and a jump does no harm."""
    return is_perturbed(tangents[0]._source) and has_kinks_in_quantile(inputs[0])


def _draw_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Weights move a draw along the mixture's quantile. Without them, its component moves it."""
    mixture, stream, choice = primals
    x = _draw_chosen(*primals)
    if mixture._kind.is_continuous and not mixture.event_shape and is_perturbed(tangents[0]._source):
        inside = inside_support(mixture, x, x.dtype)
        return x, push_forward(lambda law: implicit_gradient(law, inside), (mixture,), tangents[:1])[1]
    tangent = push_forward(lambda law: law._draw_everywhere(stream, choice), (mixture,), tangents[:1])[1]
    if not is_float(x):
        return x, tangent
    message = "Differentiate in a mixture's weights and its components together, as jax.hessian does."
    return x, tangent * refuse_derivative(jnp.ones((), x.dtype), mixture._source, message)


@with_rule(_draw_rule)
def _draw_chosen(mixture: Mixture, stream: Stream, choice: Array) -> Array:
    return mixture._draw_where_chosen(stream, choice)


class _FromLogits(Mixture):
    _constraints = {"logits": constraints.logits}
    _name, _mixing = "Mixture.from_logits", "logits"
    weights = property(lambda self: exp(self._log_weights()))  # type: ignore[assignment]

    def _relations(self) -> list[Relation]:
        return [constraints.some_finite(self._source)]

    def _log_weights(self) -> Array:
        return log_softmax(self._source)


class Composition(Mixture):
    """A mixture whose messages name the method that made it."""
