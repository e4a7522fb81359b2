"""Find the places where a traced function may have a feature that is narrower than a step of a scan."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.inversion import peaks
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics import roots
from jaxvariates.programs.function import Function

# At a resolution of 1, so many changes of sign are followed in all, and so many for one signal.
_MOST_PLACES, _MOST_EACH = 256, 32
# A log-density this far below its highest nearby is as good as -inf.
_DEPTH = 100
# Two searches that differ by less than this share have found the same peak.
_ROUNDING = 1e-6


class Features(NamedTuple):
    """Points to look at, and which are only a sample of their kind. Spare ones are the scan's first."""

    places: Array
    is_sample: Array


def _standing_out(function: Callable, below: Array, above: Array, step: Array) -> Array:
    """Of points at every distance up to a step from each place, the one furthest from the chord across."""
    distances = (4.0 ** -np.arange(by_width(step, 8, 22))).astype(step.dtype)[:, None] * step
    x = jnp.concatenate([below - distances, below[None], above[None], above + distances[::-1]])
    values = function(x).astype(x.dtype)
    values = jnp.where(values < jnp.inf, values, -jnp.inf)
    values = jnp.maximum(jnp.nan_to_num(values - jnp.max(values, axis=0), nan=0), -_DEPTH)
    chord = values[0] + (values[-1] - values[0]) * (x - x[0]) / (x[-1] - x[0])
    return jnp.take_along_axis(x, jnp.argmax(jnp.nan_to_num(jnp.abs(values - chord)), axis=0)[None], axis=0)[
        0
    ]


def find_features(
    function: Function, grid: Array, resolution: int = 1, snap: Callable = lambda x: x
) -> Features | None:
    """Within a sorted grid; None if the function can have none. It is called at snap(x)."""
    function, most = lax.stop_gradient(function), _MOST_PLACES * resolution
    count = jax.eval_shape(function.signals, grid[0]).size
    if not count:
        return None
    stride = -(-count // most)
    each = min(_MOST_EACH * resolution, most // -(-count // stride))

    def signs(x: Array) -> Array:
        return function.signals(snap(x))[::stride] > 0

    positive = jax.vmap(signs)(grid).T
    so_far = jnp.cumsum(positive[:, 1:] != positive[:, :-1], axis=1, dtype=jnp.int32)
    total, ranks = so_far[:, -1:], np.arange(each, dtype=np.int32)
    wanted = 1 + jnp.where(total > each, ranks * total // each, ranks)
    cell = jnp.where(wanted <= total, jax.vmap(jnp.searchsorted)(so_far, wanted), 0)
    own = np.arange(len(positive), dtype=np.int32)[:, None] + 0 * ranks
    low, high, turned = grid[cell], grid[cell + 1], positive[own, cell + 1]

    def has_turned(x: Array) -> Array:
        return jax.vmap(jax.vmap(lambda x, i: signs(x)[i]))(x, own) == turned

    below, above, _ = roots.bisect(has_turned, low, high)
    beside = _standing_out(lambda x: function(snap(x)), below.ravel(), above.ravel(), (high - low).ravel())
    places = jnp.where((wanted <= total).ravel(), jnp.stack([above.ravel(), beside]), grid[0])
    return Features(
        snap(jnp.clip(places.ravel(), grid[0], grid[-1])),
        jnp.tile(jnp.repeat(total > each, each), 2) | (stride > 1),
    )


def shown_only_by_sample(cell: Array, shows: Array, is_sample: Array) -> Array:
    """Whether a hidden feature was found only by a sample of places, so that others must be missed."""
    is_explained = jnp.isin(cell, jnp.where(shows & ~is_sample, cell, -1), method="binary_search")
    return jnp.any(shows & ~is_explained)


def highest(
    function: Callable[[Array], Array], grid: Array, features: Features | None
) -> tuple[Array, Array]:
    """The place and height of the greatest value, from a sorted grid and any features. NaN is -inf."""
    if features is None:
        return peaks.maximum(function, grid)
    # In the second grid, each feature takes the place of the point after it.
    after = jnp.searchsorted(grid, features.places)
    values = jnp.nan_to_num(function(features.places), nan=-jnp.inf, neginf=-jnp.inf)
    is_best = values == jnp.full(grid.shape, -jnp.inf, values.dtype).at[after].max(values)[after]
    moved = jnp.full_like(grid, -jnp.inf).at[after].max(jnp.where(is_best, features.places, -jnp.inf))
    grids = jnp.stack([grid, jnp.where(moved > -jnp.inf, moved, grid)])
    places, heights = jax.vmap(lambda own: peaks.maximum(function, own))(grids)
    is_higher = heights[1] > heights[0] + _ROUNDING * (1 + jnp.abs(jnp.nan_to_num(heights[0], neginf=0)))
    return jnp.where(is_higher, places[1], places[0]), jnp.where(is_higher, heights[1], heights[0])
