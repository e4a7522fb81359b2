"""The one quadrature for moments, entropies and divergences: a mean on a mesh, with its error.

The mesh holds quantiles and landmarks. Each of its points adds its atom. Each cell between two adds its mass,
which the cdf gives, times a Gauss-Legendre mean of the integrand, weighted by the density. Cells in which a
second rule disagrees are split. What lies beyond the last usable quantile is extrapolated.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.autodiff import with_derivative_of
from jaxvariates.jaxtools.control import while_loop
from jaxvariates.jaxtools.dtypes import by_width, eps, huge, tiny
from jaxvariates.numerics import roots
from jaxvariates.numerics.elementary import exp, masked_log
from jaxvariates.numerics.quadrature import gauss_legendre
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.tail_probability import Tails
from jaxvariates.numerics.tail_remainder import remainder

_CHECK_NODES, _GAUSS_NODES = 5, 6
_ROUNDS, _SPLITS = 24, 16
# In float32 and float64: splitting stops at this estimated error, relative to the integrand's size.
_GOAL = 1e-5, 1e-9
# An infinite value that follows one of this size is overflow. A NaN beyond this depth is ignored.
_OVERFLOWING, _REMOTE_DEPTH = 1e10, 16

# function(x, log_prob at x, whether these points count as atoms) gives several values on a new first axis.
Integrand = Callable[[Array, Array, bool], Array]


class Measure(NamedTuple):
    """A law of one number. `ladder` has a row of quantiles for each tail, from the median outwards."""

    tails: Callable[[Array], Tails]
    log_density: Callable[[Array], Array]
    ladder: Array
    # Where floats still resolve the law.
    is_usable: Array
    # Points that no cell may step across, even as they move, and points that only start the mesh off.
    landmarks: Array
    outline: Array
    log_atom: Callable[[Array], Array] | None = None
    is_integer: bool = False
    is_discrete: bool = False


class Mean(NamedTuple):
    """For each of the integrand's values. `size` is the mean of its magnitude."""

    value: Array
    error: Array
    size: Array


@functools.cache
def _rules() -> tuple[np.ndarray, np.ndarray]:
    """The check is nearly Lobatto's rule, whose nodes at the ends see any jump. Then comes Gauss's."""
    nodes = 0.5 + 0.5 * np.array([-0.9998, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 0.9998])
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, 1 / np.arange(1, _CHECK_NODES + 1))
    gauss = gauss_legendre(_GAUSS_NODES)
    return np.append(nodes, gauss[0])[:, None], np.append(weights, gauss[1])[:, None]


def product(mass: Array, value: Array) -> Array:
    """An infinite value makes the product infinite however small the mass, but has no derivative."""
    finite = jnp.isfinite(value)
    return jnp.where(mass > 0, jnp.where(finite, mass * jnp.where(finite, value, 0), value), 0)


def _nodes(low: Array, high: Array, is_integer: bool) -> tuple[Array, Array]:
    """The points in each open cell and their weights. A cell that spans octaves spaces them geometrically."""
    nodes, weights = (x.astype(low.dtype) for x in _rules())
    start, end = low + 0.5 * is_integer, high - 0.5 * is_integer
    ratio = lax.stop_gradient(end / start)
    is_wide = (end > start) & (ratio > 0) & (jnp.abs(jnp.log(ratio)) > 1) & (jnp.abs(jnp.log(ratio)) < 60)
    span = jnp.log(jnp.abs(jnp.where(is_wide, end, 1))) - jnp.log(jnp.abs(jnp.where(is_wide, start, 1)))
    width, geometric = jnp.maximum(end - start, 0), start * jnp.exp(nodes * span)
    x = jnp.where(is_wide, geometric, start + nodes * width)
    return jnp.round(x) if is_integer else x, weights * jnp.where(is_wide, geometric * span, width)


def _last_usable(is_usable: Array, values: Array, depths: Array) -> tuple[Array, Array]:
    """Where a ladder is cut, and whether that is before its end. A true inf or NaN is not cut off."""
    in_reach, finite = (
        jnp.sum(jnp.cumprod(x), dtype=jnp.int32) - 1
        for x in (is_usable, jnp.abs(values) < 1e-8 * huge(values))
    )
    is_excused = jnp.where(
        jnp.isnan(values[finite + 1]), depths[finite] > _REMOTE_DEPTH, jnp.abs(values[finite]) > _OVERFLOWING
    )
    last = jnp.where(is_excused & (finite >= 0), jnp.minimum(in_reach, finite), in_reach)
    return jnp.maximum(last, 0), last < len(values) - 1


class _Cells(NamedTuple):
    """Masses, and for each of the integrand's values, terms of the mean. An atom is at a cell's upper end."""

    masses: Array
    terms: Array
    errors: Array
    atoms: Array
    atom_terms: Array


class _Rungs(NamedTuple):
    """At each point of the ladder: minus the log of its tail, the mass beyond it, and the integrand."""

    depths: Array
    beyond: Array
    values: Array


def _by_both_rules(weights: Array, log_density: Array, values: Array) -> tuple[Array, Array, Array]:
    """The integrand's mean in each cell by the check and by Gauss's rule, and the latter's log-mass."""
    top = lax.stop_gradient(jnp.maximum(jnp.max(log_density, axis=0), -huge(weights)))
    scale = lax.stop_gradient(jnp.maximum(jnp.max(weights, axis=0), tiny(weights)))
    shares = weights / scale * exp(log_density - top)

    def by_rule(rule: slice) -> tuple[Array, Array]:
        total = jnp.sum(shares[rule], axis=0)
        own = shares[rule] / jnp.where(total > 0, total, 1)
        return jnp.sum(product(own, values[:, rule]), axis=1), total

    (rough, _), (fine, total) = by_rule(slice(_CHECK_NODES)), by_rule(slice(_CHECK_NODES, None))
    return rough, fine, lax.stop_gradient(top + masked_log(total) + masked_log(scale))


def _evaluated(measure: Measure, function: Integrand, mesh: Array, unit: float) -> tuple[_Cells, _Rungs]:
    """The ladder shares each call with the mesh or its nodes, since those may be slow to compile."""
    low, high, count = mesh[:-1], mesh[1:], measure.ladder.size
    edges = jnp.append(measure.ladder, mesh)
    log_cdf, log_sf = measure.tails(edges)
    depths = -jnp.stack([log_cdf[: count // 2], log_sf[count // 2 : count]])
    cdf, sf, beyond = exp(log_cdf[count:]), exp(log_sf[count:]), exp(-depths)

    x, weights = _nodes(low, high, measure.is_integer)
    points = jnp.append(measure.ladder, x)
    log_density = measure.log_density(points)
    values = function(points, jnp.where(jnp.isfinite(log_density), log_density, 0), measure.is_discrete)
    on_ladder, values = values[:, :count].reshape(len(values), 2, -1), values[:, count:].reshape(-1, *x.shape)
    log_density = log_density[count:].reshape(x.shape)

    atoms, atom_terms = jnp.zeros_like(low), jnp.zeros_like(values[:, 0])
    if measure.log_atom is not None:
        log_atom = measure.log_atom(edges)
        beyond = beyond.at[0].add(-exp(log_atom[: count // 2]))
        atoms = jnp.where(high > low, exp(log_atom[count + 1 :]), 0)
        atom_terms = product(atoms, function(high, jnp.where(atoms > 0, log_atom[count + 1 :], 0), True))

    used = (x > low) & (x < high)
    if not measure.is_discrete:  # A cell between two neighbouring floats has only its ends.
        is_thin = ~jnp.any(used[_CHECK_NODES:], axis=0) & (atoms == 0) & (jnp.roll(atoms, 1) == 0)
        used |= is_thin & jnp.all(jnp.isfinite(values), axis=0)
    used &= jnp.isfinite(log_density) & (measure.is_integer or not measure.is_discrete)
    log_density = jnp.where(used, log_density, -jnp.inf)
    rough, fine, log_estimate = _by_both_rules(weights, log_density, values)

    masses = jnp.where(high > low, jnp.where(sf[:-1] < cdf[:-1], -jnp.diff(sf), jnp.diff(cdf)) - atoms, 0)
    # Nodes that miss their cell's mass say little. But rounding x, and the cdf itself, may move that mass.
    slope = 0 if measure.is_discrete else jnp.abs(high) * exp(jnp.max(log_density, axis=0))
    noise = 8 * eps(x) * (slope + jnp.minimum(cdf, sf)[1:])
    missed = jnp.abs(exp(log_estimate) - masses) > 0.1 * jnp.abs(masses) + noise
    spread = jnp.max(jnp.where(used, jnp.abs(values - fine[:, None]), 0), axis=1)
    errors = jnp.abs(masses) * jnp.where(missed, unit + spread, jnp.abs(rough - fine))
    masses = jnp.where(log_estimate > -jnp.inf, masses, 0)
    terms = jnp.where(jnp.isinf(fine), fine, masses * jnp.where(jnp.isinf(fine), 0, fine))
    cells = _Cells(masses, terms, lax.stop_gradient(errors), atoms, atom_terms)
    return cells, _Rungs(depths, jnp.maximum(beyond, 0), on_ladder)


def _for_each_tail(function: Callable, *axes: int | None) -> Callable:
    """Map over the integrand's values, and then over the two tails."""
    return jax.vmap(jax.vmap(function), axes)


def _summed(measure: Measure, function: Integrand, mesh: Array, unit: float) -> tuple[Mean, Array]:
    """The mean, and each cell's error as a share of the integrand's size."""
    cells, rungs = _evaluated(measure, function, mesh, unit)
    fixed = lax.stop_gradient(rungs)
    last, is_cut = _for_each_tail(_last_usable, None, 0, None)(measure.is_usable, fixed.values, fixed.depths)
    rest = _for_each_tail(functools.partial(remainder, unit=unit), None, 0, 0)(
        rungs.depths, rungs.values, last
    )
    ends, beyond = (y[np.arange(2), last] for y in (measure.ladder, rungs.beyond))
    outer = jnp.where(rest.diverges, lax.stop_gradient(rest.mean) * jnp.inf, product(beyond, rest.mean))

    low, high, first, final = mesh[:-1], mesh[1:], ends[:, :1], ends[:, 1:]
    has_cell, has_atom = (low >= first) & (high <= final), (high >= first) & (high <= final)
    # Beyond a ladder that is not cut, a logarithm is still infinite where its density is zero.
    may_be_infinite = jnp.where(high <= first, ~is_cut[:, :1], ~is_cut[:, 1:]) & (unit > 0)
    terms = jnp.where(has_cell | (may_be_infinite & jnp.isinf(cells.terms)), cells.terms, 0)
    terms += jnp.where(has_atom | (may_be_infinite & jnp.isinf(cells.atom_terms)), cells.atom_terms, 0)
    terms = jnp.concatenate([terms, outer], axis=1)
    masses = jnp.where(has_cell, cells.masses, 0) + jnp.where(has_atom, cells.atoms, 0)
    mass = jnp.sum(masses, axis=1) + jnp.sum(beyond, axis=1)
    value = jnp.where(mass > 0, product(1 / mass, jnp.sum(terms, axis=1)), jnp.nan)

    size = lax.stop_gradient(jnp.maximum(jnp.sum(jnp.abs(terms), axis=1), unit))
    counts = has_cell & (cells.errors > 0) & jnp.isfinite(size[:, None])
    shares = jnp.where(counts, jnp.minimum(cells.errors / size[:, None], 1), 0)
    # The cells' errors have either sign, so their squares add.
    error = size * (jnp.linalg.norm(shares, axis=1) + jnp.abs(1 - mass))
    error += jnp.sum(product(beyond, rest.error), axis=1)
    return Mean(value, lax.stop_gradient(error), size), jnp.max(shares, axis=0)


def adaptive_mean(
    measure: Measure, fixed: Measure, function: Integrand, held: Integrand, unit: float
) -> Mean:
    """`fixed` and `held` are the measure and the function with no derivatives. No size is under `unit`."""
    real, median = fixed.ladder.dtype, fixed.ladder[0, 0]
    marks = jnp.sort(jnp.where(jnp.abs(measure.landmarks) < 0.25 * huge(real), measure.landmarks, median))
    still = lax.stop_gradient(marks)
    mesh = jnp.concatenate([fixed.ladder.ravel(), still, fixed.outline])
    mesh = jnp.where(jnp.abs(mesh) < 0.25 * huge(real), jnp.round(mesh) if fixed.is_integer else mesh, median)
    if fixed.log_atom is not None:
        mesh = jnp.append(mesh, jnp.minimum(jnp.min(mesh) - fixed.is_integer, neighbour(jnp.min(mesh), -1)))
    # The mesh ends in spare copies of its last point.
    mesh = jnp.pad(jnp.sort(mesh), (0, _ROUNDS * _SPLITS), mode="edge")

    def split(state: tuple) -> tuple:
        number, _, mesh, _, before, _ = state
        mean, errors = _summed(fixed, held, mesh, unit)
        worst = lax.top_k(errors.astype(jnp.float32), _SPLITS)[1]
        low, high = mesh[worst], mesh[worst + 1]
        is_wide = (low * jnp.sign(high) >= 0) & (
            jnp.abs(high - low) > jnp.minimum(jnp.abs(low), jnp.abs(high))
        )
        middles = jnp.where(
            is_wide & (low != 0) & (high != 0), roots.midpoint(low, high), 0.5 * low + 0.5 * high
        )
        finer = jnp.sort(mesh.at[-_SPLITS:].set(jnp.round(middles) if fixed.is_integer else middles))
        # Beyond float32's goal, an error that no longer falls is the noise of a numerical law.
        error = jnp.linalg.norm(errors)
        goes_on = (error > _GOAL[0]) | (error > by_width(real, *_GOAL)) & (error < 0.9 * before)
        return number + 1, mesh, finer, mean, error, goes_on

    count = len(jax.eval_shape(lambda: held(mesh[:1], mesh[:1], fixed.is_discrete)))
    start = jnp.int32(0), mesh, mesh, Mean(*jnp.zeros((3, count), real)), jnp.ones((), real), jnp.array(True)
    _, mesh, _, mean, _, _ = while_loop(lambda state: (state[0] <= _ROUNDS) & state[5], split, start)
    if marks.size and not fixed.is_integer:
        # The mesh follows the landmarks as they move, so that none crosses into a cell.
        mesh, ladder = (x + jnp.interp(x, still, marks - still) for x in (mesh, fixed.ladder))
        measure = measure._replace(ladder=ladder)
    return mean._replace(
        value=with_derivative_of(mean.value, _summed(measure, function, mesh, unit)[0].value)
    )
