"""The negative binomial distribution."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.hoermann import draw_poisson
from jaxvariates.algorithms.marsaglia_tsang import standard_gamma
from jaxvariates.core.constraints import Relation, positive_or_zero
from jaxvariates.distributions.discrete.geometric import check_counts
from jaxvariates.extend import (
    CountFamily,
    Edge,
    Stream,
    Traits,
    check_parameters,
    checked,
    common_real,
    constraints,
    is_zero,
    with_closed_slopes,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import count_dtype, saturate
from jaxvariates.numerics.elementary import log, log1p
from jaxvariates.numerics.incomplete import BetaPoint, beta_tails, log_beta_kernel
from jaxvariates.numerics.log_gamma import concentration_slope, power_slope
from jaxvariates.numerics.rounding import add
from jaxvariates.numerics.tail_probability import Tails, with_exact_zero


class NegativeBinomial(CountFamily):
    """The negative binomial distribution: the failures before the r-th success.

    Drawn as a Poisson count with a gamma rate.

    Args:
        r: The number of successes, at least 0. It must be whole only to count trials.
        p: The probability of success in each trial, in (0, 1].
        counts: "failures", or "trials" to count the successes too.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.NegativeBinomial(3, 0.25).mean()), 4)
        9.0
    """

    _constraints = {"r": positive_or_zero, "p": constraints.positive_probability}
    _traits = Traits(may_overflow=True)

    def __init__(self, r: ArrayLike, p: ArrayLike, *, counts: str = "failures") -> None:
        self.counts = check_counts(counts, self._name)
        self.r, self.p = check_parameters(self, r=r, p=p)

    @classmethod
    def from_mean(cls, mean: ArrayLike, concentration: ArrayLike) -> NegativeBinomial:
        """The law with this mean and the variance `mean + mean^2 / concentration`, as in count regression.

        Args:
            mean: The mean; at least 0.
            concentration: r; positive. At infinity the law is Poisson's.

        Returns:
            A `NegativeBinomial` that counts failures.

        Example:
            >>> import jaxvariates as jv
            >>> round(float(jv.NegativeBinomial.from_mean(4, 2).variance()), 4)
            12.0
        """
        return _FromMean(mean, concentration)

    def _odds(self) -> Array:
        """Of failure."""
        return (1 - self.p) / self.p

    def _point(self, k: Array) -> BetaPoint:
        return BetaPoint.of(self.r, k, self.p)

    def _edges(self) -> list[Edge]:
        return [Edge(self.p == 1, self._first), Edge(is_zero(self.r), 0, {"r": 1}, (self.r,))]

    def _relations(self) -> list[Relation]:
        return (
            [Relation(self.r % 1 == 0, "r must be whole to count trials")] if self.counts == "trials" else []
        )

    @property
    def _first(self) -> Any:
        return saturate(self.r, count_dtype()) if self.counts == "trials" else 0

    def _support(self) -> Pair:
        return self._first, math.inf

    def _log_prob(self, k: Array) -> Array:
        k = (k - self._first).astype(self._real)
        point = self._point(k)
        return jnp.where(k == 0, self.r * point.log_x, log_beta_kernel(self.r, k, point) - log(k))

    def _log_tails(self, k: Array) -> Tails:
        k = (k - self._first).astype(self._real)
        point = self._point(k + 1)
        return with_exact_zero(k, self.r * point.log_x, beta_tails(self.r, k + 1, point))

    def _draw(self, stream: Stream) -> Array:
        law = lax.stop_gradient(self)
        rate = standard_gamma(stream.child(0), law.r).value * law._odds()
        failures = draw_poisson(stream.child(1), rate)
        return add(failures, law._first) if self.counts == "trials" else failures

    def _moments(self) -> Pair:
        failures = self.r * self._odds()
        return failures + (self.r if self.counts == "trials" else 0), failures / self.p

    def _most_likely(self) -> Array:
        return self._first + saturate(jnp.floor(jnp.maximum(self.r - 1, 0) * self._odds()), count_dtype())


class _FromMean(NegativeBinomial):
    _constraints = {"mu": constraints.non_negative, "concentration": constraints.degrees_of_freedom}
    _name = "NegativeBinomial.from_mean"
    counts = "failures"
    r = property(lambda self: self.concentration)  # type: ignore[assignment]
    p = property(lambda self: 1 / (1 + self._odds()))  # type: ignore[assignment]

    def __init__(self, mean: ArrayLike, concentration: ArrayLike) -> None:
        # The field cannot share a name with the method `mean`, but a message should use that name.
        dtype = common_real((mean, concentration))
        mean = checked(mean, constraints.non_negative, dtype, self._name, "mean")
        self.mu, self.concentration = check_parameters(self, mu=mean, concentration=concentration)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.mu), 0)]

    def _slopes(self, k: Array) -> dict[str, Array]:
        k = k.astype(self._real)
        return {
            "mu": self.p * jnp.where(k == 0, -1, power_slope(k - self.mu, self.mu)),
            "concentration": concentration_slope(self.r, k, self.mu),
        }

    _log_prob = with_closed_slopes(NegativeBinomial._log_prob)

    def _odds(self) -> Array:
        return self.mu / self.r

    def _point(self, k: Array) -> BetaPoint:
        odds = self._odds()
        log_p = -log1p(odds)
        return BetaPoint(
            self.p, odds * self.p, log_p, log(self.mu) - log(self.r) + log_p, (self.mu - k) * self.p
        )
