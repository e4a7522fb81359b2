"""The Zipf, or zeta, distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.devroye_zipf import devroye_zipf
from jaxvariates.extend import (
    CountFamily,
    Edge,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    constraints,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import by_width, count_dtype
from jaxvariates.numerics.elementary import exp, expm1, log, log1p
from jaxvariates.numerics.tail_probability import Tails, reconciled

_BERNOULLI_OVER_FACTORIAL = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000)
# Below this log, the upper tail is the smaller one, and the lower is its complement.
_CLEARLY_SMALLER = -0.7


def _power_sum(a: Array, start: Array, end: Array | None = None) -> Array:
    """The sum of (k / start)^-a over start <= k < end, by Euler and Maclaurin."""
    direct = by_width(a, 6, 16)

    def term(k: Array) -> Array:
        return exp(-a * log1p((k - start) / start))

    def corrections(k: Array) -> Array:
        factor, total = term(k) * a / k, 0.5 * term(k)
        for i, coefficient in enumerate(_BERNOULLI_OVER_FACTORIAL[: by_width(a, 3, 6)]):
            total, factor = (
                total + coefficient * factor,
                factor * ((a + 2 * i + 1) / k) * ((a + 2 * i + 2) / k),
            )
        return total

    head, rest = [exp(-a * log1p(step / start)) for step in range(direct)], start + direct
    if end is None:
        return sum(head) + term(rest) * rest / (a - 1) + corrections(rest)
    last = jnp.maximum(end, rest)
    integral = -term(rest) * rest * expm1((1 - a) * log(last / rest)) / (a - 1)
    within = sum(jnp.where(step < end - start, share, 0) for step, share in enumerate(head))
    return within + integral + (corrections(rest) - corrections(last))


class Zipf(CountFamily):
    """The Zipf, or zeta, distribution, with mass proportional to `k^-a` on k = 1, 2, ...

    Drawn by Devroye's rejection method (1986).

    Args:
        a: The exponent, greater than 1.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Zipf(3).mean()), 4)
        1.3684
    """

    _constraints = {"a": constraints.Constraint("greater than 1", lambda a: a > 1, 2)}
    _traits = Traits(may_overflow=True)

    def __init__(self, a: ArrayLike) -> None:
        [self.a] = check_parameters(self, a=a)

    def _edges(self) -> list[Edge]:
        return [Edge(self.a == math.inf, 1, {"a": 2})]

    def _support(self) -> Pair:
        return 1, math.inf

    def _zeta_excess(self, a: Array) -> Array:
        """zeta(a) - 1."""
        return 2**-a * _power_sum(a, jnp.full_like(a, 2))

    def _log_prob(self, k: Array) -> Array:
        return -self.a * log(k.astype(self._real)) - log1p(self._zeta_excess(self.a))

    def _log_tails(self, k: Array) -> Tails:
        following, log_zeta = k.astype(self._real) + 1, log1p(self._zeta_excess(self.a))
        log_sf = log(_power_sum(self.a, following)) - self.a * log(following) - log_zeta

        def log_cdf() -> Array:
            return log(_power_sum(self.a, jnp.ones_like(following), following)) - log_zeta

        return reconciled(where_needed(log_sf > _CLEARLY_SMALLER, log_cdf, jnp.zeros_like(log_sf)), log_sf)

    def _guess(self, u: TailProbability) -> Array:
        return exp(-(u.log_q + log((self.a - 1) * (1 + self._zeta_excess(self.a)))) / (self.a - 1))

    def _draw(self, stream: Stream) -> Array:
        return devroye_zipf(stream, self.a)

    def _moments(self) -> Pair:
        z0, z1, z2 = (self._zeta_excess(jnp.where(self.a > i + 1, self.a - i, 2)) for i in range(3))
        shift = (z1 - z0) / (1 + z0)
        variance = (z2 - 2 * z1 + z0) / (1 + z0) - shift**2
        return jnp.where(self.a > 2, 1 + shift, jnp.inf), jnp.where(self.a > 3, variance, jnp.inf)

    def _most_likely(self) -> Array:
        return jnp.asarray(self._support()[0], count_dtype())
