"""Student's t distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.bailey import bailey_student_t
from jaxvariates.core.constraints import degrees_of_freedom, positive_or_zero, real
from jaxvariates.extend import (
    Standardized,
    Stream,
    Symmetric,
    TailProbability,
    check_parameters,
    with_closed_slopes,
)
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics.elementary import LOG_2, LOG_SQRT_2PI, log, log1p, log1p_deficit, masked_log
from jaxvariates.numerics.gamma_information import gamma_rest_slope
from jaxvariates.numerics.incomplete import BetaPoint, student_tails
from jaxvariates.numerics.log_gamma import concentration_slope, factorial_excess
from jaxvariates.numerics.rough_quantiles import rough_student_magnitude
from jaxvariates.numerics.tail_probability import Tails

# Beyond this, a square could overflow float32.
_HUGE = 1e15


class StudentT(Symmetric):
    """Student's t distribution, with density proportional to `(1 + z^2 / df)^(-(df + 1) / 2)`.

    Here `z = (x - loc) / scale`. Drawn by Bailey's polar form (1994), with no rejection.

    Args:
        df: The degrees of freedom; positive. Infinity gives the normal.
        loc: The location; finite.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.StudentT(4).variance()), 4)
        2.0
    """

    _constraints = {"df": degrees_of_freedom, "loc": real, "scale": positive_or_zero}

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> None:
        self.df, self.loc, self.scale = check_parameters(self, df=df, loc=loc, scale=scale)

    _log_prob = with_closed_slopes(Standardized._log_prob)

    def _slopes(self, x: Array) -> dict[str, Array]:
        z = jnp.abs(x - self.loc) / self.scale
        in_df = concentration_slope(
            0.5 * self.df, jnp.full_like(z, 0.5), 0.5 * z * z, 2 * masked_log(z) - LOG_2
        )
        near = jnp.minimum(z, _HUGE)
        return {
            "df": 0.5 * in_df,
            "scale": (near * near - 1) / (self.df + near * near) * self.df / self.scale,
        }

    def _point_at(self, z: Array) -> BetaPoint:
        return BetaPoint.of_odds(0.5, 0.5 * self.df, z * z / self.df, 2 * log(z) - log(self.df))

    def _magnitude_log_prob(self, z: Array) -> Array:
        half = 0.5 * self.df
        # log(Gamma(half + 1/2) / (Gamma(half) sqrt(half))), which tends to 0.
        lift = log1p(1 / self.df)
        constant = (
            factorial_excess(half + 0.5)
            - factorial_excess(half)
            - half * log1p_deficit(1 / self.df, lift)
            - 0.5 * lift
        )
        spread = jnp.where(z < _HUGE, log1p(z * z / self.df), 2 * log(z) - log(self.df))
        return constant - LOG_SQRT_2PI + LOG_2 - (half + 0.5) * spread

    def _magnitude_tails(self, z: Array) -> Tails:
        return student_tails(0.5 * self.df, self._point_at(z))

    def _magnitude_guess(self, u: TailProbability) -> Array:
        return rough_student_magnitude(self.df, u)

    def _draw(self, stream: Stream) -> Array:
        return self.loc + self.scale * bailey_student_t(stream, self.df)

    def _standard_moments(self) -> Pair:
        df = self.df
        return jnp.where(df > 1, 0, jnp.nan), jnp.where(
            df > 2, df / (df - 2), jnp.where(df > 1, jnp.inf, jnp.nan)
        )

    def _standard_entropy(self) -> Real:
        half = 0.5 * self.df
        spread = log1p(1 / self.df) + gamma_rest_slope(half + 0.5) - gamma_rest_slope(half)
        return (half + 0.5) * spread - self._standard_log_prob(jnp.zeros_like(half))
