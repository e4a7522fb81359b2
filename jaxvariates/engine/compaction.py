"""Run a computation only at the positions that need it, with static shapes.

Masks and values are held in `Groups`, and a position is only ever moved within its group.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.control import by_platform, cond, first_true, fori_loop
from jaxvariates.jaxtools.groups import Groups, Positions
from jaxvariates.numerics.running_sums import running_sum

# On a CPU a chunk is about this share of the positions, in whole vectors and up to the size of the cache:
# wide enough to hide a loop step's overhead, and narrow enough that little of it is padding.
_CHUNKS, _VECTOR, _WIDEST = 128, 64, 2**16
# Rare positions come in chunks this many times narrower.
_RARITY = 16
# An accelerator waits for the host after each chunk, so its chunks are this many times wider.
_WIDENING = 32

Compute = Callable[[Positions], Array]


def chunk_width(size: int) -> int:
    return min(size, max(_VECTOR, min(size // _CHUNKS // _VECTOR * _VECTOR, _WIDEST)))


def _words_for(size: int) -> int:
    """The length of a packed mask. An even one vectorises."""
    return 2 * -(-size // 64)


def pack(mask: Array) -> Array:
    """A word for each 32 entries of the last axis: bit r of word w is entry r * words + w."""
    *groups, size = mask.shape
    words = _words_for(size)
    whole, rest = divmod(size, words)
    rows = mask[..., : whole * words].reshape(*groups, whole, words).astype(jnp.uint32)
    packed = jnp.sum(rows << jnp.arange(whole, dtype=jnp.uint32)[:, None], axis=-2, dtype=jnp.uint32)
    if not rest:
        return packed
    # Only the last row is padded, since a padding would stop the sum from vectorising.
    last = jnp.pad(mask[..., whole * words :], [(0, 0)] * len(groups) + [(0, words - rest)])
    return packed | last.astype(jnp.uint32) << whole


class Ranking(NamedTuple):
    """A packed mask, and the running count of its set bits. Its entries rank by word, and then by bit."""

    words: Array
    ends: Array

    @classmethod
    def of(cls, words: Array) -> "Ranking":
        return cls(words, running_sum(lax.population_count(words).astype(jnp.int32)))

    @property
    def sizes(self) -> Array:
        """How many bits each group has set, on a last axis of length 1."""
        return self.ends[..., -1:]

    def member(self, rank: Array, fused: bool = False) -> Array:
        """The set entry of each rank, by a search. Past the last, it is out of range."""
        words, ends = (x[..., None, :] if x.ndim > 1 else x for x in self)
        size = words.shape[-1]
        word = first_true(lambda i: lookup(ends, i) > rank, size, rank.shape, fused)
        bits, later = lookup(words, word), lookup(ends, word) - rank
        row = jnp.zeros_like(word)
        for step in (16, 8, 4, 2, 1):  # The highest row with `later` bits set from there up.
            above = lax.population_count(bits >> (row + step).astype(jnp.uint32)).astype(jnp.int32)
            row = jnp.where(above >= later, row + step, row)
        return jnp.where(later > 0, row * size + word, 32 * size)


class Selection(NamedTuple):
    """Some members of each group, up to `most` in one.

    chunk(i) gives `width` of them from the i-th on, out of range past the last, and a stand-in for those.
    """

    groups: Groups
    chunk: Callable[[Array], tuple[Array, Array]]
    width: int
    most: Array

    def fill_chunk(self, compute: Compute, number: Array, values: Array) -> Array:
        """The grouped values, with the members of one chunk replaced."""
        groups, (members, spare) = self.groups, self.chunk(number * self.width)
        asked = jnp.where(members < groups.members, members, jnp.minimum(spare, groups.members - 1))
        return groups.put(values, members, compute(groups.pick(asked)))

    def fill(self, compute: Compute, values: Array) -> Array:
        """The grouped values, with all these members replaced."""
        chunks = lax.div(self.most + (self.width - 1), np.int32(self.width))
        return fori_loop(chunks, partial(self.fill_chunk, compute), values)


def _greatest(counts: Array) -> Array:
    return counts.reshape(()) if counts.size == 1 else jnp.max(counts)


def select(groups: Groups, words: Array) -> Selection:
    """The members of a packed mask, as a stored list. The scatters stop with the fullest word."""
    width, size = chunk_width(groups.members), words.shape[-1]
    padded, ranking = groups.members + width, Ranking.of(words)

    def place(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        words, members = state
        row = lax.population_count(~words & (words - 1)).astype(jnp.int32)
        slot = jnp.where(words != 0, ranking.ends - 1 - step, padded)
        return words & (words - 1), groups.put(members, slot, row * size + jnp.arange(size, dtype=jnp.int32))

    # In floats, the maximum compiles sooner.
    fullest = jnp.max(lax.population_count(words).astype(jnp.float32)).astype(jnp.int32)
    members = fori_loop(fullest, place, (words, jnp.full((*groups.axes, padded), groups.members, jnp.int32)))[
        1
    ]
    first = members[..., :1]
    return Selection(
        groups,
        lambda i: (lax.dynamic_slice_in_dim(members, i, width, -1), first),
        width,
        _greatest(ranking.sizes),
    )


def select_by_search(groups: Groups, words: Array, width: int, fused: bool = True) -> Selection:
    """As `select`, with no list. That saves memory, and on an accelerator one fused search is quicker."""
    ranking = Ranking.of(words)

    def chunk(start: Array) -> tuple[Array, Array]:
        members = ranking.member(start + groups.slots(width), fused)
        return members, members[..., :1]

    return Selection(groups, chunk, width, _greatest(ranking.sizes))


def fill_where(mask: Array, compute: Compute, values: Array, rare: bool = False) -> Array:
    """Replace values where `mask` holds by compute(positions), a chunk at a time.

    `values` may have event axes after those of the mask. Spare slots in a chunk repeat a position that was
    asked for, if their group has one. `rare` suits a few positions, each of them costly.
    """
    if mask.size == 0:
        return values
    if mask.size == 1:
        first = jnp.zeros(1, jnp.int32)
        return cond(jnp.any(mask), lambda: compute(first).reshape(values.shape), lambda: values)
    groups = Groups.of(mask.shape)
    words, grouped = pack(groups.split(mask)), groups.split(values, values.ndim - mask.ndim)

    def on_cpu() -> Array:
        if not rare:
            return select(groups, words).fill(compute, grouped)
        width = chunk_width(max(groups.members // _RARITY, min(groups.members, _VECTOR)))
        return select_by_search(groups, words, width, fused=False).fill(compute, grouped)

    def on_accelerator() -> Array:
        width = min(groups.members, _WIDENING * max(_VECTOR, groups.members // (_CHUNKS * _RARITY**rare)))
        return select_by_search(groups, words, width).fill(compute, grouped)

    return groups.join(by_platform(on_cpu, on_accelerator))
