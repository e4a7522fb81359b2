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
from jaxvariates.special.arrays import Array, by_width, eps, neighbour, reduce_together, take
from jaxvariates.special.cells import cell_of, compensated_sums
from jaxvariates.special.control import while_loop
from jaxvariates.special.elementary import log, masked_log
from jaxvariates.special.poles import Caps, PowerLaw, find_caps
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
    laws: PowerLaw
    masses: Array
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
    if values.ndim == 2 and values.size < 2**13:
        # XLA on a CPU would fuse a sum this small with the density, and then not vectorise it.
        return (b - a) * jnp.dot(GAUSS[1].astype(values.dtype), values, precision="highest")
    return (b - a) * weighted_sum(GAUSS[1], values)


def rough_integral(log_pdf: LogPdf, a: Array, b: Array) -> Array:
    """The unsigned integral between two points, with no care for the rounding of its nodes."""
    return jnp.abs(b - a) * weighted_sum(GAUSS[1], jnp.exp(log_pdf(a + scaled_nodes(GAUSS[0], b - a))))


def _cap_of(a: Array, b: Array, caps: Caps) -> Array:
    """The index of the cap that is each cell [a, b], or -1."""
    anchor, end = caps.anchor[:, None], (caps.anchor + caps.reach)[:, None]
    same = (a == jnp.minimum(anchor, end)) & (b == jnp.maximum(anchor, end)) & (anchor != end)
    return jnp.max(jnp.where(same, jnp.arange(end.size, dtype=jnp.int32)[:, None], -1), axis=0)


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
    return _Cells(a, b, *((b - a) * weighted_sum(w, values) for w in (gauss, difference)))


def _urgency(cells: _Cells) -> Array:
    """Errors must be small beside the whole, and, to keep the tails, beside their own cell."""
    dtype, error = cells.mass.dtype, jnp.abs(cells.error)
    total = jnp.sum(cells.mass)
    allowed = jnp.clip(
        by_width(dtype, 5e-5, 1e-9) * cells.mass, 1e-35 * total, tolerance(dtype) / 200 * total
    )
    middle = cells.low + 0.5 * (cells.high - cells.low)
    divisible = (middle > cells.low) & (middle < cells.high)
    needed = divisible & (error > jnp.maximum(allowed, 2 * eps(dtype) * cells.mass))
    return jnp.where(needed, log(error), -jnp.inf).astype(jnp.float32)


def _refine(log_pdf: LogPdf, cells: _Cells) -> _Cells:
    """Halve the cells with the greatest errors. A left half stays in place, and a right one is appended."""
    dtype, first_free = cells.mass.dtype, cells.mass.size
    capacity = first_free + by_width(dtype, 1536, 3584)
    blank = jnp.where(np.arange(4)[:, None] < 2, cells.high[-1], jnp.zeros((1, capacity - first_free), dtype))

    def split(state: tuple) -> tuple:
        steps_left, used, table = state
        scores, index = lax.top_k(_urgency(_Cells(*table)), _SPLITS_A_STEP)
        slots = used + jnp.arange(_SPLITS_A_STEP, dtype=jnp.int32)
        chosen = (scores > -jnp.inf) & (slots < capacity)
        a, b = take(table[0], index), take(table[1], index)
        middle = a + 0.5 * (b - a)
        halves = _measure(log_pdf, jnp.concatenate([a, middle]), jnp.concatenate([middle, b]))
        targets = jnp.where(jnp.tile(chosen, 2), jnp.concatenate([index, slots]), capacity)
        table = table.at[:, targets].set(jnp.stack(halves), mode="drop", wrap_negative_indices=False)
        return jnp.where(chosen[0], steps_left - 1, 0), used + jnp.sum(chosen, dtype=jnp.int32), table

    start = jnp.int32(200), jnp.int32(first_free), jnp.concatenate([jnp.stack(cells), blank], axis=1)
    return _Cells(*while_loop(lambda state: state[0] > 0, split, start)[2])


def _order(x: Array) -> Array:
    """A stable argsort. On a CPU, `top_k` of all but one is several times as fast as `sort`."""
    return lax.top_k(jnp.append(0 - x, -jnp.inf), x.size)[1]


def _survey(log_pdf: LogPdf, grid: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """Edges that share out the mass that the scan saw, edges round sharp peaks, shift and mode."""
    index, places, heights = peaks.climb(log_pdf, grid, values, 48, sharpness=0.02)
    log_masses = values + masked_log(jnp.diff(grid, append=grid[-1:]))
    spikes = jnp.where(jnp.isfinite(heights), heights + log(neighbour(places, 1) - places), -jnp.inf)
    shift = jnp.maximum(jnp.max(log_masses) + 6, jnp.max(spikes))
    roots = jnp.exp((log_masses - shift) / 3).reshape(-1, _SCAN_BLOCK)
    shares = compensated_sums(functools.reduce(jnp.add, roots.T)[None])[0]
    targets = shares[-1] * np.linspace(0, 1 - 1e-6, 160).astype(grid.dtype)
    blocks = cell_of(shares, targets)
    by_mass = take(grid, (blocks + 1) * _SCAN_BLOCK)
    beside = take(grid, jnp.concatenate([jnp.maximum(index - 1, 0), index + 1]))
    mode = places[jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))]
    return jnp.concatenate([by_mass, beside]), places, shift, mode


def _undefined_near_mass(grid: Array, raw: Array, log_total: Array, bulk: tuple[Array, Array]) -> Array:
    """Whether NaN or inf borders on real density. Far out, they are overflow and count as zero."""
    undefined, width = ~(raw < jnp.inf), bulk[1] - bulk[0]
    borders = (undefined[:-2] | undefined[2:]) & ~undefined[1:-1]
    near = jnp.clip(grid, bulk[0] - 100 * width, bulk[1] + 100 * width)
    dense = jnp.max(jnp.where(borders, raw[1:-1], -jnp.inf)) + log(width) - log_total > -14
    extent = jnp.sum(jnp.where(undefined[2:], near[2:] - near[1:-1], 0))
    return dense & (extent > 1e-6 * width)


def _first_cells(log_pdf: LogPdf, seeds: list[Array], start: Array, end: Array, caps: Caps) -> _Cells:
    """The cells between the seeds, none of them inside a cap. An even number of them vectorises."""
    spare = jnp.broadcast_to(start, 1 - sum(seed.size for seed in seeds) % 2)
    edges = jnp.clip(jnp.concatenate([*seeds, spare]), start, end)
    depth = (edges - caps.anchor[:, None]) / caps.reach[:, None]
    edges = jnp.where(jnp.any((depth > 0) & (depth < 1), axis=0), start, edges)
    edges = take(edges, _order(edges))
    return _measure(log_pdf, edges[:-1], edges[1:])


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
    caps, laws, cap_error, cap_diverges = find_caps(log_pdf, anchors, start, end)
    ladder = (4.0 ** np.arange(-peaks.octaves(dtype) // 2, peaks.octaves(dtype) // 2)).astype(dtype)
    seeds = [center + np.append(-ladder, ladder), surveyed, places, anchors, caps.anchor + caps.reach]
    cells = _first_cells(log_pdf, seeds, start, end, caps)
    cap = _cap_of(cells.low, cells.high, caps)
    capped = take(laws.mass(jnp.ones((), dtype)), cap)
    cells = cells._replace(
        mass=jnp.where(cap < 0, cells.mass, capped), error=jnp.where(cap < 0, cells.error, 0)
    )
    cells = _refine(log_pdf, cells)
    order = _order(cells.low)
    cells = _Cells(*jnp.take(jnp.stack(cells), order, axis=1, mode="clip"))
    cap = jnp.where(order < cap.size, take(cap, order), -1)

    below, errors = compensated_sums(jnp.stack([cells.mass, cells.error]))
    total = below[-1]
    outermost = jnp.isinf(low) & (cells.low < center - far / 8)
    outermost |= jnp.isinf(high) & (cells.high > center + far / 8)
    middle_half = (below >= 0.25 * total) & (below - cells.mass <= 0.75 * total)
    worst, escaping, bulk_low, bulk_high = reduce_together(
        (jnp.maximum, jnp.abs(errors - below * (errors[-1] / total)), 0),
        (jnp.add, jnp.where(outermost, cells.mass, 0), 0),
        (jnp.minimum, jnp.where(middle_half, cells.low, end), np.inf),
        (jnp.maximum, jnp.where(middle_half, cells.high, start), -np.inf),
    )
    error, escaping = (worst + cap_error) / total, escaping / total
    # A log-density this large carries rounding noise that no quadrature can remove.
    allowed = jnp.maximum(0.5 * tolerance(dtype), eps(dtype) * jnp.abs(shift) / 50)
    undefined = _undefined_near_mass(grid, raw, shift + log(total), (bulk_low, bulk_high))
    status = jnp.select(
        [
            jnp.all(jnp.isnan(raw)) | undefined,
            (total == 0) | ~jnp.isfinite(shift),
            cap_diverges | ~jnp.isfinite(total) | (escaping > 0.25 * tolerance(dtype)),
            ~(error <= jnp.minimum(allowed, 1e-3)),
        ],
        [Status.NOT_A_NUMBER.value, Status.NO_MASS.value, Status.DIVERGES.value, Status.INACCURATE.value],
    ).astype(jnp.int32)
    edges = jnp.append(cells.low, end)
    return Mesh(edges, cap, caps, laws, cells.mass, shift, mode, error + escaping, status)
