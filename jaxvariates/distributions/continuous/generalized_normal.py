"""The generalised normal distribution."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.marsaglia_tsang import standard_gamma
from jaxvariates.core.constraints import degrees_of_freedom, positive_or_zero, real
from jaxvariates.extend import Stream, Symmetric, TailProbability, check_parameters
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics import elementary
from jaxvariates.numerics.elementary import LOG_2, exp, log
from jaxvariates.numerics.incomplete import standard_gamma_tails
from jaxvariates.numerics.log_gamma import log_factorial
from jaxvariates.numerics.rough_quantiles import rough_log_quantile
from jaxvariates.numerics.tail_probability import Tails


class GeneralizedNormal(Symmetric):
    """The generalised normal distribution, with density proportional to `exp(-|z|^power)`.

    Here `z = (x - loc) / scale`. Drawn from a uniform and a gamma variate.

    Args:
        power: Positive: 1 is a Laplace, 2 a normal, and infinity a uniform. SciPy's `beta`.
        loc: The location; finite.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.GeneralizedNormal(2).variance()), 4)
        0.5
    """

    _constraints = {"power": degrees_of_freedom, "loc": real, "scale": positive_or_zero}

    def __init__(self, power: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> None:
        self.power, self.loc, self.scale = check_parameters(self, power=power, loc=loc, scale=scale)

    def _magnitude_log_prob(self, z: Array) -> Array:
        return -jnp.where(z > 0, elementary.power(z, self.power), 0) - log_factorial(1 / self.power)

    def _magnitude_tails(self, z: Array) -> Tails:
        return standard_gamma_tails(1 / self.power, elementary.power(z, self.power), self.power * log(z))

    def _magnitude_guess(self, u: TailProbability) -> Array:
        return exp(rough_log_quantile(1 / self.power, u) / self.power)

    def _draw(self, stream: Stream) -> Array:
        """A uniform on (-1, 1) times a gamma root: unlike Gamma(1 / power), this cannot underflow."""
        u = stream.child(0).uniform(self._real)
        radius = exp(standard_gamma(stream.child(1), 1 + 1 / self.power).log / self.power)
        return self.loc + self.scale * (u.p - u.q) * radius

    def _standard_moments(self) -> Pair:
        return 0.0, exp(log_factorial(3 / self.power) - log_factorial(1 / self.power)) / 3

    def _standard_entropy(self) -> Real:
        return 1 / self.power + LOG_2 + log_factorial(1 / self.power)

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [self.loc]
