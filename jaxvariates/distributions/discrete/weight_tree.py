"""A table of weights that can be updated, as a prioritised replay buffer needs.

Each level of the tree holds the sums of groups of 16 entries of the level below. The groups of all levels are
the rows of one array, with the weights first. An update adds its groups up afresh, so the sums never drift.
A draw descends by choosing an entry of one group at each level.
"""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import EVERY_FUNCTION, Limits
from jaxvariates.distributions.discrete.categorical import Categorical
from jaxvariates.distributions.discrete.table import check_count
from jaxvariates.extend import COUNTS, Stream, TailProbability, Traits, checked, common_real, constraints
from jaxvariates.jaxtools.arrays import Nested, Pair, lookup
from jaxvariates.jaxtools.compiled import compiled, like_rows
from jaxvariates.jaxtools.control import scan
from jaxvariates.jaxtools.dtypes import count_dtype, eps, fail_unless, saturate, tiny
from jaxvariates.jaxtools.nodes import (
    FixedPrecision,
    aligned,
    batch_placement,
    over_batch,
    unchecked,
    with_fields,
)
from jaxvariates.jaxtools.xla.fusion import stored
from jaxvariates.numerics.elementary import log, masked_log
from jaxvariates.numerics.tail_probability import Tails

_ROUNDS = 4
_GROUP = 2**_ROUNDS


def _first_rows(size: int) -> np.ndarray:
    """Where each level starts, from the weights up to the root's one group."""
    starts = [0]
    while (size := -(-size // _GROUP)) > 1:
        starts.append(starts[-1] + size)
    return np.array(starts, np.int32)


def _knock_out(entries: list[Array], uniforms: list[Array]) -> Array:
    """The winner of a tournament in which each side of a match wins in proportion to its total weight.

    Each round has a new uniform, less 1 if it is over a half. So a small weight keeps its exact share.
    """
    winners: list[Any] = list(map(np.float32, range(_GROUP)))
    for u in uniforms:
        p, q = jnp.where(u > 0, u, 1 + u), jnp.where(u > 0, 1 - u, -u)
        matches = list(zip(entries[::2], entries[1::2], winners[::2], winners[1::2], strict=True))
        entries, winners = [], []
        for left, right, first, second in matches:
            entries.append(total := left + right)
            winners.append(
                jnp.where(jnp.where(right < left, q * total < right, p * total >= left), second, first)
            )
    return stored(winners[0]).astype(jnp.int32)


def _stored(weights: Array) -> Array:
    """A bad weight becomes NaN, which reaches the root. A subnormal one is 0 on every device."""
    return fail_unless(constraints.weights.holds(weights), jnp.where(weights < tiny(weights), 0, weights))


@partial(compiled, like=like_rows(1))
def _groups(weights: Array) -> Array:
    levels, sums = [], _stored(weights)
    for _ in _first_rows(weights.shape[-1]):
        padded = jnp.pad(sums, [(0, 0)] * (sums.ndim - 1) + [(0, -sums.shape[-1] % _GROUP)])
        levels.append(padded.reshape((*sums.shape[:-1], -1, _GROUP)))
        sums = jnp.sum(levels[-1], axis=-1)
    return jnp.concatenate(levels, axis=-2)


@partial(compiled, like=lambda tree, *_: batch_placement(tree))
def _updated(tree: "WeightTree", indices: Array, weights: Array) -> Array:
    def one(tree: WeightTree, indices: Array, values: Array) -> Array:
        is_inside = (indices >= 0) & (indices < tree.size)
        indices, values = jnp.where(is_inside, indices, 0), fail_unless(jnp.all(is_inside), _stored(values))
        indices, values = lax.sort((indices.astype(jnp.int32), values), num_keys=1, is_stable=True)
        # Which of several writes to one place wins is up to the device, so all but the last are dropped.
        places = jnp.where(indices == jnp.append(indices[1:], -1), tree.groups.size, indices)
        starts = _first_rows(tree.size)

        def add_up(state: tuple, rows: Array) -> tuple:
            groups, number = state[0], state[1] // _GROUP
            sums = jnp.sum(groups[rows[0] + number], axis=-1)
            return (groups.at[rows[1] + number // _GROUP, number % _GROUP].set(sums), number), None

        groups = tree.groups.at[places // _GROUP, places % _GROUP].set(values, mode="drop")
        return scan(add_up, (groups, indices), np.c_[starts[:-1], starts[1:]])[0][0]

    indices, weights = jnp.broadcast_arrays(jnp.atleast_1d(indices), weights)
    if not tree.batch_shape:
        return one(tree, indices.ravel(), weights.ravel())
    for _ in tree.batch_shape:
        one = jax.vmap(one)
    return one(tree, *(jnp.broadcast_to(x, tree.batch_shape + x.shape[-1:]) for x in (indices, weights)))


class WeightTree(FixedPrecision, Distribution):
    """Index k with probability proportional to `weights[..., k]`, where the weights can be updated.

    Updating m of N weights, or drawing m indices, takes O(m log N) time. A weight of 0 is never drawn.

    Args:
        weights: Non-negative, along the last axis. They may all be zero until the first draw.

    Example:
        >>> import jax, jaxvariates as jv
        >>> tree = jv.WeightTree([1, 0, 0]).update([0, 2], [0, 5])
        >>> tree.sample(jax.random.key(0), 3).tolist()
        [2, 2, 2]
    """

    _kind = COUNTS
    _traits = Traits(cheap=True, sums_weights=True)
    _limits = Limits(EVERY_FUNCTION, "its leaves were changed other than by `update`")

    def __init__(self, weights: ArrayLike | Nested) -> None:
        check_count(getattr(weights, "shape", ()), self._name)
        weights = checked(weights, constraints.weights, common_real(weights), self._name, "weights")
        self.groups, self.size = _groups(weights), weights.shape[-1]

    @property
    def weights(self) -> Array:
        """The weights as they now are."""
        return self.groups.reshape((*self.groups.shape[:-2], -1))[..., : self.size]

    def update(self, indices: ArrayLike | Nested, weights: ArrayLike | Nested) -> Self:
        """A tree in which these weights are replaced. Inside a `scan`, that is done in place.

        Args:
            indices: Integers from 0 to N - 1. If one is repeated, the last of its weights is used.
            weights: The new weights, which broadcast against the indices.

        Returns:
            The new tree. Under `jit`, a bad index or weight makes its draws fail until that is overwritten.

        Example:
            >>> import jaxvariates as jv
            >>> jv.WeightTree([1, 1, 1]).update([2, 2], [3, 4]).weights.tolist()
            [1.0, 1.0, 4.0]
        """
        inside = constraints.count.but(
            text=f"from 0 to {self.size - 1}", holds=lambda i: (i >= 0) & (i < self.size)
        )
        indices = checked(indices, inside, self._real, self._name, "indices")
        weights = checked(weights, constraints.non_negative, self._real, self._name, "weights")
        return with_fields(self, groups=_updated(aligned(self), indices, weights.astype(self._real)))

    def _event_rank(self, field: str) -> int:
        return 2

    def _total(self) -> Array:
        return jnp.sum(self.groups[..., -1, :], axis=-1)

    def _own_valid(self) -> Array:
        return (self._total() > 0) & (self._total() < jnp.inf)

    def _explain(self) -> str | None:
        if np.all(self._own_valid()):
            return None
        return (
            f"its weights must be non-negative, with a positive and finite sum, but that is {self._total()}."
        )

    def _support(self) -> Pair:
        return 0, self.size - 1

    def _log_prob(self, k: Array) -> Array:
        weights = self.groups.reshape((*self.batch_shape, -1))
        return masked_log(lookup(weights, saturate(k, count_dtype()))) - log(self._total())

    def _draw(self, stream: Stream) -> Array:
        starts = _first_rows(self.size)[::-1]

        def descend(tree: WeightTree, uniforms: Array) -> Array:
            def choose(state: tuple, level: tuple) -> tuple:
                (index, weight), (start, u) = state, level
                group = tree.groups.at[start + index].get(mode="clip")
                entries = [group[..., i] for i in range(_GROUP)]
                # A sum that is out of date, as after an optimiser's step, leaves NaN as the weight.
                is_fresh = jnp.abs(sum(entries) - weight) <= 32 * eps(group) * weight
                place = _knock_out(entries, [u[..., i] for i in range(_ROUNDS)])
                return (_GROUP * index + place, fail_unless(is_fresh, lookup(group, place))), None

            shape = uniforms.shape[:-2]
            root = jnp.zeros(shape, jnp.int32), jnp.broadcast_to(tree._total(), shape)
            index, weight = scan(choose, root, (starts, jnp.moveaxis(uniforms, -2, 0)))[0]
            return fail_unless(weight > 0, index.astype(count_dtype()))

        u = stream.subdivided((len(starts), _ROUNDS)).uniform(self._real)
        return over_batch(
            lax.stop_gradient(self), descend, stored(jnp.where(u.p < 0.5, u.p, -u.q)), event_rank=2
        )

    def _table(self) -> Categorical:
        """For the functions that read every weight."""
        return unchecked(
            Categorical, weights=self.weights, values=None, method="search", _table=None, _value_rank=0
        )

    def _log_tails(self, k: Array) -> Tails:
        return self._table()._log_tails(k)

    def _invert(self, u: TailProbability) -> Array:
        return self._table()._invert(u)

    def _moments(self) -> Pair:
        return self._table()._moments()

    def _entropy(self) -> Array:
        return self._table()._entropy()

    def _most_likely(self) -> Array:
        return self._table()._most_likely()
