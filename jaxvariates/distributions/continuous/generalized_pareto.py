"""The generalised Pareto distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxvariates.distributions.continuous.extremes import Extreme
from jaxvariates.extend import Stream, TailProbability
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.numerics.elementary import log, scaled_log
from jaxvariates.numerics.tail_probability import Tails, both_tails


class GeneralizedPareto(Extreme):
    """The law of excesses over a high threshold, with sf `(1 + concentration z)^(-1 / concentration)`.

    Here `z = (x - loc) / scale >= 0`. Drawn by inversion. Values and gradients are smooth through a
    concentration of 0, which gives the exponential.

    Args:
        concentration: Positive for a heavy tail, and negative for a bounded one. It is SciPy's `c`.
        loc: The threshold; finite.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.GeneralizedPareto(0.5).sf(2)), 4)
        0.25
    """

    def _support(self) -> Pair:
        return self.loc, self._end(1)

    def _standard_log_prob(self, z: Array) -> Array:
        return scaled_log(1 + self.concentration, -self._straightened(z))

    def _standard_tails(self, z: Array) -> Tails:
        return both_tails(-self._straightened(z), True)

    def _standard_quantile(self, u: TailProbability) -> Array:
        return self._bent(-u.log_q)

    def _standard_moments(self) -> Pair:
        c = self.concentration
        return jnp.where(c < 1, 1 / (1 - c), jnp.inf), jnp.where(
            c < 0.5, 1 / ((1 - c) ** 2 * (1 - 2 * c)), jnp.inf
        )

    def _standard_entropy(self) -> Real:
        return 1 + self.concentration

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        u = stream.uniform(self._real)
        return self._from_uniforms(u), (1 + self.concentration) * u.log_q - log(self.scale)

    def _standard_mode(self) -> Real:
        c = self.concentration
        return fail_unless(c != -1, jnp.where(c > -1, 0, -1 / jnp.minimum(c, -1)))
