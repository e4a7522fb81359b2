"""The law of the indices that a particle filter resamples."""

from __future__ import annotations

import operator
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.algorithms.offspring import evenly_spaced, whole_shares
from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import lacks
from jaxvariates.distributions.discrete.cutpoint_table import CutpointTable
from jaxvariates.distributions.discrete.table import MAX_WEIGHTS, check_count
from jaxvariates.extend import COUNTS, Stream, Traits, check_parameters, constraints
from jaxvariates.jaxtools.arrays import Shape, lookup
from jaxvariates.jaxtools.dtypes import count_dtype
from jaxvariates.jaxtools.tracing import is_traced
from jaxvariates.jaxtools.xla.fusion import materialize
from jaxvariates.numerics.elementary import masked_log

_SCHEMES = ("systematic", "stratified", "residual", "multinomial")


class Ancestors(Distribution):
    _name = "resample"
    _kind = COUNTS
    _traits = Traits(cheap=True)
    _constraints = {"weights": constraints.weights}

    def __init__(self, weights: Any, count: int | None, scheme: str) -> None:
        if scheme not in _SCHEMES:
            raise ValueError(f"{self._name}: scheme must be one of {_SCHEMES}, but got {scheme!r}.")
        if is_traced(count):
            raise TypeError(f"{self._name}: count must be static, but it is traced.")
        check_count(getattr(weights, "shape", ()), self._name)
        [self.weights] = check_parameters(self, weights=weights)
        self.count, self.scheme = self.weights.shape[-1] if count is None else operator.index(count), scheme
        if not 0 <= self.count <= MAX_WEIGHTS:
            raise ValueError(f"{self._name}: count must be from 0 to 2^28, but got {count}.")

    def _relations(self) -> list[Relation]:
        return [constraints.some_positive(self.weights, "weights")]

    def _sanitized(self) -> Self:
        """Cumulative shares take any weights."""
        return self

    @property
    def event_shape(self) -> Shape:
        return (self.count,)

    def _independent(self, stream: Stream, weights: Array) -> Array:
        table = CutpointTable(weights[..., None, :] if weights.ndim > 1 else weights, weights.shape[-1])
        return table._draw(stream.subdivided(self.event_shape))

    def _draw(self, stream: Stream) -> Array:
        weights = lax.stop_gradient(self.weights)
        if not self.count:
            index = jnp.zeros(0, count_dtype())
        elif self.scheme == "multinomial":
            index = self._independent(stream, weights)
        elif self.scheme == "residual":
            sure, filled, rest = materialize(lambda: whole_shares(weights, self.count))
            index = jnp.where(jnp.arange(self.count) < filled, sure, self._independent(stream, rest))
        else:
            index = evenly_spaced(stream, weights, self.count, self.scheme == "stratified")
        return index.astype(count_dtype())

    def _log_prob(self, index: Array) -> Array:
        if self.scheme != "multinomial":
            raise lacks(
                self, "log_prob", f"{self.scheme} draws depend on one another; use scheme='multinomial'"
            )
        log_masses = masked_log(self.weights / jnp.sum(self.weights, axis=-1, keepdims=True))
        return jnp.sum(lookup(log_masses[..., None, :], index), axis=-1)
