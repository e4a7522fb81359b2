"""Find where a function of one variable is large, whatever its location and scale."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.special.arrays import Array, by_width, neighbour, take
from jaxvariates.special.control import fori_loop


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


def climb(
    function: Callable[[Array], Array], grid: Array, values: Array, count: int, sharpness: float = 0.0
) -> tuple[Array, Array, Array]:
    """Zoom in on the highest local maxima of a sorted grid: their indices, places and heights.

    With `sharpness`, only maxima that the grid fails to resolve count, after the highest point.
    """
    padded = jnp.pad(values, 1, constant_values=-jnp.inf)
    before, after = padded[:-2], padded[2:]
    is_peak = (values > before) & (values >= after) & ~(2 * values - before - after < sharpness)
    heights = jnp.where(is_peak | (values == jnp.max(values)) & (values > before), values, -jnp.inf)
    index = lax.top_k(
        jnp.maximum(heights.astype(jnp.float32), jnp.where(heights > -jnp.inf, -3e38, -jnp.inf)), count
    )[1]
    steps = np.linspace(-1, 1, 17).astype(grid.dtype)[:, None]

    def zoom(_: Array, state: tuple) -> tuple:
        best, left, right, _ = state
        points = best + steps * jnp.where(steps < 0, left, right)
        seen = function(points)
        seen = jnp.where(jnp.isnan(seen), -jnp.inf, seen)
        height = jnp.max(seen, axis=0)
        # The present point wins ties, so that a flat top does not drift.
        chosen = jnp.where(seen[8] >= height, 8, jnp.argmax(seen, axis=0))
        best = jnp.take_along_axis(points, chosen[None], axis=0)[0]
        return (
            best,
            jnp.where(chosen == 0, 0, jnp.where(chosen > 8, right, left) / 8),
            jnp.where(chosen == 16, 0, jnp.where(chosen < 8, left, right) / 8),
            height,
        )

    best = take(grid, index)
    left, right = best - take(grid, jnp.maximum(index - 1, 0)), take(grid, index + 1) - best
    best, _, _, height = fori_loop(by_width(grid, 8, 18), zoom, (best, left, right, take(values, index)))
    return index, best, height


def maximum(function: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """The place and height of the greatest value found from a sorted grid. NaN counts as -inf."""
    values = function(grid)
    _, places, heights = climb(function, grid, jnp.where(jnp.isnan(values), -jnp.inf, values), 16)
    best = jnp.argmax(heights)
    return places[best], heights[best]
