"""Solve for many quantiles at once: from a table for each law that has many, and else in chunks.

Whatever a table does not know is solved for, so it changes no result beyond rounding. Nothing here is
differentiated: the callers add the implicit derivative.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core.parts import parts_of
from jaxvariates.engine import chunks
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.control import by_platform, fori_loop
from jaxvariates.jaxtools.dtypes import by_width, count_dtype
from jaxvariates.jaxtools.fusion import materialize, stored
from jaxvariates.jaxtools.groups import Groups, Positions, gather
from jaxvariates.jaxtools.nodes import count_tables, over_batch, take_positions, without_batch
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.interpolated_quantile import COARSE, FINE, Grid, InterpolatedQuantile
from jaxvariates.numerics.tabulated_counts import TabulatedCounts, Target
from jaxvariates.numerics.tail_probability import TailProbability, Tails, packed_doubled

if TYPE_CHECKING:
    from jaxvariates.core.distribution import Distribution

# A table takes a few thousand solutions, and longer to compile. From this many quantiles on, it pays.
MANY = 2**15
# In a large batch a coarse table, of a few hundred solutions, pays from this many quantiles of each law on.
_SOME = 768
# For each such table that is being solved for, the whole has this many draws, which bounds the memory.
_DRAWS_PER_TABLE_AT_ONCE = 2**14
# A table may miss a solution by this many roundings; the second is for costly tails, whose long sums scatter.
_ROUNDINGS = 3, 8
# A search holds dozens of working arrays. So beyond this size, a CPU takes this many chunks, or more if
# they would be wider than this.
_WHOLE_UP_TO, _CHUNKS, _WIDEST = 2**17, 128, 2**16


class Solver(NamedTuple):
    """solve(u) gives a law's quantiles, each independently of the others.

    For counts, that is the least k at which tails(k) reach target(u), which is NaN for a law with none.
    """

    solve: Callable[[TailProbability], Array]
    tails: Callable[[Array], Tails] | None = None
    target: Target = lambda u: (log(u.tail), u.upper)


def solve(
    solver_for: Callable[[Any], Solver], law: Distribution, u: TailProbability, tabulate: bool
) -> Array:
    """The quantiles. `tabulate` suits a law whose density or mass is a formula."""
    if not _are_few(u):
        return _solve_many(solver_for, law, stored(u.packed()), tabulate)
    # Or each of its readers would hash again.
    return solver_for(law).solve(u if u.bits is None else TailProbability.unpacked(stored(u.packed())))


def solve_symmetric(solver_for: Callable[[Any], Solver], law: Distribution, u: TailProbability) -> Array:
    """The quantiles of a law that is symmetric about 0, from a solver for its magnitude."""
    packed = u.packed()  # As one array, so that its readers do not hash again.
    if _are_few(u):
        packed = stored(packed)
        size, upper = solver_for(law).solve(TailProbability.unpacked(packed_doubled(packed))), packed < 0
    else:
        doubled, upper = materialize(lambda: (packed_doubled(packed), packed < 0))
        size = _solve_many(solver_for, law, doubled, tabulate=True)
    return jnp.where(upper, size, -size)


def _are_few(u: TailProbability) -> bool:
    return is_symbolic(u.p.shape) or u.p.size < MANY


def _solve_many(
    solver_for: Callable[[Any], Solver], law: Distribution, packed: Array, tabulate: bool
) -> Array:
    batch = (1,) * (packed.ndim - len(law.batch_shape)) + law.batch_shape
    laws = math.prod(batch)
    if tabulate and laws == 1:
        return _by_table(solver_for, without_batch(law), packed)

    def whole() -> Array:
        return solver_for(law).solve(TailProbability.unpacked(packed))

    def law_by_law(solve_one: Callable[[Distribution, Array], Array], at_once: int = 1) -> Array:
        return by_platform(lambda: _law_by_law(solve_one, law, packed, batch, at_once), whole)

    # A loop over the laws would gather those that lie on other devices.
    may_be_sharded, each = bool(Groups.of(batch).axes), packed.size // laws
    if tabulate and each >= MANY and not may_be_sharded:
        return law_by_law(partial(_by_table, solver_for))
    if packed.size <= _WHOLE_UP_TO:
        return whole()
    if tabulate and each >= _SOME and not may_be_sharded:
        at_once = max(1, min(_WHOLE_UP_TO // each, packed.size // _DRAWS_PER_TABLE_AT_ONCE))
        return law_by_law(partial(_by_table, solver_for), at_once)
    # A chunk would have to make a lattice, or copy a table, for each of its positions.
    if laws > 1 and any(part._traits.costly_set_up for part in parts_of(law)):
        return whole() if may_be_sharded else law_by_law(partial(_in_chunks, solver_for, -(-_CHUNKS // laws)))
    if not tabulate and count_tables(law) > 1:
        return whole()
    return by_platform(lambda: _in_chunks(solver_for, _CHUNKS, law, packed), whole)


def _in_chunks(solver_for: Callable[[Any], Solver], count: int, law: Distribution, packed: Array) -> Array:
    def solve_at(index: Positions) -> Array:
        solver = solver_for(take_positions(law, packed.shape, index))
        return solver.solve(TailProbability.unpacked(gather(packed, packed.shape, index)))

    return chunks.everywhere(solve_at, _blank(law, packed), count, _WIDEST)


def _blank(law: Distribution, packed: Array) -> Array:
    return jnp.zeros(packed.shape, _result_type(law, packed))


def _result_type(law: Distribution, packed: Array) -> np.dtype:
    return np.dtype(count_dtype() if law._kind.is_integer else packed.dtype)


def _law_by_law(
    solve_one: Callable[[Distribution, Array], Array],
    law: Distribution,
    packed: Array,
    batch: Shape,
    at_once: int,
) -> Array:
    """solve_one(a law, its probabilities), for so many laws at a time. `batch` has the rank of `packed`."""
    axes = [axis for axis, length in enumerate(batch) if length > 1]
    front = jnp.moveaxis(packed, axes, range(len(axes)))
    rows = front.reshape((math.prod(batch), -1))
    # Each row of quantiles takes the place of its probabilities, bit for bit if they are counts.
    dtype = _result_type(law, packed)
    real = by_width(dtype, np.float32, np.float64)
    rows = lax.bitcast_convert_type(rows.astype(real), dtype)

    def solve_rows(turn: Array, rows: Array) -> Array:
        """The last turn overlaps the one before, and leaves its rows as they are."""
        first = jnp.minimum(turn * at_once, len(rows) - at_once)
        numbers = first + jnp.arange(at_once, dtype=jnp.int32)[:, None]
        old, is_new = lax.dynamic_slice_in_dim(rows, first, at_once), numbers >= turn * at_once
        own = jnp.where(is_new, lax.bitcast_convert_type(old, real), 0.25).astype(packed.dtype)
        if at_once == 1:
            x = solve_one(take_positions(law, batch, first), own[0])[None]
        else:
            x = over_batch(take_positions(law, batch, numbers), solve_one, own)
        return lax.dynamic_update_slice_in_dim(rows, jnp.where(is_new, x, old), first, 0)

    rows = fori_loop(-(-len(rows) // at_once), solve_rows, rows)
    return jnp.moveaxis(rows.reshape(front.shape), range(len(axes)), axes)


def _by_table(solver_for: Callable[[Any], Solver], law: Distribution, packed: Array) -> Array:
    solver, dtype = solver_for(law), packed.dtype

    def solved(packed: Array) -> Array:
        return solver.solve(TailProbability.unpacked(packed))

    if not law._kind.is_integer:
        is_costly = any(part._traits.costly_tails for part in parts_of(law))
        interpolated = partial(_interpolated, _ROUNDINGS[is_costly])
        coarsely = partial(interpolated, COARSE, solved)
        return (
            coarsely(packed)
            if packed.size < MANY
            else interpolated(FINE, coarsely if is_costly else solved, packed)
        )
    assert solver.tails
    draws = Groups.of(packed.shape).members
    fit = partial(TabulatedCounts.fit, tails=solver.tails, target=solver.target, dtype=dtype, draws=draws)

    def look_up(table: TabulatedCounts, packed: Array, counter: Array) -> Array:
        search = partial(table.at, counter=counter, target=solver.target, draws=draws)
        return chunks.within_cache(search, packed, dtype=table.first.dtype)

    points = jnp.asarray(TabulatedCounts.points(dtype, draws))
    return chunks.with_table(solved, packed, points, fit, look_up, _blank(law, packed))


def _interpolated(roundings: int, grid: Grid, quantile: Callable[[Array], Array], packed: Array) -> Array:
    fit = partial(InterpolatedQuantile.fit, grid=grid, roundings=roundings)
    look_up = partial(InterpolatedQuantile.at, grid=grid)
    return chunks.with_table(quantile, packed, jnp.asarray(grid.points(packed.dtype)), fit, look_up, packed)
