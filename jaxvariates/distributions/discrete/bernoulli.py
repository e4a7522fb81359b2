"""The Bernoulli distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.distributions.discrete.trials import Trials, TrialsFromLogits, trial_divergence
from jaxvariates.extend import Edge, TailProbability, Traits, check_parameters, constraints, register_kl
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.autodiff import pointwise
from jaxvariates.jaxtools.dtypes import count_dtype
from jaxvariates.numerics.elementary import surprise
from jaxvariates.numerics.tail_probability import Tails


class Bernoulli(Trials):
    """The Bernoulli distribution: 1 with probability p, else 0.

    Drawn by inversion from 64 bits, so a p of 1e-19 still fires at its rate.

    Args:
        p: The probability of a 1, in [0, 1].

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Bernoulli(0.3).variance()), 4)
        0.21
    """

    _constraints = {"p": constraints.probability}
    _traits = Traits(cheap=True)

    def __init__(self, p: ArrayLike) -> None:
        [self.p] = check_parameters(self, p=p)

    @classmethod
    def from_logits(cls, logits: ArrayLike) -> Bernoulli:
        """The law with log-odds `logits`, precise where p would round to 0 or 1.

        Args:
            logits: log(p / (1 - p)); it may be infinite.

        Returns:
            A `Bernoulli`.

        Example:
            >>> import jaxvariates as jv
            >>> float(jv.Bernoulli.from_logits(50).log_prob(0))
            -50.0
        """
        return _FromLogits(logits)

    def _edges(self) -> list[Edge]:
        never, always = self._certain()
        return [Edge(never, 0), Edge(always, 1)]

    def _support(self) -> Pair:
        return 0, 1

    def _log_prob(self, k: Array) -> Array:
        chance = self._chance()
        return jnp.where(k == 1, chance.log_p, chance.log_q)

    def _log_tails(self, k: Array) -> Tails:
        chance = self._chance()
        return chance.log_q, chance.log_p

    def _invert(self, u: TailProbability) -> Array:
        chance = self._chance()
        return jnp.where(u.upper, u.q < chance.p, u.p > chance.q).astype(count_dtype())

    def _moments(self) -> Pair:
        chance = self._chance()
        return chance.p, chance.p * chance.q

    def _entropy(self) -> Array:
        return pointwise(lambda law: surprise(law._chance().log_p) + surprise(law._chance().log_q), self)

    def _most_likely(self) -> Array:
        return (self._chance().p > self._chance().q).astype(count_dtype())


class _FromLogits(TrialsFromLogits, Bernoulli):
    _constraints = {"logits": constraints.bound}
    _name = "Bernoulli.from_logits"

    def __init__(self, logits: ArrayLike) -> None:
        [self.logits] = check_parameters(self, logits=logits)


register_kl(Bernoulli, Bernoulli)(trial_divergence)
