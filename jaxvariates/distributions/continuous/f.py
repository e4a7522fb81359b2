"""Snedecor's F distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.marsaglia_tsang import gamma_pair
from jaxvariates.core.constraints import degrees_of_freedom
from jaxvariates.extend import PositiveFamily, Stream, TailProbability, Traits, check_parameters
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.jaxtools.autodiff import with_slopes
from jaxvariates.numerics.elementary import bounded_exp, exp, log, scaled_log
from jaxvariates.numerics.gamma_information import dirichlet_entropy, mean_log_gamma
from jaxvariates.numerics.incomplete import BetaPoint, beta_tails, log_beta_kernel
from jaxvariates.numerics.log_gamma import concentration_slope, power_slope
from jaxvariates.numerics.rough_quantiles import rough_log_odds
from jaxvariates.numerics.tail_probability import Tails


def f_point(df1: Array, df2: Array, x: Array, extra: Real = 0.0) -> BetaPoint:
    """The beta variable of an F ratio, when `extra` is added to the first concentration."""
    return BetaPoint.of_odds(0.5 * df1 + extra, 0.5 * df2, x * (df1 / df2), log(x) + log(df1 / df2))


def f_variate(stream: Stream, df1: Array, df2: Array, extra: Real = 0.0) -> Array:
    top, bottom = gamma_pair(stream, 0.5 * df1 + extra, 0.5 * df2)
    return (df2 / df1) * (top.core / bottom.core) * bounded_exp(top.log_factor - bottom.log_factor)


def f_moments(df1: Array, df2: Array, nc: Real) -> tuple[Array, Array]:
    scale, lift = df2 / (df2 - 2), 1 + nc / df1
    variance = 2 * scale**2 * (lift**2 / (df2 - 4) + (2 * lift - 1) / df1 * ((df2 - 2) / (df2 - 4)))
    return jnp.where(df2 > 2, scale * lift, jnp.inf), jnp.where(df2 > 4, variance, jnp.inf)


def _log_density(x: Array, df1: Array, df2: Array) -> Array:
    value = log_beta_kernel(0.5 * df1, 0.5 * df2, f_point(df1, df2, x)) - log(x)
    return jnp.where(x > 0, value, scaled_log(df1 - 2, -jnp.inf))


def _slopes(x: Array, df1: Array, df2: Array) -> dict[int, Array]:
    a, b, inside = 0.5 * df1, 0.5 * df2, jnp.where(x > 0, x, 1)
    return {
        0: (power_slope(a - 1, x) - a * (1 + 1 / b)) / (1 + a / b * x),
        1: 0.5 * concentration_slope(a, b, b / inside, log(b) - log(inside)),
        2: 0.5 * concentration_slope(b, a, a * x, log(a) + log(inside)),
    }


f_log_density = with_slopes(_log_density, _slopes)


class F(PositiveFamily):
    """Snedecor's F distribution: a ratio of two chi-squared variates, each over its degrees of freedom.

    Drawn from two gamma variates.

    Args:
        df1: The degrees of freedom of the numerator; positive.
        df2: The degrees of freedom of the denominator; positive.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.F(5, 10).mean()), 4)
        1.25
    """

    _constraints = {"df1": degrees_of_freedom, "df2": degrees_of_freedom}
    _traits = Traits(row_blocks=6)

    def __init__(self, df1: ArrayLike, df2: ArrayLike) -> None:
        self.df1, self.df2 = check_parameters(self, df1=df1, df2=df2)

    def _log_prob(self, x: Array) -> Array:
        return f_log_density(x, self.df1, self.df2)

    def _log_tails(self, x: Array) -> Tails:
        return beta_tails(0.5 * self.df1, 0.5 * self.df2, f_point(self.df1, self.df2, x))

    def _guess(self, u: TailProbability) -> Array:
        return self.df2 / self.df1 * exp(rough_log_odds(0.5 * self.df1, 0.5 * self.df2, u))

    def _draw(self, stream: Stream) -> Array:
        return f_variate(stream, self.df1, self.df2)

    def _moments(self) -> Pair:
        return f_moments(self.df1, self.df2, 0.0)

    def _entropy(self) -> Array:
        a, b = jnp.broadcast_arrays(0.5 * self.df1, 0.5 * self.df2)
        return (
            dirichlet_entropy(jnp.stack([a, b], axis=-1))
            + log(b)
            - log(a)
            + 2 * (mean_log_gamma(a + b) - mean_log_gamma(b))
        )
