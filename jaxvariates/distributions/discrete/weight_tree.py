"""A table of weights that can be updated, as a prioritised replay buffer needs.

Each level of the tree holds the sums of groups of 16 entries of the level below. An update adds its groups up
afresh, so the sums never drift. A draw descends by halves, with a new uniform for each choice, so it gives a
small weight its share beside any large ones.
"""

import itertools
from typing import Self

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
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import count_dtype, eps, fail_unless, saturate, tiny
from jaxvariates.jaxtools.nodes import FixedPrecision, aligned, over_batch, unchecked, with_fields
from jaxvariates.jaxtools.xla.fusion import across_few
from jaxvariates.numerics.elementary import log, masked_log
from jaxvariates.numerics.tail_probability import Tails

_BITS = 4
_GROUP = 2**_BITS


def _halves(row: Array) -> tuple[Array, Array]:
    return row[..., : row.shape[-1] // 2], row[..., row.shape[-1] // 2 :]


def _stored(weights: Array) -> Array:
    """A bad weight becomes NaN, which reaches the root. A subnormal one is 0 on every device."""
    return fail_unless(constraints.weights.holds(weights), jnp.where(weights < tiny(weights), 0, weights))


@compiled
def _levels(weights: Array) -> tuple[Array, ...]:
    levels: list[Array] = []
    sums = _stored(weights)
    while not levels or sums.shape[-1] > 1:
        padded = jnp.pad(sums, [(0, 0)] * (sums.ndim - 1) + [(0, -sums.shape[-1] % _GROUP)])
        levels.append(padded.reshape((*sums.shape[:-1], -1, _GROUP)))
        sums = jnp.sum(levels[-1], axis=-1)
    return tuple(levels)


@compiled
def _updated(tree: "WeightTree", indices: Array, weights: Array) -> tuple[Array, ...]:
    def one(tree: WeightTree, indices: Array, values: Array) -> tuple[Array, ...]:
        is_inside = (indices >= 0) & (indices < tree.size)
        indices, values = jnp.where(is_inside, indices, 0), fail_unless(jnp.all(is_inside), _stored(values))
        indices, values = lax.sort((indices.astype(jnp.int32), values), num_keys=1, is_stable=True)
        # Which of several writes to one place wins is up to the device, so all but the last are dropped.
        rows = jnp.where(indices == jnp.append(indices[1:], -1), len(tree.levels[0]), indices >> _BITS)
        levels = []
        for level in tree.levels:
            levels.append(level.at[rows, indices % _GROUP].set(values, mode="drop"))
            indices >>= _BITS
            rows, values = indices >> _BITS, jnp.sum(levels[-1][indices], axis=-1)
        return tuple(levels)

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
        self.levels, self.size = _levels(weights), weights.shape[-1]

    @property
    def weights(self) -> Array:
        """The weights as they now are."""
        return self.levels[0].reshape((*self.levels[0].shape[:-2], -1))[..., : self.size]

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
        return with_fields(self, levels=_updated(aligned(self), indices, weights.astype(self._real)))

    def _event_rank(self, field: str) -> int:
        return 2

    def _total(self) -> Array:
        return jnp.sum(self.levels[-1], axis=(-2, -1))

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
        weights = self.levels[0].reshape((*self.batch_shape, -1))
        return masked_log(lookup(weights, saturate(k, count_dtype()))) - log(self._total())

    def _draw(self, stream: Stream) -> Array:
        def descend(tree: WeightTree, tails: list[tuple[Array, Array]]) -> Array:
            choices, index, weight = iter(tails), jnp.zeros(tails[0][0].shape, jnp.int32), tree._total()
            is_fresh = jnp.array(True)
            for level in reversed(tree.levels):
                row = level.at[index].get(mode="clip")
                is_fresh &= jnp.abs(jnp.sum(row, axis=-1) - weight) <= 32 * eps(row) * weight
                for p, q in itertools.islice(choices, _BITS):
                    left, right = (across_few(jnp.add, half, -1) for half in _halves(row))
                    total = left + right
                    is_right = jnp.where(right < left, q < right / total, p >= left / total) & (right > 0)
                    row, index = jnp.where(is_right[..., None], *_halves(row)[::-1]), 2 * index + is_right
                weight = row[..., 0]
            return fail_unless(is_fresh, index.astype(count_dtype()))

        pairs = (stream.child(i).pair(self._real) for i in range(_BITS * len(self.levels) // 2))
        return over_batch(lax.stop_gradient(self), descend, [(u.p, u.q) for pair in pairs for u in pair])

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
