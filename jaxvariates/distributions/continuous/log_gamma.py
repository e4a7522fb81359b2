"""The log-gamma distribution."""

from __future__ import annotations

from jax import Array
from jax.scipy.special import digamma, polygamma
from jax.typing import ArrayLike

from jaxvariates.algorithms.marsaglia_tsang import standard_gamma
from jaxvariates.core.constraints import positive
from jaxvariates.extend import (
    Family,
    Stream,
    TailProbability,
    check_parameters,
    register_kl,
    with_closed_slopes,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.numerics.elementary import exp, log, log_ratio
from jaxvariates.numerics.gamma_information import gamma_divergence, gamma_rest, gamma_rest_slope
from jaxvariates.numerics.incomplete import log_gamma_density, standard_gamma_tails
from jaxvariates.numerics.log_gamma import digamma_deficit
from jaxvariates.numerics.rough_quantiles import rough_log_quantile
from jaxvariates.numerics.tail_probability import Tails


class LogGamma(Family):
    """The log-gamma distribution: the logarithm of a `Gamma` variate.

    It is drawn in logarithms, and stays finite where the variate itself would underflow.

    Args:
        concentration: The gamma's shape; positive.
        rate: The gamma's rate; positive.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.LogGamma(1).mean()), 4)
        -0.5772
    """

    _constraints = {"concentration": positive, "rate": positive}

    def __init__(self, concentration: ArrayLike, rate: ArrayLike = 1) -> None:
        self.concentration, self.rate = check_parameters(self, concentration=concentration, rate=rate)

    def _slopes(self, x: Array) -> dict[str, Array]:
        a = self.concentration
        return {"concentration": x + log(self.rate) - log(a) + digamma_deficit(a) + 1 / a}

    @with_closed_slopes
    def _log_prob(self, x: Array) -> Array:
        log_y = x + log(self.rate)
        return log_gamma_density(self.concentration, exp(log_y), log_y)

    def _log_tails(self, x: Array) -> Tails:
        log_y = x + log(self.rate)
        return standard_gamma_tails(self.concentration, exp(log_y), log_y)

    def _guess(self, u: TailProbability) -> Array:
        return rough_log_quantile(self.concentration, u) - log(self.rate)

    def _draw(self, stream: Stream) -> Array:
        return standard_gamma(stream, self.concentration).log - log(self.rate)

    def _moments(self) -> Pair:
        return digamma(self.concentration) - log(self.rate), polygamma(1, self.concentration)

    def _entropy(self) -> Array:
        return gamma_rest(self.concentration) - self.concentration * gamma_rest_slope(self.concentration)

    def _most_likely(self) -> Array:
        return log(self.concentration) - log(self.rate)


@register_kl(LogGamma, LogGamma)
def _divergence(p: LogGamma, q: LogGamma) -> Array:
    return gamma_divergence(p.concentration, q.concentration, log_ratio(q.rate, p.rate))
