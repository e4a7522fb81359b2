"""The binomial distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.hoermann import draw_binomial
from jaxvariates.distributions.discrete.trials import Trials, TrialsFromLogits, trial_divergence
from jaxvariates.extend import Edge, Stream, bell_average, check_parameters, constraints, register_kl, safe
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import is_integer, saturate
from jaxvariates.jaxtools.nodes import unchecked, with_fields
from jaxvariates.numerics import split_mean
from jaxvariates.numerics.elementary import log, scaled_log
from jaxvariates.numerics.incomplete import BetaPoint, beta_tails
from jaxvariates.numerics.log_gamma import factorial_excess, log_poisson
from jaxvariates.numerics.tail_probability import Tails, both_tails, with_exact_zero


class Binomial(Trials):
    """The binomial distribution: the successes in n independent trials.

    Drawn by sequential search under a mean of 10, and above it by Hoermann's transformed rejection
    (1993).

    Args:
        n: The number of trials; an integer, at least 0.
        p: The probability of success in each, in [0, 1].

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Binomial(10, 0.3).mean()), 4)
        3.0
    """

    _constraints = {"n": constraints.count, "p": constraints.probability}

    def __init__(self, n: ArrayLike, p: ArrayLike) -> None:
        self.n, self.p = check_parameters(self, n=n, p=p)

    @classmethod
    def from_logits(cls, n: ArrayLike, logits: ArrayLike) -> Binomial:
        """The law whose trials have log-odds `logits`, precise where p would round to 0 or 1.

        Args:
            n: The number of trials; a non-negative integer.
            logits: log(p / (1 - p)); it may be infinite.

        Returns:
            A `Binomial`.

        Example:
            >>> import jaxvariates as jv
            >>> float(jv.Binomial.from_logits(2, 50).log_prob(0))
            -100.0
        """
        return _FromLogits(n, logits)

    def _edges(self) -> list[Edge]:
        never, always = self._certain()
        return [Edge(never, 0), Edge(always, self.n)]

    def _support(self) -> Pair:
        return 0, self.n

    def _split(self, k: Array) -> tuple[Array, Array, Array]:
        """The successes, the failures, and k - n p with its low bits."""
        k, fraction = (k, 0) if is_integer(k) else (saturate(k, self.n.dtype), k - jnp.floor(k))
        chance = self._chance()
        common = chance.p > 0.5
        gap = split_mean.of_product(self.n, jnp.where(common, chance.q, chance.p)).gap(
            jnp.where(common, self.n - k, k)
        )
        successes, failures = k.astype(self._real) + fraction, (self.n - k).astype(self._real) - fraction
        return successes, failures, jnp.where(common, -gap, gap) + fraction

    def _log_prob(self, k: Array) -> Array:
        successes, failures, gap = self._split(k)
        n, (p, q, log_p, log_q, _) = self.n.astype(self._real), self._chance()
        inner = (
            log_poisson(successes, n * p, gap, log(n) + log_p)
            + log_poisson(failures, n * q, -gap, log(n) + log_q)
            + factorial_excess(n)
        )
        return jnp.where(successes == 0, scaled_log(n, log_q), jnp.where(failures == 0, n * log_p, inner))

    def _log_tails(self, k: Array) -> Tails:
        (successes, failures, gap), (p, q, log_p, log_q, _) = self._split(k), self._chance()
        log_sf, log_cdf = beta_tails(successes + 1, failures, BetaPoint(p, q, log_p, log_q, gap + q))
        last = both_tails(self.n * log_p, True)
        tails = (jnp.where(failures == 1, last[0], log_cdf), jnp.where(failures == 1, last[1], log_sf))
        return with_exact_zero(k, self.n * log_q, tails)

    def _draw(self, stream: Stream) -> Array:
        chance = self._chance()
        return draw_binomial(stream, self.n, chance.p, chance.q)

    def _moments(self) -> Pair:
        chance = self._chance()
        return self.n * chance.p, self.n * chance.p * chance.q

    def _entropy(self) -> Array:
        """That of the rarer outcome's count, which a float can locate."""
        chance = self._chance()
        return bell_average(unchecked(Binomial, n=self.n, p=chance.tail), lambda k, log_mass: -log_mass)

    def _most_likely(self) -> Array:
        return jnp.minimum(saturate(jnp.floor((self.n + 1.0) * self._chance().p), self.n.dtype), self.n)


class _FromLogits(TrialsFromLogits, Binomial):
    _constraints = {"n": constraints.count, "logits": constraints.bound}
    _name = "Binomial.from_logits"

    def __init__(self, n: ArrayLike, logits: ArrayLike) -> None:
        self.n, self.logits = check_parameters(self, n=n, logits=logits)


@register_kl(Binomial, Binomial)
def _divergence(p: Binomial, q: Binomial) -> Array:
    whole = with_fields(p, n=jnp.broadcast_to(p.n, jnp.broadcast_shapes(p.batch_shape, q.batch_shape)))
    alike = jnp.where(p.n == 0, 0, p.n * trial_divergence(p, q))

    def unlike() -> Array:
        summed = bell_average(whole, lambda k, log_mass: log_mass - safe.log_density(q, k))
        return jnp.where((p.n > q.n) & ~p._certain()[0], jnp.inf, summed)

    return where_needed(p.n != q.n, unlike, alike, costly=True)
