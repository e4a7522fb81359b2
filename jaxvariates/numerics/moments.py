"""Means and variances by quadrature, for laws that have no formula for them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.dtypes import by_width, is_integer
from jaxvariates.jaxtools.fusion import keep_fused
from jaxvariates.numerics import normal
from jaxvariates.numerics.tail_probability import TailProbability

# A term that is this share of its sum still adds to it.
_VISIBLE_SHARE = 1e-5
# Quantiles are averaged out to this normal score, and those beyond this tail should add nothing.
_REACH, _REMOTE_TAIL = 11.0, 1e-25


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


def weighted_moments(x: Array, weights: Any, remote: Array | bool = False) -> tuple[Array, Array]:
    """Moments of points along axis 0. A sum to which the `remote` ones still add has diverged."""
    if is_integer(x):  # They may differ by less than a float can tell.
        x, weights = jnp.broadcast_arrays(x, weights)
        origin = jnp.take_along_axis(x, jnp.argmax(weights, axis=0, keepdims=True), axis=0)
        variance = weighted_moments(distances(x, origin, weights.dtype), weights, remote)[1]
        return weighted_moments(x.astype(weights.dtype), weights, remote)[0], variance
    x = jnp.where(weights > 0, x, 0)

    def total(terms: Array) -> Array:
        fixed = lax.stop_gradient(terms)
        alive = remote & (
            (jnp.abs(fixed) > _VISIBLE_SHARE * jnp.sum(jnp.abs(fixed), axis=0)) | jnp.isinf(fixed)
        )
        diverged = jnp.sum(jnp.where(alive, fixed * jnp.inf, 0), axis=0)
        return jnp.where(alive.any(axis=0), diverged, jnp.sum(keep_fused(terms), axis=0))

    mean = total(weights * x)
    away = x - jnp.where(jnp.isfinite(mean), mean, 0)
    return mean, jnp.where(jnp.isnan(mean), jnp.nan, total(weights * away * away))


def by_quantile(
    quantile: Callable[[TailProbability], Array], batch: Shape, dtype: np.dtype
) -> tuple[Array, Array]:
    u, weights = normal_scores(by_width(dtype, 2048, 8192), _REACH, batch, dtype)
    return weighted_moments(quantile(u), weights, u.tail < _REMOTE_TAIL)
