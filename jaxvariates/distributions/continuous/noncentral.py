"""What the noncentral laws share: each is a Poisson mixture of its central form."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.algorithms.hoermann import draw_poisson
from jaxvariates.core.constraints import non_negative
from jaxvariates.extend import PositiveFamily, Stream, Traits, implicit_gradient
from jaxvariates.jaxtools.control import fori_loop
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics.elementary import log, log_add
from jaxvariates.numerics.log_gamma import log_poisson
from jaxvariates.numerics.tail_probability import Tails, reconciled

noncentrality = non_negative.but(text="in [0, 2e9]", holds=lambda nc: (nc >= 0) & (nc <= 2e9))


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


def positive_root(linear: Array, constant: Array) -> Array:
    """Of j^2 + linear j = constant."""
    root = jnp.hypot(linear, 2 * jnp.sqrt(constant))
    return jnp.where(linear > 0, 2 * constant / (root + linear), 0.5 * (root - linear))


class Noncentral(PositiveFamily):
    _traits = Traits(row_blocks=6, costly_tails=True)
    nc: Array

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
        return jnp.where(x > 0, value, self._log_prob_at_zero(x) - 0.5 * self.nc)

    def _log_prob_at_zero(self, x: Array) -> Array:
        """The limit, less the weight of j = 0. Where that is finite, it has the slope in x too."""
        raise NotImplementedError

    def _log_tails(self, x: Array) -> Tails:
        rate, peak = 0.5 * self.nc, self._peak(x)
        upper = jnp.arange(2).reshape((2,) + (1,) * x.ndim) == 1
        peaks = jnp.where(upper, jnp.maximum(peak, rate), jnp.minimum(peak, rate))
        return reconciled(
            *_poisson_average(lambda j: jnp.where(upper, *self._central_tails(j, x)[::-1]), rate, peaks)
        )

    def _draw(self, stream: Stream) -> Array:
        j = draw_poisson(stream.child(0), 0.5 * self.nc).astype(self._real)
        x = lax.stop_gradient(self)._central_draw(j, stream.child(1))
        return implicit_gradient(self, x)


def matched_concentration(df: Array, nc: Array) -> Array:
    """Of the gamma law with a noncentral chi-squared's first two moments (Patnaik, 1949)."""
    return 0.5 * (df + nc) * ((df + nc) / (df + 2 * nc))
