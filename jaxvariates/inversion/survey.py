"""What a scan of a density shows: where a mesh should start, and whether the density is defined."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.inversion import peaks
from jaxvariates.inversion.poles import Caps
from jaxvariates.jaxtools.arrays import take
from jaxvariates.jaxtools.control import cond
from jaxvariates.jaxtools.xla.reductions import at_highest, reduce_together
from jaxvariates.numerics.cells import cell_of
from jaxvariates.numerics.elementary import exp, log, log_sum, masked_log
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.running_sums import compensated_sums

# A density under this, in units of the interquartile range, is met by fewer than one draw in a million.
LOG_SPARSE = -14
# In those units: an undefined stretch counts within this distance of the bulk, if it is at least this long.
_NEARBY, _LEAST_EXTENT = 100, 1e-6
# Two evaluations of a log-density that differ by more than this differ by more than rounding.
_DISAGREEMENT = 0.01


def _sorted(x: Array) -> Array:
    """On a CPU, `top_k` of all but one is twice as fast as `sort`."""
    return 0 - lax.top_k(jnp.append(0 - x, -jnp.inf), x.size)[0]


class Survey(NamedTuple):
    """Edges that share out the mass that the scan saw, places of sharp peaks, and the highest of those.

    `shift` is about the log of the mass. `inner_shift` leaves out the first step, which a pole at the lower
    end would make seem far heavier than it is.
    """

    edges: Array
    places: Array
    mode: Array
    shift: Array
    inner_shift: Array


def survey(log_pdf: Callable[[Array], Array], grid: Array, values: Array) -> Survey:
    beside, places, heights = peaks.climb(log_pdf, grid, values, 48, sharpness=0.02)
    log_masses = values + masked_log(jnp.diff(grid, append=grid[-1:]))
    log_masses = jnp.max(log_masses.reshape(-1, peaks.SCAN_BLOCK), axis=1)
    inner = jnp.where(grid[:: peaks.SCAN_BLOCK] > grid[0], log_masses, -jnp.inf)
    heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
    spikes = heights + log(neighbour(places, 1) - places)
    shift, inner_shift = reduce_together(
        *((jnp.maximum, jnp.concatenate([masses + 6, spikes]), -np.inf) for masses in (log_masses, inner))
    )
    shares = compensated_sums(exp((log_masses - shift) / 3)[None])[0]
    targets = shares[-1] * np.linspace(0, 1 - 1e-6, 160).astype(grid.dtype)
    by_mass = take(grid, (cell_of(shares, targets) + 1) * peaks.SCAN_BLOCK)
    (mode,) = at_highest(heights, places)
    return Survey(jnp.concatenate([by_mass, *beside]), places, mode, shift, inner_shift)


def undefined_near_mass(grid: Array, raw: Array, log_total: Array, bulk: tuple[Array, Array]) -> Array:
    """Whether NaN or inf borders on real density. Far out, they are overflow and count as zero."""

    def look() -> Array:
        undefined, width = ~(raw < jnp.inf), bulk[1] - bulk[0]
        borders = (undefined[:-2] | undefined[2:]) & ~undefined[1:-1]
        near = jnp.clip(grid, bulk[0] - _NEARBY * width, bulk[1] + _NEARBY * width)
        beside, extent, everywhere = reduce_together(
            (jnp.maximum, jnp.where(borders, raw[1:-1], -jnp.inf), -np.inf),
            (jnp.add, jnp.where(undefined[2:], near[2:] - near[1:-1], 0), 0),
            (jnp.logical_and, jnp.isnan(raw[1:-1]), True),
        )
        return everywhere | (beside + log(width) - log_total > LOG_SPARSE) & (extent > _LEAST_EXTENT * width)

    return cond(jnp.sum(jnp.where(raw < jnp.inf, 0, jnp.ones_like(raw))) > 0, look, lambda: jnp.array(False))


def lost_to_range(
    unlimited: Callable[[Array], Array], grid: Array, raw: Array, is_empty_at: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The log of the mass that underflow or overflow has misplaced, and the point with most of it.

    `unlimited` is the log-density free of both, `raw` the plain one on the grid, and `is_empty_at` tells
    where the mesh found no mass.
    """
    true = unlimited(grid)
    true = jnp.where(true < jnp.inf, true, -jnp.inf)
    wrong = (true > -jnp.inf) & ~(jnp.abs(true - raw) < _DISAGREEMENT)
    on_grid = jnp.where(wrong, true, -jnp.inf) + masked_log(jnp.diff(grid, append=grid[-1:]))
    # A narrow peak can lie between two points at which the plain density has underflowed.
    hidden = wrong & (true > jnp.roll(true, 1)) & (true >= jnp.roll(true, -1))
    beside, places, heights = peaks.climb(unlimited, grid, jnp.where(hidden, true, -jnp.inf), 8)
    missed = jnp.any(hidden) & is_empty_at(places) & (heights < jnp.inf)
    masses = jnp.append(on_grid, jnp.where(missed, heights, -jnp.inf) + masked_log(beside[1] - beside[0]))
    return log_sum(masses), at_highest(masses, jnp.append(grid, places))[0]


def first_edges(seeds: list[Array], start: Array, end: Array, caps: Caps) -> Array:
    """The seeds in order, none of them inside a cap. An even number of cells vectorises."""
    spare = jnp.broadcast_to(start, 1 - sum(seed.size for seed in seeds) % 2)
    edges = jnp.clip(jnp.concatenate([*seeds, spare]), start, end)
    depth = (edges - caps.anchor[:, None]) / caps.reach[:, None]
    edges = jnp.where(jnp.any((depth > 0) & (depth < 1), axis=0), start, edges)
    return _sorted(edges)
