"""Invert a cdf: safeguarded Newton steps for reals, a galloping search for integers.

A position is frozen once it has converged, so its result does not depend on its neighbours.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.special.arrays import Array, by_width, eps, leading, neighbour, tiny
from jaxvariates.special.control import fori_loop, while_loop
from jaxvariates.special.elementary import expm1, log
from jaxvariates.special.level import Level, Tails


def _excess(tails: Tails, level: Level) -> Array:
    """Rises with x, and is non-negative where F(x) >= p."""
    return jnp.where(level.upper, level.log_q - tails[1], tails[0] - level.log_p)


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


def bisect(reached: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The two neighbouring floats in [low, high], stacked, between which a monotone test turns true."""

    def halve(_: Array, bracket: Array) -> Array:
        middle = midpoint(*bracket)
        moves = reached(middle) == leading(np.array([False, True]), middle)
        return jnp.where(moves & (middle > bracket[0]), middle, bracket)

    return fori_loop(by_width(low, 32, 64), halve, jnp.stack([low, high]))


def bisect_with_verdict(
    test: Callable[[Array], tuple[Array, Array]], low: Array, high: Array
) -> tuple[Array, Array]:
    """The first float at which a test is true, and whether it was sure of itself there and just before."""

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        bracket, sure = state
        middle = midpoint(*bracket)
        reached, verdict = test(middle)
        moves = (reached == leading(np.array([False, True]), middle)) & (middle > bracket[0])
        return jnp.where(moves, middle, bracket), jnp.where(moves, verdict, sure)

    start = jnp.stack([low, high])
    bracket, sure = fori_loop(by_width(low, 32, 64), halve, (start, jnp.ones(start.shape, bool)))
    return bracket[1], sure[0] & sure[1]


class _Search(NamedTuple):
    steps: Array
    x: Array
    low: Array
    high: Array
    error: Array
    done: Array


def solve_real(
    tails: Callable[[Array], Tails],
    log_density: Callable[[Array], Array] | None,
    level: Level,
    guess: Array,
    low: Array,
    high: Array,
    smooth: bool = True,
) -> Array:
    """The smallest x in [low, high] with F(x) >= p. Without a density, this is pure bisection.

    Unless the density is `smooth`, it may have inner jumps and poles, where Newton's step misleads.
    """
    guess, low, high, _ = jnp.broadcast_arrays(guess, low, high, level.p)
    close = by_width(guess, 2e-4, 1e-8)
    limit = by_width(guess, 96, 192)

    def newton(x: Array, error: Array, log_tail: Array) -> Array:
        """Step in the log of the distance to a finite end, where tails are nearly straight."""
        assert log_density is not None
        from_high = jnp.isfinite(high) & (high - x < x - low)
        distance = jnp.where(from_high, x - high, x - low)
        log_length = log_tail - log_density(x)
        relative = jnp.where(from_high, error, -error) * jnp.exp(log_length - log(jnp.abs(distance)))
        anchored = jnp.where(
            relative < -0.5,
            jnp.where(from_high, high, low) + distance * jnp.exp(relative),
            x + distance * expm1(relative),
        )
        return jnp.where(jnp.isfinite(distance), anchored, x - error * jnp.exp(log_length))

    def step(s: _Search) -> _Search:
        both = tails(s.x)
        error = _excess(both, level)
        below, above = jnp.where(error >= 0, s.low, s.x), jnp.where(error >= 0, s.x, s.high)
        inner_low, inner_high = neighbour(below, 1), neighbour(above, -1)
        x = midpoint(below, above)
        converged = jnp.zeros_like(s.done)
        if log_density is not None:
            proposal = newton(s.x, error, jnp.where(level.upper, both[1], both[0]))
            size = jnp.abs(error)
            # Convergence is quadratic, so two errors predict the next. Rounding sets a floor.
            predicted = jnp.where(smooth & jnp.isfinite(s.error), size * (size / s.error) ** 2, jnp.inf)
            floor = eps(x) * jnp.where(size > 0.7 * s.error, 8 * (2 - level.log_tail), 1)
            settled = (size < close) & (jnp.fmin(predicted, size) <= floor)
            still = jnp.abs(proposal - s.x) <= eps(x) * jnp.abs(s.x)
            still &= smooth
            converged = (settled | still) & (proposal >= below) & (proposal <= above)
            converged &= jnp.isfinite(error) & (size < 0.25)
            x = jnp.where((size < 0.7 * s.error) & ~jnp.isnan(proposal), proposal, x)
        clipped = jnp.minimum(jnp.maximum(x, inner_low), inner_high)
        clipped = jnp.where(jnp.isfinite(clipped), clipped, midpoint(below, above))
        closed = (inner_low >= above) | (clipped <= below) | (clipped >= above)
        at_start = (below == low) & jnp.isfinite(low) & (log_density is not None)
        x = jnp.where(converged, x if log_density is None else proposal, clipped)
        # Subnormals count as zero, so a bracket around an atom at 0 closes a step or two from it.
        last = jnp.where((log_density is None) & (jnp.abs(above) < 4 * tiny(x)), 0, above)
        x = jnp.where(closed & ~converged, jnp.where(at_start, low, last), x)
        done = s.done | converged | closed
        return _Search(s.steps + 1, jnp.where(s.done, s.x, x), below, above, jnp.abs(error), done)

    inside = (guess > low) & (guess < high)
    first = jnp.where(inside, guess, midpoint(low, high))
    trivial = ~(level.log_tail > -jnp.inf) | ~(low < high)
    first = jnp.where(trivial, jnp.where(level.upper, high, low), first)
    # An atom may sit on the lower end itself, so a bisection's bracket starts just under it.
    under = neighbour(low, -1) if log_density is None else low
    start = _Search(jnp.int32(0), first, under, high, jnp.full_like(first, jnp.inf), trivial)
    return while_loop(lambda s: (s.steps < limit) & ~jnp.all(s.done), step, start).x


def solve_integer(
    tails: Callable[[Array], Tails], level: Level, guess: Array, low: Array, high: Array
) -> Array:
    """The smallest integer in [low, high] with F(k) >= p, or `high` if there is none."""
    guess, low, high, _ = jnp.broadcast_arrays(guess, low, high, level.p)
    trivial = ~(level.log_tail > -jnp.inf)
    end = jnp.where(level.upper, high, low)

    def step(state: tuple) -> tuple:
        k, low, high, stride = state
        reached = _excess(tails(k), level) >= 0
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
