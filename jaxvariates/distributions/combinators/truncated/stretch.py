"""The quantile on a thin or far interval of a smooth law, from one fit to the slope of its log-density.

The base's cdf has too few digits there. But the mass lies in so short a stretch that a polynomial follows
the slope, and a search on that polynomial compiles much sooner than one on the base's own formulas.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvariates.distributions.combinators.truncated.far_tail import Decline, height_and_slope
from jaxvariates.extend import TailProbability, safe
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics import far_tail, roots
from jaxvariates.numerics.elementary import exp, log
from jaxvariates.numerics.far_tail import FittedDecay
from jaxvariates.numerics.quadrature import integrate
from jaxvariates.numerics.tail_probability import Tails

# In float32 and float64: the nodes of the fit, and of an integral of the fitted density.
_FIT_NODES, _INTEGRAL_NODES = (8, 16), (20, 40)
# The stretch allows for a decay that is this many times slower than at its start.
_SLOWING = 1.6
# A rough quantile may be off by this many roundings of the base's cdf.
_ROUGHNESS = 64


def quantile_in_stretch(
    law: Any, shares: Any, decline: Decline, u: TailProbability, rough: Array, guess: Array
) -> Array:
    """Improves on the `rough` quantile that the base gave, or returns it if the fit does no better.

    In a far tail the stretch holds all the mass. In a thin interval it reaches just past the quantile.
    """
    far, (low, high) = decline.used, safe.ends(law)
    way, rate = jnp.where(far, decline.way, jnp.where(u.upper, -1, 1)), jnp.where(far, decline.rate, 0)
    start, depth, reach = jnp.where(way < 0, high, low), -u.flipped(way < 0).log_q, far_tail.reach(rate)
    past_rough = 1.25 * jnp.abs(rough - start) + _ROUGHNESS * shares.rounding * (high - low)
    wanted = jnp.where(far, reach + _SLOWING * depth / rate, past_rough)
    is_cut = wanted < high - low
    length = jnp.where(is_cut, wanted, high - low)
    low = jnp.where(is_cut & (way < 0), start - wanted, low)
    high = jnp.where(is_cut & (way > 0), start + wanted, high)

    def decay(offsets: Array) -> Array:
        return -way * height_and_slope(law.base, start + way * offsets)[1]

    fitted = FittedDecay.of(decay, length, by_width(length, *_FIT_NODES))

    def mass(offset: Array | float, direction: Array | float, width: Array) -> Array:
        """From an offset on, over the density there."""
        top, width = fitted.fall(jnp.asarray(offset, width.dtype)), jnp.minimum(width, _SLOWING * reach)
        nodes = by_width(width, *_INTEGRAL_NODES)
        return integrate(lambda s: exp(top - fitted.fall(offset + direction * s)), width, nodes)

    within = mass(0.0, 1.0, length)
    total = jnp.where(is_cut & ~far, exp(shares.total - safe.log_density(law.base, start)), within)

    def tails_with_log_density(x: Array) -> tuple[Tails, Array]:
        """Only the tail on u's side is read."""
        offset = way * (x - start)
        beside = mass(offset, jnp.where(u.upper, way, -way), jnp.where(u.upper, high - x, x - low))
        fall = fitted.fall(offset)
        return (log(beside / total) - fall,) * 2, -fall - log(total)

    misfit = fitted.misfit * jnp.minimum(length, (1 + depth) / rate)
    left_out = jnp.where(is_cut, exp(depth - fitted.fall(length)), 0)
    serves = jnp.where(far, misfit + left_out, misfit * u.tail) <= shares.rounding
    serves &= far | shares.are_coarse & (within > u.tail * total)
    x = roots.solve_real(
        tails_with_log_density, u, jnp.clip(guess, low, high), low, jnp.where(serves, high, low)
    )
    return jnp.where(serves, x, rough)
