"""Means under a scalar law: its moments, and the logarithms in an entropy or a divergence.

A mixture is averaged part by part. A law that can be moved exactly is first moved to its own median, where
floats are dense. The cost is some 10^4 evaluations for each part.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.failures import least_tail
from jaxvariates.core.irregular import is_atomic
from jaxvariates.core.landmarks import edges_of, in_one_vector, landmarks, outline
from jaxvariates.core.origins import moved, moves_exactly
from jaxvariates.core.parts import parts_of
from jaxvariates.core.protocol import Law, overrides
from jaxvariates.core.resolution import least_resolved_tail
from jaxvariates.jaxtools.arrays import Pair, leading
from jaxvariates.jaxtools.dtypes import (
    convert,
    count_dtype,
    eps,
    fail_unless,
    has_failed,
    huge,
    saturate,
    tiny,
)
from jaxvariates.jaxtools.nodes import for_each
from jaxvariates.numerics.adaptive_mean import Mean, Measure, adaptive_mean, product
from jaxvariates.numerics.elementary import exp
from jaxvariates.numerics.moments import distances
from jaxvariates.numerics.tail_probability import TailProbability, Tails

# Each tail has this many quantiles, down to this probability.
_RUNGS, _LEAST_TAIL = 64, 2.0**-90
# A result is refused if its estimated error is over this share of the integrand's size.
_TOLERANCE = 3e-4
# A table that stops at some probability or distance is trusted to within this factor of there.
_MARGIN = 1024
# A law is moved if its median is this many times as far from 0 as from a quartile.
_DISTANT = 16
# Each part of a mixture evaluates all the others, so one with more parts than this is averaged whole.
_MOST_PARTS = 32
_LAWS_AT_ONCE = 256
# A bell-shaped law of counts is summed at this many points, about three to a standard deviation.
_BELL_POINTS = 128

Moments = tuple[Array, Array]

# Under this, a result that is not resolved is kept, which tells it from one that is undefined.
accepting_any_error = jax.make_user_context(False)


def _checked(value: Array, error: Array, size: Array) -> Array:
    return fail_unless((error <= _TOLERANCE * size) | jnp.isinf(value) | accepting_any_error.value, value)


def _rungs(law: Law) -> tuple[TailProbability, np.ndarray]:
    """The probabilities of a ladder, and which can be used. Their few digits survive subtraction from 1."""
    parts = list(parts_of(law))
    is_coarse = any("isf" in part._limits.coarse_in for part in parts)
    sides = np.array([[is_coarse and any(overrides(part, "_decreasing") for part in parts)], [is_coarse]])
    least = np.maximum(
        np.where(sides, least_resolved_tail(law._real), _LEAST_TAIL), _MARGIN * least_tail(law)
    )
    logits = np.sinh(np.arange(_RUNGS) / (_RUNGS - 1 - sides) * np.arcsinh(-np.log(least)))
    digits, exponent = np.frexp(1 / (1 + np.exp(logits)))
    is_check = sides & (np.arange(_RUNGS) == _RUNGS - 1)
    tails = np.where(is_check, eps(law._real), np.ldexp(np.round(64 * digits) / 64, exponent))
    upper = np.broadcast_to([[False], [True]], tails.shape)
    return TailProbability.from_tail(jnp.asarray(tails, law._real), jnp.asarray(upper)), ~is_check


def _measures(law: Law, *others: Law) -> list[Measure]:
    """The law, with the landmarks of the others too; and the same with no derivatives."""
    fixed, real, (u, is_usable) = lax.stop_gradient(law), law._real, _rungs(law)
    ladder = convert(safe.quantile(fixed, u), real)
    reach = np.iinfo(count_dtype()).max if law._kind.is_integer else huge(real)
    usable = is_usable & (jnp.abs(ladder) < (law._limits.reach or _MARGIN / 4 * reach) / _MARGIN)
    if law._kind.is_continuous:  # Beside an end, there may be a pole that floats cannot follow.
        distance = jnp.abs(ladder - jnp.stack(safe.ends(fixed, real))[:, None])
        usable &= is_atomic(fixed) | (distance > 32 * eps(real) * jnp.abs(ladder) + tiny(real) / eps(real))
    ladder = jnp.where(jnp.abs(ladder) < 0.25 * huge(real), ladder, ladder[0, 0])
    marks = in_one_vector(landmarks(law), *(edges_of(x).astype(real) for x in others))
    hints = in_one_vector(*(outline(x).astype(real) for x in lax.stop_gradient((law, *others))))

    def measure(law: Law) -> Measure:
        return Measure(
            lambda x: safe.tails(law, x),
            lambda x: safe.log_density(law, x),
            ladder,
            usable,
            marks,
            hints,
            law._log_atom if law._kind.has_atoms or law._has_atom() is not None else None,
            law._kind.is_integer,
            law._kind.is_discrete,
        )

    return [measure(law), measure(fixed)]


def _mean(measures: list[Measure], function: Callable, inputs: Any, unit: float) -> Mean:
    """Of function(inputs, x, log_prob, atoms). Only the inputs are differentiated."""
    moving, held = (
        lambda *point, own=own: function(own, *point) for own in (inputs, lax.stop_gradient(inputs))
    )
    return adaptive_mean(measures[0], measures[1], moving, held, unit)


def _origin(law: Law, distance: float) -> Array:
    """The median, or an end beside it, if that is this many quartiles from 0; otherwise 0."""
    law, u = lax.stop_gradient(law), TailProbability.from_probability(jnp.array([0.25, 0.5, 0.75], law._real))
    low, median, high = safe.quantile(law, u)
    for end in safe.ends(law, law._real):
        median = jnp.where(jnp.abs(median - end) <= 2 * eps(median) * jnp.abs(median), end, median)
    return jnp.where(jnp.abs(median) >= distance * 0.5 * (high - low), median, 0)


def average(law: Law, function: Callable, inputs: Any) -> Array:
    """The mean of function(inputs, x, log_prob, atoms) under one law; NaN if it is not resolved."""
    mean = _mean(_measures(law), lambda *arguments: function(*arguments)[None], inputs, 1.0)
    return _checked(*mean)[0]


def average_log(law: Any, function: Callable, *others: Law) -> Array:
    """Like `average`, for function(others, x, log_prob, atoms) that is the same if all the laws are moved."""

    def over(part: Any, *laws: Law) -> Array:
        if (mixed := part._components()) and mixed[1].shape[-1] <= _MOST_PARTS:
            each = [
                for_each(member, lambda one: over(one, *(laws if part is not law else (law, *others))))
                for member in mixed[0]
            ]
            means = jnp.broadcast_to(jnp.concatenate([jnp.ravel(x) for x in each]), mixed[1].shape)
            return jnp.sum(product(mixed[1], means))
        is_whole = part is law
        if moves_exactly(part) and all(x._kind.is_continuous for x in (part, *laws)):
            origin = _origin(part, _DISTANT)
            part, *laws = (moved(x, origin) for x in (part, *laws))  # type: ignore[assignment]

        def integrand(laws: tuple, x: Array, log_prob: Array, atoms: bool) -> Array:
            if not is_whole:
                whole, *laws = laws  # type: ignore[assignment]
                log_prob = whole._log_atom(safe.point(whole, x)) if atoms else safe.log_density(whole, x)
            return function(laws, x, jnp.where(jnp.isfinite(log_prob), log_prob, 0), atoms)[None]

        return _checked(*_mean(_measures(part, *laws), integrand, tuple(laws), 1.0))[0]

    return over(law, *others)


def _moments(
    measures: list[Measure], describe: Callable, inputs: Any, centre: Array, real: np.dtype
) -> Moments:
    """describe(inputs, x) gives a mean, and a variance or None, for each point along axis 0."""

    def powers(inputs: Any, x: Array, *_: Any) -> Array:
        mean, variance = describe(inputs, x)
        away = distances(mean, centre, real)
        away = jnp.where(has_failed(mean), jnp.nan, away)
        both = jnp.stack([away, away * away + (0 if variance is None else variance)], axis=1)
        return both.reshape(len(x), -1).T

    value, error, size = (y.reshape(2, *centre.shape) for y in _mean(measures, powers, inputs, 0.0))
    shift = _checked(value[0], error[0], size[0])
    finite = jnp.where(jnp.isfinite(value[0]), value[0], 0)
    variance = jnp.maximum(value[1] - finite * finite, 0)
    variance = _checked(variance, error[1] + 2 * jnp.abs(finite) * error[0], lax.stop_gradient(variance))
    return centre.astype(real) + shift, jnp.where(jnp.isnan(value[0]), jnp.nan, variance)


def moments_by_density(law: Law) -> Pair:
    """For a law with a table of its cdf. The derivatives are right across a gap, and for counts."""

    def of_one(law: Law) -> Pair:
        measures = _measures(law)
        return _moments(measures, lambda _, x: (x, None), (), measures[0].ladder[0, 0], law._real)

    return for_each(law, of_one, _LAWS_AT_ONCE)


def moments_over_quantiles(
    inputs: Any, source: Law, describe: Callable, centre: Array | None = None
) -> Moments:
    """Of a law with no batch, which describe(inputs, u) gives at the probabilities u of `source`.

    The mean is taken over the log-odds of u, which follow the logistic law.
    """
    (u, is_usable), real = _rungs(source), source._real

    def tails(x: Array) -> Tails:
        return (u := TailProbability.from_logits(x)).log_p, u.log_q

    def at(inputs: Any, x: Array) -> tuple[Array, Array | None]:
        return describe(inputs, TailProbability.from_logits(x))

    if centre is None:
        centre = at(lax.stop_gradient(inputs), jnp.zeros(1, real))[0][0]
    nothing = jnp.zeros(0, real)
    logistic = Measure(
        tails,
        lambda x: tails(x)[0] + tails(x)[1],
        u.log_p - u.log_q,
        jnp.asarray(is_usable),
        nothing,
        nothing,
    )
    return _moments([logistic] * 2, at, inputs, jnp.where(jnp.isfinite(centre), centre, 0), real)


def unless_rounded_away(law: Law, mean: Array, variance: Array) -> Pair:
    """A continuous law that spans only a few floats has no variance that they can show."""
    if not law._kind.is_continuous:
        return mean, variance
    is_resolved = ~(variance < (2 * eps(mean) * mean) ** 2) | is_atomic(law)
    return mean, fail_unless(is_resolved | accepting_any_error.value, variance)


def own_quantile(law: Law, u: TailProbability) -> tuple[Array, None]:
    return safe.unless_overflowed(law, safe.quantile(law, u)), None


def moments_by_quadrature(law: Law) -> Pair:
    """From the quantile alone."""

    def of_one(law: Law) -> Pair:
        if not law._traits.fine_quantile:
            return unless_rounded_away(law, *moments_over_quantiles(law, law, own_quantile))
        median = _origin(law, 0)
        own = moved(law, median)
        mean, variance = moments_over_quantiles(own, own, own_quantile, jnp.zeros_like(median))
        return median + mean, variance

    return for_each(law, of_one, _LAWS_AT_ONCE)


def bell_average(law: Law, function: Callable[[Array, Array], Array]) -> Array:
    """The mean of a smooth function(k, log_prob at k) under a batch of counts with Poisson-like tails.

    A narrow law is summed whole. For a wide one, a sum over every so many counts is as good.
    """
    mean, variance = (jnp.broadcast_to(m, law.batch_shape) for m in lax.stop_gradient(law)._moments())
    stride = jnp.maximum(jnp.floor(jnp.sqrt(variance) / 3), 1)
    first = saturate(jnp.maximum(mean - stride * (_BELL_POINTS // 2), 0), count_dtype())
    k = first + saturate(stride, first.dtype) * leading(jnp.arange(_BELL_POINTS, dtype=first.dtype), first)
    log_mass = safe.log_density(law, k)
    masses = exp(log_mass)
    terms = product(masses, function(k, jnp.where(masses > 0, log_mass, 0)))
    return product(1 / jnp.sum(masses, axis=0), jnp.sum(terms, axis=0))
