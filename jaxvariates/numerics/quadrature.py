"""Fixed Gauss-Legendre rules, and integrals and sums of a decaying tail."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import leading, trailing
from jaxvariates.jaxtools.control import fori_loop, scan
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics.elementary import exp, log

# In float32 and float64: a term this far below the first, in logarithms, is lost in rounding.
_NEGLIGIBLE_DEPTH = 17.0, 37.0
_REACH_STEPS = 3


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


# JAX 0.10 on a CPU computes sum(vector * array, axis=0) wrongly for a large array of three or more
# axes. In the next two functions, `keep_fused` keeps XLA from seeing that pattern, in either mode.


def scaled_nodes(nodes: np.ndarray, width: Array) -> Array:
    """nodes[i] * width, along a new leading axis."""
    widths = keep_fused(jnp.broadcast_to(width, (len(nodes), *width.shape)))
    return leading(nodes.astype(width.dtype), width) * widths


def weighted_sum(weights: np.ndarray, values: Array) -> Array:
    """The sum of weights * values along axis 0."""
    return jnp.sum(
        keep_fused(trailing(weights, values.ndim - weights.ndim).astype(values.dtype) * values), axis=0
    )


def integrate(integrand: Callable[[Array], Array], width: Array, count: int) -> Array:
    """The integral over [0, width], a node at a time so that memory does not grow with count."""

    def accumulate(total: Array, rule: Any) -> tuple[Array, None]:
        return total + rule[1] * integrand(rule[0] * width), None

    rule = tuple(part.astype(width.dtype) for part in gauss_legendre(count))
    return width * scan(accumulate, jnp.zeros_like(width), rule)[0]


def reach(depth: Callable[[Array], Array], slope: Array, curvature: Array) -> Array:
    """Where exp(-depth(s)) becomes negligible, for a convex depth with depth(0) = 0."""
    negligible = by_width(slope, *_NEGLIGIBLE_DEPTH)
    start = 2 * negligible / (slope + jnp.hypot(slope, jnp.sqrt(2 * negligible * curvature)))

    def improve(_: Array, s: Array) -> Array:
        """Newton's step for log depth against log s, which is exact for a power."""
        value, rise = lax.stop_gradient(jax.jvp(depth, (s,), (s,)))
        return s * exp(log(negligible / value) * value / rise)

    return fori_loop(_REACH_STEPS, improve, lax.stop_gradient(start))


def tail_integral(depth: Callable[[Array], Array], slope: Array, curvature: Array) -> Array:
    """The integral of exp(-depth) over [0, inf), given depth's two derivatives at 0."""
    return integrate(lambda s: exp(-depth(s)), reach(depth, slope, curvature), by_width(slope, 20, 44))


@functools.cache
def _gregory_weights(count: int) -> np.ndarray:
    """w with sum_{j >= 0} f(j) = integral_0^inf f + sum_{j < count} w_j f(j), by Gregory's formula."""
    series = [1.0]
    for n in range(1, count + 1):
        series.append(-sum(series[k] * (-1) ** (n - k) / (n - k + 1) for k in range(n)))
    return np.array(
        [
            sum(series[n + 1] * (-1) ** (n - j) * math.comb(n, j) for n in range(j, count))
            for j in range(count)
        ]
    )


def tail_sum(depth: Callable[[Array], Array], slope: Array, curvature: Array, terms: Array) -> Array:
    """The sum of exp(-depth(j)) over j < terms, in bounded time, for a smooth convex depth.

    A short tail is added up. A long one varies so slowly that its integral, with Gregory's end
    correction, equals the sum to rounding.
    """
    short, corrected = by_width(slope, (48, 5), (256, 11))
    length = lax.stop_gradient(terms)
    spread = reach(lambda s: depth(jnp.minimum(s, length - 1)), slope, curvature)
    negligible = by_width(slope, *_NEGLIGIBLE_DEPTH)
    long = (length > short) & (depth(jnp.minimum(float(short), length - 1)) < negligible)
    corrections = jnp.asarray(np.append(_gregory_weights(corrected), 0), slope.dtype)

    def accumulate(j: Array, total: Array) -> Array:
        weight = jnp.where(long, corrections[jnp.minimum(j, corrected)], 1)
        s = j.astype(slope.dtype)
        return total + jnp.where(s < length, weight * exp(-depth(jnp.minimum(s, length - 1))), 0)

    needed = jnp.max(jnp.where(long, corrected, jnp.minimum(length, short)), initial=0)
    total = fori_loop(needed.astype(jnp.int32), accumulate, jnp.zeros_like(slope))
    width = jnp.where(long, jnp.fmin(spread, length - 1), 0)
    return total + integrate(lambda s: exp(-depth(s)), width, by_width(slope, 20, 44))
