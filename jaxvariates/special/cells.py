"""Cumulative masses of a row of cells, and searches in them."""

import jax.numpy as jnp
from jax import lax

from jaxvariates.special.arrays import Array, confine, lookup, tiny
from jaxvariates.special.control import first_true
from jaxvariates.special.level import Level


def tail_masses(masses: Array) -> tuple[Array, Array]:
    """The mass below and above each of the n + 1 edges of n cells, along the last axis.

    A parallel sum's rounding could give an empty cell some mass, so such cells repeat exactly.
    """
    both = jnp.stack([masses, masses[..., ::-1]])
    sums = jnp.cumsum(both, axis=-1)
    flat = lax.cummax(lax.stop_gradient(jnp.where(both > 0, sums, 0)), both.ndim - 1)
    sums = jnp.concatenate([jnp.zeros_like(both[..., :1]), confine(sums, flat, flat)], axis=-1)
    return sums[0], sums[1, ..., ::-1]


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
