"""The gamma distribution."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.marsaglia_tsang import GammaVariate, log_slope, standard_gamma
from jaxvariates.core.constraints import positive_or_infinite, positive_or_zero
from jaxvariates.distributions.continuous.exponential import Exponential
from jaxvariates.extend import (
    Edge,
    PositiveFamily,
    Stream,
    TailProbability,
    check_parameters,
    declared_parameters,
    is_zero,
    register_kl,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.autodiff import pointwise, push_forward, with_slopes
from jaxvariates.jaxtools.dtypes import is_float, tiny
from jaxvariates.numerics.elementary import exp, log, log_ratio, scaled_log
from jaxvariates.numerics.gamma_information import gamma_divergence, gamma_entropy
from jaxvariates.numerics.incomplete import log_gamma_density, standard_gamma_tails
from jaxvariates.numerics.log_gamma import power_slope
from jaxvariates.numerics.rough_quantiles import rough_log_quantile
from jaxvariates.numerics.tail_probability import Tails


def log_density_of_log(a: Array, y: GammaVariate) -> Array:
    """The log-density of the logarithm of a standard gamma variate, which never underflows."""

    def formula(a: Array, core: Array, log_factor: Array) -> Array:
        return log_gamma_density(a, core * exp(log_factor), log(core) + log_factor)

    return pointwise(formula, a, y.core, y.log_factor)


def _log_density(x: Array, a: Array, rate: Array) -> Array:
    at_zero = scaled_log(a - 1, -jnp.inf) + log(rate)
    return jnp.where(x > 0, log_gamma_density(a, rate * x, log(rate) + log(x)) - log(x), at_zero)


gamma_log_density = with_slopes(_log_density, lambda x, a, rate: {0: power_slope(a - 1, x) - rate})


class GammaLike(PositiveFamily):
    """A standard gamma variate over a rate."""

    def _shape_and_rate(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _edges(self) -> list[Edge]:
        (name, shape), *others = declared_parameters(self).items()
        vanishing = Edge(is_zero(shape), 0.0, {name: 1}, (shape,) if is_float(shape) else ())
        return [vanishing, *(Edge(rate == math.inf, 0.0, {name: 1}) for name, rate in others)]

    def _log_prob(self, x: Array) -> Array:
        return gamma_log_density(x, *self._shape_and_rate())

    def _log_tails(self, x: Array) -> Tails:
        a, rate = self._shape_and_rate()
        return standard_gamma_tails(a, rate * x, log(rate) + log(x))

    def _guess(self, u: TailProbability) -> Array:
        a, rate = self._shape_and_rate()
        return jnp.maximum(exp(rough_log_quantile(a, u)) / rate, tiny(a))

    def _quantile_tangent(self, x: Array, u: TailProbability | None, tangent: GammaLike) -> Array:
        (a, rate), (da, d_rate) = push_forward(lambda law: law._shape_and_rate(), (self,), (tangent,))
        inside = (x > 0) & (x < math.inf)
        x = jnp.where(inside, x, 1)
        return jnp.where(inside, x * log_slope(a, log(rate) + log(x)) * da - x / rate * d_rate, 0)

    def _draw(self, stream: Stream) -> Array:
        a, rate = self._shape_and_rate()
        return standard_gamma(stream, a).value * (1 / rate)

    def _moments(self) -> Pair:
        a, rate = self._shape_and_rate()
        return a / rate, a / rate / rate

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        a, rate = self._shape_and_rate()
        y = standard_gamma(stream, a)
        return y.value * (1 / rate), log_density_of_log(a, y) - y.log + log(rate)

    def _entropy(self) -> Array:
        a, rate = self._shape_and_rate()
        return gamma_entropy(a) - log(rate)

    def _most_likely(self) -> Array:
        a, rate = self._shape_and_rate()
        return jnp.maximum(a - 1, 0) / rate


class Gamma(GammaLike):
    """The gamma distribution, with density proportional to `x^(concentration - 1) exp(-rate x)` on x > 0.

    Drawn by Marsaglia and Tsang's rejection method (ACM TOMS 26(3), 2000). Draws are differentiable in
    both parameters.

    Args:
        concentration: The shape, at least 0. SciPy's `a`, NumPy's `shape`.
        rate: One over the scale; positive.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Gamma(2.5, rate=2).mean()), 4)
        1.25
    """

    _constraints = {"concentration": positive_or_zero, "rate": positive_or_infinite}

    def __init__(self, concentration: ArrayLike, rate: ArrayLike = 1) -> None:
        self.concentration, self.rate = check_parameters(self, concentration=concentration, rate=rate)

    def _shape_and_rate(self) -> tuple[Array, Array]:
        return self.concentration, self.rate


@register_kl(GammaLike | Exponential, GammaLike | Exponential)
def _divergence(p: Any, q: Any) -> Array:
    (a, first), (b, second) = (
        (jnp.ones_like(d.rate), d.rate) if isinstance(d, Exponential) else d._shape_and_rate() for d in (p, q)
    )
    return gamma_divergence(a, b, log_ratio(second, first))
