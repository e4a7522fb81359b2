"""Steer how XLA on a CPU fuses operations into loops. No value changes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.control import by_platform, cond, traced_once
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.tracing import is_symbolic

# A reduction over up to this many entries is unrolled.
FEW = 8


def materialize(compute: Callable[[], Any]) -> Any:
    """compute(), in loops that XLA on a CPU does not fuse with what comes before or after."""
    compute = traced_once(compute)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
    return by_platform(
        lambda: cond(lax.optimization_barrier(jnp.array(True)), compute, lambda: blank), compute
    )


def keep_fused(x: Array) -> Array:
    """x, through an identity that XLA neither simplifies away nor minds repeating. On a CPU it serves twice.

    XLA ends a fused loop at a quotient or root with several readers, and then hashes again in each loop.
    This is then its only reader. And XLA hands a sum to a library with the plain arithmetic before it, and
    stores each other term of that formula. The library takes nothing from before this.
    """
    return lax.reduce_precision(x, *by_width(x, (8, 23), (11, 52)))


def across_few(combine: Callable[[Array, Array], Array], x: Array, axis: int = 0) -> Array:
    """Reduce an axis by a NumPy-style ufunc. A short one is unrolled, since XLA is slow along it."""
    if is_symbolic((x.shape[axis],)) or x.shape[axis] > FEW:
        return combine.reduce(x, axis=axis)  # type: ignore[attr-defined]
    return functools.reduce(
        combine, (lax.index_in_dim(x, i, axis % x.ndim, False) for i in range(x.shape[axis]))
    )


def keep_in_loop(x: Array, counter: Array, size: int = 0) -> Array:
    """Return x, with a false dependence on the loop's counter if it is nearly as large as `size`.

    XLA hoists whatever depends only on x out of the loop and stores it, one array for each term.
    """
    return jnp.where(counter < 0, jnp.zeros((), x.dtype), x) if 8 * np.size(x) > size else x


def stored(x: Array) -> Array:
    """x, computed in a loop of its own on a CPU, however many others read it.

    XLA would copy all the cheap arithmetic behind x into each of them, and compile every copy. It never
    copies a division, and cannot see that this one is by 1.
    """
    return lax.div(x, lax.select(lax.ne(x, x), lax.full_like(x, 2), lax.full_like(x, 1)))
