"""Running sums along the last axis: exact ones of integers, and compensated ones of floats.

On a CPU a plain loop over one row is several times as fast as a parallel sum, and compiles sooner.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.jaxtools.control import by_platform, scan
from jaxvariates.jaxtools.xla.fusion import materialize

# A row this long is summed four terms to a step of the loop.
_LONG_ROW, _BLOCK = 2**17, 4


def accumulate(
    add: Callable[[Any, Any], Any], terms: Any, parallel: Callable[[Any], Any], exact: bool = True
) -> Any:
    """Running sums of a pytree of rows: by `add` on a CPU, and by `parallel` elsewhere.

    An `exact` addition may be regrouped. Otherwise the few rows share one loop, strictly in order.
    """
    *batch, size = jax.tree.leaves(terms)[0].shape
    zero = jax.tree.map(lambda x: jnp.zeros(batch, x.dtype), terms)

    def serial(terms: Any) -> Any:
        sums = scan(lambda total, y: (add(total, y),) * 2, zero, jax.tree.map(jnp.transpose, terms))[1]
        return jax.tree.map(jnp.transpose, sums)

    def in_blocks(terms: Any) -> Any:
        """The loop takes a step for each block. The columns are cut anew for each use, and so not stored."""

        def columns() -> list:
            return [jax.tree.map(lambda x, k=k: x.reshape(-1, _BLOCK)[:, k], terms) for k in range(_BLOCK)]

        before = scan(lambda total, y: (add(total, y), total), zero, functools.reduce(add, columns()))[1]

        def spread(column: Any, first: int) -> Any:
            return jax.tree.map(lambda x: jnp.where(np.arange(_BLOCK) >= first, x[:, None], 0), column)

        sums = materialize(
            lambda: functools.reduce(add, map(spread, columns(), range(_BLOCK)), spread(before, 0))
        )
        return jax.tree.map(jnp.ravel, sums)

    if batch and exact:
        return parallel(terms)
    long = exact and size >= _LONG_ROW and size % (2 * _BLOCK) == 0
    return by_platform(lambda: (in_blocks if long else serial)(terms), lambda: parallel(terms))


def running_sum(counts: Array) -> Array:
    """Exact running sums of integers along the last axis."""
    return accumulate(jnp.add, counts, lambda x: jnp.cumsum(x, axis=-1, dtype=x.dtype))


def running_masses(masses: Array) -> Array:
    """Along the last axis. A parallel sum's rounding could give an empty cell some mass."""
    sums = jnp.cumsum(masses, axis=-1)
    flat = lax.cummax(lax.stop_gradient(jnp.where(masses > 0, sums, 0)), masses.ndim - 1)
    return clip_straight_through(sums, flat, flat)


def sums_of_equal_runs(values: Array, masses: Array) -> Array:
    """Running sums along the last axis, which start again at each new one of the sorted values.

    They are added in pairs. A scatter would lose digits in a long run, and has no fixed order on a GPU.
    """

    def add(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0], later[1] + jnp.where(earlier[0] == later[0], earlier[1], 0)

    return lax.associative_scan(add, (values, masses), axis=values.ndim - 1)[1]


def compensated_sums(rows: Array) -> Array:
    """Running sums of a few rows of floats, by Kahan's method on a CPU."""

    def add(state: tuple[Array, Array], term: tuple[Array, Array]) -> tuple[Array, Array]:
        (total, lost), (x, _) = state, term
        new = jnp.where(x == 0, total, total + (x - lost))
        return new, (new - total) - (x - lost)

    def parallel(terms: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, nothing_lost = terms
        signed = jnp.any(rows < 0, axis=1, keepdims=True)
        return jnp.where(signed, jnp.cumsum(rows, axis=1), running_masses(rows)), nothing_lost

    return accumulate(add, (rows, jnp.zeros_like(rows)), parallel, exact=False)[0]
