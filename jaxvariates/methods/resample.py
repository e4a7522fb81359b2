"""Resampling for particle filters."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core import constraints
from jaxvariates.core.conversion import checked, common_real
from jaxvariates.distributions.multivariate.ancestors import Ancestors
from jaxvariates.jaxtools.arrays import Nested
from jaxvariates.jaxtools.autodiff import slope_only
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.jaxtools.tracing import holds_if_known
from jaxvariates.numerics.elementary import exp, log_sum


def resample(
    key: Array, weights: ArrayLike | Nested, count: int | None = None, *, scheme: str = "systematic"
) -> Array:
    """Choose particles in linear time, so that each has `count * weight / sum(weights)` copies on average.

    A particle of weight 0 is never chosen. The indices carry no gradient, so `jax.grad` through a filter that
    uses them is biased. Use `resample_particles` there.

    Args:
        key: A PRNG key.
        weights: One for each particle, on the last axis. They need not sum to 1.
        count: How many to choose; static. By default, as many as there are.
        scheme: "systematic", "stratified", "residual" or "multinomial". The first two give sorted indices.

    Returns:
        The indices, on the last axis.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.resample(jax.random.key(0), [1, 0, 3], 4).tolist()
        [0, 2, 2, 2]
    """
    return Ancestors(weights, count, scheme).sample(key)


def resample_particles(
    key: Array, particles: Any, log_weights: ArrayLike | Nested, *, scheme: str = "systematic"
) -> tuple[Any, Array]:
    """Resample a particle filter in such a way that the gradient of its log-likelihood stays consistent.

    The new log-weights are equal, and have the same `logsumexp` as the old. Each keeps its ancestor's
    derivative (Scibior and Wood, "Differentiable particle filtering without modifying the forward pass",
    2021), so carry them on to the next step.

    Args:
        key: A PRNG key.
        particles: A pytree whose leaves have a leading axis of particles.
        log_weights: One for each particle. They need not be normalised, and may be -inf.
        scheme: "systematic", "stratified", "residual" or "multinomial".

    Returns:
        The chosen particles, and their log-weights.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> chosen, _ = jv.resample_particles(jax.random.key(0), jnp.array([7, 8]), [-jnp.inf, 0.0])
        >>> chosen.tolist()
        [8, 8]
    """
    owner = "resample_particles"
    log_weights = checked(log_weights, constraints.logits, common_real(log_weights), owner, "log_weights")
    shapes = {np.shape(x)[:1] for x in jax.tree.leaves(particles)} - {log_weights.shape}
    if log_weights.ndim != 1 or shapes:
        raise ValueError(
            f"{owner}: log_weights must be a vector, and each leaf of particles must begin with its length. "
            f"But their shapes are {log_weights.shape} and {jax.tree.map(np.shape, particles)}."
        )
    fixed = lax.stop_gradient(log_weights)
    if holds_if_known(lambda x: (x > -np.inf).any(), fixed) is False:
        raise ValueError(f"{owner}: log_weights must not be all -inf.")
    ancestors = resample(key, _relative_weights(fixed), scheme=scheme)
    return _descendants(particles, log_weights, ancestors)


_relative_weights = compiled(lambda log_weights: exp(log_weights - jnp.max(log_weights)))


@compiled
def _descendants(particles: Any, log_weights: Array, ancestors: Array) -> tuple[Any, Array]:
    """A failed ancestor is out of range, which gives NaN."""

    def chosen(x: Array) -> Array:
        return x.at[ancestors].get(mode="fill", wrap_negative_indices=False)

    level = log_sum(lax.stop_gradient(log_weights)) - math.log(len(log_weights))
    own = fail_unless(ancestors >= 0, level + slope_only(chosen(log_weights)))
    return jax.tree.map(chosen, particles), own
