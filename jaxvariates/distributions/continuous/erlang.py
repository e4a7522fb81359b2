"""The Erlang distribution."""

from __future__ import annotations

from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import count, positive_or_infinite
from jaxvariates.distributions.continuous.gamma import GammaLike
from jaxvariates.extend import check_parameters


class Erlang(GammaLike):
    """The Erlang distribution: the sum of k exponentials.

    Drawn as one gamma variate, so the time does not grow with k.

    Args:
        k: The number of terms; an integer, at least 0.
        rate: The rate of each term; positive.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Erlang(3, rate=2).mean()), 4)
        1.5
    """

    _constraints = {"k": count, "rate": positive_or_infinite}

    def __init__(self, k: ArrayLike, rate: ArrayLike = 1) -> None:
        self.k, self.rate = check_parameters(self, k=k, rate=rate)

    def _shape_and_rate(self) -> tuple[Array, Array]:
        return self.k.astype(self.rate.dtype), self.rate
