"""Many quantiles of one law of counts, by a short search in a table of its tails.

The search makes the comparisons that the solver would, on the same numbers, and so finds the same counts.
The quantiles at the edges of each cell say where it starts, as in the cutpoint method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.control import fori_loop
from jaxvariates.jaxtools.fusion import keep_in_loop, materialize
from jaxvariates.numerics.tail_cells import TailCells
from jaxvariates.numerics.tail_probability import TailProbability, Tails

_CELLS = TailCells(bits=5, octaves=20)
_EDGES = np.array([0.0, 1.0])
# Every position takes each step of the search, so a cell with less tail than this gets no step of its own.
_RARE_TAIL = 2**-9
# The table has at most an entry for every so many draws. A search evaluates the tails about so many times,
# so a cell with more entries than that for each of its draws is left to the solver.
_DRAWS_PER_ENTRY, _ENTRIES_PER_DRAW = 8, 8


class TabulatedCounts(NamedTuple):
    """From the count `first` on, log cdf and then -log sf, both rising.

    A cell's search begins at its entry of `starts`, which is -1 if that many `steps` are too few for it.
    """

    first: Array
    levels: Array
    starts: Array
    steps: Array

    @staticmethod
    def points(dtype: np.dtype) -> np.ndarray:
        """The packed probabilities whose quantiles `fit` needs: each half's edges of cells, outward."""
        outer, inner = _CELLS.packed(_EDGES, dtype).reshape(2, 2, -1)
        return np.concatenate([inner[:, :1], outer], axis=1).ravel()

    @classmethod
    def fit(
        cls, quantiles: Array, tails: Callable[[Array], Tails], dtype: np.dtype, draws: int
    ) -> "TabulatedCounts":
        """For counts that are not negative, and about so many draws."""
        width, edges = len(quantiles), quantiles.reshape(2, -1)
        size, first = -(-draws // (_DRAWS_PER_ENTRY * width)) * width, jnp.min(quantiles)
        low, high = (end(edges[:, :-1], edges[:, 1:]).ravel() - first for end in (jnp.minimum, jnp.maximum))
        outer, inner = _CELLS.tails(_EDGES)
        worthwhile = high - low <= np.ceil(_ENTRIES_PER_DRAW * draws * (inner - outer)).astype(np.int32)
        covered = (high < size) & (first >= 0) & worthwhile
        last = jnp.max(jnp.where(covered, high, 0))

        def fill(number: Array, levels: Array) -> Array:
            place = jnp.minimum(number * width + jnp.arange(width, dtype=jnp.int32), last)
            log_cdf, log_sf = tails(first + place)
            return lax.dynamic_update_slice_in_dim(levels, jnp.stack([log_cdf, -log_sf]), number * width, 1)

        levels = fori_loop((last // width + 1).astype(jnp.int32), fill, jnp.full((2, size), jnp.inf, dtype))
        spans = jnp.where(covered & (outer >= _RARE_TAIL), high - low, 0)
        steps = 32 - lax.clz(jnp.maximum(jnp.max(spans), 1).astype(jnp.int32))
        starts = jnp.where(covered & ((high - low) >> steps == 0), low, -1).astype(jnp.int32)
        return cls(first, levels, jnp.append(starts, np.int32(-1)), steps)

    def at(self, packed: Array, log_tail_of: Callable[[TailProbability], tuple[Array, Array]]) -> Array:
        """The counts whose tails reach the target for each probability; -1 if the table does not know."""
        size = self.levels.shape[1]

        def level() -> Array:
            """As the table holds it, so that it is positive for an upper tail."""
            log_tail, upper = log_tail_of(TailProbability.from_tail(jnp.abs(packed), packed < 0))
            return jnp.where(upper, -log_tail, log_tail)

        wanted = materialize(level)  # Beside a look-up, its logarithm would not vectorise.

        def halve(step: Array, place: Array) -> Array:
            stride, own = 1 << (self.steps - 1 - step), keep_in_loop(wanted, step, wanted.size)
            probe = jnp.minimum(place + stride - 1, size - 1) + jnp.where(own > 0, size, 0)
            return jnp.where((lookup(self.levels.ravel(), probe) < own) & (place >= 0), place + stride, place)

        place = fori_loop(self.steps, halve, lookup(self.starts, _CELLS.locate(packed)[0]))
        return jnp.where((place < 0) | jnp.isnan(wanted), -1, self.first + place)
