"""What a quantile function alone determines: the cdf, the density and the atoms."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.continuity import has_steps, refuse_breaks
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.failures import probe_count
from jaxvariates.core.gaps import quantile_has_jump
from jaxvariates.extend import TailProbability, safe
from jaxvariates.jaxtools.arrays import Pair, leading
from jaxvariates.jaxtools.autodiff import push_forward, with_rule
from jaxvariates.jaxtools.dtypes import by_width, convert, tiny
from jaxvariates.numerics import normal, roots
from jaxvariates.numerics.elementary import exp, log, log_subtract, masked_log
from jaxvariates.numerics.tail_probability import Tails, both_tails
from jaxvariates.programs.function import Function

# In float32 and float64: a point that the quantile misses by more than this, relatively, lies in a gap.
_ROUND_TRIP_ERROR = 1e-5, 1e-12
# A quantile may fall by this share of its size and its spread, which rounding in its formula explains.
_ROUNDING = 1e-5


def plain_quantile(quantile: Callable, isf: Callable | None, u: TailProbability) -> Array:
    """Call a user's quantile, and isf for the upper half. Neither ever sees 1."""
    if isf is None:
        return quantile(jnp.where(u.q > 0, jnp.minimum(u.p, 1 - jnp.finfo(u.p.dtype).epsneg), u.p))
    return jnp.where(u.upper, isf(jnp.where(u.upper, u.q, 0.5)), quantile(jnp.where(u.upper, 0.5, u.p)))


class QuantileLaw(Distribution):
    """A law that has only a user's quantile. Its cdf comes from bisection, and its density from autodiff."""

    _fall = "the quantile function must not decrease, but it has fallen at the probability {:.6g}."

    def _functions(self) -> tuple[Callable, Callable | None]:
        """The quantile, and the isf if there is one."""
        raise NotImplementedError

    def _falls(self) -> tuple[Array, Array]:
        """Probabilities along a first axis, and those at which the quantile is below the one before."""
        law, count = jax.lax.stop_gradient(self), probe_count(self.batch_shape, 256)
        u = normal.probability(
            leading(jnp.linspace(-5, 5, count, dtype=self._real), np.empty(self.batch_shape))
        )
        x = convert(safe.quantile(law, u), self._real)
        slack = _ROUNDING * (jnp.abs(x[1:]) + jnp.abs(x[3 * count // 4] - x[count // 4]))
        return u.p[1:], x[1:] + slack < x[:-1]

    def _invert(self, u: TailProbability) -> Array:
        return convert(plain_quantile(*self._functions(), u), self._dtype)

    def _support(self) -> Pair:
        if self._kind.is_integer:
            return -math.inf, math.inf
        (quantile, isf), zero = self._functions(), jnp.zeros((), self._real)
        low, high = quantile(zero), quantile(zero + 1) if isf is None else isf(zero)
        # At a pole, as in tan(pi (p - 1/2)), rounding can give an end NaN or the wrong sign.
        median = quantile(zero + 0.5)
        return jnp.where(low <= median, low, -jnp.inf), jnp.where(high >= median, high, jnp.inf)

    def _smaller_tail(self, x: Array) -> tuple[Array, Array]:
        """The smaller of P(X <= x) and P(X > x), and whether it is the latter."""
        law, x = jax.lax.stop_gradient((self, x))
        upper = law._invert(TailProbability.from_probability(jnp.full(x.shape, 0.5, law._real))) <= x
        bracket = (jnp.full(x.shape, end, law._real) for end in (tiny(law._real), 0.5))
        tail = roots.bisect(lambda tail: (law._at_tail(tail, upper) <= x) == upper, *bracket).below
        return jnp.where(tail > tiny(tail), tail, 0), upper

    def _at_tail(self, tail: Array, upper: Array) -> Array:
        return self._invert(TailProbability.from_tail(tail, upper))

    def _quantile_slope(self, tail: Array, upper: Array) -> Array:
        return jax.jvp(lambda t: self._at_tail(t, upper), (tail,), (jnp.ones_like(tail),))[1]

    def _tail_at(self, x: Array) -> tuple[Array, Array]:
        tail, upper = self._smaller_tail(x)
        return (tail if self._kind.is_integer else _following(self, x, tail, upper)), upper

    def _log_tails(self, x: Array) -> Tails:
        tail, upper = self._tail_at(x)
        return both_tails(masked_log(tail), upper)

    def _log_atom(self, x: Array) -> Array:
        (cdf, sf), (cdf_before, sf_before) = safe.tails(self, x), safe.tails_before(self, x)
        mass = jnp.where(sf < cdf, log_subtract(sf_before, sf), log_subtract(cdf, cdf_before))
        if self._kind.is_integer:
            return mass
        # Rounding x also makes small steps; a true atom is flat in between its two probabilities.
        upper = sf < cdf
        middle = 0.5 * jnp.where(upper, exp(sf) + exp(sf_before), exp(cdf) + exp(cdf_before))
        return jnp.where(self._quantile_slope(jax.lax.stop_gradient(middle), upper) == 0, mass, -jnp.inf)

    def _log_prob(self, x: Array) -> Array:
        atom = self._log_atom(x)
        if self._kind.is_integer:
            return atom
        tail, upper = self._tail_at(x)
        slope = jnp.abs(self._quantile_slope(tail, upper))
        in_gap = ~(
            jnp.abs(self._at_tail(tail, upper) - x) <= by_width(x, *_ROUND_TRIP_ERROR) * (jnp.abs(x) + slope)
        )
        return jnp.where(atom > -jnp.inf, atom, jnp.where(in_gap, -jnp.inf, -log(slope)))

    def _has_gap(self) -> Array:
        return quantile_has_jump(self)

    def _guard(self, x: Array) -> Array:
        if self._kind.is_integer:
            return super()._guard(x)
        for function in self._traced_quantiles():
            x = refuse_breaks(x, function, "the quantile function")
        return x

    def _density_may_jump(self) -> Array | bool:
        return any(has_steps(function, order) for function in self._traced_quantiles() for order in (0, 1))

    def _traced_quantiles(self) -> list[Function]:
        return [Function.of(f, self._real) for f in self._functions() if f is not None]


def _following_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    law, x, _, upper = primals
    tail = _following(*primals)
    inside = jnp.where(tail > 0, tail, 0.25)
    slope = law._quantile_slope(inside, upper)
    moves = (tail > 0) & (slope != 0)
    change = push_forward(lambda law, x: x - law._at_tail(inside, upper), (law, x), tangents[:2])[1]
    return tail, jnp.where(moves, 1 / jnp.where(moves, slope, 1), 0) * change


@with_rule(_following_rule)
def _following(law: QuantileLaw, x: Array, tail: Array, upper: Array) -> Array:
    """`tail`, with the derivatives that keep quantile(tail) equal to x."""
    return tail
