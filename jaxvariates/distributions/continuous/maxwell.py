"""The Maxwell distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import positive_or_zero
from jaxvariates.extend import Edge, PositiveFamily, Stream, TailProbability, check_parameters, scale_edge
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import LOG_2, LOG_SQRT_2PI, exp, log
from jaxvariates.numerics.incomplete import standard_gamma_tails
from jaxvariates.numerics.rough_quantiles import rough_log_quantile
from jaxvariates.numerics.tail_probability import Tails


class Maxwell(PositiveFamily):
    """The Maxwell distribution: the length of a vector of three independent centred normals.

    Drawn from a normal and an exponential.

    Args:
        scale: The standard deviation of each normal, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Maxwell(1).mean()), 4)
        1.5958
    """

    _constraints = {"scale": positive_or_zero}

    def __init__(self, scale: ArrayLike = 1) -> None:
        [self.scale] = check_parameters(self, scale=scale)

    def _edges(self) -> list[Edge]:
        return [scale_edge(self.scale)]

    def _log_prob(self, x: Array) -> Array:
        z = x / self.scale
        return normal.log_density(z) + 2 * log(z) + LOG_2 - log(self.scale)

    def _log_tails(self, x: Array) -> Tails:
        z = x / self.scale
        return standard_gamma_tails(jnp.full_like(z, 1.5), 0.5 * z * z, 2 * log(z) - LOG_2)

    def _guess(self, u: TailProbability) -> Array:
        return self.scale * exp(0.5 * (rough_log_quantile(jnp.full_like(self.scale, 1.5), u) + LOG_2))

    def _draw(self, stream: Stream) -> Array:
        one, other_two = stream.child(0).uniform(self._real), stream.child(1).uniform(self._real)
        return self.scale * jnp.sqrt(normal.quantile(one) ** 2 - 2 * other_two.log_p)

    def _moments(self) -> Pair:
        return self.scale * math.sqrt(8 / math.pi), self.scale**2 * (3 - 8 / math.pi)

    def _entropy(self) -> Array:
        return log(self.scale) + (LOG_SQRT_2PI + np.euler_gamma - 0.5)

    def _most_likely(self) -> Array:
        return 2**0.5 * self.scale
