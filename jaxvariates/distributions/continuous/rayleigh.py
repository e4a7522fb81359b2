"""The Rayleigh distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import positive_or_zero
from jaxvariates.extend import Standardized, TailProbability, Traits, check_parameters, register_kl
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics.elementary import LOG_2, expm1_excess, log, log_ratio
from jaxvariates.numerics.tail_probability import Tails, from_hazard


class Rayleigh(Standardized):
    """The Rayleigh distribution, with sf `exp(-z^2 / 2)` in `z = x / scale > 0`.

    Drawn by inversion.

    Args:
        scale: The mode, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Rayleigh(2).mean()), 4)
        2.5066
    """

    _constraints = {"scale": positive_or_zero}
    _traits = Traits(cheap=True)

    def __init__(self, scale: ArrayLike = 1) -> None:
        [self.scale] = check_parameters(self, scale=scale)

    def _support(self) -> Pair:
        return 0.0, math.inf

    def _standard_log_prob(self, z: Array) -> Array:
        return log(z) - 0.5 * z * z

    def _standard_tails(self, z: Array) -> Tails:
        return from_hazard(0.5 * z * z, 2 * log(z) - LOG_2)

    def _standard_quantile(self, u: TailProbability) -> Array:
        return jnp.sqrt(-2 * u.log_q)

    def _standard_moments(self) -> Pair:
        return math.sqrt(math.pi / 2), 2 - math.pi / 2

    def _standard_entropy(self) -> Real:
        return 1 + 0.5 * (np.euler_gamma - LOG_2)

    def _standard_mode(self) -> Real:
        return 1.0


@register_kl(Rayleigh, Rayleigh)
def _divergence(p: Rayleigh, q: Rayleigh) -> Array:
    return expm1_excess(2 * log_ratio(p.scale, q.scale))
