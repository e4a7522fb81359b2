"""What cutpoint and alias tables share: weights as 63-bit integers that sum to exactly 2^63.

Integer sums are exact and associative, so 10^7 float32 weights keep their proportions, a zero
weight is never drawn, and every device builds the same table.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import constraints
from jaxvariates.core.distribution import Distribution
from jaxvariates.special import wide
from jaxvariates.special.arrays import Array, by_width, known, tiny
from jaxvariates.special.control import fori_loop
from jaxvariates.special.wide import Wide

MAX_WEIGHTS = 2**28


def check_weights(weights: Any, owner: str) -> Array:
    check_count(np.shape(weights) if hasattr(weights, "shape") else (), owner)
    weights = constraints.checked(
        weights, constraints.weights, constraints.common_real(weights), owner, "weights"
    )
    given = known(weights)
    if given is not None and not constraints.some_positive(given, "weights").holds.all():
        raise ValueError(f"{owner}: weights must not be all zero.")
    return weights


def check_count(shape: tuple[int, ...], owner: str) -> None:
    if math.prod(shape) > MAX_WEIGHTS:
        raise ValueError(f"{owner}: the limit for one table is 2^28 entries, but got shape {shape}.")


def integer_weights(weights: Array) -> tuple[Wide, Array]:
    """The weights as shares of 2^63, and whether each row of them was valid."""
    weights, size = lax.stop_gradient(weights), weights.shape[-1]
    allowed = constraints.weights.holds(weights)
    largest = jnp.max(jnp.where(allowed, weights, jnp.inf), axis=-1, keepdims=True)
    valid = (largest >= tiny(weights)) & (largest < jnp.inf)
    # Two factors, since the reciprocal of a huge weight would be flushed to zero.
    root = lax.rsqrt(largest)
    scaled = jnp.where(valid, weights * root * root, 1) * 2.0 ** (62 - size.bit_length())
    total = wide.from_float(scaled).sum().to_float(weights.dtype) + size
    margin = 1 - by_width(weights, 2.0**-20, 2.0**-49)

    def allot(_: Array, shares: Wide) -> Wide:
        """Hand out nearly all that is missing, in proportion. Rounding never overshoots."""
        missing = wide.constant(2**63).minus(shares.sum()).to_float(weights.dtype)
        return shares.plus(wide.from_float(scaled * (missing * margin / total)))

    zeros = jnp.zeros(weights.shape, jnp.uint32)
    shares = fori_loop(2, allot, Wide(zeros, zeros))
    places = jnp.arange(size, dtype=jnp.int32)
    heaviest = jnp.max(jnp.where((weights == largest) | ~valid, places, 0), axis=-1, keepdims=True)
    topped_up = shares.plus(wide.constant(2**63).minus(shares.sum()))
    return topped_up.where(places == heaviest, shares), valid[..., 0]


class Table(Distribution):
    """A law on 0, ..., size - 1 that only draws. Its arrays have one axis beyond the batch."""

    _kind = "counts"
    size: int
    valid: Array

    def _event_rank(self, field: str) -> int:
        return int(field != "valid")

    def _own_valid(self) -> Array:
        return self.valid

    def _support(self) -> tuple[Array, Array]:
        return 0, self.size - 1


def check_table(table: Any, kind: type, method: str) -> Any:
    if not isinstance(table, kind):
        raise TypeError(
            f"{method}: table must come from {method}_table(weights), but got {type(table).__name__}."
        )
    return table
