"""Solve for many quantiles at once: from a table for each law that has many, and else in chunks.

Whatever a table does not know is solved for, so it changes no result beyond rounding. Nothing here is
differentiated: the callers add the implicit derivative.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvariates.core.parts import parts_of
from jaxvariates.core.protocol import Law
from jaxvariates.inversion.interpolated_quantile import COARSE, FINE, Grid, InterpolatedQuantile
from jaxvariates.inversion.look_up import with_table
from jaxvariates.inversion.tabulated_counts import TabulatedCounts, Target
from jaxvariates.jaxtools.control import by_platform
from jaxvariates.jaxtools.dtypes import count_dtype
from jaxvariates.jaxtools.groups import Groups
from jaxvariates.jaxtools.nodes import count_tables, over_batch, over_points, without_batch
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.jaxtools.xla.fusion import materialize, stored
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.tail_probability import TailProbability, Tails, packed_doubled

# A table takes a few thousand solutions, and longer to compile. From this many quantiles on, it pays.
ENOUGH_FOR_A_TABLE = 2**15
# In a large batch a coarse table, of a few hundred solutions, pays from this many quantiles of each law on.
_ENOUGH_FOR_A_COARSE_TABLE = 768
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


def solve(solver_for: Callable[[Any], Solver], law: Law, u: TailProbability, tabulate: bool) -> Array:
    """The quantiles. `tabulate` suits a law whose density or mass is a formula."""
    if not _are_few(u):
        return _solve_many(solver_for, law, stored(u.packed()), tabulate)
    # Store the bits. Otherwise XLA recomputes the hash in every loop that reads them.
    return solver_for(law).solve(u if u.bits is None else TailProbability.unpacked(stored(u.packed())))


def solve_symmetric(solver_for: Callable[[Any], Solver], law: Law, u: TailProbability) -> Array:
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
    return is_symbolic(u.p.shape) or u.p.size < ENOUGH_FOR_A_TABLE


def _solve_many(solver_for: Callable[[Any], Solver], law: Law, packed: Array, tabulate: bool) -> Array:
    laws = math.prod(law.batch_shape)
    if tabulate and laws == 1:
        return _by_table(solver_for, without_batch(law), packed)

    def solve_all(law: Law, packed: Array) -> Array:
        return solver_for(law).solve(TailProbability.unpacked(packed))

    def in_chunks(law: Law, packed: Array) -> Array:
        return over_points(law, solve_all, packed, at_once)

    def law_by_law(solve_one: Callable, laws_at_once: int = 1) -> Array:
        return by_platform(lambda: over_batch(law, solve_one, packed, at_once=laws_at_once), whole)

    whole, each, at_once = (
        partial(solve_all, law, packed),
        packed.size // laws,
        min(packed.size // _CHUNKS, _WIDEST),
    )
    if tabulate and each >= ENOUGH_FOR_A_TABLE:
        return law_by_law(partial(_by_table, solver_for))
    if packed.size <= _WHOLE_UP_TO:
        return whole()
    if tabulate and each >= _ENOUGH_FOR_A_COARSE_TABLE:
        laws_at_once = max(1, min(_WHOLE_UP_TO // each, packed.size // _DRAWS_PER_TABLE_AT_ONCE))
        return law_by_law(partial(_by_table, solver_for), laws_at_once)
    # A chunk would have to make a lattice, or copy a table, for each of its positions.
    if laws > 1 and any(part._traits.costly_set_up for part in parts_of(law)):
        return law_by_law(in_chunks)
    if not tabulate and count_tables(law) > 1:
        return whole()
    return by_platform(partial(in_chunks, law, packed), whole)


def _by_table(solver_for: Callable[[Any], Solver], law: Law, packed: Array) -> Array:
    solver, dtype = solver_for(law), packed.dtype

    def solved(packed: Array) -> Array:
        return solver.solve(TailProbability.unpacked(packed))

    if not law._kind.is_integer:
        is_costly = any(part._traits.costly_tails for part in parts_of(law))
        interpolated = partial(_interpolated, _ROUNDINGS[is_costly])
        coarsely = partial(interpolated, COARSE, solved)
        return (
            coarsely(packed)
            if packed.size < ENOUGH_FOR_A_TABLE
            else interpolated(FINE, coarsely if is_costly else solved, packed)
        )
    assert solver.tails
    draws = Groups.of(packed.shape).members
    fit = partial(TabulatedCounts.fit, tails=solver.tails, target=solver.target, dtype=dtype, draws=draws)

    look_up = partial(TabulatedCounts.at, target=solver.target, draws=draws)
    points = jnp.asarray(TabulatedCounts.points(dtype, draws))
    return with_table(solved, packed, points, fit, look_up, jnp.zeros(packed.shape, count_dtype()))


def _interpolated(roundings: int, grid: Grid, quantile: Callable[[Array], Array], packed: Array) -> Array:
    fit = partial(InterpolatedQuantile.fit, grid=grid, roundings=roundings)
    look_up = partial(InterpolatedQuantile.at, grid=grid)
    return with_table(quantile, packed, jnp.asarray(grid.points(packed.dtype)), fit, look_up, packed)
