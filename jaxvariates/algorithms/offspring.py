"""Resampling in linear time: count the slots that lie below each cumulative weight, then hand them out.

The cumulative weights are 63-bit integers, so 10^7 float32 weights keep their proportions, and a zero weight
gets no slot. The cost is two running sums and a scatter.

Douc, Cappe and Moulines, "Comparison of resampling schemes for particle filtering", ISPA 2005, define the
schemes. Murray, Lee and Jacob, "Parallel resampling in the particle filter", JCGS 25(3), 2016, count
offspring.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.xla.fusion import materialize
from jaxvariates.numerics import wide
from jaxvariates.numerics.cumulative_shares import cumulative_shares
from jaxvariates.numerics.running_sums import running_sum
from jaxvariates.numerics.wide import Wide

# In 2^-63 of a slot. An expected count this close below an integer is that integer, short by rounding.
_SLACK = 2**33


def _in_slots(cumulative: Wide, count: int) -> tuple[Array, Wide]:
    """count * cumulative / 2^63: its integer part, and its fraction in 63 bits."""
    low, high = (wide.product(word, wide.word(count)) for word in cumulative[::-1])
    top = high.plus(Wide(wide.word(0), low.high))
    return (top.high << 1 | top.low >> 31).astype(jnp.int32), Wide(top.low & wide.word(2**31 - 1), low.low)


def _ancestors(filled: Array, count: int) -> Array:
    """For each slot, the first particle up to which more slots than that are `filled`."""

    def tally(filled: Array) -> Array:
        return jnp.zeros(count, jnp.int32).at[filled].add(1, mode="drop", indices_are_sorted=True)

    return running_sum(jnp.vectorize(tally, signature="(k)->(m)")(filled))


def evenly_spaced(stream: Stream, weights: Array, count: int, stratified: bool) -> Array:
    """Slot j takes the quantile at (j + U) / count, with one U for all or, if `stratified`, one each."""
    whole, fraction = _in_slots(cumulative_shares(weights)[0], count)
    source = stream.subdivided((1,))
    if stratified:
        source = source.replace(index=source.indices(), shape=(*stream.shape, weights.shape[-1])).fold(whole)
    return _ancestors(whole + source.bits().halved().below(fraction), count)


def whole_shares(weights: Array, count: int) -> tuple[Array, Array, Array]:
    """The slots that the integer parts of the expected counts fill, their number, and the fractions left."""
    cumulative = materialize(lambda: cumulative_shares(weights)[0])
    before = materialize(
        lambda: jax.tree.map(
            lambda x: jnp.concatenate([jnp.zeros_like(x[..., :1]), x[..., :-1]], -1), cumulative
        )
    )
    whole, fraction = _in_slots(cumulative.minus(before), count)
    full = ~fraction.below(wide.constant(2**63 - _SLACK))
    filled = running_sum(whole + full)
    return _ancestors(filled, count), filled[..., -1:], jnp.where(full, 0, fraction.to_float(weights.dtype))
