"""Refuse the gradient of an average whose points move across an end of the support, where a density steps.

A pathwise derivative misses what crosses the step. Most points that are given to `log_prob` cannot leave
the support, though, and their gradient is right. So it is refused only where one is seen outside.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.derivatives import undefined_derivative


def beyond_own_ends(law: Any, x: Array) -> Array:
    """Zero for each log-density, with a NaN derivative in how far x lies beyond such a step."""
    (low, high), event = law._support(), tuple(range(-len(law.event_shape), 0))
    if law._kind.is_discrete or all(np.isscalar(end) and np.isinf(end) for end in (low, high)):
        return jnp.zeros(jnp.broadcast_shapes(x.shape[: x.ndim - len(event)], law.batch_shape), x.dtype)
    nearest = jnp.where(x < low, low, jnp.where(x > high, high, x))
    is_step = safe.log_density(*lax.stop_gradient((law, nearest))) > -jnp.inf
    crossed = is_step & jnp.any(nearest != x, event)
    # The zero is made from the mask, since under `vmap` it must be batched as its tangent is.
    return undefined_derivative(0 * crossed.astype(x.dtype), jnp.sum(x - nearest, event), crossed)
