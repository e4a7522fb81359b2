"""Finite tables of weights."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.cutpoint import FEW_WEIGHTS, default_cutpoints
from jaxvariates.core.checksum import checksum
from jaxvariates.core.constraints import Relation
from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.kind import Kind
from jaxvariates.core.parameters import is_valid
from jaxvariates.core.parts import adapted
from jaxvariates.distributions.discrete.alias_table import AliasTable, build_aliases
from jaxvariates.distributions.discrete.cutpoint_table import (
    CutpointTable,
    build_without_gathering,
    draw_by_counting,
)
from jaxvariates.distributions.discrete.table import Table, check_count
from jaxvariates.extend import (
    ATOMS,
    COUNTS,
    Stream,
    TailProbability,
    Traits,
    as_array,
    check_parameters,
    checked,
    common_real,
    constraints,
    refuse_derivative,
    register_kl,
)
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, lookup, matches_rows, take, trailing
from jaxvariates.jaxtools.compiled import compiled, like_rows
from jaxvariates.jaxtools.control import by_platform, cond
from jaxvariates.jaxtools.dtypes import count_dtype, fail_unless, is_float, saturate
from jaxvariates.jaxtools.groups import devices_in_reach
from jaxvariates.jaxtools.meshes import placement
from jaxvariates.jaxtools.nodes import FixedPrecision, for_each, over_batch
from jaxvariates.numerics import moments
from jaxvariates.numerics.cells import count_up_to, tail_masses
from jaxvariates.numerics.divergences import weights_divergence
from jaxvariates.numerics.elementary import exp, log_softmax, masked_log, rsqrt, surprise
from jaxvariates.numerics.running_sums import sums_of_equal_runs
from jaxvariates.numerics.tail_probability import Tails, reconciled_shares

_METHODS = ("cutpoint", "search", "alias")
# One draw from a row of up to this length costs less than checking that its table is fresh.
_SHORT_ROW = 64
_checksum = compiled(lambda weights: checksum(weights, batched=True), like=like_rows(1))


class Categorical(FixedPrecision, Distribution):
    """A finite table: index k, or `values[k]`, with probability proportional to `weights[..., k]`.

    The table is built once, and again if an optimiser changes the weights.

    Args:
        weights: Non-negative and not all zero, along the last axis. They need not be normalised.
        values: A number for each weight on its last axis, or a row for each. By default the index.
        method: "cutpoint", "search" (the same draws, with less set-up) or "alias".

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Categorical([1, 5, 4], values=[-2, 0, 3]).mean()), 4)
        1.0
    """

    _constraints = {"weights": constraints.weights}
    _traits = Traits(sums_weights=True)
    weights: Array
    values: Any  # An array, or None for the indices themselves.
    method: str
    _table: Table | None
    _witness: Any  # The weights' checksum, under the name that stored checkpoints know.
    _value_rank: int

    def __init__(
        self,
        weights: ArrayLike | Nested,
        values: ArrayLike | Nested | None = None,
        *,
        method: str = "cutpoint",
    ) -> None:
        self._build({"weights": weights}, values, method)

    @classmethod
    def from_logits(
        cls, logits: ArrayLike | Nested, values: ArrayLike | Nested | None = None, *, method: str = "cutpoint"
    ) -> Categorical:
        """A table with the weights `exp(logits)`.

        Args:
            logits: Along the last axis. One of -inf is never drawn.
            values: A number for each weight on its last axis, or a row for each. None: the index.
            method: "cutpoint", "search" (the same draws, with less set-up) or "alias".

        Returns:
            The distribution.

        Example:
            >>> import jax.numpy as jnp, jaxvariates as jv
            >>> round(float(jv.Categorical.from_logits([0, -jnp.inf, 0]).mean()), 4)
            1.0
        """
        return _FromLogits(logits, values, method=method)

    def _build(self, given: dict[str, Any], values: Any, method: str) -> None:
        if method not in _METHODS:
            raise ValueError(f"{self._name}: method must be one of {_METHODS}, but got {method!r}.")
        ((name, source),) = given.items()
        check_count(getattr(source, "shape", ()), self._name)
        self._value_rank = 0
        setattr(self, name, *check_parameters(self, **given))
        shape = self.__dict__[name].shape
        self.values, self.method = self._checked_values(values, source, shape), method
        self._table = self._witness = None
        if shape[-1] > FEW_WEIGHTS:
            weights = lax.stop_gradient(self._weights())
            size = default_cutpoints(shape[-1]) if method == "cutpoint" else None
            self._table = (
                build_aliases(weights) if method == "alias" else build_without_gathering(weights, size)
            )
            self._witness = _checksum(lax.stop_gradient(self._source()))

    def _checked_values(self, values: Any, source: Any, shape: Shape) -> Array | None:
        if values is None:
            return None
        array = as_array(values, self._name, "values")
        rule = constraints.bound.but(text="free of NaN") if is_float(array) else constraints.integer
        array = checked(array, rule, common_real((values, source)), self._name, "values")
        if array.ndim > 1 and len(shape) == 1 and array.shape[0] == shape[0]:
            self._value_rank = array.ndim - 1
        elif array.shape[-1:] != shape[-1:]:
            raise ValueError(f"{self._name}: got values of shape {array.shape} for weights of shape {shape}.")
        return array

    @property
    def probs(self) -> Array:
        """The probability of each entry of the table, along the last axis."""
        return _probabilities(adapted(self, inherited=True))

    def _source(self) -> Array:
        return self.weights

    def _weights(self) -> Array:
        return self.weights

    def _log_masses(self) -> Array:
        return masked_log(self._masses())

    def _masses(self) -> Array:
        weights = self._weights()
        root = lax.stop_gradient(rsqrt(jnp.max(weights, axis=-1, keepdims=True)))
        weights = weights * root * root
        return weights / jnp.sum(weights, axis=-1, keepdims=True)

    def _relations(self) -> list[Relation]:
        return [constraints.some_positive(self.weights, "weights")]

    def _event_rank(self, field: str) -> int:
        return {"values": 1 + self._value_rank, "_table": 0}.get(field, 1)

    def _is_fresh(self) -> Array:
        """Whether the table was built from the weights as they now are."""
        return jnp.all(_checksum(self._source()) == self._witness)

    def _sanitized(self) -> Categorical:
        """Tables take any weights, so another pass over them is not needed."""
        return self

    @property
    def event_shape(self) -> Shape:
        return self.values.shape[self.values.ndim - self._value_rank :] if self._value_rank else ()

    @property
    def _kind(self) -> Kind:
        return ATOMS if self.values is not None and is_float(self.values) else COUNTS

    def _with_table(self, draw: Callable[[Table], Array], method: str) -> Array:
        """An optimiser may have changed the weights since the set-up; then the table is built anew."""

        def afresh() -> Array:
            weights = lax.stop_gradient(self._weights())
            return draw(AliasTable(weights) if method == "alias" else CutpointTable(weights, None))

        table = self._table
        if table is None or (method == "alias") != (self.method == "alias"):
            return afresh()

        def if_fresh() -> Array:
            return cond(self._is_fresh(), lambda: draw(table), afresh)

        # An accelerator sums the weights again in less time than it would wait to hear that it need not.
        return if_fresh() if method == "alias" else by_platform(if_fresh, afresh)

    def _at(self, index: Array) -> Array:
        if self.values is None:
            return index
        if not self._value_rank:
            return lookup(self.values, index)
        return over_batch(self, lambda one, index: take(one.values, index), index)

    def _draw(self, stream: Stream) -> Array:
        is_short = self._source().shape[-1] <= _SHORT_ROW or devices_in_reach() > 1
        if is_short and self.method != "alias" and stream.size <= math.prod(self.batch_shape):
            return self._at(draw_by_counting(lax.stop_gradient(self._weights()), stream))
        return self._at(self._with_table(lambda table: table._draw(stream), self.method))

    def _in_order(self) -> tuple[Array, Array]:
        """The values, sorted, and their masses."""
        if self.values is None:
            return jnp.arange(self._source().shape[-1], dtype=count_dtype()), self._masses()
        return tuple(lax.sort(tuple(jnp.broadcast_arrays(self.values, self._masses())), num_keys=1))  # type: ignore[return-value]

    def _invert(self, u: TailProbability) -> Array:
        if self.values is None:
            return self._with_table(lambda table: table._invert(u), "cutpoint")
        values, weights = lax.sort(tuple(jnp.broadcast_arrays(self.values, self._weights())), num_keys=1)
        return lookup(values, CutpointTable(weights, None)._invert(u))

    def _support(self) -> Pair:
        axis = -1 - self._value_rank
        values = (
            jnp.arange(self._source().shape[-1], dtype=count_dtype()) if self.values is None else self.values
        )
        drawn = trailing(self._log_masses() > -jnp.inf, self._value_rank)
        top, bottom = jnp.max(values, axis, keepdims=True), jnp.min(values, axis, keepdims=True)
        return jnp.min(jnp.where(drawn, values, top), axis), jnp.max(jnp.where(drawn, values, bottom), axis)

    def _log_prob(self, x: Array) -> Array:
        if self.values is None:
            return lookup(self._log_masses(), saturate(x, count_dtype()))
        if self._value_rank:
            same = matches_rows(x, self.values, self._value_rank)
            return masked_log(jnp.sum(jnp.where(same, self._masses(), 0), axis=-1))
        values, masses = self._in_order()
        last = count_up_to(values, x) - 1
        pooled = lookup(sums_of_equal_runs(values, masses), last)
        return masked_log(jnp.where(lookup(values, last) == x, pooled, 0))

    def _log_tails(self, x: Array) -> Tails:
        values, masses = self._in_order()
        index = count_up_to(values, x)
        return reconciled_shares(*(masked_log(lookup(side, index)) for side in tail_masses(masses)))

    def _moments(self) -> Pair:
        values = jnp.arange(self._source().shape[-1]) if self.values is None else self.values
        both = jnp.broadcast_arrays(values, trailing(self._masses(), self._value_rank))
        return moments.weighted_moments(*(jnp.moveaxis(x, -1 - self._value_rank, 0) for x in both))

    def _guard(self, x: Array) -> Array:
        return refuse_derivative(
            x, self._source(), no_pathwise_gradient(f"{self._name}'s weights only move probability")
        )

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [self._in_order()[0]]

    def _entropy(self) -> Array:
        if self.values is None:
            return jnp.sum(surprise(self._log_masses()), axis=-1)

        def of_one(law: Categorical) -> Array:
            """Equal values are one outcome."""
            masses = law._masses()
            return -jnp.sum(masses * jnp.where(masses > 0, law._log_prob(law.values), 0))

        return for_each(self, of_one)

    def _most_likely(self) -> Array:
        if self.values is None:
            return jnp.argmax(self._source(), axis=-1)
        return for_each(self, lambda law: law.values[jnp.argmax(law._log_prob(law.values))])


@partial(compiled, like=lambda law: placement((law._source(), 0)))
def _probabilities(law: Categorical) -> Array:
    return fail_unless(is_valid(law), law._masses(), 1)


class _FromLogits(Categorical):
    _constraints = {"logits": constraints.logits}
    _name = "Categorical.from_logits"
    logits: Array

    def __init__(
        self,
        logits: ArrayLike | Nested,
        values: ArrayLike | Nested | None = None,
        *,
        method: str = "cutpoint",
    ) -> None:
        self._build({"logits": logits}, values, method)

    def _relations(self) -> list[Relation]:
        return [constraints.some_finite(self.logits)]

    def _source(self) -> Array:
        return self.logits

    def _weights(self) -> Array:
        return exp(self.logits - lax.stop_gradient(jnp.max(self.logits, axis=-1, keepdims=True)))

    def _log_masses(self) -> Array:
        return log_softmax(self.logits)


def _share_classes(p: Categorical, q: Categorical) -> bool:
    return p.values is None and q.values is None and p._source().shape[-1] == q._source().shape[-1]


@register_kl(Categorical, Categorical, when=_share_classes)
def _divergence(p: Categorical, q: Categorical) -> Array:
    sources = ((d._source(), isinstance(d, _FromLogits)) for d in (p, q))
    return weights_divergence(p._log_masses(), q._log_masses(), *sources)
