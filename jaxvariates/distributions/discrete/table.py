"""What alias and cutpoint tables share: their base class and the checks of their weights."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import lacks
from jaxvariates.extend import COUNTS, checked, common_real, constraints
from jaxvariates.jaxtools.arrays import Pair, lookup
from jaxvariates.jaxtools.dtypes import count_dtype, saturate
from jaxvariates.jaxtools.nodes import unchecked, with_fields
from jaxvariates.jaxtools.tracing import holds_if_known, is_traced
from jaxvariates.numerics.elementary import log, masked_log
from jaxvariates.programs import marks

MAX_WEIGHTS = 2**28


def check_weights(weights: Any, owner: str) -> Array:
    check_count(np.shape(weights) if hasattr(weights, "shape") else (), owner)
    weights = checked(weights, constraints.weights, common_real(weights), owner, "weights")
    if holds_if_known(lambda x: constraints.some_positive(x, "weights").holds, weights) is False:
        raise ValueError(f"{owner}: weights must not be all zero, or so small that some are subnormal.")
    return weights


def check_count(shape: tuple[int, ...], owner: str) -> None:
    if math.prod(shape) > MAX_WEIGHTS:
        raise ValueError(f"{owner}: the limit for one table is 2^28 entries, but got shape {shape}.")


class Table(Distribution):
    """A law on 0, ..., size - 1 that only draws. Its arrays have one axis beyond the batch."""

    _kind = COUNTS
    _constraints = {"weights": constraints.weights}
    size: int
    valid: Array
    weights: Array  # Only within `simulate`.

    def _event_rank(self, field: str) -> int:
        return int(field != "valid")

    def _own_valid(self) -> Array:
        return self.valid

    def _support(self) -> Pair:
        return 0, self.size - 1

    def _log_prob(self, k: Array) -> Array:
        if "weights" not in self.__dict__:
            raise lacks(self, "log_prob", "a table does not keep its weights; use Categorical")
        return masked_log(lookup(self.weights, saturate(k, count_dtype()))) - log(
            jnp.sum(self.weights, axis=-1)
        )


def remembering(table: Any, weights: Array) -> Any:
    """The table, which holds on to traced weights outside its leaves, so that its format stays the same."""
    return with_fields(table, _traced_weights=weights) if is_traced(weights) else table


def scorable(table: Any, weights: Array | None) -> Any:
    """Within `simulate`, the table with its weights as a leaf, since the score needs them."""
    if weights is None or not marks.is_marking():
        return table
    return unchecked(type(table), **table.__dict__ | {"_traced_weights": None, "weights": weights})


def check_table(table: Any, kind: type, method: str) -> Any:
    if not isinstance(table, kind):
        raise TypeError(
            f"{method}: table must come from {method}_table(weights), but got {type(table).__name__}."
        )
    return scorable(table, table.__dict__.get("_traced_weights"))
