"""Find a stretch with no mass in a law that has only its quantile."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core import safe
from jaxvariates.core.protocol import Law
from jaxvariates.jaxtools.arrays import leading
from jaxvariates.numerics.tail_probability import TailProbability

# The quantiles searched for a gap, and how many at each end are left out of the measure of their spread.
_GAP_GRID, _GAP_GRID_ENDS = 4096, 40
# A step between two of them is a gap if it is this many times its neighbours plus this share of the spread.
_GAP_RATIO, _LEAST_GAP = 30, 1e-6


def quantile_grid(law: Law, count: int, halvings: int = 0) -> Array:
    """The quantiles at even probabilities, along a new leading axis, with each end's halved this often."""
    half = np.concatenate([0.5 ** np.arange(halvings + 1, 1, -1), np.arange(count // 2) + 0.5]) / count
    tail, upper = np.concatenate([half, half[::-1]]), np.arange(2 * len(half)) >= len(half)
    like = jnp.empty(law.batch_shape)
    u = TailProbability.from_tail(
        leading(jnp.asarray(tail, law._real), like), leading(jnp.asarray(upper), like)
    )
    return safe.quantile(law, u)


def quantile_has_jump(law: Law) -> Array:
    """Whether a law has a gap, judged from its quantile alone."""
    steps = jnp.diff(quantile_grid(law, _GAP_GRID), axis=0)
    spread = jnp.sum(steps[_GAP_GRID_ENDS:-_GAP_GRID_ENDS], axis=0)
    return jnp.any(
        steps[1:-1] > _GAP_RATIO * (jnp.maximum(steps[:-2], steps[2:]) + _LEAST_GAP * spread), axis=0
    )
