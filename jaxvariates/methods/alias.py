"""The alias method (Walker, 1977): a bucket, then a choice between it and its alias.

Needs weights. A draw is one uniform and three lookups, whatever the weights. The set-up pairs light
and heavy buckets by prefix sums (Huebschle-Schneider and Sanders, 2019), in O(K log K) parallel work.
A large table has two levels: it chooses a group of items, and then one of them.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvariates.core.stream import Stream
from jaxvariates.methods.alias_groups import deal
from jaxvariates.methods.tables import Table, check_table, check_weights, cumulative_shares, in_units
from jaxvariates.special import wide
from jaxvariates.special.arrays import Array, Shape, count_dtype, lookup, relaxed
from jaxvariates.special.control import first_true, stored
from jaxvariates.special.level import Level
from jaxvariates.special.running import running_sum
from jaxvariates.special.wide import Wide

# Beyond this many weights a single table outgrows the cache. The draws for a key depend on it.
GROUP_ABOVE = 2**18


def _pair_up(shares: Wide, capacity: Wide) -> tuple[Wide, Array]:
    """Lay the light buckets' deficits and the heavy ones' surpluses along the same line.

    A light bucket is filled by the heavy one whose surplus covers the start of its deficit. A heavy
    one that overshoots by doing so becomes light by that much, and is filled by the next heavy one.
    """
    size, zero = shares.high.size, wide.constant(0)
    heavy = capacity.below(shares)
    deficit = zero.where(heavy, capacity.minus(shares))
    deficits, surpluses = deficit.cumsum(), shares.minus(capacity).where(heavy, zero).cumsum()
    lines = Wide(*(jnp.concatenate(words) for words in zip(surpluses, deficits, strict=True)))
    point = surpluses.minus(wide.constant(1)).where(heavy, deficits.minus(deficit))
    start = jnp.where(heavy, size, 0)
    partner = first_true(lambda i: point.below(lines.at(start + i)), size, (size,))
    overshoot = deficits.at(partner).minus(surpluses)
    heavies_so_far = running_sum(heavy.astype(jnp.int32))
    places = jnp.arange(size, dtype=jnp.int32)
    by_rank = places.at[jnp.where(heavy, heavies_so_far - 1, size)].set(places, mode="drop")
    return capacity.minus(overshoot).where(heavy, shares), jnp.where(
        heavy, lookup(by_rank, heavies_so_far), partner
    )


class AliasTable(Table):
    """Padded to a power of two, so that a uniform's leading bits are the bucket."""

    def __init__(self, weights: Array) -> None:
        self.size = weights.shape[-1]
        self.groups, valid = None, True
        if self.size > GROUP_ABOVE:
            units, valid = in_units(weights)
            self.groups, weights = deal(units)
        count = weights.shape[-1]
        bits = max(1, (count - 1).bit_length())
        # Fused with a padding, the long arithmetic would not vectorise.
        cumulative, usable = stored(lambda: cumulative_shares(weights))
        self.valid = valid & usable

        def build(high: Array, low: Array) -> tuple[Array, Array, Array]:
            ends = [jnp.pad(word, (1, 0)) for word in (high, low)]
            shares = Wide(high, low).minus(Wide(*(word[:-1] for word in ends)))
            shares = Wide(*(jnp.pad(word, (0, 2**bits - count)) for word in shares))
            kept, aliases = _pair_up(shares, wide.constant(2 ** (63 - bits)))
            return *kept, aliases

        high, low, self.aliases = jnp.vectorize(build, signature="(k),(k)->(m),(m),(m)")(*cumulative)
        self.kept = Wide(high, low)

    def _draw(self, stream: Stream) -> Array:
        u, shift = stream.bits().halved(), 32 - self.aliases.shape[-1].bit_length()
        bucket = (u.high >> shift).astype(jnp.int32)
        stays = Wide(u.high & (2**shift - 1), u.low).below(self.kept.at(bucket))
        index = jnp.where(stays, bucket, lookup(self.aliases, bucket))
        if self.groups is not None:
            index = self.groups.member(index, stream.child(0).bits())
        return index.astype(count_dtype())

    def _invert(self, level: Level) -> Array:
        raise self._lacks("quantile", "use a cutpoint table, which is monotone in the uniform")


build_aliases = jax.jit(relaxed(lambda weights: AliasTable(weights)))


def alias_table(weights: Any) -> AliasTable:
    """The table for `alias`, from non-negative weights along the last axis, which may be traced."""
    return build_aliases(check_weights(weights, "alias_table"))


def alias(
    key: Array,
    table: AliasTable,
    shape: int | Shape = (),
    *,
    dtype: Any = None,
    offset: Any = 0,
    out_sharding: Any = None,
) -> jax.Array:
    """Draw indices in constant time.

    >>> alias(jax.random.key(0), alias_table([0, 0, 2]), 3).tolist()
    [2, 2, 2]
    """
    return check_table(table, AliasTable, "alias").sample(
        key, shape, dtype, offset=offset, out_sharding=out_sharding
    )
