"""The distribution of a data set."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.kind import MIXED, Kind
from jaxvariates.core.parameters import all_in_event
from jaxvariates.distributions.discrete.discrete_uniform import DiscreteUniform
from jaxvariates.extend import (
    ATOMS,
    COUNTS,
    Stream,
    TailProbability,
    as_array,
    checked,
    common_real,
    constraints,
    safe,
)
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, lookup, matches_rows, take
from jaxvariates.jaxtools.dtypes import count_dtype, is_float
from jaxvariates.jaxtools.nodes import over_batch, unchecked
from jaxvariates.numerics.cells import count_up_to
from jaxvariates.numerics.elementary import masked_log
from jaxvariates.numerics.moments import distances
from jaxvariates.numerics.tail_probability import Tails, reconciled


class Empirical(Distribution):
    """The distribution of a data set: each row with equal probability.

    With `interpolate`, the quantile instead runs in straight lines through the sorted numbers, as in
    `numpy.quantile`. Tied values are then atoms.

    Args:
        data: One or more finite numbers, or rows of them.
        interpolate: Whether to draw between the data, which must then be a vector.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Empirical([1, 2, 6]).mean()), 4)
        3.0
    """

    data: Array

    def __init__(self, data: ArrayLike | Nested, *, interpolate: bool = False) -> None:
        array = as_array(data, self._name, "data")
        if array.ndim == 0 or len(array) < 1 + interpolate or (interpolate and array.ndim > 1):
            need = "a vector of two or more numbers" if interpolate else "one or more rows"
            raise ValueError(f"{self._name}: data must be {need}, not empty, but has shape {array.shape}.")
        rule = (
            constraints.real.but(text="finite, with no NaN")
            if interpolate or is_float(array)
            else constraints.integer
        )
        self.data = checked(array, rule, common_real(data), self._name, "data")
        self.interpolate, self._row_rank = interpolate, array.ndim - 1

    def _event_rank(self, field: str) -> int:
        return 1 + self._row_rank

    def _own_valid(self) -> Array:
        return all_in_event(self, "data", jnp.isfinite(self.data))

    @property
    def event_shape(self) -> Shape:
        return self.data.shape[self.data.ndim - self._row_rank :]

    @property
    def _kind(self) -> Kind:
        return MIXED if self.interpolate else ATOMS if is_float(self.data) else COUNTS

    @property
    def _size(self) -> int:
        """The number of rows, or of gaps between them."""
        return self.data.shape[-1 - self._row_rank] - self.interpolate

    def _index(self) -> DiscreteUniform:
        return unchecked(
            DiscreteUniform, low=jnp.zeros((), count_dtype()), high=jnp.asarray(self._size, count_dtype())
        )

    def _support(self) -> Pair:
        return jnp.min(self.data, axis=-1 - self._row_rank), jnp.max(self.data, axis=-1 - self._row_rank)

    def _draw(self, stream: Stream) -> Array:
        if self.interpolate:
            return super()._draw(stream)
        return over_batch(self, lambda one, index: take(one.data, index), self._index()._draw(stream))

    def _invert(self, u: TailProbability) -> Array:
        data, index = jnp.sort(self.data), self._index()._invert(lax.stop_gradient(u))
        low = lookup(data, index)
        if not self.interpolate:
            return low
        along = jnp.where(u.upper, (self._size - index) - u.q * self._size, u.p * self._size - index)
        return low + jnp.clip(along, 0, 1) * (lookup(data, index + 1) - low)

    def _ranks(self, x: Array) -> tuple[Array, Array, Array]:
        """How many of the data are below x, and at most x, and the sorted data."""
        data = jnp.sort(self.data)
        return count_up_to(data, x, strictly=True), count_up_to(data, x), data

    def _log_atom(self, x: Array) -> Array:
        if self._row_rank:
            ties = jnp.sum(matches_rows(x, self.data, self._row_rank), axis=-1)
        else:
            below, at_most, _ = self._ranks(safe.point(self, x))
            ties = at_most - below - self.interpolate
        return masked_log(ties.astype(self._real) / self._size)

    def _around(self, x: Array) -> tuple[Array, Array, Array]:
        _, at_most, data = self._ranks(x)
        index = jnp.clip(at_most - 1, 0, self._size - 1)
        return index, lookup(data, index), lookup(data, index + 1)

    def _log_prob(self, x: Array) -> Array:
        atom = self._log_atom(x)
        if not self.interpolate:
            return atom
        _, low, high = self._around(x)
        return jnp.where(atom > -jnp.inf, atom, -masked_log(self._size * (high - low)))

    def _log_tails(self, x: Array) -> Tails:
        if self.interpolate:
            index, low, high = self._around(x)
            width = jnp.where(high > low, high - low, 1)
            below, above = index + (x - low) / width, (self._size - 1 - index) + (high - x) / width
        else:
            at_most = self._ranks(x)[1]
            below, above = at_most.astype(self._real), (self._size - at_most).astype(self._real)
        return reconciled(masked_log(below / self._size), masked_log(above / self._size))

    def _moments(self) -> Pair:
        data = jnp.moveaxis(self.data, -1 - self._row_rank, 0)
        if not self.interpolate:
            away = distances(data, data[0], self._real)
            return jnp.mean(data.astype(self._real), axis=0), jnp.var(away, axis=0)
        data = jnp.sort(data, axis=0)
        middles = 0.5 * (data[1:] + data[:-1])
        return jnp.mean(middles, axis=0), jnp.var(middles, axis=0) + jnp.mean(
            jnp.diff(data, axis=0) ** 2, axis=0
        ) / 12

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [self.data]
