"""Means and variances of weighted points."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.dtypes import is_integer
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics import normal
from jaxvariates.numerics.tail_probability import TailProbability


def normal_scores(count: int, reach: float, batch: Shape, dtype: np.dtype) -> tuple[TailProbability, Array]:
    """Probabilities at evenly spaced normal scores, along a new leading axis, and their weights.

    The midpoint rule in this variable converges faster than any power for a smooth quantile.
    """
    z = ((np.arange(count) + 0.5) / count * 2 - 1).reshape((count,) + (1,) * len(batch)) * reach
    weights = np.exp(-0.5 * z * z)
    u = normal.probability(jnp.broadcast_to(z.astype(dtype), (count, *batch)))
    return u, jnp.asarray(weights / weights.sum(), dtype)


def distances(x: Array, origin: Array, real: np.dtype) -> Array:
    """x - origin as floats. Integers are subtracted first, in two parts so that nothing overflows."""
    if not is_integer(x):
        return (x - origin).astype(real)
    return 256 * ((x >> 8) - (origin >> 8)).astype(real) + ((x & 255) - (origin & 255)).astype(real)


def weighted_moments(x: Array, weights: Any) -> tuple[Array, Array]:
    """Moments of points along axis 0."""
    if is_integer(x):  # They may differ by less than a float can tell.
        x, weights = jnp.broadcast_arrays(x, weights)
        origin = jnp.take_along_axis(x, jnp.argmax(weights, axis=0, keepdims=True), axis=0)
        variance = weighted_moments(distances(x, origin, weights.dtype), weights)[1]
        return weighted_moments(x.astype(weights.dtype), weights)[0], variance
    x = jnp.where(weights > 0, x, 0)
    mean = jnp.sum(keep_fused(weights * x), axis=0)
    away = x - jnp.where(jnp.isfinite(mean), mean, 0)
    return mean, jnp.where(jnp.isnan(mean), jnp.nan, jnp.sum(keep_fused(weights * away * away), axis=0))
