"""The normal distribution and those made from one normal variate."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxvariates.core.constraints import positive_or_infinite, positive_or_zero, real
from jaxvariates.core.family import LocationScale, PositiveFamily, Standardized
from jaxvariates.core.limits import Edge, is_zero
from jaxvariates.core.stream import Stream
from jaxvariates.methods import transformations
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, by_width
from jaxvariates.special.derivatives import implicit
from jaxvariates.special.elementary import LOG_2, expm1, log, log_add
from jaxvariates.special.level import Level, Tails, both_tails, reconciled
from jaxvariates.special.quadrature import integrate


class Normal(LocationScale):
    """The Gaussian with mean `loc` and standard deviation `scale`, drawn by inversion to 9.1 sigma."""

    def _standard_log_prob(self, z: Array) -> Array:
        return normal.log_density(z)

    def _standard_tails(self, z: Array) -> Tails:
        return normal.log_tails(z)

    def _standard_quantile(self, level: Level) -> Array:
        return normal.deep_quantile(level)

    def _standard_draw(self, level: Level) -> Array:
        return normal.quantile(level)

    def _standard_moments(self) -> tuple[Array, Array]:
        return 0.0, 1.0


class HalfNormal(Standardized):
    """The absolute value of a centred normal with this scale."""

    _constraints = {"scale": positive_or_zero}
    _cheap = True

    def __init__(self, scale: Any = 1) -> None:
        self._set(scale=scale)

    def _support(self) -> tuple[Array, Array]:
        return 0.0, math.inf

    def _standard_log_prob(self, z: Array) -> Array:
        return normal.log_density(z) + LOG_2

    def _standard_tails(self, z: Array) -> Tails:
        return both_tails(
            jnp.where(z > 0.6, normal.log_tails(z)[1] + LOG_2, log(lax.erf(z * math.sqrt(0.5)))), z > 0.6
        )

    def _standard_quantile(self, level: Level) -> Array:
        return normal.deep_magnitude(level.log_q)

    def _standard_draw(self, level: Level) -> Array:
        return normal.magnitude(level.log_q)

    def _standard_moments(self) -> tuple[Array, Array]:
        return math.sqrt(2 / math.pi), 1 - 2 / math.pi


class LogNormal(PositiveFamily):
    """exp(mu + sigma Z), for a standard normal Z."""

    _constraints = {"mu": real, "sigma": positive_or_zero}
    _cheap = True

    def __init__(self, mu: Any = 0, sigma: Any = 1) -> None:
        self._set(mu=mu, sigma=sigma)

    def _edges(self) -> list[Edge]:
        return [
            Edge(is_zero(self.sigma), lambda x: jnp.exp(self.mu + self.sigma * log(x)), {"mu": 0, "sigma": 1})
        ]

    def _log_prob(self, x: Array) -> Array:
        value = normal.log_density((log(x) - self.mu) / self.sigma) - log(x) - log(self.sigma)
        return jnp.where(x > 0, value, -jnp.inf)

    def _log_tails(self, x: Array) -> Tails:
        return normal.log_tails((log(x) - self.mu) / self.sigma)

    def _invert(self, level: Level) -> Array:
        return jnp.exp(self.mu + self.sigma * normal.deep_quantile(level))

    def _from_levels(self, level: Level) -> Array:
        return jnp.exp(self.mu + self.sigma * normal.quantile(level))

    def _moments(self) -> tuple[Array, Array]:
        mean = jnp.exp(self.mu + 0.5 * self.sigma**2)
        return mean, mean**2 * expm1(self.sigma**2)


class InverseGaussian(PositiveFamily):
    """Wald's first-passage law on x > 0, with mean `mu` and variance mu^3 / lam."""

    _constraints = {"mu": positive_or_zero, "lam": positive_or_infinite}

    def __init__(self, mu: Any, lam: Any = 1) -> None:
        self._set(mu=mu, lam=lam)

    def _edges(self) -> list[Edge]:
        return [Edge(self.lam == math.inf, self.mu, {"lam": 1}), Edge(is_zero(self.mu), self.mu, {"mu": 1})]

    def _score(self, x: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(self.lam) * lax.rsqrt(x)
        return root * ((x - self.mu) / self.mu), root

    def _log_prob(self, x: Array) -> Array:
        z, root = self._score(x)
        return jnp.where(x > 0, normal.log_density(z) + log(root) - log(x), -jnp.inf)

    def _log_tails(self, x: Array) -> Tails:
        """With Mills' ratio R and w = z + 2 root, cdf and sf are density(z) (R(-+z) +- R(w))."""
        z, root = self._score(x)

        def mills(t: Array) -> Array:
            return 1 / (t + normal.hazard_excess(t))

        start = jnp.maximum(z, -2)
        # Where the two ratios are close, their difference is the integral of -R'.
        close = 2 * root < 0.5 * (1 + jnp.abs(start))
        summed = integrate(
            lambda s: normal.hazard_excess(start + s) * mills(start + s), 2 * root, by_width(x, 5, 10)
        )
        log_sf = log(jnp.where(close, summed, mills(start) - mills(z + 2 * root))) + normal.log_density(z)
        log_cdf = log_add(normal.log_tails(z)[0], normal.log_density(z) + log(mills(z + 2 * root)))
        return reconciled(log_cdf, jnp.where(z > -2, log_sf, 0))

    def _guess(self, level: Level) -> Array:
        half = 0.5 * normal.deep_quantile(level) * jnp.sqrt(self.mu / self.lam)
        root = (jnp.abs(half) + jnp.hypot(1, half)) ** 2
        return self.mu * jnp.where(half > 0, root, 1 / root)

    def _draw(self, stream: Stream) -> Array:
        return implicit(
            self, transformations.inverse_gaussian(stream, *lax.stop_gradient((self.mu, self.lam)))
        )

    def _moments(self) -> tuple[Array, Array]:
        return self.mu, self.mu**3 / self.lam
