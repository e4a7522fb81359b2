"""Invert a cdf: safeguarded Newton steps for reals, a galloping search for integers.

A position is frozen once it has converged, so its result does not depend on its neighbours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import leading
from jaxvariates.jaxtools.control import fori_loop, while_loop
from jaxvariates.jaxtools.dtypes import by_width, eps, is_faint, tiny
from jaxvariates.jaxtools.xla.fusion import stored
from jaxvariates.numerics.elementary import exp, expm1, log
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.tail_probability import TailProbability, Tails

# Newton's method has stalled if a step leaves this share of the error, which is in the log of the tail.
_STALLED = 0.7
# Beside a pole, steps can be tiny while the error is not. An error over this is never taken for convergence.
_WORST_FINAL_ERROR = 0.25
# In float32 and float64: a Newton step this small leaves an error of its square, which is rounding.
_CLOSE = 2e-4, 1e-8
# Far out in a light tail, Newton's method creeps without stalling. So after this many steps, every second
# one is a bisection, and any bracket closes within the limit for float32 or float64.
_FREE_STEPS, _MOST_STEPS = 16, (96, 192)


def _on_side(tails: Tails, u: TailProbability) -> Array:
    return jnp.where(u.upper, tails[1], tails[0])


def _excess(log_tail: Array, u: TailProbability) -> Array:
    """Given the tail on u's side. It rises with x, and is non-negative where F(x) >= p."""
    return jnp.where(u.upper, u.log_q - log_tail, log_tail - u.log_p)


def _to_ordinal(x: Array) -> Array:
    """Number the floats in order, so that neighbours differ by one."""
    bits = lax.bitcast_convert_type(x, by_width(x, jnp.int32, jnp.int64))
    return jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits)


def _from_ordinal(n: Array) -> Array:
    bits = jnp.where(n < 0, jnp.iinfo(n.dtype).min - n, n)
    return lax.bitcast_convert_type(bits, by_width(n, jnp.float32, jnp.float64))


def midpoint(low: Array, high: Array) -> Array:
    """Halve the count of floats between two ends, so that any bracket closes in 64 steps."""
    a, b = _to_ordinal(low), _to_ordinal(high)
    middle = _from_ordinal((a >> 1) + (b >> 1) + (a & b & 1))
    return jnp.where(jnp.abs(middle) < tiny(middle), 0, middle)


class Bracket(NamedTuple):
    """Neighbouring floats between which a test turns true, and whether it was sure of itself at both."""

    below: Array
    above: Array
    sure: Array


def bisect(test: Callable[[Array], Any], low: Array, high: Array, first: Array | None = None) -> Bracket:
    """Close in on where a monotone test turns true in [low, high], trying the point `first` to begin with.

    The test gives whether each point has passed, alone or with whether it is sure of that.
    """

    def halve(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, bracket, sure = state
        passed, verdict = found if isinstance(found := test(x), tuple) else (found, True)
        moves = (passed == leading(np.array([False, True]), x)) & (x > bracket[0])
        bracket = jnp.where(moves, x, bracket)
        return midpoint(*bracket), bracket, jnp.where(moves, verdict, sure)

    bracket = jnp.stack([low, high])
    start = midpoint(low, high) if first is None else first, bracket, jnp.ones(bracket.shape, bool)
    _, bracket, sure = fori_loop(by_width(low, 32, 64) + (first is not None), halve, start)
    return Bracket(bracket[0], bracket[1], sure[0] & sure[1])


def snapped_to_zero(x: Array) -> Array:
    """Subnormal numbers count as zero, so a bracket around an atom at 0 closes a step or two from it."""
    return jnp.where(jnp.abs(x) < 4 * tiny(x), 0, x)


def _start(u: TailProbability, guess: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The first point to try, and where that is the answer, as u is 0 or 1 or the support is a point."""
    first = jnp.where((guess > low) & (guess < high), guess, midpoint(low, high))
    trivial = ~(u.log_tail > -jnp.inf) | ~(low < high)
    return jnp.where(trivial, jnp.where(u.upper, high, low), first), trivial


def solve_by_bisection(
    tails: Callable[[Array], Tails], u: TailProbability, guess: Array, low: Array, high: Array
) -> Array:
    """The smallest x in [low, high] with F(x) >= p, for any cdf."""
    guess, low, high, _ = jnp.broadcast_arrays(guess, low, high, u.p)
    first, trivial = _start(u, guess, low, high)
    # An atom may sit on the lower end itself, so the bracket starts just under it.
    found = bisect(lambda x: _excess(_on_side(tails(x), u), u) >= 0, neighbour(low, -1), high, first).above
    return jnp.where(trivial, first, snapped_to_zero(found))


class _Search(NamedTuple):
    steps: Array
    x: Array
    low: Array
    high: Array
    error: Array
    done: Array


def solve_real(
    tails_with_log_density: Callable[[Array], tuple[Tails, Array]],
    u: TailProbability,
    guess: Array,
    low: Array,
    high: Array,
    smooth: Array | bool = True,
) -> Array:
    """The smallest x in [low, high] with F(x) >= p. Newton's steps, with a bisection where one fails.

    Unless the density is `smooth`, it may have inner jumps and poles, where Newton's step misleads.
    """
    guess, low, high, _ = jnp.broadcast_arrays(guess, low, high, u.p)
    close, limit = by_width(guess, *_CLOSE), by_width(guess, *_MOST_STEPS)

    def newton(x: Array, error: Array, log_length: Array) -> Array:
        """Step in the log of the distance to a finite end, where tails are nearly straight."""
        from_high = jnp.isfinite(high) & (high - x < x - low)
        distance = jnp.where(from_high, x - high, x - low)
        relative = jnp.where(from_high, error, -error) * exp(log_length - log(jnp.abs(distance)))
        anchored = jnp.where(
            (relative < -0.5) | is_faint(distance),
            jnp.where(from_high, high, low) + distance * exp(relative),
            x + distance * expm1(relative),
        )
        return jnp.where(jnp.isfinite(distance), anchored, x - error * exp(log_length))

    def step(s: _Search) -> _Search:
        tails, log_density = tails_with_log_density(s.x)
        log_tail = stored(_on_side(tails, u))
        error = _excess(log_tail, u)
        below, above = jnp.where(error >= 0, s.low, s.x), jnp.where(error >= 0, s.x, s.high)
        inner_low, inner_high, middle = neighbour(below, 1), neighbour(above, -1), midpoint(below, above)
        proposal, size = stored(newton(s.x, error, stored(log_tail - log_density))), jnp.abs(error)
        # Convergence is quadratic, so two errors predict the next. Once they stall, rounding is the limit.
        predicted = jnp.where(smooth & jnp.isfinite(s.error), size * (size / s.error) ** 2, jnp.inf)
        floor = eps(size) * jnp.where(size > _STALLED * s.error, 8 * (2 - u.log_tail), 1)
        settled = (size < close) & (jnp.fmin(predicted, size) <= floor)
        moved = jnp.abs(proposal - s.x)
        still = (moved <= eps(size) * jnp.abs(s.x)) & smooth
        # A smooth density changes on the scale of the tail, or of the way to an end, which bounds what a
        # step leaves of the error. So a good guess needs no second look.
        room = jnp.minimum(s.x - low, high - s.x)
        settled |= smooth & jnp.isfinite(room) & (size * (size + moved / room) <= eps(size))
        converged = (settled | still) & (proposal >= below) & (proposal <= above)
        converged &= jnp.isfinite(error) & (size < _WORST_FINAL_ERROR)
        is_free = (s.steps < _FREE_STEPS) | (s.steps & 1 == 1)
        x = jnp.where(is_free & (size < _STALLED * s.error) & ~jnp.isnan(proposal), proposal, middle)
        x = jnp.minimum(jnp.maximum(x, inner_low), inner_high)
        x = jnp.where(jnp.isfinite(x), x, middle)
        closed = (inner_low >= above) | (x <= below) | (x >= above)
        last = jnp.where((below == low) & jnp.isfinite(low), low, above)
        x = jnp.where(converged, proposal, jnp.where(closed, last, x))
        return _Search(
            s.steps + 1, jnp.where(s.done, s.x, x), below, above, size, s.done | converged | closed
        )

    first, trivial = _start(u, guess, low, high)
    start = _Search(jnp.int32(0), first, low, high, jnp.full_like(first, jnp.inf), trivial)
    return while_loop(lambda s: (s.steps < limit) & ~jnp.all(s.done), step, start).x


def solve_integer(
    tails: Callable[[Array], Tails], u: TailProbability, guess: Array, low: Array, high: Array
) -> Array:
    """The smallest integer in [low, high] with F(k) >= p, or `high` if there is none."""
    guess, low, high, _ = jnp.broadcast_arrays(guess, low, high, u.p)
    trivial = ~(u.log_tail > -jnp.inf)
    end = jnp.where(u.upper, high, low)

    def step(state: tuple) -> tuple:
        k, low, high, stride = state
        reached = stored(_excess(_on_side(tails(k), u), u)) >= 0
        high = jnp.where(reached & (low < high), k, high)
        low = jnp.where(~reached & (low < high), k + 1, low)
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        k = jnp.where(
            reached, high - jnp.minimum(stride, high - middle), low + jnp.minimum(stride - 1, middle - low)
        )
        return k, low, high, 4 * jnp.minimum(stride, jnp.iinfo(k.dtype).max // 4)

    low, high = jnp.where(trivial, end, low), jnp.where(trivial, end, high)
    first = jnp.maximum(jnp.minimum(guess, high - 1), low)
    return while_loop(lambda s: jnp.any(s[1] < s[2]), step, (first, low, high, jnp.ones((), low.dtype)))[2]
