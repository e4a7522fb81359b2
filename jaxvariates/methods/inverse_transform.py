"""Inverse transform: x = quantile(u).

Needs a quantile function. No set-up; one uniform and one call for each variate.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxvariates.core import checks, failures, smoothness
from jaxvariates.core.distribution import Distribution, plain_quantile
from jaxvariates.core.function import Function, dtype_for
from jaxvariates.special import level as levels
from jaxvariates.special import roots
from jaxvariates.special.arrays import Array, Shape, by_width, convert, has_failed, is_integer, tiny
from jaxvariates.special.derivatives import push_forward, with_rule
from jaxvariates.special.elementary import log, log_subtract, masked_log
from jaxvariates.special.level import Level, Tails


class Inversion(Distribution):
    """The law of quantile(U). Its cdf comes from bisection, and its density from autodiff."""

    _fails_in = failures.EVERY_FUNCTION
    _name = "from_quantile"
    _cheap = True

    def __init__(self, quantile: Callable, isf: Callable | None = None, dtype: Any = None) -> None:
        dtype = dtype_for(dtype)
        self.lower = Function.scalar(quantile, "quantile", dtype)
        self.upper = None if isf is None else Function.scalar(isf, "isf", dtype)

    @property
    def _real(self) -> Any:
        return self.lower.dtype

    @property
    def _kind(self) -> str:
        return "counts" if is_integer(self.lower.result) else "mixed"

    def _invert(self, level: Level) -> Array:
        return convert(plain_quantile(self.lower, self.upper, level), self._dtype)

    def _support(self) -> tuple[Array, Array]:
        zero = jnp.zeros((), self._real)
        low, high = (self.lower(zero), self.lower(zero + 1) if self.upper is None else self.upper(zero))
        if self._kind == "counts":
            return -math.inf, math.inf
        return jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)

    def _level_at(self, x: Array) -> tuple[Array, Array]:
        """The smaller of P(X <= x) and P(X > x), and whether it is the latter."""
        law, x = jax.lax.stop_gradient((self, x))
        upper = law._invert(levels.from_probability(jnp.full(x.shape, 0.5, law._real))) <= x
        bracket = (jnp.full(x.shape, end, law._real) for end in (tiny(law._real), 0.5))
        tail = roots.bisect(lambda tail: (law._at_tail(tail, upper) <= x) == upper, *bracket)[0]
        return jnp.where(tail > tiny(tail), tail, 0), upper

    def _at_tail(self, tail: Array, upper: Array) -> Array:
        return self._invert(levels.from_tail(tail, upper))

    def _slope(self, tail: Array, upper: Array) -> Array:
        return jax.jvp(lambda t: self._at_tail(t, upper), (tail,), (jnp.ones_like(tail),))[1]

    def _tail_at(self, x: Array) -> tuple[Array, Array]:
        tail, upper = self._level_at(x)
        return (tail if self._kind == "counts" else _following(self, x, tail, upper)), upper

    def _log_tails(self, x: Array) -> Tails:
        tail, upper = self._tail_at(x)
        return levels.both_tails(masked_log(tail), upper)

    def _log_atom(self, x: Array) -> Array:
        (cdf, sf), (cdf_before, sf_before) = self._tails(x), self._tails_before(x)
        mass = jnp.where(sf < cdf, log_subtract(sf_before, sf), log_subtract(cdf, cdf_before))
        if self._kind == "counts":
            return mass
        # Rounding x also makes small steps; a true atom is flat in between its two levels.
        upper = sf < cdf
        middle = 0.5 * jnp.where(upper, jnp.exp(sf) + jnp.exp(sf_before), jnp.exp(cdf) + jnp.exp(cdf_before))
        return jnp.where(self._slope(jax.lax.stop_gradient(middle), upper) == 0, mass, -jnp.inf)

    def _log_prob(self, x: Array) -> Array:
        atom = self._log_atom(x)
        if self._kind == "counts":
            return atom
        tail, upper = self._tail_at(x)
        slope = jnp.abs(self._slope(tail, upper))
        in_gap = ~(jnp.abs(self._at_tail(tail, upper) - x) <= by_width(x, 1e-5, 1e-12) * (jnp.abs(x) + slope))
        return jnp.where(atom > -jnp.inf, atom, jnp.where(in_gap, -jnp.inf, -log(slope)))

    def _explain(self) -> str | None:
        level = failures.trial_levels(self)
        p = failures.first_where(has_failed(self._quantile(level)), level.p)
        return None if p is None else f"the quantile function returned NaN for the probability {p:.6g}."

    def _has_gap(self) -> Array:
        return self._quantile_jumps()

    def _guard(self, x: Array) -> Array:
        if self._kind == "counts":
            return super()._guard(x)
        return smoothness.refuse_moving_kinks(
            smoothness.refuse_moving_jumps(x, self, "the quantile function"), self
        )


def _following_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    law, x, _, upper = primals
    tail = _following(*primals)
    safe = jnp.where(tail > 0, tail, 0.25)
    slope = law._slope(safe, upper)
    moves = (tail > 0) & (slope != 0)
    change = push_forward(lambda law, x: x - law._at_tail(safe, upper), (law, x), tangents[:2])[1]
    return tail, jnp.where(moves, 1 / jnp.where(moves, slope, 1), 0) * change


@with_rule(_following_rule)
def _following(law: Inversion, x: Array, tail: Array, upper: Array) -> Array:
    """`tail`, with the derivatives that keep quantile(tail) equal to x."""
    return tail


def inverse_transform(
    key: Array,
    quantile: Callable,
    shape: int | Shape = (),
    *,
    isf: Callable | None = None,
    dtype: Any = None,
    scheme: str = "independent",
    offset: Any = 0,
    out_sharding: Any = None,
) -> jax.Array:
    """Draw quantile(U), for a function of one probability. It may return integers.

    Floats near 1 are coarse, so give `isf`, the quantile at 1 - q, to keep the upper tail whole.

    >>> inverse_transform(jax.random.key(0), lambda u: -jnp.log1p(-u), 3).shape
    (3,)
    """
    checks.check_key(key)
    return Inversion(quantile, isf, dtype).sample(
        key, shape, dtype, scheme=scheme, offset=offset, out_sharding=out_sharding
    )
