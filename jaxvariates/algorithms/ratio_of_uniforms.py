"""The ratio-of-uniforms method, centred on the mode.

It needs a bounded density with tails no heavier than 1 / x^2. The set-up searches for the rectangle, which
is verified as it is used. A log-concave density accepts over half of the proposals.

Kinderman and Monahan, "Computer generation of random variables using the ratio of uniform deviates", ACM
TOMS 3(3), 257-260, 1977.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.algorithms.accept_test import Proposal
from jaxvariates.engine.stream import Stream
from jaxvariates.inversion import peaks
from jaxvariates.inversion.features import find_features, highest
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.numerics.elementary import exp, log, masked_log
from jaxvariates.programs.function import Function

# The rectangle is widened by this much, to cover what the search leaves.
_MARGIN = 1e-3


@compiled
def bounding_rectangle(function: Function, low: Array, high: Array) -> tuple[Array, ...]:
    """The mode, the log of the peak, the two ends of v, and the acceptance rate."""
    grid = peaks.scan_grid(jnp.clip(0 * low.clip(-1, 1), low, high), low, high)
    features, target = find_features(function, grid), function.in_any_range
    mode, log_peak = highest(target, grid, features)
    log_peak += _MARGIN
    grid = peaks.scan_grid(mode, low, high)

    def extent(side: Array) -> Array:
        log_v = highest(
            lambda x: masked_log(side * (x - mode)) + 0.5 * (target(x) - log_peak), grid, features
        )[1]
        return side * exp(log_v + _MARGIN)

    left, right = jax.vmap(extent)(jnp.array([-1, 1], mode.dtype))
    area = jnp.nansum(exp(target(grid[1:]) - log_peak) * jnp.diff(grid))
    return mode, log_peak, left, right, 0.5 * area / (right - left)


def propose_ratio(stream: Stream, mode: Array, log_peak: Array, left: Array, right: Array) -> Proposal:
    """The ratio of the coordinates of a uniform point in the rectangle, with the envelope it implies."""
    first, second = stream.pair(mode.dtype)
    x = mode + (second.q * left + second.p * right) / first.p
    away = x - mode
    roof = jnp.where(away == 0, 1, jnp.minimum(jnp.where(away < 0, left, right) / away, 1))
    return Proposal(x, 2 * (first.log_p - log(roof)), log_peak + 2 * log(roof))
