"""The distribution of a constant."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.kind import Kind
from jaxvariates.extend import ATOMS, COUNTS, TailProbability, Traits, as_array, check_parameters, constraints
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.numerics.tail_probability import Tails


class PointMass(Distribution):
    """A number given as a component or a term."""

    _traits = Traits(cheap=True)
    value: Array

    def __init__(self, value: ArrayLike) -> None:
        self._whole = not is_float(as_array(value, self._name, "value"))
        [self.value] = check_parameters(self, value=value)

    @property
    def _constraints(self) -> dict:  # type: ignore[override]
        return {"value": constraints.integer if self._whole else constraints.real}

    @property
    def _kind(self) -> Kind:
        return COUNTS if self._whole else ATOMS

    def _support(self) -> Pair:
        return self.value, self.value

    def _log_prob(self, x: Array) -> Array:
        return jnp.zeros(x.shape, self._real)

    def _log_tails(self, x: Array) -> Tails:
        return self._log_prob(x), self._log_prob(x)  # No point lies strictly inside the support.

    def _invert(self, u: TailProbability) -> Array:
        return jnp.broadcast_to(self.value, u.p.shape)

    def _moments(self) -> Pair:
        return self.value.astype(self._real), 0.0

    def _most_likely(self) -> Array:
        return self.value
