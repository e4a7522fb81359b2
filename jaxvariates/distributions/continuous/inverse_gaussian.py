"""The inverse Gaussian distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.michael_schucany_haas import two_roots_inverse_gaussian
from jaxvariates.core.constraints import positive_or_infinite, positive_or_zero
from jaxvariates.extend import (
    Edge,
    PositiveFamily,
    Stream,
    TailProbability,
    check_parameters,
    implicit_gradient,
    is_zero,
    with_closed_slopes,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import log, log_add, rsqrt
from jaxvariates.numerics.quadrature import integrate
from jaxvariates.numerics.rough_quantiles import rough_inverse_gaussian
from jaxvariates.numerics.tail_probability import Tails, reconciled


class InverseGaussian(PositiveFamily):
    """The inverse Gaussian distribution, or Wald's, on x > 0, with variance `mu^3 / lam`.

    Drawn by the transformation of Michael, Schucany and Haas (1976). Draws are differentiable.

    Args:
        mu: The mean, at least 0.
        lam: The shape; positive.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.InverseGaussian(2, lam=4).variance()), 4)
        2.0
    """

    _constraints = {"mu": positive_or_zero, "lam": positive_or_infinite}

    def __init__(self, mu: ArrayLike, lam: ArrayLike = 1) -> None:
        self.mu, self.lam = check_parameters(self, mu=mu, lam=lam)

    def _edges(self) -> list[Edge]:
        return [Edge(self.lam == math.inf, self.mu, {"lam": 1}), Edge(is_zero(self.mu), self.mu, {"mu": 1})]

    def _score(self, x: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(self.lam) * rsqrt(x)
        return root * ((x - self.mu) / self.mu), root

    def _slopes(self, x: Array) -> dict[str, Array]:
        return {"mu": self.lam / self.mu * ((x - self.mu) / self.mu) / self.mu}

    @with_closed_slopes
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

    def _guess(self, u: TailProbability) -> Array:
        return self.mu * rough_inverse_gaussian(jnp.sqrt(self.mu / self.lam), u)

    def _draw(self, stream: Stream) -> Array:
        return implicit_gradient(
            self, two_roots_inverse_gaussian(stream, *lax.stop_gradient((self.mu, self.lam)))
        )

    def _moments(self) -> Pair:
        return self.mu, self.mu**3 / self.lam
