"""The generalised extreme value distribution."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.distributions.continuous.extremes import NEAR_ZERO, Extreme, exp_quotient
from jaxvariates.extend import Stream, TailProbability
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics.elementary import exp, log, log1p, polynomial, scaled_log
from jaxvariates.numerics.log_gamma import log_factorial
from jaxvariates.numerics.tail_probability import Tails, from_hazard, log_hazard


def _log_gamma_quotients(c: Array) -> tuple[Array, Array]:
    """g(c) / c and (g(2c) - 2 g(c)) / c^2, for g(c) = log Gamma(1 - c) and where it is finite."""
    import scipy.special  # Slow to import, and rarely needed.

    def g(c: Array) -> Array:
        below = jnp.where((c > 0) & (c < 1), c, 0)
        return log_factorial(jnp.where(c < 0, -c, 1 - below)) - log1p(-below)

    terms = {k: float(scipy.special.zeta(k)) / k for k in range(2, by_width(c, 14, 28))}
    near = jnp.abs(c) < NEAR_ZERO
    small, large = jnp.where(near, c, 0), jnp.where(near, -1, c)
    return (
        jnp.where(near, polynomial([np.euler_gamma, *terms.values()], small), g(large) / large),
        jnp.where(
            near,
            polynomial([(2**k - 2) * x for k, x in terms.items()], small),
            (g(2 * large) - 2 * g(large)) / large**2,
        ),
    )


class GeneralizedExtremeValue(Extreme):
    """The law of maxima, with cdf `exp(-(1 + concentration z)^(-1 / concentration))`.

    Here `z = (x - loc) / scale`. Drawn by inversion. Values and gradients are smooth through a concentration
    of 0, which gives the Gumbel.

    Args:
        concentration: Positive for a heavy tail, and negative for a bounded one. It is minus SciPy's `c`.
        loc: The location; finite.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.GeneralizedExtremeValue(0.5).mean()), 4)
        1.5449
    """

    def _support(self) -> Pair:
        return self._end(-1), self._end(1)

    def _log_prob_at(self, h: Array) -> Array:
        return jnp.where(h == -jnp.inf, h, scaled_log(1 + self.concentration, -h) - exp(-h))

    def _standard_log_prob(self, z: Array) -> Array:
        return self._log_prob_at(self._straightened(z))

    def _standard_tails(self, z: Array) -> Tails:
        h = self._straightened(z)
        return from_hazard(exp(-h), -h)[::-1]

    def _standard_quantile(self, u: TailProbability) -> Array:
        return self._bent(-log_hazard(u.flipped()))

    def _standard_draw(self, u: TailProbability) -> Array:
        return self._bent(-log(-u.log_p))

    def _standard_moments(self) -> Pair:
        c = self.concentration
        first, second = _log_gamma_quotients(c)
        variance = exp(2 * c * first) * second * exp_quotient(c * c * second)
        return jnp.where(c < 1, self._bent(first), jnp.inf), jnp.where(c < 0.5, variance, jnp.inf)

    def _standard_entropy(self) -> Real:
        return 1 + np.euler_gamma * (1 + self.concentration)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        h = -log(-stream.uniform(self._real).log_p)
        return self.loc + self.scale * self._bent(h), self._log_prob_at(h) - log(self.scale)

    def _standard_mode(self) -> Real:
        c = self.concentration
        return jnp.where(c > -1, self._bent(-log1p(jnp.where(c > -1, c, 0))), -1 / jnp.minimum(c, -1))
