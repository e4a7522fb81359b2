"""Cumulative masses of a row of cells, and searches in them."""

import jax.numpy as jnp
from jax import lax

from jaxvariates.special.arrays import Array, confine, lookup, tiny
from jaxvariates.special.control import first_true, scan
from jaxvariates.special.derivatives import shortcut
from jaxvariates.special.level import Level


def _running_masses(masses: Array) -> Array:
    """Along the last axis. A parallel sum's rounding could give an empty cell some mass."""
    sums = jnp.cumsum(masses, axis=-1)
    flat = lax.cummax(lax.stop_gradient(jnp.where(masses > 0, sums, 0)), masses.ndim - 1)
    return confine(sums, flat, flat)


def compensated_sums(rows: Array) -> Array:
    """Running sums along each of a few rows, by Kahan's method on a CPU, where it compiles to one loop."""

    def add(state: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], Array]:
        total = jnp.where(term == 0, state[0], state[0] + (term - state[1]))
        return (total, (total - state[0]) - (term - state[1])), total

    def serial(rows: Array) -> Array:
        return scan(add, (jnp.zeros(len(rows), rows.dtype),) * 2, rows.T)[1].T

    def parallel(rows: Array) -> Array:
        signed = jnp.any(rows < 0, axis=1, keepdims=True)
        return jnp.where(signed, jnp.cumsum(rows, axis=1), _running_masses(rows))

    return lax.platform_dependent(rows, cpu=serial, default=parallel)


def at_edges(rising: Array, falling: Array) -> tuple[Array, Array]:
    """The mass below and above each edge, from the running sums of the cells and of their reverse."""
    padding = [(0, 0)] * (rising.ndim - 1) + [(1, 0)]
    return jnp.pad(rising, padding), jnp.pad(falling, padding)[..., ::-1]


def tail_masses(masses: Array) -> tuple[Array, Array]:
    """The mass below and above each of the n + 1 edges of n cells, along the last axis."""
    both = jnp.stack([masses, masses[..., ::-1]])
    sums = _running_masses(both)
    if masses.ndim == 1:
        sums = shortcut(compensated_sums(lax.stop_gradient(both)), sums)
    return at_edges(*sums)


def cell_at(below: Array, above: Array, level: Level) -> Array:
    """The cell that holds a quantile, given normalised `tail_masses`."""

    def reached(i: Array) -> Array:
        return jnp.where(
            level.upper,
            lookup(above, i + 1) <= level.q,
            lookup(below, i + 1) >= jnp.maximum(level.p, tiny(below)),
        )

    return first_true(reached, below.shape[-1] - 1, level.p.shape)


def cell_of(edges: Array, x: Array) -> Array:
    """The cell with edges[i] <= x < edges[i + 1], or the nearest one."""
    return first_true(lambda i: lookup(edges, i + 1) > x, edges.shape[-1] - 1, x.shape)


def count_up_to(values: Array, x: Array, strictly: bool = False) -> Array:
    """How many of the sorted values are at most x, or strictly under it."""
    size, passes = values.shape[-1], jnp.greater_equal if strictly else jnp.greater
    return first_true(lambda i: passes(lookup(values, i), x) | (i >= size), size + 1, x.shape)
