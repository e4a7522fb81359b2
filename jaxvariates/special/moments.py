"""Means and variances by quadrature, for laws that have no formula for them."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.special import level, normal
from jaxvariates.special.arrays import Array, Shape, by_width
from jaxvariates.special.elementary import shared
from jaxvariates.special.level import Level


def normal_scores(count: int, reach: float, batch: Shape, dtype: np.dtype) -> tuple[Level, Array]:
    """Levels at evenly spaced normal scores, along a new leading axis, and their weights.

    The midpoint rule in this variable converges faster than any power for a smooth quantile.
    """
    z = ((np.arange(count) + 0.5) / count * 2 - 1).reshape((count,) + (1,) * len(batch)) * reach
    weights = np.exp(-0.5 * z * z)
    levels = level.from_logs(*normal.log_tails(jnp.broadcast_to(z.astype(dtype), (count, *batch))))
    return levels, jnp.asarray(weights / weights.sum(), dtype)


def weighted_moments(x: Array, weights: Array, remote: Array = False) -> tuple[Array, Array]:
    """Moments of points along axis 0. A sum to which the `remote` ones still add has diverged."""
    x = jnp.where(weights > 0, x, 0)

    def total(terms: Array) -> Array:
        fixed = lax.stop_gradient(terms)
        alive = remote & ((jnp.abs(fixed) > 1e-5 * jnp.sum(jnp.abs(fixed), axis=0)) | jnp.isinf(fixed))
        diverged = jnp.sum(jnp.where(alive, fixed * jnp.inf, 0), axis=0)
        return jnp.where(alive.any(axis=0), diverged, jnp.sum(shared(terms), axis=0))

    mean = total(weights * x)
    away = x - jnp.where(jnp.isfinite(mean), mean, 0)
    return mean, jnp.where(jnp.isnan(mean), jnp.nan, total(weights * away * away))


def by_quantile(quantile: Callable[[Level], Array], batch: Shape, dtype: np.dtype) -> tuple[Array, Array]:
    levels, weights = normal_scores(by_width(dtype, 2048, 8192), 11.0, batch, dtype)
    return weighted_moments(quantile(levels), weights, levels.tail < 1e-25)
