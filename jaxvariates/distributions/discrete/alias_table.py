"""Weights, set up for the alias method."""

from jax import Array

from jaxvariates.algorithms.alias import build_buckets, draw_bucket
from jaxvariates.algorithms.alias_groups import deal
from jaxvariates.core.constraints import some_positive
from jaxvariates.core.protocol import lacks
from jaxvariates.distributions.discrete.table import Table
from jaxvariates.extend import Stream, TailProbability
from jaxvariates.jaxtools.compiled import compiled, like_rows
from jaxvariates.jaxtools.dtypes import count_dtype
from jaxvariates.jaxtools.xla.fusion import materialize
from jaxvariates.numerics.cumulative_shares import cumulative_shares, in_units

# Beyond this many weights a single table outgrows the cache. The draws for a key depend on it.
GROUP_ABOVE = 2**18


class AliasTable(Table):
    """What `alias_table` returns. A large one chooses a group of items, and then one of them."""

    def __init__(self, weights: Array) -> None:
        self.size = weights.shape[-1]
        self.groups = None
        valid = some_positive(weights, "weights").holds
        if self.size > GROUP_ABOVE:
            units, has_units = in_units(weights)
            valid &= has_units
            self.groups, weights = deal(units)

        # Fused with a padding, the long arithmetic would not vectorise.
        cumulative, usable = materialize(lambda: cumulative_shares(weights))
        self.valid = valid & usable

        kept, self.aliases = build_buckets(cumulative)
        self.kept = kept  # After the aliases: stored checkpoints fix the order of the leaves.

    def _draw(self, stream: Stream) -> Array:
        index = draw_bucket(stream, self.kept, self.aliases)
        if self.groups is not None:
            index = self.groups.member(index, stream.child(0).bits())
        return index.astype(count_dtype())

    def _invert(self, u: TailProbability) -> Array:
        raise lacks(self, "quantile", "use a cutpoint table, which is monotone in the uniform")


build_aliases = compiled(lambda weights: AliasTable(weights), like=like_rows(1))
