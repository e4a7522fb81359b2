"""What truncating and censoring share: a base and two bounds."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvariates.core.constraints import Relation
from jaxvariates.core.conversion import whole_bound
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.extend import check_parameters, constraints
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import count_dtype, saturate


class Bounded(Distribution):
    """A scalar `base` with bounds `low` and `high`, which are integers if the result is a count."""

    base: Distribution
    low: Array
    high: Array
    _locations: tuple[str, ...] = "base", "low", "high"

    def _bound(self, base: Distribution, low: Any, high: Any, whole: bool) -> None:
        if check_distribution(base, self._name, "d").event_shape:
            raise ValueError(f"{self._name} needs a scalar distribution, but {base._name} is vector-valued.")
        if whole:
            low, high = (
                whole_bound(low, "ceil", self._name, "low"),
                whole_bound(high, "floor", self._name, "high"),
            )
        self._whole, self.base = whole, base
        self.low, self.high = check_parameters(self, base, low=low, high=high)

    @property
    def _constraints(self) -> dict:  # type: ignore[override]
        rule = constraints.integer if self._whole else constraints.bound
        return {"low": rule.but(safe=0), "high": rule.but(safe=1)}

    def _relations(self) -> list[Relation]:
        return [Relation(self.low <= self.high, "the interval must not be empty: low must be at most high")]

    def _ends(self) -> tuple[Array, Array]:
        """The base's support, as values like the bounds."""
        low, high = (jnp.asarray(end) for end in self.base._support())
        if self._whole:
            return saturate(low, count_dtype()), saturate(high, count_dtype())
        return low.astype(self._real), high.astype(self._real)

    def _nearest_atom(self, x: Array) -> Array:
        return self.base._nearest_atom(x)

    def _clip(self, x: Array) -> Array:
        return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

    def _support(self) -> Pair:
        low, high = map(self._clip, self._ends())
        return low, high

    def _beyond_ends(self, x: Array) -> Array:
        return super()._beyond_ends(x) + self.base._beyond_ends(self._clip(x))

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [self._clip(points_of(self.base))]
