"""The Lomax distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import positive_or_infinite, positive_or_zero
from jaxvariates.extend import (
    Edge,
    Standardized,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    safe,
    with_closed_slopes,
)
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics.elementary import bounded_exp, exp, expm1, log, log1p
from jaxvariates.numerics.tail_probability import Tails, both_tails

# Beyond these a ratio, or an exponential, could overflow float32, and adding 1 to it changes nothing.
_HUGE_RATIO, _HUGE_GROWTH = 1e30, 60


class Lomax(Standardized):
    """The Lomax distribution, with sf `(1 + x / scale)^-alpha` on x > 0.

    Drawn by inversion. NumPy calls it `pareto`.

    Args:
        alpha: The tail index; positive. Moments of this order and above are infinite.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Lomax(3).sf(1)), 4)
        0.125
    """

    _constraints = {"alpha": positive_or_infinite, "scale": positive_or_zero}
    _traits = Traits(cheap=True)

    def __init__(self, alpha: ArrayLike, scale: ArrayLike = 1) -> None:
        self.alpha, self.scale = check_parameters(self, alpha=alpha, scale=scale)

    def _edges(self) -> list[Edge]:
        return [*super()._edges(), Edge(self.alpha == math.inf, self.loc, {"alpha": 1})]

    def _support(self) -> Pair:
        return 0.0, math.inf

    def _log_growth(self, x: Array) -> Array:
        """log(1 + z), even where z overflows and x does not."""
        z = (x - self.loc) / self.scale
        return jnp.where(z < _HUGE_RATIO, log1p(z), log(x) - log(self.scale))

    def _slopes(self, x: Array) -> dict[str, Array]:
        growth = self._log_growth(x)
        return {"scale": (self.alpha * -expm1(-growth) - exp(-growth)) / self.scale}

    @with_closed_slopes
    def _log_prob(self, x: Array) -> Array:
        return log(self.alpha) - log(self.scale) - (self.alpha + 1) * self._log_growth(x)

    def _log_tails(self, x: Array) -> Tails:
        return both_tails(-self.alpha * self._log_growth(x), True)

    def _invert(self, u: TailProbability) -> Array:
        growth = u.log_q * (-1 / self.alpha)
        far = growth > _HUGE_GROWTH
        grown = bounded_exp(growth + jnp.where(far, log(self.scale), 0))
        return jnp.where(far, grown, self.loc + self.scale * expm1(jnp.where(far, 0, growth)))

    def _from_uniforms(self, u: TailProbability) -> Array:
        return safe.quantile(self, u)

    def _standard_moments(self) -> Pair:
        a = self.alpha
        return jnp.where(a > 1, 1 / (a - 1), jnp.inf), jnp.where(a > 2, a / ((a - 1) ** 2 * (a - 2)), jnp.inf)

    def _standard_entropy(self) -> Real:
        return 1 + 1 / self.alpha - log(self.alpha)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        u = stream.uniform(self._real)
        return self._from_uniforms(u), log(self.alpha) - log(self.scale) + (1 + 1 / self.alpha) * u.log_q
