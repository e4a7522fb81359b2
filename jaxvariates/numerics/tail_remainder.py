"""What a mean gains beyond the last point that floats can hold, from how its integrand grows.

Against the depth t = -log(tail probability), the integrand is taken to be A + B exp(rate t). That covers a
power of a heavy-tailed variate, and near a rate of 0, a log-density. The mean is infinite from a rate of 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.control import fori_loop

# Beyond this depth, where probabilities may be noisy, the fits pass through every third point.
_DEEP, _STRIDE = 8, 3
# A rate is steady if two fits agree to the first. It cannot be told from 1 if it is within the second.
_STEADY, _RATE_NOISE = 5e-3, 2e-5
_LEAST_RATE = -4.0


class Remainder(NamedTuple):
    """The integrand's mean beyond the last point, and the error of that."""

    mean: Array
    error: Array
    diverges: Array


def _nonzero(rate: Array) -> Array:
    return jnp.where(jnp.abs(rate) < 1e-4, rate - lax.stop_gradient(rate) + 1e-4, rate)


def _rates(steps: Array, rises: Array) -> Array:
    """The rate that fits each two neighbouring steps."""

    def improve(_: Array, rate: Array) -> Array:
        rate = _nonzero(rate)
        fitted = jnp.expm1(rate * steps[1:]) / -jnp.expm1(-rate * steps[:-1])
        rate += 2 * (jnp.diff(jnp.log(jnp.abs(rises))) - jnp.log(fitted)) / (steps[1:] + steps[:-1])
        return jnp.clip(rate, _LEAST_RATE, 60 / jnp.max(steps))

    return fori_loop(10, improve, jnp.zeros_like(steps[1:]))


def remainder(depths: Array, values: Array, last: Array, unit: float) -> Remainder:
    """From the integrand's values at points that run outwards. Those after `last` are only a check."""
    chosen = jnp.maximum(
        last + jnp.where(depths[last] > _DEEP, _STRIDE, 1) * np.arange(-3, 1, dtype=np.int32), 0
    )
    t, g = depths[chosen], values[chosen]
    steps, rises = jnp.diff(t), jnp.diff(g)
    grows = jnp.all((steps > 0) & (steps < jnp.inf) & (rises * jnp.sign(rises[-1]) > 1e-5 * jnp.abs(g[1:])))
    steps, change = jnp.where(grows, steps, 1), jnp.where(grows, rises, 1)
    inner, outer = rates = _rates(steps, change)

    held = _nonzero(jnp.minimum(rates, 1 - _RATE_NOISE))
    amplitudes = jnp.where(grows, change[-1], 0) / -jnp.expm1(-held * steps[-1])
    gains = amplitudes * held / (1 - held)
    error = jnp.where(grows, jnp.abs(gains[0] - gains[1]), jnp.nan_to_num(jnp.abs(rises[-1])))
    error += jnp.where(outer > 1 - _RATE_NOISE, jnp.abs(gains[1]), 0)

    after = jnp.minimum(last + 1, len(values) - 1)
    expected = jnp.abs(amplitudes[1] * jnp.expm1(held[1] * (depths[after] - t[-1])))
    surprise = (jnp.abs(values[after] - g[-1]) - 4 * expected) * jnp.exp(t[-1] - depths[after])
    error += jnp.where(jnp.isfinite(surprise), jnp.maximum(surprise, 0), 0)

    drift = jnp.abs(outer - inner)
    is_steep = jnp.where(
        drift < _STEADY, outer > 1 - 2 * drift - _RATE_NOISE, outer >= jnp.maximum(1, 0.99 * inner)
    )
    diverges = grows & is_steep & (jnp.abs(g[-1]) > jnp.maximum(2 * jnp.abs(g[0]), unit))
    return Remainder(g[-1] + gains[1], lax.stop_gradient(error), diverges)
