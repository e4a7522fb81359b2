"""Split the line into cells on each of which one Gauss-Legendre rule integrates a density.

All shapes are fixed, so the search runs under jit and vmap. It scans for mass, zooms in on sharp
peaks, caps poles, and then halves the cells on which a Gauss and a Lobatto rule disagree.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.special import peaks
from jaxvariates.special.arrays import Array, by_width, eps, neighbour, take
from jaxvariates.special.cells import cell_of
from jaxvariates.special.control import while_loop
from jaxvariates.special.elementary import log, masked_log
from jaxvariates.special.poles import Caps, find_caps, power_laws
from jaxvariates.special.quadrature import gauss_legendre, scaled_nodes, weighted_sum

LogPdf = Callable[[Array], Array]
GAUSS = gauss_legendre(8)
_SPLITS_A_STEP = 64
_SCAN_BLOCK = 16


class Status(enum.IntEnum):
    OK = 0
    NO_MASS = 1
    NOT_A_NUMBER = 2
    DIVERGES = 3
    INACCURATE = 4


class Mesh(NamedTuple):
    """`shift` brings the log-density into range, and `mode` is a point where it is finite."""

    edges: Array
    cap_of_cell: Array
    caps: Caps
    shift: Array
    mode: Array
    error: Array
    status: Array


def tolerance(dtype: np.dtype) -> float:
    return float(by_width(dtype, 1e-6, 1e-10))


@functools.cache
def _lobatto() -> tuple[np.ndarray, np.ndarray]:
    legendre = np.polynomial.Legendre.basis(8)
    nodes = np.concatenate([[-1], np.sort(legendre.deriv().roots().real), [1]])
    return (nodes + 1) / 2, 1 / (72 * legendre(nodes) ** 2)


def densities(log_pdf: LogPdf, a: Array, b: Array, nodes: np.ndarray) -> tuple[Array, Array]:
    """Points at these fractions of each [a, b], along a new leading axis, and the density there."""
    offsets = scaled_nodes(nodes, b - a)
    x = a + offsets
    x += lax.stop_gradient(jnp.minimum(jnp.maximum(x, neighbour(a, 1)), jnp.maximum(neighbour(b, -1), a)) - x)
    values = log_pdf(x)
    # Far from the origin, rounding moves a node noticeably. The cell's slope moves its value back.
    drift = (values[-1] - values[0]) / (x[-1] - x[0]) * (offsets - (x - a))
    drift = lax.stop_gradient(jnp.where(jnp.abs(drift) < 0.02, drift, 0))
    return x, jnp.exp(jnp.where(b > a, values + drift, -jnp.inf))


def integral(log_pdf: LogPdf, a: Array, b: Array) -> Array:
    values = densities(log_pdf, a, b, GAUSS[0])[1]
    return (b - a) * weighted_sum(GAUSS[1], values)


def cap_of(a: Array, b: Array, caps: Caps) -> Array:
    """The index of the cap that is each cell [a, b], or -1."""
    ends = caps.anchor + caps.reach
    same = (a[:, None] == jnp.minimum(caps.anchor, ends)) & (b[:, None] == jnp.maximum(caps.anchor, ends))
    return jnp.max(jnp.where(same & (caps.reach != 0), jnp.arange(ends.size, dtype=jnp.int32), -1), axis=1)


class _Cells(NamedTuple):
    low: Array
    high: Array
    mass: Array
    error: Array


def _measure(log_pdf: LogPdf, a: Array, b: Array) -> _Cells:
    """The Lobatto rule includes the ends, so it sees a jump or a spike that Gauss's nodes miss."""
    nodes, weights = _lobatto()
    values = densities(log_pdf, a, b, np.concatenate([nodes[:-1], GAUSS[0], nodes[-1:]]))[1]
    gauss = np.concatenate([np.zeros(8), GAUSS[1], [0]])
    difference = np.concatenate([weights[:-1], -GAUSS[1], weights[-1:]])
    mass, error = ((b - a) * weighted_sum(w, values) for w in (gauss, difference))
    return _Cells(a, b, mass, error)


def _refine(log_pdf: LogPdf, cells: _Cells) -> _Cells:
    dtype, used = cells.mass.dtype, cells.mass.size
    capacity = used + by_width(dtype, 1536, 3584)
    end = jnp.max(cells.high)
    blank: tuple[Array, ...] = (end, end, 0, 0)
    cells = _Cells(
        *(
            jnp.concatenate([x, jnp.full(capacity - used, fill, dtype)])
            for x, fill in zip(cells, blank, strict=True)
        )
    )

    def urgency(cells: _Cells) -> Array:
        """Errors must be small beside the whole, and, to keep the tails, beside their own cell."""
        total, error = jnp.sum(cells.mass), jnp.abs(cells.error)
        allowed = jnp.clip(
            by_width(dtype, 5e-5, 1e-9) * cells.mass, 1e-35 * total, tolerance(dtype) / 200 * total
        )
        middle = cells.low + 0.5 * (cells.high - cells.low)
        needed = (
            (error > jnp.maximum(allowed, 2 * eps(dtype) * cells.mass))
            & (middle > cells.low)
            & (middle < cells.high)
        )
        return jnp.where(needed, log(error), -jnp.inf).astype(jnp.float32)

    def split(state: tuple) -> tuple:
        steps, used, cells, scores = state
        scores, index = lax.top_k(scores, _SPLITS_A_STEP)
        slots = used + jnp.arange(_SPLITS_A_STEP, dtype=jnp.int32)
        chosen = (scores > -jnp.inf) & (slots < capacity)
        a, b = take(cells.low, index), take(cells.high, index)
        middle = a + 0.5 * (b - a)
        halves = _measure(log_pdf, jnp.concatenate([a, middle]), jnp.concatenate([middle, b]))
        targets = jnp.where(jnp.tile(chosen, 2), jnp.concatenate([index, slots]), capacity)
        cells = _Cells(
            *(old.at[targets].set(new, mode="drop") for old, new in zip(cells, halves, strict=True))
        )
        return steps + 1, used + jnp.sum(chosen, dtype=jnp.int32), cells, urgency(cells)

    def proceed(state: tuple) -> Array:
        return (state[0] < 200) & (state[1] < capacity) & jnp.any(state[3] > -jnp.inf)

    return while_loop(proceed, split, (jnp.int32(0), jnp.int32(used), cells, urgency(cells)))[2]


def _survey(log_pdf: LogPdf, grid: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """Edges that share out the mass that the scan saw, edges round sharp peaks, shift and mode."""
    index, places, heights = peaks.climb(log_pdf, grid, values, 48, sharpness=0.02)
    log_masses = values + masked_log(jnp.diff(grid, append=grid[-1:]))
    spikes = jnp.where(jnp.isfinite(heights), heights + log(neighbour(places, 1) - places), -jnp.inf)
    shift = jnp.maximum(jnp.max(log_masses) + 6, jnp.max(spikes))
    shares = jnp.cumsum(jnp.sum(jnp.exp((log_masses - shift) / 3).reshape(-1, _SCAN_BLOCK), axis=1))
    blocks = cell_of(shares, shares[-1] * np.linspace(0, 1 - 1e-6, 160).astype(grid.dtype))
    by_mass = take(grid, (blocks + 1) * _SCAN_BLOCK)
    beside = take(grid, jnp.concatenate([jnp.maximum(index - 1, 0), index + 1]))
    mode = places[jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))]
    return jnp.concatenate([by_mass, beside]), places, shift, mode


def _undefined_near_mass(grid: Array, raw: Array, values: Array, log_total: Array, bulk: Array) -> Array:
    """Whether NaN or inf borders on real density. Far out, they are overflow and count as zero."""
    undefined, width = ~(raw < jnp.inf), bulk[1] - bulk[0]
    borders = jnp.roll(undefined, 1) | jnp.roll(undefined, -1)
    dense = jnp.any(borders & (values + log(width) - log_total > -14))
    near = jnp.clip(grid, bulk[0] - 100 * width, bulk[1] + 100 * width)
    return dense & (jnp.sum(jnp.where(undefined[1:], jnp.diff(near), 0)) > 1e-6 * width)


def build_mesh(raw_log_pdf: LogPdf, low: Array, high: Array, center: Array, breakpoints: Array) -> Mesh:
    """Nothing here is differentiated: derivatives come from integrating again on the same cells."""
    dtype = center.dtype
    center = jnp.clip(center, low, high)
    far = 2.0 ** peaks.octaves(dtype)
    start, end = (
        jnp.where(jnp.isinf(low), center - far, low),
        jnp.where(jnp.isinf(high), center + far, high),
    )
    grid = peaks.scan_grid(center, start, end)
    raw = raw_log_pdf(grid)
    values = jnp.where(raw < jnp.inf, raw, -jnp.inf)
    surveyed, places, shift, mode = _survey(raw_log_pdf, grid, values)

    def log_pdf(x: Array) -> Array:
        value = raw_log_pdf(x)
        return jnp.where(value < jnp.inf, value - shift, -jnp.inf)

    anchors = jnp.clip(
        jnp.concatenate([jnp.stack([start, end, center, 0 * center]), breakpoints, places[:4]]), start, end
    )
    caps, cap_error, cap_diverges = find_caps(log_pdf, anchors, start, end)
    ladder = (4.0 ** np.arange(-peaks.octaves(dtype) // 2, peaks.octaves(dtype) // 2)).astype(dtype)
    seeds = [center - ladder, center + ladder, surveyed, places, anchors, caps.anchor + caps.reach]
    edges = jnp.clip(jnp.concatenate(seeds), start, end)
    depth = (edges[:, None] - caps.anchor) / caps.reach
    edges = jnp.sort(jnp.where(jnp.any((depth > 0) & (depth < 1), axis=1), start, edges))
    cells, cap = _measure(log_pdf, edges[:-1], edges[1:]), cap_of(edges[:-1], edges[1:], caps)
    capped = take(power_laws(log_pdf, caps).mass(jnp.ones((), dtype)), cap)
    cells = cells._replace(
        mass=jnp.where(cap < 0, cells.mass, capped), error=jnp.where(cap < 0, cells.error, 0)
    )
    cells = _Cells(*lax.sort(tuple(_refine(log_pdf, cells)), num_keys=1))

    sums = jnp.cumsum(jnp.stack([cells.mass, cells.error]), axis=1)
    total = sums[0, -1]
    error = (jnp.max(jnp.abs(sums[1] - sums[0] / total * sums[1, -1])) + cap_error) / total
    outermost = jnp.isinf(low) & (cells.low < center - far / 8) | jnp.isinf(high) & (
        cells.high > center + far / 8
    )
    escaping = jnp.sum(jnp.where(outermost, cells.mass, 0)) / total
    middle_half = (sums[0] >= 0.25 * total) & (sums[0] - cells.mass <= 0.75 * total)
    bulk = jnp.stack(
        [jnp.min(jnp.where(middle_half, cells.low, end)), jnp.max(jnp.where(middle_half, cells.high, start))]
    )
    # A log-density this large carries rounding noise that no quadrature can remove.
    allowed = jnp.maximum(0.5 * tolerance(dtype), eps(dtype) * jnp.abs(shift) / 50)
    status = jnp.select(
        [
            jnp.all(jnp.isnan(raw)) | _undefined_near_mass(grid, raw, values, shift + log(total), bulk),
            ~(total > 0) | ~jnp.isfinite(shift),
            cap_diverges | jnp.isinf(total) | (escaping > 0.25 * tolerance(dtype)),
            ~(error <= jnp.minimum(allowed, 1e-3)),
        ],
        [Status.NOT_A_NUMBER.value, Status.NO_MASS.value, Status.DIVERGES.value, Status.INACCURATE.value],
    ).astype(jnp.int32)
    edges = jnp.append(cells.low, end)
    return Mesh(edges, cap_of(edges[:-1], edges[1:], caps), caps, shift, mode, error + escaping, status)
