"""Means and sums of squares that merge in a tree, so that float32 loses nothing over 10^9 terms."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.control import cond, scan, traced_once
from jaxvariates.jaxtools.dtypes import tiny

RADIX = 32


class Summary(NamedTuple):
    """`mean` and `spread`, the root of the sum of squared deviations from it, are pytrees like the values."""

    size: Array
    mean: Any
    spread: Any


def summarize(values: Any, counts: Array, spreads: Any = None) -> Summary:
    """Merge along axis 0 values that are each the mean of `counts` terms, with these `spreads`."""
    total = jnp.sum(counts)

    def weighted(x: Array) -> Array:
        weights = trailing(counts.astype(x.dtype), x.ndim - 1)
        return jnp.sum(jnp.where(weights > 0, weights * x, 0), axis=0)

    def average(x: Array) -> Array:
        rough = weighted(x) / jnp.maximum(total, 1).astype(x.dtype)
        # A second pass removes the rounding of the first, which needs no derivative.
        residue = lax.stop_gradient(weighted(x - rough) / jnp.maximum(total, 1).astype(x.dtype))
        return rough + jnp.where(jnp.isfinite(residue), residue, 0)

    def spread(x: Array, mean: Array, within: Array) -> Array:
        """In units of the largest term, since the square of a rare event's probability would underflow."""
        away = jnp.where(trailing(counts > 0, x.ndim - 1), jnp.abs(x - mean), 0)
        unit = jnp.maximum(jnp.maximum(jnp.max(away, axis=0), jnp.max(within, axis=0)), tiny(x))
        return unit * jnp.sqrt(weighted((away / unit) ** 2) + jnp.sum((within / unit) ** 2, axis=0))

    mean = jax.tree.map(average, values)
    spreads = jax.tree.map(lambda m: jnp.zeros_like(m)[None], mean) if spreads is None else spreads
    return Summary(total, mean, jax.tree.map(spread, *lax.stop_gradient((values, mean, spreads))))


def merge(parts: Summary) -> Summary:
    return summarize(parts.mean, parts.size, parts.spread)


def branching(count: int) -> tuple[int, ...]:
    """The lengths of nested loops that cover `count` steps, none longer than the radix."""
    depth = max(1, math.ceil(math.log(count, RADIX) - 1e-9))
    lengths = []
    for left in range(depth, 0, -1):
        lengths.append(math.ceil(count ** (1 / left) - 1e-9))
        count = -(-count // lengths[-1])
    return tuple(lengths)


def over_chunks(
    chunk: Callable[[Array], Summary], first: Array, stop: Array | None, lengths: tuple
) -> Summary:
    """Merge chunk(first), chunk(first + 1) and so on, skipping any from `stop` on.

    Reverse mode recomputes each chunk, and stores none.
    """

    def step(start: Array) -> Summary:
        run = traced_once(
            lambda: over_chunks(chunk, start, stop, lengths[1:]) if lengths[1:] else chunk(start)
        )
        return (
            run()
            if stop is None
            else cond(start < stop, run, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(run)))
        )

    starts = first + math.prod(lengths[1:]) * jnp.arange(lengths[0], dtype=jnp.uint32)
    return merge(scan(lambda _, start: (None, jax.checkpoint(step)(start)), None, starts)[1])
