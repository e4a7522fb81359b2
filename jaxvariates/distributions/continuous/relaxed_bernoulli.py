"""The relaxed Bernoulli distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.distributions.continuous.logistic import Logistic
from jaxvariates.distributions.discrete.bernoulli import Bernoulli
from jaxvariates.extend import (
    ATOMS,
    CONTINUOUS,
    Edge,
    Family,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    constraints,
    divergence,
    register_kl,
    safe,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.jaxtools.nodes import unchecked
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics import moments
from jaxvariates.numerics.elementary import log, scaled_log
from jaxvariates.numerics.tail_probability import Tails


class RelaxedBernoulli(Family):
    """The binary concrete distribution: `sigmoid((logits + L) / temperature)` for a standard logistic L.

    Drawn by inversion. Maddison, Mnih and Teh, "The Concrete Distribution", ICLR 2017.

    Args:
        logits: The log-odds of a draw above 1/2; they may be infinite.
        temperature: Positive. Towards 0, draws near 0 and 1.
        hard: Whether to round each draw but keep its gradient, which is then biased. The probabilities
            and moments are then those of the rounded draws.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.RelaxedBernoulli(0, 0.5).cdf(0.5)), 4)
        0.5
    """

    _constraints = {"logits": constraints.bound, "temperature": constraints.positive}
    _traits = Traits(cheap=True, scheme_blocks=4)

    def __init__(self, logits: ArrayLike, temperature: ArrayLike, *, hard: bool = False) -> None:
        self.hard = bool(hard)
        self.logits, self.temperature = check_parameters(self, logits=logits, temperature=temperature)

    _kind = property(lambda self: ATOMS if self.hard else CONTINUOUS)  # type: ignore[assignment]

    def _edges(self) -> list[Edge]:
        return [Edge(self.logits == sign * math.inf, float(sign > 0), {"logits": 0}) for sign in (-1, 1)]

    def _support(self) -> Pair:
        return 0.0, 1.0

    def _rounded(self) -> Bernoulli:
        return Bernoulli.from_logits(self.logits)

    def _noise(self, x: TailProbability) -> TailProbability:
        """The probability of the logistic variate that gives x."""
        return TailProbability.from_logits(self.temperature * (x.log_p - x.log_q) - self.logits)

    def _log_density(self, x: TailProbability, noise: TailProbability) -> Array:
        return log(self.temperature) + noise.log_p + noise.log_q - x.log_p - x.log_q

    def _log_prob(self, x: Array) -> Array:
        if self.hard:
            return safe.log_density(self._rounded(), x)
        point = TailProbability.from_probability(x)
        at_end = scaled_log(self.temperature - 1, -jnp.inf) + jnp.where(x == 0, -self.logits, self.logits)
        return jnp.where((x == 0) | (x == 1), at_end, self._log_density(point, self._noise(point)))

    def _log_tails(self, x: Array) -> Tails:
        if self.hard:
            return safe.tails(self._rounded(), x)
        noise = self._noise(TailProbability.from_probability(x))
        return noise.log_p, noise.log_q

    def _soft(self, u: TailProbability) -> TailProbability:
        return TailProbability.from_logits((self.logits + (u.log_p - u.log_q)) / self.temperature)

    def _invert(self, u: TailProbability) -> Array:
        soft = self._soft(u).p
        if not self.hard:
            return soft
        rounded = self._rounded()._invert(u)
        return clip_straight_through(soft, rounded, rounded)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        u = stream.uniform(self._real)
        x = self._soft(u)
        return x.p, self._log_density(x, u)

    def _moments(self) -> Pair:
        return self._rounded()._moments() if self.hard else super()._moments()

    def _entropy(self) -> Array:
        """The logistic noise's entropy, and the mean log slope of the sigmoid, in which nothing saturates."""
        if self.hard:
            return self._rounded()._entropy()
        u, weights = moments.normal_scores(2048, 7.0, self.batch_shape, self._real)
        x = self._soft(u)
        return 2 - log(self.temperature) + jnp.sum(keep_fused(weights * (x.log_p + x.log_q)), axis=0)


@register_kl(RelaxedBernoulli, RelaxedBernoulli, when=lambda p, q: not (p.hard or q.hard))
def _divergence(*laws: RelaxedBernoulli) -> Array:
    """They are as far apart as their log-odds, which do not saturate."""
    return divergence(
        *(unchecked(Logistic, loc=d.logits / d.temperature, scale=1 / d.temperature) for d in laws)
    )
