"""The Weibull distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import positive_or_infinite, positive_or_zero, real
from jaxvariates.extend import (
    Edge,
    Standardized,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    with_closed_slopes,
)
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics.elementary import exp, expm1, log, masked_log, power, scaled_log
from jaxvariates.numerics.log_gamma import log_central_binomial, log_factorial
from jaxvariates.numerics.tail_probability import Tails, from_hazard, log_hazard


class Weibull(Standardized):
    """The Weibull distribution, with sf `exp(-z^concentration)` in `z = (x - loc) / scale > 0`.

    Drawn by inversion.

    Args:
        concentration: The shape; positive. SciPy's `c`, NumPy's `a`.
        scale: The scale, at least 0.
        loc: The lower end of the support; finite.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Weibull(2, scale=3).sf(3)), 4)
        0.3679
    """

    _constraints = {"concentration": positive_or_infinite, "scale": positive_or_zero, "loc": real}
    _traits = Traits(cheap=True)

    def __init__(self, concentration: ArrayLike, scale: ArrayLike = 1, loc: ArrayLike = 0) -> None:
        self.concentration, self.scale, self.loc = check_parameters(
            self, concentration=concentration, scale=scale, loc=loc
        )

    _log_prob = with_closed_slopes(Standardized._log_prob)

    def _slopes(self, x: Array) -> dict[str, Array]:
        excess = expm1(self.concentration * masked_log((x - self.loc) / self.scale))
        return {"scale": self.concentration * excess / self.scale}

    def _edges(self) -> list[Edge]:
        sharp = Edge(self.concentration == math.inf, self.loc + self.scale, {"concentration": 1})
        return [*super()._edges(), sharp]

    def _support(self) -> Pair:
        return self.loc, math.inf

    def _standard_log_prob(self, z: Array) -> Array:
        return (
            log(self.concentration)
            + scaled_log(self.concentration - 1, log(z))
            - power(z, self.concentration)
        )

    def _standard_tails(self, z: Array) -> Tails:
        return from_hazard(power(z, self.concentration), self.concentration * log(z))

    def _standard_quantile(self, u: TailProbability) -> Array:
        return exp(log_hazard(u) / self.concentration)

    def _standard_draw(self, u: TailProbability) -> Array:
        return exp(log(-u.log_q) * (1 / self.concentration))

    def _standard_moments(self) -> Pair:
        t = 1 / self.concentration
        return exp(log_factorial(t)), exp(2 * log_factorial(t)) * expm1(log_central_binomial(t))

    def _standard_entropy(self) -> Real:
        return 1 + np.euler_gamma * (1 - 1 / self.concentration) - log(self.concentration)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        u, k = stream.uniform(self._real), self.concentration
        return self._from_uniforms(u), log(k) - log(self.scale) + (1 - 1 / k) * log(-u.log_q) + u.log_q

    def _standard_mode(self) -> Real:
        k = jnp.where(self.concentration > 1, self.concentration, 2)
        return jnp.where(self.concentration > 1, exp(log(1 - 1 / k) / k), 0)
