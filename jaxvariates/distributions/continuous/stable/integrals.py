"""The density and tails of a standard stable law.

A variate passes x just when its exponential passes a threshold g, which is monotone in its uniform. So each
function is an integral over that uniform (Nolan, "Numerical calculation of stable densities and distribution
functions", Stochastic Models 13(4), 759-774, 1997). Gauss-Legendre panels follow g from where it is large.
Each sum is divided by one whose value is known. That keeps it right where the integrand is a spike narrower
than rounding, as near alpha = 1. Near 0 there is Taylor's series, and far out the leading power.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.algorithms.chambers_mallows_stuck import Skew, half_turn_sine, over_small, unit_alpha_terms
from jaxvariates.jaxtools.arrays import leading
from jaxvariates.jaxtools.autodiff import stop_gradient_unless
from jaxvariates.jaxtools.control import fori_loop, while_loop
from jaxvariates.jaxtools.dtypes import by_width, eps, huge, tiny
from jaxvariates.jaxtools.xla.fusion import materialize
from jaxvariates.numerics.elementary import (
    bounded_exp,
    exp,
    log,
    log_add,
    log_ratio,
    log_sum,
    masked_log,
    polynomial,
)
from jaxvariates.numerics.quadrature import gauss_legendre
from jaxvariates.numerics.tail_probability import Tails, both_tails, from_hazard, reconciled

# Each in float32 and float64. The logit of the uniform stays within this, and is bisected so many times.
_REACH, _BISECTIONS = (69.0, 200.0), (32, 62)
# A threshold this far above its least leaves nothing, even beside the lightest of the heavy tails.
_NEGLIGIBLE = 50.0, 110.0
_NODES, _MOST_PANELS = (8, 16), (200, 600)
# Where the log of the leading power falls below minus this, the next power is lost in rounding.
_ASYMPTOTIC = 20.0, 40.0
_TAYLOR_TERMS = 8, 16
# The nodes move with a spike that is steeper than this, or its derivatives would cancel.
_STEEP = 30


class _Path(NamedTuple):
    """The uniforms at which the variate can pass x, by a logit y in which the threshold rises.

    The law is mirrored so that x >= 0, or at alpha = 1 so that beta > 0.
    """

    x: Array
    beta: Array
    skew: Skew

    @property
    def is_unit(self) -> Array:
        return self.skew.alpha == 1

    @property
    def span(self) -> tuple[Array, Array]:
        """The shares of all uniforms that lie before the path, and on it."""
        return jnp.where(self.is_unit, 0, self.skew.below / self.skew.alpha), jnp.where(
            self.is_unit, 1, self.skew.above / self.skew.alpha
        )

    def at(self, y: Array) -> tuple[Array, Array, Array]:
        """The log of the threshold, and the uniforms on the path that lie below y and above it."""
        (start, length), skew, alpha = self.span, self.skew, self.skew.alpha
        least = exp(jnp.asarray(-by_width(y, *_REACH), y.dtype))
        odds = exp(jnp.where(y < 0, y, -y))
        near, far = (
            jnp.maximum(length * jnp.where(is_less, odds, 1) / (1 + odds), least)
            for is_less in (y < 0, y >= 0)
        )
        passed, q = jnp.where(alpha > 1, far, near), jnp.where(alpha > 1, near, far)
        outer, inner, cosine = skew.sines(start + passed, q, alpha * passed)
        ratio = skew.stretch * over_small(outer, cosine)
        general = alpha / (1 - alpha) * log_ratio(ratio, self.x) + log(
            skew.stretch * over_small(inner, cosine)
        )
        tangent, factor = unit_alpha_terms(passed, q, self.beta)
        return (
            jnp.where(self.is_unit, (tangent - self.x) * (0.5 * math.pi / self.beta) + log(factor), general),
            near,
            far,
        )

    def with_slope(self, y: Array) -> tuple[tuple[Array, Array, Array], Array]:
        values, slopes = jax.jvp(self.at, (y,), (jnp.ones_like(y),))
        return values, jnp.maximum(jnp.abs(slopes[0]), tiny(y))


def _threshold(level: Array) -> Array:
    return exp(jnp.minimum(level, math.log(huge(level)) - 1))


def _least_width(y: Array) -> Array:
    return 4 * eps(y) * (1 + jnp.abs(y))


def _first_logit(path: _Path) -> tuple[Array, Array]:
    """Where the integrands become negligible, and the least threshold, which is 0 but for a light tail."""
    reach = jnp.full_like(path.x, by_width(path.x, *_REACH))
    least = _threshold(path.at(-reach)[0])
    target = log(least + by_width(least, *_NEGLIGIBLE))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = 0.5 * (ends[0] + ends[1])
        over = path.at(middle)[0] > target
        return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

    return fori_loop(by_width(least, *_BISECTIONS), halve, (-reach, reach))[1], least


def _by_quadrature(path: _Path, needed: Array) -> tuple[Array, Array, Array]:
    """The logs of the density, and of the masses on the path's near and far sides of x."""
    fixed = lax.stop_gradient(path)
    (first, least), length = _first_logit(fixed), path.span[1]
    slope = fixed.with_slope(first)[1]
    level = path.at(first)[0]
    moved = jnp.where(slope > _STEEP, (lax.stop_gradient(level) - level) / slope, 0)
    # The shape of a spike that is still steeper matters less than the rounding in its derivative.
    is_resolved = slope < eps(slope) ** -0.75
    nodes, weights = (leading(x.astype(first.dtype), first) for x in gauss_legendre(by_width(first, *_NODES)))

    def at_nodes(y: Array) -> tuple[Array, Array, Array, Array]:
        (level, near, far), slope = path.with_slope(y)
        level = stop_gradient_unless(is_resolved, level)
        return jnp.minimum(level, math.log(huge(y))) - _threshold(level), near, far, slope

    def add_panel(state: tuple) -> tuple:
        """`sums` are logarithms, less `top`, of integrals of 1 and of the slope times 1, near and far."""
        count, y, top, sums, going = state
        (level, near, _), slope = fixed.with_slope(y)
        threshold = _threshold(level)
        peak = jnp.clip(1, least, threshold)
        is_left = log(near) + log(peak) - peak - top - lax.stop_gradient(sums[0]) > math.log(eps(y) / 16)
        going &= (count == 0) | (is_left & (y > -by_width(y, *_REACH)))
        width = jnp.clip(2 / (slope * jnp.maximum(0.5 * threshold, 1)), _least_width(y), 1)
        # Stored, since XLA may round it differently for each reader, and a narrow spike magnifies that.
        height, near, far, slope = materialize(lambda: at_nodes(y + moved - width * nodes))
        new_top = jnp.maximum(top, jnp.max(lax.stop_gradient(height), axis=0))
        weight = (height - new_top) + log(width * weights)
        by_level = weight + log(slope)
        terms = weight + log(near * far / length), by_level, by_level + log(near), by_level + log(far)
        added = y - width, new_top, log_add(sums + (top - new_top), jnp.stack([log_sum(t) for t in terms]))
        return count + 1, *(jnp.where(going, *pair) for pair in zip(added, state[1:4], strict=True)), going

    start = (
        jnp.int32(0),
        first,
        jnp.full_like(first, -jnp.inf),
        jnp.full((4, *first.shape), -jnp.inf, first.dtype),
        needed,
    )
    _, last, _, sums, _ = while_loop(
        lambda s: jnp.any(s[4]) & (s[0] < by_width(first, *_MOST_PANELS)), add_panel, start
    )
    level = path.at(last + moved - 4 * _least_width(last))[0]
    density, near, far = (sums[i] - sums[1] - bounded_exp(level) for i in (0, 2, 3))
    rate = jnp.where(
        path.is_unit, log(0.5 * math.pi / path.beta), log(path.skew.alpha / path.skew.distance) - log(path.x)
    )
    return density + rate, near, log_add(far, from_hazard(_threshold(level), level)[0] + log(length))


def _by_taylor_series(path: _Path) -> tuple[Array, Array, Array]:
    """The density, its integral from 0, and where those are accurate."""
    alpha, (start, length), count = path.skew.alpha, path.span, by_width(path.x, *_TAYLOR_TERMS)
    k = leading(np.arange(count + 1, dtype=alpha.dtype), path.x)
    log_unit, log_sizes = log(path.skew.stretch) / alpha, lax.lgamma((k + 1) / alpha) - lax.lgamma(k + 1)
    log_radius = (log_sizes[0] - log_sizes[-1]) / count
    z = path.x * exp(-log_unit - log_radius)
    turned = jnp.where(
        start < length,
        jnp.sin((k + 1) * math.pi * start),
        (1 - 2 * (k % 2)) * jnp.sin((k + 1) * math.pi * length),
    )
    terms = turned * exp(log_sizes - log_sizes[0] + k * log_radius)
    log_scale = log_sizes[0] - log_unit - log(math.pi * alpha)
    accurate = (z < (eps(z) / 16) ** (1 / count)) & (start > 0) & ~path.is_unit
    integral = (
        path.x * polynomial(list(terms / (k + 1)), z) * exp(jnp.minimum(log_scale, math.log(huge(z)) - 1))
    )
    return log_scale + log(polynomial(list(terms), z)), integral, accurate


def stable_functions(x: Array, alpha: Array, beta: Array) -> tuple[Array, Tails]:
    """The log-density and the tails."""
    x, alpha, beta = jnp.broadcast_arrays(x, alpha, beta)
    mirrored = jnp.where(alpha == 1, beta < 0, x < 0)
    x, beta = jnp.where(mirrored, -x, x), jnp.where(mirrored, -beta, beta)
    # The Cauchy law is a limit of these formulas.
    path = _Path(x, jnp.where(alpha == 1, jnp.maximum(beta, eps(x) ** 2), 1), Skew.of(alpha, beta))
    start, length = path.span
    central, integral, is_central = _by_taylor_series(path)

    weight = jnp.where(
        alpha == 1, 1 + jnp.sign(x) * beta, half_turn_sine(path.skew.above, path.skew.rest_above)
    )
    log_power = log(path.skew.stretch) - alpha * log(jnp.abs(x))
    log_tail = log_power + log(weight / math.pi) + lax.lgamma(alpha)
    is_far = (log_power < -by_width(x, *_ASYMPTOTIC)) & (weight > 0)

    is_inside = (alpha == 1) | ((x > 0) & (length > 0))
    density, near, far = _by_quadrature(path, is_inside & ~is_central & ~is_far)
    lower, upper = (
        log_add(masked_log(start), jnp.where(alpha > 1, far, near)),
        jnp.where(alpha > 1, near, far),
    )
    cases: list[tuple[Array, tuple]] = [
        (~is_inside, (-jnp.inf, masked_log(start), masked_log(length))),
        (is_central, (central, *reconciled(log(start + integral), log(length - integral)))),
        (is_far, (log_tail + log(alpha) - log(jnp.abs(x)), *both_tails(log_tail, x > 0))),
    ]
    values: tuple = density, *reconciled(lower, upper)
    for applies, own in cases:
        values = tuple(jnp.where(applies, *pair) for pair in zip(own, values, strict=True))
    density, lower, upper = values
    return density, (jnp.where(mirrored, upper, lower), jnp.where(mirrored, lower, upper))
