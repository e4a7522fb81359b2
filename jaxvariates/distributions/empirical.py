"""The distribution of a data set."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxvariates.core import constraints
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.stream import Stream
from jaxvariates.distributions.counts import DiscreteUniform
from jaxvariates.special.arrays import Array, Shape, count_dtype, is_float, lookup, matches_rows, take
from jaxvariates.special.cells import count_up_to
from jaxvariates.special.elementary import masked_log
from jaxvariates.special.level import Level, Tails, reconciled


class Empirical(Distribution):
    """Resample the rows of `data`, each with equal probability.

    With `interpolate`, the quantile instead runs in straight lines through the sorted numbers, as in
    `numpy.quantile`. Tied values are then atoms.
    """

    data: Array

    def __init__(self, data: Any, *, interpolate: bool = False) -> None:
        array = constraints.as_array(data, self._name, "data")
        if array.ndim == 0 or len(array) < 1 + interpolate or (interpolate and array.ndim > 1):
            need = "a vector of two or more numbers" if interpolate else "one or more rows"
            raise ValueError(f"{self._name}: data must be {need}, not empty, but has shape {array.shape}.")
        rule = (
            constraints.real.but(text="finite, with no NaN")
            if interpolate or is_float(array)
            else constraints.integer
        )
        self.data = constraints.checked(array, rule, constraints.common_real(data), self._name, "data")
        self.interpolate, self._row_rank = interpolate, array.ndim - 1

    def _event_rank(self, field: str) -> int:
        return 1 + self._row_rank

    def _own_valid(self) -> Array:
        return self._all_in_position("data", jnp.isfinite(self.data))

    @property
    def event_shape(self) -> Shape:
        return self.data.shape[self.data.ndim - self._row_rank :]

    @property
    def _kind(self) -> str:
        return "mixed" if self.interpolate else "atoms" if is_float(self.data) else "counts"

    @property
    def _size(self) -> int:
        """The number of rows, or of gaps between them."""
        return self.data.shape[-1 - self._row_rank] - self.interpolate

    def _index(self) -> DiscreteUniform:
        return DiscreteUniform._unchecked(
            low=jnp.zeros((), count_dtype()), high=jnp.asarray(self._size, count_dtype())
        )

    def _support(self) -> tuple[Array, Array]:
        return jnp.min(self.data, axis=-1 - self._row_rank), jnp.max(self.data, axis=-1 - self._row_rank)

    def _draw(self, stream: Stream) -> Array:
        if self.interpolate:
            return super()._draw(stream)
        return self._over_batch(lambda one, index: take(one.data, index), self._index()._draw(stream))

    def _invert(self, level: Level) -> Array:
        data, index = jnp.sort(self.data), self._index()._invert(lax.stop_gradient(level))
        low = lookup(data, index)
        if not self.interpolate:
            return low
        along = jnp.where(
            level.upper, (self._size - index) - level.q * self._size, level.p * self._size - index
        )
        return low + jnp.clip(along, 0, 1) * (lookup(data, index + 1) - low)

    def _ranks(self, x: Array) -> tuple[Array, Array, Array]:
        """How many of the data are below x, and at most x, and the sorted data."""
        data = jnp.sort(self.data)
        return count_up_to(data, x, strictly=True), count_up_to(data, x), data

    def _log_atom(self, x: Array) -> Array:
        if self._row_rank:
            ties = jnp.sum(matches_rows(x, self.data, self._row_rank), axis=-1)
        else:
            below, at_most, _ = self._ranks(self._point(x))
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

    def _moments(self) -> tuple[Array, Array]:
        data = jnp.moveaxis(self.data.astype(self._real), -1 - self._row_rank, 0)
        if not self.interpolate:
            return jnp.mean(data, axis=0), jnp.var(data, axis=0)
        data = jnp.sort(data, axis=0)
        middles = 0.5 * (data[1:] + data[:-1])
        return jnp.mean(middles, axis=0), jnp.var(middles, axis=0) + jnp.mean(
            jnp.diff(data, axis=0) ** 2, axis=0
        ) / 12
