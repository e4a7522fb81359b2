"""The inverse gamma distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.marsaglia_tsang import standard_gamma
from jaxvariates.core.constraints import positive, positive_or_zero
from jaxvariates.distributions.continuous.gamma import log_density_of_log
from jaxvariates.extend import (
    Edge,
    PositiveFamily,
    Stream,
    TailProbability,
    check_parameters,
    register_kl,
    scale_edge,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.numerics.elementary import bounded_exp, exp, log, log_ratio
from jaxvariates.numerics.gamma_information import gamma_divergence, gamma_entropy, mean_log_gamma
from jaxvariates.numerics.incomplete import log_gamma_density, standard_gamma_tails
from jaxvariates.numerics.rough_quantiles import rough_log_quantile
from jaxvariates.numerics.tail_probability import Tails


class InverseGamma(PositiveFamily):
    """The inverse gamma distribution: `scale / Y` for a gamma Y with rate 1.

    Drawn from one gamma variate.

    Args:
        concentration: The gamma's shape; positive.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.InverseGamma(3, scale=4).mean()), 4)
        2.0
    """

    _constraints = {"concentration": positive, "scale": positive_or_zero}

    def __init__(self, concentration: ArrayLike, scale: ArrayLike = 1) -> None:
        self.concentration, self.scale = check_parameters(self, concentration=concentration, scale=scale)

    def _edges(self) -> list[Edge]:
        return [scale_edge(self.scale)]

    def _log_prob(self, x: Array) -> Array:
        value = log_gamma_density(self.concentration, self.scale / x, log(self.scale) - log(x)) - log(x)
        return jnp.where(x > 0, value, -jnp.inf)

    def _log_tails(self, x: Array) -> Tails:
        return standard_gamma_tails(self.concentration, self.scale / x, log(self.scale) - log(x))[::-1]

    def _guess(self, u: TailProbability) -> Array:
        return self.scale * exp(-rough_log_quantile(self.concentration, u.flipped()))

    def _draw(self, stream: Stream) -> Array:
        return self._draw_with_log_prob(stream)[0]

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        y = standard_gamma(stream, self.concentration)
        log_prob = log_density_of_log(self.concentration, y) + y.log - log(self.scale)
        return self.scale / y.core * bounded_exp(-y.log_factor), log_prob

    def _moments(self) -> Pair:
        a, mean = self.concentration, self.scale / (self.concentration - 1)
        return jnp.where(a > 1, mean, jnp.inf), jnp.where(a > 2, mean**2 / (a - 2), jnp.inf)

    def _entropy(self) -> Array:
        return gamma_entropy(self.concentration) - 2 * mean_log_gamma(self.concentration) + log(self.scale)

    def _most_likely(self) -> Array:
        return self.scale / (self.concentration + 1)


@register_kl(InverseGamma, InverseGamma)
def _divergence(p: InverseGamma, q: InverseGamma) -> Array:
    return gamma_divergence(p.concentration, q.concentration, log_ratio(q.scale, p.scale))
