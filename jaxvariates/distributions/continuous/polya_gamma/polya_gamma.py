"""The Polya-Gamma distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.polya_gamma_jumps import polya_gamma, reciprocal_sums
from jaxvariates.distributions.continuous.polya_gamma.integrals import polya_gamma_functions
from jaxvariates.extend import (
    Edge,
    PositiveFamily,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    constraints,
    implicit_gradient,
    is_zero,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.numerics.elementary import LOG_2
from jaxvariates.numerics.rough_quantiles import rough_inverse_gaussian
from jaxvariates.numerics.tail_probability import Tails


class PolyaGamma(PositiveFamily):
    """The law that makes a logistic likelihood conditionally Gaussian (Polson, Scott and Windle, 2013).

    Draws are exact for any real b up to `15.9 sqrt(1 + (c / pi)^2)`. Above that they take a fixed time, and
    are exact to rounding in float32, and to 1e-10 in the cdf in float64. They are differentiable.

    Args:
        b: The shape, often a number of trials; at least 0.
        c: The tilt, often a logit; finite.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.PolyaGamma(2).mean()), 4)
        0.5
    """

    _constraints = {"b": constraints.positive_or_zero, "c": constraints.real}
    _traits = Traits(row_blocks=8, costly_tails=True)
    b: Array
    c: Array

    def __init__(self, b: ArrayLike, c: ArrayLike = 0) -> None:
        self.b, self.c = check_parameters(self, b=b, c=c)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.b), 0.0, {"b": 1}, (self.b,))]

    @property
    def _tilt(self) -> Array:
        return jnp.where(self.c < 0, -0.5, 0.5) * self.c

    def _tails_with_log_prob(self, x: Array) -> tuple[Tails, Array]:
        log_density, tails = polya_gamma_functions(4 * x, self.b, self._tilt)
        return tails, log_density + 2 * LOG_2

    def _log_prob(self, x: Array) -> Array:
        return self._tails_with_log_prob(x)[1]

    def _log_tails(self, x: Array) -> Tails:
        return self._tails_with_log_prob(x)[0]

    def _moments(self) -> Pair:
        first, second = reciprocal_sums(self._tilt)
        return self.b * first / 4, self.b * second / 16

    def _guess(self, u: TailProbability) -> Array:
        """From the inverse Gaussian law with the same mean and variance, whose tails have the same form."""
        mean, variance = self._moments()
        return mean * rough_inverse_gaussian(jnp.sqrt(variance) / mean, u)

    def _draw(self, stream: Stream) -> Array:
        return implicit_gradient(self, polya_gamma(stream, self.b, self._tilt))
