"""Many quantiles of one law of counts, by a short search in a table of its tails.

The search makes the comparisons that the solver would, on the same numbers, and so finds the same counts.
The counts at the edges of each cell say where it starts, as in the cutpoint method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.inversion.tail_cells import TailCells
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.control import fori_loop
from jaxvariates.jaxtools.xla.fusion import keep_in_loop, materialize
from jaxvariates.numerics.tail_probability import TailProbability, Tails

# The log of the smaller tail that a probability asks for, and whether that is the upper one.
Target = Callable[[TailProbability], tuple[Array, Array]]

# Three draws in two hundred million fall beyond this many octaves.
_OCTAVES = 26
# The table has at most an entry for every so many draws. A solver evaluates the tails about so many times,
# so a stretch with more entries than that for each of its draws is left to it.
_DRAWS_PER_ENTRY, _ENTRIES_PER_DRAW = 8, 8
# An octave is cut into a cell for every so many draws, up to so many bits. Finding their starts then costs
# a small share of one step of the search.
_DRAWS_PER_CELL, _MOST_BITS = 2**11, 10
# The solver takes as many draws at a time as the survey has points. With more, most slots would be spare.
_MOST_SURVEY_BITS = 3
# No run of steps brings a search from here into the table.
_NOWHERE = -(2**31)


def _survey(draws: int) -> TailCells:
    """The cells whose edges are solved for, to see which counts the table should hold."""
    return TailCells(min(_cells(draws).bits, _MOST_SURVEY_BITS), _OCTAVES)


def _cells(draws: int) -> TailCells:
    return TailCells(min((draws // _DRAWS_PER_CELL | 1).bit_length() - 1, _MOST_BITS), _OCTAVES)


def _level(log_tail: Array, upper: Array) -> Array:
    """log cdf below the median, and -log sf above it: one number that rises with the probability."""
    return log_tail * jnp.where(upper, -1, 1)


def _search(levels: Array, first: Array, packed: Array, target: Target, start: Array, steps: Array) -> Array:
    """For each probability, the first count whose level reaches its target, among 2^steps from `start` on."""

    def falls_short(k: Array, packed: Array) -> Array:
        """The target is found anew at each step, which takes no longer than to store it."""
        wanted = _level(*target(TailProbability.from_tail(jnp.abs(packed), packed < 0)))
        return lookup(levels, k - first) < wanted

    def halve(step: Array, k: Array) -> Array:
        """The comparison is stored, since XLA would copy counts that one loop both looks up and changes."""
        stride = (1 << (steps - 1 - step)).astype(k.dtype)
        is_short = materialize(lambda: falls_short(k + (stride - 1), keep_in_loop(packed, step)))
        return jnp.where(is_short, k + stride, k)

    return fori_loop(steps, halve, start)


def _bit_length(n: Array) -> Array:
    return 32 - lax.clz(jnp.maximum(n, 1).astype(jnp.int32))


def _spans(edges: Array) -> tuple[Array, Array]:
    """The least and greatest count in each cell, from those at its edges."""
    edges = edges.reshape(2, -1)
    return jnp.minimum(edges[:, :-1], edges[:, 1:]).ravel(), jnp.maximum(edges[:, :-1], edges[:, 1:]).ravel()


class TabulatedCounts(NamedTuple):
    """The level of each count from `first` on.

    A search begins at its slot's count in `starts`, which is negative if that many `steps` are too few.
    """

    first: Array
    levels: Array
    starts: Array
    steps: Array

    @staticmethod
    def points(dtype: np.dtype, draws: int) -> np.ndarray:
        """The packed probabilities whose quantiles `fit` needs."""
        return _survey(draws).edges(dtype)

    @classmethod
    def fit(
        cls, quantiles: Array, tails: Callable[[Array], Tails], target: Target, dtype: np.dtype, draws: int
    ) -> "TabulatedCounts":
        """For counts that are not negative, and `at` so many probabilities."""
        width, first = len(quantiles), jnp.min(quantiles)
        size, (low, high) = -(-draws // (_DRAWS_PER_ENTRY * width)) * width, _spans(quantiles - first)
        affordable = np.ceil(_ENTRIES_PER_DRAW * draws * np.diff(_survey(draws).bounds, axis=0)[0]).astype(
            np.int32
        )
        last = jnp.max(jnp.where((high < size) & (high - low <= affordable), high, 0)).astype(jnp.int32)

        def fill(number: Array, levels: Array) -> Array:
            place = number * width + jnp.arange(width, dtype=jnp.int32)
            log_cdf, log_sf = tails(first + jnp.minimum(place, last).astype(first.dtype))
            found = _level(jnp.minimum(log_cdf, log_sf), log_sf < log_cdf)
            return lax.dynamic_update_slice_in_dim(levels, found, number * width, 0)

        levels, cells = fori_loop(last // width + 1, fill, jnp.full(size, jnp.inf, dtype)), _cells(draws)
        edges = jnp.asarray(cells.edges(dtype))
        at_edges = _search(levels, first, edges, target, jnp.full(len(edges), first), _bit_length(last + 1))
        low, high = _spans((at_edges - first).astype(jnp.int32))
        covered = (high <= last) & (first >= 0) & ~jnp.isnan(target(TailProbability.unpacked(edges[0]))[0])
        # Every draw takes each step. So none is added for a tail whose draws the solver can take at once.
        steps = _bit_length(jnp.max(jnp.where(covered & (cells.bounds[0] * draws > width), high - low, 0)))
        starts = jnp.where(covered & ((high - low) >> steps == 0), first + low.astype(first.dtype), _NOWHERE)
        return cls(first, levels, cells.by_slot(starts), steps)

    def at(self, packed: Array, counter: Array, target: Target, draws: int) -> Array:
        """The counts whose tails reach the target for each probability; negative where it is not known."""
        slot, _, covered = _cells(draws).locate(keep_in_loop(packed, counter))
        start = jnp.where(covered, lookup(self.starts, slot), _NOWHERE)
        return _search(self.levels, self.first, packed, target, start, self.steps)
