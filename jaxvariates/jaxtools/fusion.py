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
    """x, marked as a quotient or root that is read more than once.

    XLA on a CPU ends a fused loop at such a value, and then hashes again in each loop. This
    identity is its only reader, and XLA neither simplifies it away nor minds repeating it.
    """
    return lax.reduce_precision(x, *by_width(x, (8, 23), (11, 52)))


def before_sum(x: Array) -> Array:
    """x, the end of a long formula that may be summed, as a shared parameter's gradient is.

    XLA on a CPU hands a sum to a library with the plain arithmetic before it, and stores each other term of
    the formula as an array. The library does not know this identity, so it takes nothing further back.
    """
    return keep_fused(x)


def across_few(combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Reduce axis 0 by a NumPy-style ufunc. A short one is unrolled, so that it fuses."""
    return functools.reduce(combine, list(x)) if len(x) <= FEW else combine.reduce(x, axis=0)  # type: ignore[attr-defined]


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
