"""Noncentral laws: Poisson mixtures, over the degrees of freedom, of their central forms."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxvariates.core.constraints import degrees_of_freedom, non_negative, positive, positive_or_zero
from jaxvariates.core.family import PositiveFamily
from jaxvariates.core.limits import Edge, is_zero
from jaxvariates.core.stream import Stream
from jaxvariates.distributions.beta_family import f_moments, f_point, f_variate, rough_log_odds
from jaxvariates.distributions.gamma_family import log_gamma_density, rough_log_quantile
from jaxvariates.methods.count_rejection import poisson
from jaxvariates.methods.marsaglia_tsang import standard_gamma
from jaxvariates.special.arrays import Array, by_width
from jaxvariates.special.control import fori_loop
from jaxvariates.special.derivatives import first_order_only, implicit
from jaxvariates.special.elementary import LOG_2, log, log_add, scaled_log
from jaxvariates.special.incomplete import beta_tails, gamma_tails, log_beta_kernel
from jaxvariates.special.level import Level, Tails, both_tails, reconciled
from jaxvariates.special.log_gamma import log_poisson

_noncentrality = non_negative.but(text="in [0, 2e9]", holds=lambda nc: (nc >= 0) & (nc <= 2e9))


def _poisson_average(log_term: Callable[[Array], Array], rate: Array, peak: Array) -> Array:
    """log E[exp(log_term(J))] for a Poisson J, when the summand is largest near `peak`.

    The summand is a smooth bell, so over a wide range every h-th term, times h, gives the sum.
    """
    terms, deviations, spare = by_width(rate, (32, 5.5, 8), (64, 8.5, 15))
    peak = lax.stop_gradient(jnp.minimum(peak, 1e30))
    first = jnp.floor(jnp.maximum(peak - deviations * jnp.sqrt(peak), 0))
    stride = jnp.ceil(
        (jnp.minimum(peak, deviations * jnp.sqrt(peak)) + deviations * jnp.sqrt(peak) + spare) / terms
    )
    rate = rate + 1e-30  # Keeps the derivative in the rate at 0.

    def accumulate(i: Array, total: Array) -> Array:
        j = first + stride * i.astype(rate.dtype)
        return log_add(total, log_poisson(j, rate, j - rate) + log_term(j))

    return fori_loop(terms, accumulate, jnp.full_like(first, -jnp.inf)) + log(stride)


def _positive_root(linear: Array, constant: Array) -> Array:
    """Of j^2 + linear j = constant."""
    root = jnp.hypot(linear, 2 * jnp.sqrt(constant))
    return jnp.where(linear > 0, 2 * constant / (root + linear), 0.5 * (root - linear))


class _Noncentral(PositiveFamily):
    def _peak(self, x: Array) -> Array:
        """The j that adds most to the density at x."""
        raise NotImplementedError

    def _central_log_prob(self, j: Array, x: Array) -> Array:
        raise NotImplementedError

    def _central_tails(self, j: Array, x: Array) -> Tails:
        raise NotImplementedError

    def _central_draw(self, j: Array, stream: Stream) -> Array:
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        value = _poisson_average(lambda j: self._central_log_prob(j, x), 0.5 * self.nc, self._peak(x))
        return jnp.where(x > 0, value - log(x), self._log_prob_at_zero() - 0.5 * self.nc)

    def _log_prob_at_zero(self) -> Array:
        raise NotImplementedError

    def _log_tails(self, x: Array) -> Tails:
        rate, peak = 0.5 * self.nc, self._peak(x)
        upper = jnp.arange(2).reshape((2,) + (1,) * x.ndim) == 1
        peaks = jnp.where(upper, jnp.maximum(peak, rate), jnp.minimum(peak, rate))
        return reconciled(
            *_poisson_average(lambda j: jnp.where(upper, *self._central_tails(j, x)[::-1]), rate, peaks)
        )

    def _draw(self, stream: Stream) -> Array:
        j = poisson(stream.child(0), 0.5 * self.nc).astype(self._real)
        x = lax.stop_gradient(self)._central_draw(j, stream.child(1))
        return implicit(self, x)


def _matched_concentration(df: Array, nc: Array) -> Array:
    """Of the gamma law with a noncentral chi-squared's first two moments (Patnaik, 1949)."""
    return 0.5 * (df + nc) * ((df + nc) / (df + 2 * nc))


class NoncentralChiSquared(_Noncentral):
    """The sum of df squared unit normals whose squared means add up to nc.

    With df = 0 it has an atom of exp(-nc / 2) at 0.
    """

    _constraints = {"df": positive_or_zero, "nc": _noncentrality}
    _slabs = 6

    def __init__(self, df: Any, nc: Any) -> None:
        self._set(df=df, nc=nc)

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

    def _invert(self, level: Level) -> Array:
        law, target = lax.stop_gradient((self, level))
        on_atom = law._has_atom() & (target.log_p <= -0.5 * law.nc)
        return implicit(self, jnp.where(on_atom, 0, PositiveFamily._invert(law, target)), level)

    def _guard(self, x: Array) -> Array:
        cause = "the atom at 0 puts a kink in them"
        return first_order_only(x, self, cause, lambda inputs, _: inputs[0]._has_atom())

    def _peak(self, x: Array) -> Array:
        return _positive_root(0.5 * self.df, 0.25 * self.nc * x)

    def _central_log_prob(self, j: Array, x: Array) -> Array:
        return log_gamma_density(0.5 * self.df + j, 0.5 * x, log(x) - LOG_2)

    def _log_prob_at_zero(self) -> Array:
        return jnp.where(self._has_atom(), 0, scaled_log(self.df - 2, -jnp.inf) - LOG_2)

    def _central_tails(self, j: Array, x: Array) -> Tails:
        return gamma_tails(0.5 * self.df + j, 0.5 * x, log(x) - LOG_2, 0.5 * self.df + (j - 0.5 * x))

    def _central_draw(self, j: Array, stream: Stream) -> Array:
        return 2 * standard_gamma(stream, 0.5 * self.df + j).value

    def _guess(self, level: Level) -> Array:
        a = _matched_concentration(self.df, self.nc)
        return (self.df + self.nc) / a * jnp.exp(rough_log_quantile(a, level))

    def _moments(self) -> tuple[Array, Array]:
        return self.df + self.nc, 2 * self.df + 4 * self.nc


class NoncentralF(_Noncentral):
    """An F ratio whose numerator is noncentral chi-squared."""

    _constraints = {"df1": positive, "df2": degrees_of_freedom, "nc": _noncentrality}
    _slabs = 6

    def __init__(self, df1: Any, df2: Any, nc: Any) -> None:
        self._set(df1=df1, df2=df2, nc=nc)

    def _peak(self, x: Array) -> Array:
        pull = 0.5 * self.nc * f_point(self.df1, self.df2, x).x
        return _positive_root(0.5 * self.df1 - pull, 0.5 * pull * (self.df1 + self.df2))

    def _central_log_prob(self, j: Array, x: Array) -> Array:
        return log_beta_kernel(0.5 * self.df1 + j, 0.5 * self.df2, f_point(self.df1, self.df2, x, j))

    def _log_prob_at_zero(self) -> Array:
        return scaled_log(self.df1 - 2, -jnp.inf)

    def _central_tails(self, j: Array, x: Array) -> Tails:
        return beta_tails(0.5 * self.df1 + j, 0.5 * self.df2, f_point(self.df1, self.df2, x, j))

    def _central_draw(self, j: Array, stream: Stream) -> Array:
        return f_variate(stream, self.df1, self.df2, j)

    def _guess(self, level: Level) -> Array:
        a, b = _matched_concentration(self.df1, self.nc), 0.5 * self.df2
        return (1 + self.nc / self.df1) * (b / a) * jnp.exp(rough_log_odds(a, b, level))

    def _moments(self) -> tuple[Array, Array]:
        return f_moments(self.df1, self.df2, self.nc)
