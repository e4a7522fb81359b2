"""Split the line into cells on each of which one Gauss-Legendre rule integrates a density.

All shapes are fixed, so the search runs under jit and vmap. It scans for mass, zooms in on sharp
peaks, caps poles, and then halves the cells on which a Gauss and a Lobatto rule disagree. Last, it cuts each
cell that turns out to hide a narrow feature, and goes on halving.
"""

import enum
import functools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.inversion import peaks
from jaxvariates.inversion.features import Features, shown_only_by_sample
from jaxvariates.inversion.poles import Caps, PowerLaw, find_caps
from jaxvariates.inversion.survey import first_edges, lost_to_range, survey, undefined_near_mass
from jaxvariates.jaxtools.arrays import Pair, lookup, take
from jaxvariates.jaxtools.control import by_platform, scan, while_loop
from jaxvariates.jaxtools.dtypes import by_width, eps
from jaxvariates.jaxtools.xla.reductions import at_highest, reduce_together
from jaxvariates.numerics.cells import at_edges, cell_of
from jaxvariates.numerics.elementary import exp, log
from jaxvariates.numerics.quadrature import gauss_legendre, scaled_nodes, weighted_sum
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.running_sums import compensated_sums

LogPdf = Callable[[Array], Array]
GAUSS = gauss_legendre(8)
_SPLITS_A_STEP = 64
_MOST_STEPS, _MOST_SEARCHES = 200, 24
# A cell that spans fewer floats than this has a node beside each of them.
_FEW_FLOATS = 64
# Pairs are for float32 and float64. A cell's error may be this share of its own mass, which keeps the tails,
_CELL_ERROR = 5e-5, 1e-9
# but need not be under this share of the whole, which is near the least normal float32.
_LEAST_ERROR = 1e-35
# The cells' errors have either sign, so each may be this share of the tolerance.
_CELL_TOLERANCE = 1 / 200
# However noisy the density, a u-error above this is a failure.
_WORST_ERROR = 1e-3
# A correction of a log-density that is larger than this spans a jump, and not a slope.
_LARGEST_DRIFT = 0.02
# XLA on a CPU would fuse a sum of fewer terms with the density, and then not vectorise it.
_SMALL_SUM = 2**13


class Status(enum.IntEnum):
    OK = 0
    NO_MASS = 1
    NOT_A_NUMBER = 2
    DIVERGES = 3
    INACCURATE = 4
    OUT_OF_RANGE = 5
    CROWDED = 6
    NEGATIVE = 7


class Mesh(NamedTuple):
    """`shift` brings the log-density into range, and `mode` is a point where it is finite.

    If the status is OUT_OF_RANGE or NEGATIVE, `mode` is instead a point where the density is so.
    """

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


def densities(
    log_pdf: LogPdf, a: Array, b: Array, nodes: np.ndarray, cell: Pair | None = None
) -> tuple[Array, Array]:
    """Points at these fractions of each [a, b], along a new leading axis, and the density there.

    The points stay off the edges of the cell, where the density may jump. By default the cell is [a, b].
    """
    offsets, (low, high) = scaled_nodes(nodes, b - a), cell or (a, b)
    x = a + offsets
    x += lax.stop_gradient(jnp.clip(x, neighbour(low, 1), jnp.maximum(neighbour(high, -1), low)) - x)
    values = log_pdf(x)
    # Far from the origin, rounding moves a node noticeably. The cell's slope moves its value back.
    drift = (values[-1] - values[0]) / (x[-1] - x[0]) * (offsets - (x - a))
    drift = lax.stop_gradient(jnp.where(jnp.abs(drift) < _LARGEST_DRIFT, drift, 0))
    return x, exp(jnp.where(b > a, values + drift, -jnp.inf))


def integral(log_pdf: LogPdf, a: Array, b: Array, cell: Pair | None = None) -> Array:
    values = densities(log_pdf, a, b, GAUSS[0], cell)[1]
    if values.ndim == 2 and values.size < _SMALL_SUM:
        return (b - a) * jnp.dot(GAUSS[1].astype(values.dtype), values, precision="highest")
    return (b - a) * weighted_sum(GAUSS[1], values)


def rough_integral(log_pdf: LogPdf, a: Array, b: Array) -> Array:
    """The unsigned integral between two points, with no care for the rounding of its nodes."""
    return jnp.abs(b - a) * weighted_sum(GAUSS[1], exp(log_pdf(a + scaled_nodes(GAUSS[0], b - a))))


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
    rules = np.stack([gauss, difference]).astype(a.dtype)
    return _Cells(a, b, *((b - a) * jnp.tensordot(rules, values, 1, precision="highest")))


def _urgency(cells: _Cells, total: Array) -> Array:
    """Errors must be small beside the whole, and, to keep the tails, beside their own cell."""
    dtype, error = cells.mass.dtype, jnp.abs(cells.error)
    allowed = jnp.clip(
        by_width(dtype, *_CELL_ERROR) * cells.mass,
        _LEAST_ERROR * total,
        tolerance(dtype) * _CELL_TOLERANCE * total,
    )
    middle = cells.low + 0.5 * (cells.high - cells.low)
    divisible = (middle > cells.low) & (middle < cells.high)
    needed = divisible & (error > jnp.maximum(allowed, 2 * eps(dtype) * cells.mass))
    return jnp.where(needed, log(error), -jnp.inf).astype(jnp.float32)


def _in_order(table: Array, order: Array) -> _Cells:
    return _Cells(*jnp.take(table, order, axis=1, mode="clip")[:4])


def _hidden_errors(log_pdf: LogPdf, cells: _Cells, places: Array, noise: Array) -> tuple[Array, Array]:
    """The cell that holds each place, and any error beyond noise that a cut there shows."""
    index = cell_of(jnp.append(cells.low, cells.high[-1]), places)
    a, b, mass, error = (lookup(x, index) for x in cells)
    parts = _measure(log_pdf, jnp.stack([a, places]), jnp.stack([places, b]))
    found = jnp.abs(jnp.sum(parts.mass, axis=0) - mass) + jnp.sum(jnp.abs(parts.error), axis=0)
    is_inside = (a < places) & (places < b) & (b - a > _FEW_FLOATS * eps(a) * jnp.abs(a))
    is_news = found > 8 * jnp.abs(error) + noise * mass + 100 * _LEAST_ERROR * jnp.sum(cells.mass)
    return index, jnp.where(is_inside & is_news, found, 0)


def _refine(
    log_pdf: LogPdf, edges: Array, known: Array, room: int, features: Features | None, noise: Array
) -> tuple[_Cells, Array, Array]:
    """Halve the cells with the greatest errors. Gives them in order, and the slot that each was in.

    It also tells whether a mere sample of places showed a hidden feature, since others must then be missed.

    The first steps measure the cells between `edges` whose `known` mass is NaN. After them, a left half
    stays in its slot, and a right one is appended. The table's fifth row links each cell to the next, and
    the last cell to the last slot, which stays empty. Its sixth has any place at which a cell must be cut.
    """
    splits = max(_SPLITS_A_STEP, room // 8)
    dtype, count, batch = edges.dtype, known.size, 2 * splits
    capacity, first_steps = count + by_width(dtype, 1536 + 4 * room, 3584 + 10 * room), -(-count // batch)
    rank, last_step = np.arange(batch, dtype=np.int32), first_steps + _MOST_STEPS

    def split(state: tuple) -> tuple:
        step, table = state
        linked = jnp.where(table[4] < capacity - 1, table[4], 0).astype(jnp.int32)
        total, last_used = reduce_together((jnp.add, table[2], 0), (jnp.maximum, linked, 0))
        urgent = lax.top_k(_urgency(_Cells(*table[:4]), total), splits)
        scores, index = (jnp.tile(x, 2) for x in urgent)
        halving, slots = step >= first_steps, last_used + (1 + rank % splits)
        index = jnp.where(halving, index, step * batch + rank)
        a, b, mass, link, cut = lookup(
            table.ravel(), index + capacity * np.array([[0], [1], [2], [4], [5]], np.int32)
        )
        chosen = jnp.where(halving, (scores > -jnp.inf) & (slots < capacity - 1), jnp.isnan(mass))
        is_left, is_right = halving & (rank < splits), halving & (rank >= splits)
        middle = jnp.where((cut > a) & (cut < b), cut, a + 0.5 * (b - a))
        cells = _measure(log_pdf, jnp.where(is_right, middle, a), jnp.where(is_left, middle, b))
        rows = jnp.stack([*cells, jnp.where(is_left, slots.astype(dtype), link), a])
        targets = jnp.where(chosen, jnp.where(is_right, slots, index), capacity)
        table = table.at[:, targets].set(rows, mode="drop", wrap_negative_indices=False)
        return jnp.where(chosen[0] | ~halving, step + 1, last_step), table

    def order_of(table: Array) -> Array:
        def follow_links() -> Array:
            return scan(lambda i, _: (table[4, i].astype(jnp.int32), i), jnp.int32(0), None, capacity)[1]

        return by_platform(follow_links, lambda: jnp.argsort(table[0]).astype(jnp.int32))

    def halved(step: Array, table: Array) -> Array:
        return while_loop(lambda state: state[0] < last_step, split, (step, table))[1]

    def search(state: tuple) -> tuple:
        """A cell that hides a feature gets the error that it has in truth, and the place of the worst."""
        assert features is not None
        table = halved(jnp.where(state[0] > 0, first_steps, 0).astype(jnp.int32), state[1])
        order = order_of(table)
        index, errors = _hidden_errors(log_pdf, _in_order(table, order), features.places, noise)
        slot = lookup(order, index)
        errors = jnp.where((slot < count) & ~jnp.isnan(lookup(known, slot)), 0, errors)
        worst = jnp.zeros(capacity, dtype).at[slot].max(errors)
        is_crowded = jnp.where(
            state[0] == 0, shown_only_by_sample(slot, errors > 0, features.is_sample), state[4]
        )
        cuts = jnp.where((errors > 0) & (errors == lookup(worst, slot)), features.places, -jnp.inf)
        marked = jnp.where(worst > 0, worst, table[3]), jnp.full(capacity, -jnp.inf, dtype).at[slot].max(cuts)
        table = table.at[3].set(marked[0]).at[5].set(marked[1])
        return (state[0] + 1, table, jnp.any(errors > 0), order, is_crowded)

    slots = np.arange(capacity, dtype=np.int32)
    links = np.where(slots < count - 1, slots + 1, capacity - 1).astype(dtype)
    masses, lows = jnp.where(slots < count, lookup(known, slots), 0), lookup(edges, slots)
    table = jnp.stack([lows, lookup(edges, slots + 1), masses, 0 * links, links, lows])
    if features is None:
        order = order_of(table := halved(jnp.int32(0), table))
        return _in_order(table, order), order, jnp.array(False)
    start = jnp.int32(0), table, jnp.array(True), jnp.asarray(slots), jnp.array(False)
    _, table, _, order, is_crowded = while_loop(
        lambda state: state[2] & (state[0] < _MOST_SEARCHES), search, start
    )
    return _in_order(table, order), order, is_crowded


def build_mesh(
    raw_log_pdf: LogPdf,
    low: Array,
    high: Array,
    center: Array,
    breakpoints: Array,
    knots: Array,
    unlimited: LogPdf | None,
    features_in: Callable[[Array], Features | None],
    resolution: int,
) -> tuple[Mesh, tuple[Array, Array], PowerLaw]:
    """The mesh, the mass below and above each edge, and the law of each cap.

    Nothing here is differentiated: derivatives come from integrating again on the same cells.
    `knots` are likely places of kinks, and `unlimited` is the log-density free of underflow and overflow.
    The room for cells grows with `resolution`.
    """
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
    surveyed, places, mode, shift, inner_shift = survey(raw_log_pdf, grid, values)

    if (features := features_in(grid)) is not None:  # One may dwarf all that the scan saw.
        heights = raw_log_pdf(features.places)
        spikes = heights + log(neighbour(features.places, 1) - features.places)
        spikes = jnp.where(heights < jnp.inf, spikes, -jnp.inf)
        place, spike = at_highest(spikes, features.places, spikes)
        mode, shift = jnp.where(spike > shift + 1, place, mode), jnp.where(spike > shift + 1, spike, shift)
        inner_shift = jnp.where(shift == spike, shift, inner_shift)

    def shifted(shift: Array, x: Array) -> Array:
        value = raw_log_pdf(x)
        return jnp.where(value < jnp.inf, value - shift, -jnp.inf)

    anchors = jnp.clip(
        jnp.concatenate([jnp.stack([start, end, center, 0 * center]), breakpoints, places[:4]]), start, end
    )
    caps, laws, cap_error, cap_diverges = find_caps(partial(shifted, shift), anchors, start, end)
    # With a pole at the lower end, that shift would let the far tail and the derivatives underflow.
    excess = -jnp.maximum(inner_shift - shift, log(laws.weight[0] / laws.power[0]))
    excess = jnp.where(laws.weight[0] > 0, jnp.maximum(excess, 0), 0)
    laws, cap_error = laws._replace(weight=laws.weight * exp(excess)), cap_error * exp(excess)
    shift -= excess
    log_pdf = partial(shifted, shift)
    ladder = (4.0 ** np.arange(-peaks.octaves(dtype) // 2, peaks.octaves(dtype) // 2)).astype(dtype)
    seeds = [center + np.append(-ladder, ladder), surveyed, places, anchors, caps.anchor + caps.reach, knots]
    edges = first_edges(seeds, start, end, caps)
    cap = _cap_of(edges[:-1], edges[1:], caps)
    capped = jnp.where(cap < 0, jnp.nan, lookup(laws.mass(jnp.ones((), dtype)), cap))
    noise = 2 * by_width(dtype, *_CELL_ERROR) + 16 * eps(dtype) * jnp.abs(shift)
    room = knots.size + 384 * (resolution - 1)
    cells, order, is_crowded = _refine(log_pdf, edges, capped, room, features, noise)
    cap = jnp.where(order < cap.size, take(cap, order), -1)

    below, above, errors = compensated_sums(jnp.stack([cells.mass, cells.mass[::-1], cells.error]))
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
    if resolution > 1:  # So does a density with thousands of cycles, by rounding x within its formula.
        heights = jnp.where(cells.high > cells.low, cells.mass / total / (cells.high - cells.low), jnp.nan)
        allowed += eps(dtype) * jnp.sqrt(jnp.nansum((cells.low[1:] * jnp.diff(heights)) ** 2))
    undefined = undefined_near_mass(grid, raw, shift + log(total), (bulk_low, bulk_high))
    status = jnp.int32(Status.OK.value)
    for fault, found in (  # The last that is found is the cause.
        (Status.CROWDED, is_crowded),
        (Status.INACCURATE, ~(error <= jnp.minimum(allowed, _WORST_ERROR))),
        (Status.DIVERGES, cap_diverges | ~jnp.isfinite(total) | (escaping > 0.25 * tolerance(dtype))),
        (Status.NO_MASS, (total == 0) | ~jnp.isfinite(shift)),
        (Status.NOT_A_NUMBER, undefined),
    ):
        status = jnp.where(found, fault.value, status)
    edges = jnp.append(cells.low, end)
    if unlimited is not None:
        lost, place = lost_to_range(
            unlimited, grid, raw, lambda x: lookup(cells.mass, cell_of(edges, x)) == 0
        )
        matters = (lost > -jnp.inf) & ~(
            lost <= shift + log(tolerance(dtype) * jnp.where(total < jnp.inf, total, 0))
        )
        escapes = (jnp.isinf(low) & (place < center - far / 8)) | (
            jnp.isinf(high) & (place > center + far / 8)
        )
        status = jnp.where(
            matters, jnp.where(escapes, Status.DIVERGES.value, Status.OUT_OF_RANGE.value), status
        )
        status, mode = status.astype(jnp.int32), jnp.where(matters, place, mode)
    return Mesh(edges, cap, caps, shift, mode, error + escaping, status), at_edges(below, above), laws
