"""The noncentral chi-squared distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.marsaglia_tsang import standard_gamma
from jaxvariates.core.constraints import positive_or_zero
from jaxvariates.distributions.continuous.gamma import gamma_log_density
from jaxvariates.distributions.continuous.noncentral import (
    Noncentral,
    matched_concentration,
    noncentrality,
    positive_root,
)
from jaxvariates.extend import (
    Edge,
    PositiveFamily,
    Stream,
    TailProbability,
    check_parameters,
    first_order_only,
    implicit_gradient,
    is_zero,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.numerics.elementary import LOG_2, exp, log, scaled_log
from jaxvariates.numerics.incomplete import gamma_tails
from jaxvariates.numerics.rough_quantiles import rough_log_quantile
from jaxvariates.numerics.tail_probability import Tails, both_tails


class NoncentralChiSquared(Noncentral):
    """The noncentral chi-squared distribution: the sum of df squared normals with unit variance.

    Drawn as a Poisson count and then a gamma variate. With df = 0 it has an atom of `exp(-nc / 2)` at 0.

    Args:
        df: The degrees of freedom, at least 0.
        nc: The sum of the squared means, from 0 to 2e9.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.NoncentralChiSquared(3, nc=2).mean()), 4)
        5.0
    """

    _constraints = {"df": positive_or_zero, "nc": noncentrality}

    def __init__(self, df: ArrayLike, nc: ArrayLike) -> None:
        self.df, self.nc = check_parameters(self, df=df, nc=nc)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.df) & is_zero(self.nc), 0.0, {"df": 1}, (self.df, self.nc))]

    def _has_atom(self) -> Array:
        return is_zero(self.df)

    def _nearest_atom(self, x: Array) -> Array:
        return jnp.where(self._has_atom(), 0, super()._nearest_atom(x))

    def _log_atom(self, x: Array) -> Array:
        return jnp.where(self._has_atom() & (x == 0), -0.5 * self.nc, -jnp.inf)

    def _log_tails(self, x: Array) -> Tails:
        at_zero, beyond = both_tails(-0.5 * self.nc, False), super()._log_tails(x)
        return jnp.where(x > 0, beyond[0], at_zero[0]), jnp.where(x > 0, beyond[1], at_zero[1])

    def _invert(self, u: TailProbability) -> Array:
        law, target = lax.stop_gradient((self, u))
        on_atom = law._has_atom() & (target.log_p <= -0.5 * law.nc)
        return implicit_gradient(self, jnp.where(on_atom, 0, PositiveFamily._invert(law, target)), u)

    def _guard(self, x: Array) -> Array:
        cause = "the atom at 0 puts a kink in them"
        return first_order_only(x, self, cause, lambda inputs, _: inputs[0]._has_atom())

    def _peak(self, x: Array) -> Array:
        return positive_root(0.5 * self.df, 0.25 * self.nc * x)

    def _central_log_prob(self, j: Array, x: Array) -> Array:
        return gamma_log_density(x, 0.5 * self.df + j, jnp.asarray(0.5, x.dtype))

    def _log_prob_at_zero(self, x: Array) -> Array:
        return jnp.where(
            self._has_atom(), 0, scaled_log(self.df - 2, -jnp.inf) - LOG_2 + x * (0.25 * self.nc - 0.5)
        )

    def _central_tails(self, j: Array, x: Array) -> Tails:
        return gamma_tails(0.5 * self.df + j, 0.5 * x, log(x) - LOG_2, 0.5 * self.df + (j - 0.5 * x))

    def _central_draw(self, j: Array, stream: Stream) -> Array:
        return 2 * standard_gamma(stream, 0.5 * self.df + j).value

    def _guess(self, u: TailProbability) -> Array:
        a = matched_concentration(self.df, self.nc)
        return (self.df + self.nc) / a * exp(rough_log_quantile(a, u))

    def _moments(self) -> Pair:
        return self.df + self.nc, 2 * self.df + 4 * self.nc
