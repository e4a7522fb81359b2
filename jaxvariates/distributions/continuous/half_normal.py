"""The half-normal distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.constraints import positive_or_zero
from jaxvariates.extend import Standardized, TailProbability, Traits, check_parameters, register_kl
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import LOG_2, LOG_SQRT_2PI, expm1_excess, log, log_ratio
from jaxvariates.numerics.tail_probability import Tails, both_tails

# Below this the cdf is the smaller tail, and `erf` keeps its digits.
_NEAR_MEDIAN = 0.6


class HalfNormal(Standardized):
    """The half-normal distribution: the absolute value of a centred normal.

    Drawn by inversion.

    Args:
        scale: That normal's standard deviation, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.HalfNormal(1).mean()), 4)
        0.7979
    """

    _constraints = {"scale": positive_or_zero}
    _traits = Traits(cheap=True)

    def __init__(self, scale: ArrayLike = 1) -> None:
        [self.scale] = check_parameters(self, scale=scale)

    def _support(self) -> Pair:
        return 0.0, math.inf

    def _standard_log_prob(self, z: Array) -> Array:
        return normal.log_density(z) + LOG_2

    def _standard_tails(self, z: Array) -> Tails:
        return both_tails(
            jnp.where(z > _NEAR_MEDIAN, normal.log_tails(z)[1] + LOG_2, log(lax.erf(z * math.sqrt(0.5)))),
            z > _NEAR_MEDIAN,
        )

    def _standard_quantile(self, u: TailProbability) -> Array:
        return normal.deep_magnitude(u.log_q)

    def _standard_draw(self, u: TailProbability) -> Array:
        return normal.magnitude(u.log_q)

    def _standard_moments(self) -> Pair:
        return math.sqrt(2 / math.pi), 1 - 2 / math.pi

    def _standard_entropy(self) -> Real:
        return 0.5 + LOG_SQRT_2PI - LOG_2


@register_kl(HalfNormal, HalfNormal)
def _divergence(p: HalfNormal, q: HalfNormal) -> Array:
    return 0.5 * expm1_excess(2 * log_ratio(p.scale, q.scale))
