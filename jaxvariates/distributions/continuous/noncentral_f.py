"""The noncentral F distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import degrees_of_freedom, positive
from jaxvariates.distributions.continuous.f import f_log_density, f_moments, f_point, f_variate
from jaxvariates.distributions.continuous.noncentral import (
    Noncentral,
    matched_concentration,
    noncentrality,
    positive_root,
)
from jaxvariates.extend import Stream, TailProbability, check_parameters
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.numerics.elementary import exp, log, scaled_log
from jaxvariates.numerics.incomplete import beta_tails
from jaxvariates.numerics.rough_quantiles import rough_log_odds
from jaxvariates.numerics.tail_probability import Tails


class NoncentralF(Noncentral):
    """The noncentral F distribution: an F ratio whose numerator is noncentral chi-squared.

    Drawn as a Poisson count and then two gamma variates.

    Args:
        df1: The degrees of freedom of the numerator; positive.
        df2: The degrees of freedom of the denominator; positive.
        nc: The numerator's noncentrality, from 0 to 2e9.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.NoncentralF(4, 6, nc=4).mean()), 4)
        3.0
    """

    _constraints = {"df1": positive, "df2": degrees_of_freedom, "nc": noncentrality}

    def __init__(self, df1: ArrayLike, df2: ArrayLike, nc: ArrayLike) -> None:
        self.df1, self.df2, self.nc = check_parameters(self, df1=df1, df2=df2, nc=nc)

    def _peak(self, x: Array) -> Array:
        pull = 0.5 * self.nc * f_point(self.df1, self.df2, x).x
        return positive_root(0.5 * self.df1 - pull, 0.5 * pull * (self.df1 + self.df2))

    def _central_log_prob(self, j: Array, x: Array) -> Array:
        share = self.df1 / (self.df1 + 2 * j)
        return f_log_density(share * x, self.df1 + 2 * j, self.df2) + log(share)

    def _log_prob_at_zero(self, x: Array) -> Array:
        return scaled_log(self.df1 - 2, -jnp.inf) + x * (1 + 2 / self.df2) * (0.5 * self.nc - 1)

    def _central_tails(self, j: Array, x: Array) -> Tails:
        return beta_tails(0.5 * self.df1 + j, 0.5 * self.df2, f_point(self.df1, self.df2, x, j))

    def _central_draw(self, j: Array, stream: Stream) -> Array:
        return f_variate(stream, self.df1, self.df2, j)

    def _guess(self, u: TailProbability) -> Array:
        a, b = matched_concentration(self.df1, self.nc), 0.5 * self.df2
        return (1 + self.nc / self.df1) * (b / a) * exp(rough_log_odds(a, b, u))

    def _moments(self) -> Pair:
        return f_moments(self.df1, self.df2, self.nc)
