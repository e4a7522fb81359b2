"""The log-normal distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import positive_or_zero, real
from jaxvariates.extend import (
    Edge,
    PositiveFamily,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    is_zero,
    register_kl,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.numerics import normal
from jaxvariates.numerics.divergences import normal_divergence
from jaxvariates.numerics.elementary import LOG_SQRT_2PI, exp, expm1, log
from jaxvariates.numerics.tail_probability import Tails


class LogNormal(PositiveFamily):
    """The log-normal distribution: `exp(mu + sigma Z)` for a standard normal Z.

    Drawn by inversion.

    Args:
        mu: The mean of the logarithm; finite.
        sigma: The standard deviation of the logarithm, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.LogNormal(0, 1).mean()), 4)
        1.6487
    """

    _constraints = {"mu": real, "sigma": positive_or_zero}
    _traits = Traits(cheap=True)

    def __init__(self, mu: ArrayLike = 0, sigma: ArrayLike = 1) -> None:
        self.mu, self.sigma = check_parameters(self, mu=mu, sigma=sigma)

    def _edges(self) -> list[Edge]:
        return [
            Edge(is_zero(self.sigma), lambda x: exp(self.mu + self.sigma * log(x)), {"mu": 0, "sigma": 1})
        ]

    def _log_prob(self, x: Array) -> Array:
        value = normal.log_density((log(x) - self.mu) / self.sigma) - log(x) - log(self.sigma)
        return jnp.where(x > 0, value, -jnp.inf)

    def _log_tails(self, x: Array) -> Tails:
        return normal.log_tails((log(x) - self.mu) / self.sigma)

    def _invert(self, u: TailProbability) -> Array:
        return exp(self.mu + self.sigma * normal.deep_quantile(u))

    def _from_uniforms(self, u: TailProbability) -> Array:
        return exp(self.mu + self.sigma * normal.quantile(u))

    def _moments(self) -> Pair:
        mean = exp(self.mu + 0.5 * self.sigma**2)
        return mean, mean**2 * expm1(self.sigma**2)

    def _entropy(self) -> Array:
        return self.mu + log(self.sigma) + (0.5 + LOG_SQRT_2PI)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        z = normal.quantile(stream.uniform(self._real))
        log_x = self.mu + self.sigma * z
        return exp(log_x), normal.log_density(z) - log_x - log(self.sigma)

    def _most_likely(self) -> Array:
        return exp(self.mu - self.sigma**2)


@register_kl(LogNormal, LogNormal)
def _divergence(p: LogNormal, q: LogNormal) -> Array:
    return normal_divergence(p.mu - q.mu, p.sigma, q.sigma)
