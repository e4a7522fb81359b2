"""Finite tables of weights."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import constraints
from jaxvariates.core.checksum import checksum
from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.stream import Stream
from jaxvariates.methods.alias import AliasTable, build_aliases
from jaxvariates.methods.cutpoint import FEW_WEIGHTS, CutpointTable, build_cutpoints, default_cutpoints
from jaxvariates.methods.tables import Table, check_count
from jaxvariates.special import moments
from jaxvariates.special.arrays import (
    Array,
    Shape,
    count_dtype,
    is_float,
    lookup,
    matches_rows,
    saturate,
    take,
    trailing,
)
from jaxvariates.special.cells import count_up_to, tail_masses
from jaxvariates.special.control import cond
from jaxvariates.special.derivatives import no_pathwise_gradient, refuse
from jaxvariates.special.elementary import masked_log
from jaxvariates.special.level import Level, Tails, reconciled

_METHODS = ("cutpoint", "search", "alias")
_checksum = jax.jit(lambda weights: checksum(weights, batched=True))


class Categorical(Distribution):
    """Index k, or values[k], with probability proportional to weights[..., k].

    `method` is "cutpoint", "search" (the same draws, with less set-up) or "alias". `values` holds one
    number for each weight along its last axis, or, for one vector of weights, one row for each.

    >>> round(float(Categorical([1, 5, 4], values=[-2, 0, 3]).mean()), 5)
    1.0
    """

    _constraints = {"weights": constraints.weights}
    weights: Array
    values: Array
    method: str
    _table: Table | None
    _witness: Array
    _value_rank: int

    def __init__(self, weights: Any, values: Any = None, *, method: str = "cutpoint") -> None:
        self._build({"weights": weights}, values, method)

    @classmethod
    def from_logits(cls, logits: Any, values: Any = None, *, method: str = "cutpoint") -> "Categorical":
        """Weights exp(logits). A logit of -inf is never drawn."""
        return _FromLogits(logits, values, method=method)

    def _build(self, given: dict[str, Any], values: Any, method: str) -> None:
        if method not in _METHODS:
            raise ValueError(f"{self._name}: method must be one of {_METHODS}, but got {method!r}.")
        ((name, source),) = given.items()
        check_count(getattr(source, "shape", ()), self._name)
        self._value_rank = 0
        self._set(**given)
        shape = self.__dict__[name].shape
        self.values, self.method = self._checked_values(values, source, shape), method
        self._table = self._witness = None
        if shape[-1] > FEW_WEIGHTS:
            weights = lax.stop_gradient(self._weights())
            size = default_cutpoints(shape[-1]) if method == "cutpoint" else None
            self._table = build_aliases(weights) if method == "alias" else build_cutpoints(weights, size)
            self._witness = _checksum(self._source())

    def _checked_values(self, values: Any, source: Any, shape: Shape) -> Array:
        if values is None:
            return None
        array = constraints.as_array(values, self._name, "values")
        rule = constraints.bound.but(text="free of NaN") if is_float(array) else constraints.integer
        array = constraints.checked(
            array, rule, constraints.common_real((values, source)), self._name, "values"
        )
        if array.ndim > 1 and len(shape) == 1 and array.shape[0] == shape[0]:
            self._value_rank = array.ndim - 1
        elif array.shape[-1:] != shape[-1:]:
            raise ValueError(f"{self._name}: got values of shape {array.shape} for weights of shape {shape}.")
        return array

    def _source(self) -> Array:
        return self.weights

    def _weights(self) -> Array:
        return self.weights

    def _log_masses(self) -> Array:
        return masked_log(self._masses())

    def _masses(self) -> Array:
        weights = self._weights()
        root = lax.stop_gradient(lax.rsqrt(jnp.max(weights, axis=-1, keepdims=True)))
        weights = weights * root * root
        return weights / jnp.sum(weights, axis=-1, keepdims=True)

    def _relations(self) -> list[Relation]:
        return [constraints.some_positive(self.weights, "weights")]

    def _event_rank(self, field: str) -> int:
        return {"values": 1 + self._value_rank, "_table": 0}.get(field, 1)

    def _own_valid(self) -> Array:
        table, in_full = self._table, super()._own_valid
        if table is None:
            return in_full()
        return cond(self._is_fresh(), lambda: table.valid, in_full)

    def _is_fresh(self) -> Array:
        """Whether the table was built from the weights as they now are."""
        return jnp.all(_checksum(self._source()) == self._witness)

    def _sanitized(self) -> "Categorical":
        """Tables take any weights, so another pass over them is not needed."""
        return self

    def _astype(self, dtype: np.dtype) -> "Categorical":
        return self

    @property
    def event_shape(self) -> Shape:
        return self.values.shape[self.values.ndim - self._value_rank :] if self._value_rank else ()

    @property
    def _kind(self) -> str:
        return "atoms" if self.values is not None and is_float(self.values) else "counts"

    def _with_table(self, draw: Callable[[Table], Array], method: str) -> Array:
        """An optimiser may have changed the weights since the set-up; then the table is built anew."""

        def afresh() -> Array:
            weights = lax.stop_gradient(self._weights())
            return draw(AliasTable(weights) if method == "alias" else CutpointTable(weights, None))

        table = self._table
        if table is None or (method == "alias") != (self.method == "alias"):
            return afresh()
        return cond(self._is_fresh(), lambda: draw(table), afresh)

    def _at(self, index: Array) -> Array:
        if self.values is None:
            return index
        if not self._value_rank:
            return lookup(self.values, index)
        return self._over_batch(lambda one, index: take(one.values, index), index)

    def _draw(self, stream: Stream) -> Array:
        return self._at(self._with_table(lambda table: table._draw(stream), self.method))

    def _in_order(self) -> tuple[Array, Array]:
        """The values, sorted, and their masses."""
        if self.values is None:
            return jnp.arange(self._source().shape[-1], dtype=count_dtype()), self._masses()
        return tuple(lax.sort(tuple(jnp.broadcast_arrays(self.values, self._masses())), num_keys=1))  # type: ignore[return-value]

    def _invert(self, level: Level) -> Array:
        if self.values is None:
            return self._with_table(lambda table: table._invert(level), "cutpoint")
        values, weights = lax.sort(tuple(jnp.broadcast_arrays(self.values, self._weights())), num_keys=1)
        return lookup(values, CutpointTable(weights, None)._invert(level))

    def _support(self) -> tuple[Array, Array]:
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
        groups = jnp.cumsum(values != jnp.roll(values, 1, axis=-1), axis=-1) - (
            values[..., :1] != values[..., -1:]
        )
        pool = jnp.vectorize(lambda m, g: jnp.zeros_like(m).at[g].add(m)[g], signature="(k),(k)->(k)")
        index = count_up_to(values, x) - 1
        return masked_log(jnp.where(lookup(values, index) == x, lookup(pool(masses, groups), index), 0))

    def _log_tails(self, x: Array) -> Tails:
        values, masses = self._in_order()
        index = count_up_to(values, x)
        return reconciled(*(masked_log(lookup(side, index)) for side in tail_masses(masses)))

    def _moments(self) -> tuple[Array, Array]:
        values = jnp.arange(self._source().shape[-1]) if self.values is None else self.values
        both = jnp.broadcast_arrays(values.astype(self._real), trailing(self._masses(), self._value_rank))
        return moments.weighted_moments(*(jnp.moveaxis(x, -1 - self._value_rank, 0) for x in both))

    def _guard(self, x: Array) -> Array:
        return refuse(
            x, self._source(), no_pathwise_gradient(f"{self._name}'s weights only move probability")
        )

    def _peeled(self) -> tuple[Distribution, Callable[[Array], Array]]:
        if self.values is None:
            return self, lambda index: index
        indices = self._replace(values=None, _value_rank=0)
        indices._freeze()
        return indices, self._at


class _FromLogits(Categorical):
    _constraints = {"logits": constraints.Constraint("finite or -inf", lambda x: x < math.inf, 0, rank=1)}
    _name = "Categorical.from_logits"
    logits: Array

    def __init__(self, logits: Any, values: Any = None, *, method: str = "cutpoint") -> None:
        self._build({"logits": logits}, values, method)

    def _relations(self) -> list[Relation]:
        return [Relation((self.logits > -math.inf).any(axis=-1), "logits must not be all -inf")]

    def _source(self) -> Array:
        return self.logits

    def _weights(self) -> Array:
        return jnp.exp(self.logits - lax.stop_gradient(jnp.max(self.logits, axis=-1, keepdims=True)))

    def _log_masses(self) -> Array:
        return jax.nn.log_softmax(self.logits, axis=-1)
