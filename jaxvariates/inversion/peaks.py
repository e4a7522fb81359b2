"""Find where a function of one variable is large, whatever its location and scale."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import lookup, take
from jaxvariates.jaxtools.control import fori_loop
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.xla.reductions import at_highest
from jaxvariates.numerics.rounding import neighbour

SCAN_BLOCK = 16


def octaves(dtype: np.dtype) -> int:
    """The search covers distances from 2^-octaves to 2^octaves; squares of them stay in range."""
    return by_width(dtype, 60, 120)


@functools.cache
def _ladder(dtype: np.dtype) -> np.ndarray:
    """Signed distances, 0.27% apart from 2^-10 to 2^26 and 9% apart elsewhere."""
    top = octaves(dtype)
    exponents = [np.arange(-top, -10, 1 / 8), np.arange(-10, 26, 1 / 256), np.arange(26, top, 1 / 8)]
    distances = 2.0 ** np.concatenate(exponents)
    return np.concatenate([-distances[::-1], distances]).astype(dtype)


def scan_grid(center: Array, low: Array, high: Array) -> Array:
    """Sorted points strictly inside (low, high), dense near `center` and reaching far from it."""
    # With constant inputs, XLA would run the whole search in its slow interpreter while compiling.
    center = lax.optimization_barrier(center)
    unit = jnp.minimum(high - low, 1)
    return jnp.clip(center + unit * _ladder(center.dtype), neighbour(low, 1), neighbour(high, -1))


def _highest(heights: Array, count: int) -> Array:
    """The indices of the highest entries, with 0 for those that are -inf."""
    heights = jnp.maximum(heights.astype(jnp.float32), jnp.where(heights > -jnp.inf, -3e38, -jnp.inf))
    if heights.size % SCAN_BLOCK or heights.size < count * SCAN_BLOCK:
        tops, index = lax.top_k(heights, count)
    else:  # They lie in the highest blocks, and `top_k` is slow on a CPU.
        rows = heights.reshape(-1, SCAN_BLOCK)
        blocks = lax.top_k(jnp.max(rows, axis=1), count)[1]
        tops, within = lax.top_k(take(rows, blocks).ravel(), count)
        index = lookup(blocks, within // SCAN_BLOCK) * SCAN_BLOCK + within % SCAN_BLOCK
    return jnp.where(tops > -jnp.inf, index, 0)


def climb(
    function: Callable[[Array], Array], grid: Array, values: Array, count: int, sharpness: float = 0.0
) -> tuple[Array, Array, Array]:
    """Zoom in on the highest local maxima of a sorted grid: the points beside them, places and heights.

    With `sharpness`, only maxima that the grid fails to resolve count, after the highest point.
    """
    padded = jnp.pad(values, 1, constant_values=-jnp.inf)
    before, after = padded[:-2], padded[2:]
    is_peak = (values > before) & (values >= after) & ~(2 * values - before - after < sharpness)
    heights = jnp.where(is_peak | (values == jnp.max(values)) & (values > before), values, -jnp.inf)
    around = lookup(grid, _highest(heights, count) + np.array([[-1], [1], [0]], np.int32))
    # The present point comes first and so wins ties, or a flat top would drift.
    steps = (np.r_[0, -8:0, 1:9] / 8).astype(grid.dtype)[:, None]

    def zoom(_: Array, state: tuple) -> tuple:
        best, left, right, _ = state
        points = best + steps * jnp.where(steps < 0, left, right)
        seen = function(points).astype(values.dtype)
        seen = jnp.where(jnp.isnan(seen), -jnp.inf, seen)
        lefts = jnp.where(steps > 0, right, left) * np.where(steps == -1, 0, 1 / 8).astype(grid.dtype)
        rights = jnp.where(steps < 0, left, right) * np.where(steps == 1, 0, 1 / 8).astype(grid.dtype)
        return at_highest(seen, points, lefts, rights, seen)

    start = around[2], around[2] - around[0], around[1] - around[2], jnp.zeros(count, values.dtype)
    best, _, _, height = fori_loop(by_width(grid, 8, 18), zoom, start)
    return around[:2], best, height


def maximum(function: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """The place and height of the greatest value found from a sorted grid. NaN counts as -inf."""
    values = function(grid)
    _, places, heights = climb(function, grid, jnp.where(jnp.isnan(values), -jnp.inf, values), 16)
    place, height = at_highest(heights, places, heights)
    return place, height
