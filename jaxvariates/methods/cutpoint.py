"""The cutpoint method (Fishman and Moore, 1984): discrete inversion with a guide table.

Needs weights. Set-up is O(K + m). A draw looks up its cutpoint and two entries; the few that these
do not settle are gathered and finished by binary search, so no table makes a draw scan far.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.core.compaction import fill_where
from jaxvariates.core.engine import GATHER_ABOVE
from jaxvariates.core.stream import Stream, gather
from jaxvariates.methods.tables import Table, check_count, check_table, check_weights, cumulative_shares
from jaxvariates.special import wide
from jaxvariates.special.arrays import Array, Shape, count_dtype, lookup, relaxed
from jaxvariates.special.control import first_true
from jaxvariates.special.level import Level
from jaxvariates.special.running import running_sum
from jaxvariates.special.wide import Wide

# Up to this many weights, comparing with all of them beats any table.
FEW_WEIGHTS = 16


def _cell(u: Wide, m: int) -> Array:
    return wide.product(u.high << 1, np.uint32(m)).high.astype(jnp.int32)


class CutpointTable(Table):
    """`cutpoints[j]` is the smallest k with F(k) > j / m. Without them, draws search."""

    def __init__(self, weights: Array, m: int | None) -> None:
        self.cumulative, self.valid = cumulative_shares(weights)
        self.size = weights.shape[-1]
        self.cutpoints = None if m is None else self._cutpoints(m)

    def _cutpoints(self, m: int) -> Array:
        empty = (self.cumulative.high | self.cumulative.low) == 0
        passed_at = jnp.where(empty, 0, _cell(self.cumulative.minus(wide.constant(1)), m) + 1)

        def count(cells: Array) -> Array:
            return jnp.zeros(m, jnp.int32).at[cells].add(1, mode="drop", indices_are_sorted=True)

        return running_sum(jnp.vectorize(count, signature="(k)->(m)")(passed_at))

    def _search(self, u: Wide) -> Array:
        if self.size > FEW_WEIGHTS:
            return first_true(lambda k: u.below(self.cumulative.at(k)), self.size, u.high.shape)
        bounds = (Wide(*(word[..., k] for word in self.cumulative)) for k in range(self.size - 1))
        return sum(
            ((~u.below(bound)).astype(jnp.int32) for bound in bounds), jnp.zeros(u.high.shape, jnp.int32)
        )

    def _draw(self, stream: Stream) -> Array:
        """The stragglers hash again, so that the uniforms need not be stored."""
        return self._index(stream.bits().halved(), lambda index: stream.take(index).bits().halved())

    def _invert(self, level: Level) -> Array:
        u = level.fixed_point()
        return self._index(u, lambda index: Wide(*(gather(word, word.shape, index) for word in u)))

    def _index(self, u: Wide, u_at: Callable[[Array], Wide]) -> Array:
        if self.cutpoints is None or self.size <= FEW_WEIGHTS or u.high.size <= GATHER_ABOVE:
            return self._search(u).astype(count_dtype())
        k = lookup(self.cutpoints, _cell(u, self.cutpoints.shape[-1]))
        here, following = lookup(self.cumulative.high, k), lookup(self.cumulative.high, k + 1)
        k = jnp.where(u.high < here, k, jnp.where((u.high > here) & (u.high < following), k + 1, -1))
        rows = jnp.arange(np.prod(self.batch_shape, dtype=int), dtype=jnp.int32).reshape(self.batch_shape)
        flat = Wide(*(word.ravel() for word in self.cumulative))

        def finish(index: Array) -> Array:
            few = u_at(index)
            start = gather(rows, k.shape, index) * self.size
            return first_true(lambda i: few.below(flat.at(start + i)), self.size, index.shape)

        return fill_where(k < 0, finish, k).astype(count_dtype())


def default_cutpoints(size: int) -> int:
    """More cutpoints settle more draws at once, until the table outgrows the cache."""
    return 4 * size if size <= 2**16 else size


build_cutpoints = jax.jit(relaxed(lambda weights, m: CutpointTable(weights, m)), static_argnums=1)


def cutpoint_table(weights: Any, m: int | None = None) -> CutpointTable:
    """The table for `cutpoint`, from non-negative weights along the last axis, which may be traced.

    `m` is the number of cutpoints. It changes the speed and never the draws.
    """
    weights = check_weights(weights, "cutpoint_table")
    m = default_cutpoints(weights.shape[-1]) if m is None else operator.index(m)
    if m < 1:
        raise ValueError(f"cutpoint_table: m must be a positive integer, but got {m}.")
    check_count((*weights.shape[:-1], m), "cutpoint_table")
    return build_cutpoints(weights, m)


def cutpoint(
    key: Array,
    table: CutpointTable,
    shape: int | Shape = (),
    *,
    dtype: Any = None,
    scheme: str = "independent",
    offset: Any = 0,
    out_sharding: Any = None,
) -> jax.Array:
    """Draw indices: the smallest k with F(k) >= U.

    >>> cutpoint(jax.random.key(0), cutpoint_table([0, 5, 0]), 3).tolist()
    [1, 1, 1]
    """
    return check_table(table, CutpointTable, "cutpoint").sample(
        key, shape, dtype, scheme=scheme, offset=offset, out_sharding=out_sharding
    )
