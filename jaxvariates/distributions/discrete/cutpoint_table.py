"""Weights, set up for the cutpoint method."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.algorithms.cutpoint import find_cutpoints, look_up
from jaxvariates.core.constraints import some_positive
from jaxvariates.distributions.discrete.table import Table
from jaxvariates.extend import Stream, TailProbability
from jaxvariates.jaxtools.compiled import compiled, like_rows
from jaxvariates.jaxtools.dtypes import count_dtype
from jaxvariates.jaxtools.groups import Positions, gather
from jaxvariates.jaxtools.meshes import sharding_within_rows
from jaxvariates.jaxtools.nodes import freeze, with_fields
from jaxvariates.numerics.cumulative_shares import cumulative_shares
from jaxvariates.numerics.wide import Wide


class CutpointTable(Table):
    """`cutpoints[j]` is the smallest k with F(k) > j / m. Without them, draws search."""

    def __init__(self, weights: Array, m: int | None) -> None:
        self.cumulative, valid = cumulative_shares(weights)
        self.valid = valid & some_positive(weights, "weights").holds
        self.size = weights.shape[-1]
        self.cutpoints = None if m is None else find_cutpoints(self.cumulative, m)

    def _draw(self, stream: Stream) -> Array:
        """The stragglers hash again, so that the uniforms need not be stored."""
        return self._index(stream.bits().halved(), lambda index: stream.take(index).bits().halved())

    def _invert(self, u: TailProbability) -> Array:
        bits = u.fixed_point()
        return self._index(bits, lambda index: Wide(*(gather(word, word.shape, index) for word in bits)))

    def _index(self, u: Wide, u_at: Callable[[Positions], Wide]) -> Array:
        return look_up(self.cumulative, self.cutpoints, u, u_at).astype(count_dtype())


def draw_by_counting(weights: Array, stream: Stream) -> Array:
    """The draws that a table gives, by counting the running sums that the uniform has passed."""
    u = Wide(*(word[..., None] for word in stream.bits().halved()))
    return jnp.sum(~u.below(cumulative_shares(weights)[0]), axis=-1, dtype=count_dtype())


build_cutpoints = compiled(lambda weights, m: CutpointTable(weights, m), static=(1,), like=like_rows(1))
_build_split_rows = compiled(lambda weights: CutpointTable(weights, None), like=like_rows(0))


def build_without_gathering(weights: Array, m: int | None) -> CutpointTable:
    """Finding cutpoints needs whole rows. A row that is split among devices gets cutpoints of 0 instead.

    Its draws then search, and give the same values, and a checkpoint has the same leaves either way.
    """
    sharding = sharding_within_rows(weights)
    if sharding is None:
        return build_cutpoints(weights, m)
    cutpoints = None if m is None else lax.full((*weights.shape[:-1], m), 0, jnp.int32, sharding=sharding)
    return freeze(with_fields(_build_split_rows(weights), cutpoints=cutpoints))
