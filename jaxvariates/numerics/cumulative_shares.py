"""Cumulative weights as integers that end at exactly 2^63.

Integer sums are exact and associative, so 10^7 float32 weights keep their proportions, a zero
weight is never drawn, and tables built on different devices agree to a few units.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import by_width, huge, tiny
from jaxvariates.jaxtools.groups import devices_in_reach
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics import wide
from jaxvariates.numerics.wide import Wide


def _octave(x: Array) -> Array:
    """The power of two at or below a positive float."""
    integer, mantissa = by_width(x, (jnp.int32, 23), (jnp.int64, 52))
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, integer) >> mantissa << mantissa, x.dtype)


def _stretch_to_fill(total: Wide) -> Wide:
    """The greatest factor, to a few units, that keeps total * factor / 2^64 under 2^61."""
    step = 2.0**64 * (1 - 2.0**-20) / total.to_float(np.dtype(np.float32))  # Rounding never overshoots.
    factor, missing = wide.constant(0), wide.constant(2**61)
    for _ in range(3):
        factor = factor.plus(wide.from_float(missing.to_float(step.dtype) * step))
        missing = wide.constant(2**61 - 3).minus(total.times_fraction(factor))
    return factor


def in_units(weights: Array) -> tuple[Array, Array]:
    """The weights scaled exactly to a sum between 2^61 and 2^63, and whether each row was valid."""
    weights = lax.stop_gradient(weights)
    least, largest, plain_sum = (
        reduce(weights, axis=-1, keepdims=True) for reduce in (jnp.min, jnp.max, jnp.sum)
    )
    valid = (least >= 0) & (largest >= tiny(weights)) & (largest < jnp.inf) & ~jnp.isnan(plain_sum)
    # Powers of two scale exactly. The reciprocal of a huge one would be flushed to zero.
    shrink = 1 / _octave(jnp.minimum(largest, huge(weights) * 2.0**-40))
    rough_sum = where_needed(
        jnp.isinf(plain_sum), lambda: jnp.sum(weights * shrink, axis=-1, keepdims=True), plain_sum * shrink
    )
    scale = 2.0**62 / _octave(1.01 * rough_sum)
    # A CPU flushes subnormal numbers to zero, and a GPU may not.
    weights = jnp.where(weights < tiny(weights), 0, weights)
    return jnp.where(valid, keep_fused(weights * shrink) * scale, 2.0**34), valid[..., 0]


def _running_sums(x: Wide) -> tuple[Wide, Wide]:
    """And their total. Each stretch that may lie on a device of its own is summed apart."""
    shape = x.low.shape
    count = 1 if is_symbolic(shape) else math.gcd(shape[-1], devices_in_reach())
    if count == 1:
        sums = x.cumsum()
        return sums, Wide(*(word[..., -1:] for word in sums))
    within = Wide(*(word.reshape((*shape[:-1], count, -1)) for word in x)).cumsum()
    totals = Wide(*(word[..., -1] for word in within))
    ends = totals.cumsum()
    sums = within.plus(Wide(*(word[..., None] for word in ends.minus(totals))))
    return Wide(*(word.reshape(shape) for word in sums)), Wide(*(word[..., -1:] for word in ends))


def cumulative_shares(weights: Array) -> tuple[Wide, Array]:
    """The running sums of the weights as shares of 2^63, and whether each row of them was valid."""
    units, valid = in_units(weights)
    sums, total = _running_sums(wide.from_float(units))
    quarter = sums.times_fraction(_stretch_to_fill(total))
    half = quarter.plus(quarter)
    return half.plus(half).where(sums.below(total), wide.constant(2**63)), valid
