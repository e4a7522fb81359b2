"""The number of terms in a sum, through its generating function G."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.distributions.discrete.poisson import Poisson
from jaxvariates.extend import safe
from jaxvariates.jaxtools.control import scan
from jaxvariates.jaxtools.dtypes import eps
from jaxvariates.numerics.elementary import exp, log, log_sum

_COUNTS_SUMMED = 512
# Below this modulus, the square of a complex float32 underflows.
_LEAST_MODULUS = 1e-18


def _power(z: Array, n: Array) -> Array:
    alive = jnp.abs(z) > _LEAST_MODULUS
    return jnp.where(alive, exp(n * jnp.log(jnp.where(alive, z, 1))), n == 0)


class CountLaw(NamedTuple):
    """A Poisson `rate`, or else the log masses of consecutive `counts` and the mass that they leave out."""

    rate: Array | None
    counts: Array
    log_masses: Array
    lost: Array

    @classmethod
    def of(cls, law: Any) -> "CountLaw":
        count, zero = law.random_count, jnp.zeros((), law._real)
        if count is None:
            return cls(None, (zero + (1 if law.count is None else law.count))[None], zero[None], zero)
        if isinstance(count, Poisson):
            return cls(count.rate, zero[None], zero[None], zero)
        first = safe.outer_quantiles(count, eps(zero) / 8)[0]
        counts = first + jnp.arange(_COUNTS_SUMMED, dtype=first.dtype)
        lost = exp(safe.tails(count, counts[-1])[1]) + exp(safe.tails(count, -1)[0])
        return cls(None, counts.astype(zero.dtype), safe.log_density(count, counts), lost)

    @property
    def log_zero(self) -> Array:
        """log P(N = 0)."""
        return (
            jnp.where(self.counts[0] == 0, self.log_masses[0], -jnp.inf) if self.rate is None else -self.rate
        )

    def _series(self, z: Array, masses: Array) -> Array:
        total = scan(lambda total, mass: (total * z + mass, None), jnp.zeros_like(z), masses[::-1])[0]
        return total * _power(z, self.counts[0])

    def generate(self, z: Array) -> Array:
        """G(z)."""
        return self._series(z, exp(self.log_masses)) if self.rate is None else exp(self.rate * (z - 1))

    def tilted(self, log_factor: Array) -> tuple[Array, Array, Array]:
        """log G(factor), and the count's mean and variance once each term is weighted by that factor."""
        if self.rate is not None:
            mean = self.rate * exp(log_factor)
            return self.rate * jnp.expm1(log_factor), mean, mean
        logs = self.log_masses + self.counts * log_factor
        shares = jax.nn.softmax(logs)
        mean = jnp.sum(shares * self.counts)
        return log_sum(logs), mean, jnp.sum(shares * (self.counts - mean) ** 2)

    def compounded(self, z: Array, log_factor: Array) -> tuple[Array, Array]:
        """(G(factor z) - G(0)) / G(factor), and the share of its mass that may be wrong."""
        if self.rate is not None:
            rate = self.rate * exp(log_factor)
            noise = eps(rate) * (rate / 4 - 4 * jnp.expm1(-rate))
            few = exp(-rate) * jnp.expm1(jnp.where(rate < 1, rate, 0) * z)
            return jnp.where(rate < 1, few, exp(rate * (z - 1)) - exp(-rate)), noise
        shares = jnp.where(self.counts > 0, jax.nn.softmax(self.log_masses + self.counts * log_factor), 0)
        # Counts beyond either end of the run would hold some tens of times what that end does.
        beyond = 30 * (shares[-1] + shares[0] * self._starts_late()) if len(shares) > 1 else 0
        return self._series(z, shares), lax.stop_gradient(
            eps(shares) * jnp.sum(shares * (4 + self.counts / 4)) + beyond
        )

    def _starts_late(self) -> Array:
        """Whether the run starts in the count's lower tail, and not at the least count."""
        return self.log_masses[0] < log(eps(self.lost))

    def chance_of_any(self, chance: Array) -> Array:
        """That something happens to at least one of the terms, given its chance for each."""
        if self.rate is not None:
            return -jnp.expm1(-self.rate * chance)
        return -jnp.sum(exp(self.log_masses) * jnp.expm1(self.counts * jnp.log1p(-chance)))
