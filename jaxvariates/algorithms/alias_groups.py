"""The second level of a large alias table: O(K) work to set up, and two more lookups a draw.

The items are dealt into groups of 16, each with an alias table of its own. These are all built at once
by plain arithmetic, and leave the costly pairing to a table of the groups, which fits in the cache.
An item's probability is right to about 30 roundings of its dtype, and a zero weight is never drawn.

Huebschle-Schneider and Sanders, "Parallel weighted random sampling", ACM TOMS 48(3), 2022.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.xla.fusion import materialize
from jaxvariates.numerics.wide import Wide

_BITS = 4
_MEMBERS = 2**_BITS
# A group's members lie this far apart, so that neighbouring groups fill a vector register.
_LANES = 256
_RANK = np.arange(_MEMBERS, dtype=np.int32)[:, None]


def _members(x: Array) -> list[Array]:
    return [x[..., rank : rank + 1, :] for rank in range(_MEMBERS)]


def _running_sum(terms: Iterable[Array]) -> Any:
    """Of the positive terms."""
    return sum(jnp.where(rank <= _RANK, jnp.maximum(term, 0), 0) for rank, term in enumerate(terms))


def _as_integer(x: Array) -> Array:
    """The bits of a float. Non-negative ones keep their order."""
    return lax.bitcast_convert_type(x, by_width(x, jnp.int32, jnp.int64))


def _pair_up(shares: Array) -> tuple[Array, Array]:
    """As `alias._pair_up`, but each item looks at every other in its group.

    A light item keeps its own share as a float, however small, so rounding falls on the heavy ones.
    """
    unit, integer = by_width(shares, (2**26, jnp.int32), (2**58, jnp.int64))
    excess = ((shares - 1) * float(unit)).astype(integer)
    deficits, surpluses = materialize(
        lambda: (_running_sum(-x for x in _members(excess)), _running_sum(_members(excess)))
    )
    # Where rounding leaves the surpluses short, the last heavy item makes up for it.
    point = jnp.minimum(jnp.where(excess > 0, surpluses, deficits + excess), surpluses[..., -1:, :] - 1)
    aliases = jnp.asarray(sum((y <= point).astype(jnp.int32) for y in _members(surpluses)), jnp.int8)
    overshoots = (jnp.where(y >= surpluses, y - surpluses, unit) for y in _members(deficits))
    overshoot = functools.reduce(jnp.minimum, overshoots) & (unit - 1)
    return jnp.where(excess > 0, 1 - overshoot.astype(shares.dtype) / float(unit), shares), aliases


class Groups(NamedTuple):
    """For each item, the bits of the chance that it keeps its bucket, and the rank of its alias."""

    kept: Array
    aliases: Array

    def member(self, group: Array, bits: Wide) -> Array:
        """An item of each group, from 64 random bits."""
        first = (group & -_LANES) * _MEMBERS + (group & (_LANES - 1))
        own = first + (bits.high >> (32 - _BITS)).astype(jnp.int32) * _LANES
        rest = Wide(bits.high & (2 ** (32 - _BITS) - 1), bits.low)
        fraction = (rest.to_float(by_width(self.kept, np.float32, np.float64)) + 0.5) * 2.0 ** (_BITS - 64)
        stays = _as_integer(fraction) < lookup(self.kept, own)
        return jnp.where(stays, own, first + lookup(self.aliases, own).astype(jnp.int32) * _LANES)


def deal(weights: Array) -> tuple[Groups, Array]:
    """The groups' tables, and their total weights."""
    *batch, size = weights.shape
    padding = [(0, 0)] * len(batch) + [(0, -size % (_MEMBERS * _LANES))]
    weights = materialize(lambda: jnp.pad(weights, padding)).reshape((*batch, -1, _MEMBERS, _LANES))
    # A rounding in the totals would pair the groups otherwise, so every device adds in this order.
    totals: Any = sum(sum(_members(weights)[first : first + 4]) for first in range(0, _MEMBERS, 4))
    # Each loop that computes a share must round it alike. The maximum keeps it out of a fused multiply-add.
    shares = jnp.maximum(_MEMBERS * weights * (1 / jnp.where(totals > 0, totals, 1)), 0)
    # Fused with the reshapes at the end, these would not vectorise.
    kept, aliases = materialize(lambda: _pair_up(shares))
    kept, aliases, totals = (x.reshape((*batch, -1)) for x in (_as_integer(kept), aliases, totals))
    return Groups(kept, aliases), totals
