"""The Poisson distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.hoermann import draw_poisson
from jaxvariates.extend import (
    CountFamily,
    Edge,
    Stream,
    Traits,
    bell_average,
    check_parameters,
    constraints,
    is_zero,
    register_kl,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import count_dtype, saturate
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.numerics import split_mean
from jaxvariates.numerics.elementary import LOG_SQRT_2PI, expm1_excess, log, log_ratio
from jaxvariates.numerics.incomplete import gamma_tails
from jaxvariates.numerics.log_gamma import log_poisson
from jaxvariates.numerics.tail_probability import Tails, with_exact_zero

# From this rate on, the entropy is a normal law's and one correction, to every digit.
_NEARLY_NORMAL = 1e7


class Poisson(CountFamily):
    """The Poisson distribution, with mass `rate^k exp(-rate) / k!` on k = 0, 1, ...

    Drawn by sequential search under a mean of 10, and above it by Hoermann's transformed rejection
    (1993).

    Args:
        rate: The mean, at least 0 and finite.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Poisson(4.5).variance()), 4)
        4.5
    """

    _constraints = {"rate": constraints.non_negative}
    _traits = Traits(may_overflow=True)

    def __init__(self, rate: ArrayLike) -> None:
        [self.rate] = check_parameters(self, rate=rate)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.rate), 0)]

    def _log_prob(self, k: Array) -> Array:
        gap = split_mean.of_real(self.rate).gap(k)
        return jnp.where(
            k == 0, -self.rate, log_poisson(k.astype(self._real), self.rate, gap, log(self.rate))
        )

    def _log_tails(self, k: Array) -> Tails:
        gap = split_mean.of_real(self.rate).gap(k) + 1
        tails = gamma_tails(k.astype(self._real) + 1, self.rate, log(self.rate), gap)[::-1]
        return with_exact_zero(k, -self.rate, tails)

    def _draw(self, stream: Stream) -> Array:
        return draw_poisson(stream, self.rate)

    def _moments(self) -> Pair:
        return self.rate, self.rate

    def _entropy(self) -> Array:
        large, rate = self.rate > _NEARLY_NORMAL, jnp.maximum(self.rate, 1)
        summed = bell_average(
            with_fields(self, rate=jnp.where(large, 1, self.rate)), lambda k, log_mass: -log_mass
        )
        return jnp.where(large, 0.5 * log(rate) + (0.5 + LOG_SQRT_2PI) - 1 / (12 * rate), summed)

    def _most_likely(self) -> Array:
        return saturate(jnp.floor(self.rate), count_dtype())


@register_kl(Poisson, Poisson)
def _divergence(p: Poisson, q: Poisson) -> Array:
    t = log_ratio(q.rate, p.rate)
    value = jnp.where(jnp.abs(t) < 1, p.rate * expm1_excess(t), q.rate - p.rate * (1 + t))
    return jnp.where(is_zero(p.rate), q.rate, value)
