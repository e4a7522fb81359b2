"""Exact running sums of integers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.special.arrays import Array
from jaxvariates.special.control import scan, stored

_BLOCK = 4


def accumulate(add: Callable[[Any, Any], Any], terms: Any, parallel: Callable[[Any], Any]) -> Any:
    """Running sums of a pytree of integers along the last axis, as `parallel` gives them.

    For one row on a CPU, a plain loop is several times as fast, and compiles sooner.
    """
    *batch, size = jax.tree.leaves(terms)[0].shape
    zero = jax.tree.map(lambda x: jnp.zeros((), x.dtype), terms)

    def serial(terms: Any) -> Any:
        return scan(lambda total, y: (add(total, y),) * 2, zero, terms)[1]

    def in_blocks(terms: Any) -> Any:
        """The loop takes a step for each block. The columns are cut anew for each use, and so not stored."""

        def columns() -> list:
            return [jax.tree.map(lambda x, k=k: x.reshape(-1, _BLOCK)[:, k], terms) for k in range(_BLOCK)]

        before = scan(lambda total, y: (add(total, y), total), zero, functools.reduce(add, columns()))[1]

        def spread(column: Any, first: int) -> Any:
            return jax.tree.map(lambda x: jnp.where(np.arange(_BLOCK) >= first, x[:, None], 0), column)

        sums = stored(lambda: functools.reduce(add, map(spread, columns(), range(_BLOCK)), spread(before, 0)))
        return jax.tree.map(jnp.ravel, sums)

    if batch:
        return parallel(terms)
    long = size >= 2**17 and size % (2 * _BLOCK) == 0
    return lax.platform_dependent(terms, cpu=in_blocks if long else serial, default=parallel)


def running_sum(counts: Array) -> Array:
    """Exact running sums of integers along the last axis."""
    return accumulate(jnp.add, counts, lambda x: jnp.cumsum(x, axis=-1, dtype=x.dtype))
