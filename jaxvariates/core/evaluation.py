"""The jitted bodies of a distribution's public functions."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core import resolution, safe
from jaxvariates.core.averages import accepting_any_error, moments_by_quadrature
from jaxvariates.core.conversion import as_array, common_real
from jaxvariates.core.derivatives import failing_with_value
from jaxvariates.core.edge_slopes import with_edge_slopes
from jaxvariates.core.failures import check_result, known_cause, least_tail
from jaxvariates.core.irregular import density_may_jump, may_have_gap
from jaxvariates.core.parameters import all_valid, is_valid
from jaxvariates.core.parts import adapted, parts_of, tightened
from jaxvariates.core.protocol import Law
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.jaxtools.arrays import Real
from jaxvariates.jaxtools.autodiff import clip_straight_through, slope_only
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import (
    convert,
    count_dtype,
    eps,
    fail_unless,
    has_failed,
    is_float,
    is_integer,
)
from jaxvariates.jaxtools.meshes import Placement, placement, with_automatic_axes
from jaxvariates.jaxtools.nodes import batch_placement, with_precision
from jaxvariates.jaxtools.tracing import holds_if_known, is_traced
from jaxvariates.numerics.elementary import exp
from jaxvariates.numerics.tail_probability import NEGLIGIBLE, UNRESOLVED, TailProbability
from jaxvariates.programs import marks
from jaxvariates.programs.declarations import across_steps


def _argument(dist: Law, value: Any, name: str) -> tuple[Array, np.dtype]:
    array = as_array(value, dist._name, name)
    dtype = common_real((dist, value))
    if isinstance(array, np.ndarray) and is_integer(array):
        fits = np.all(np.abs(array.astype(np.float64)) <= np.iinfo(count_dtype()).max)
        array = array if fits else array.astype(dtype)
    rank = len(dist.event_shape)
    if name == "x" and array.shape[array.ndim - rank :] != dist.event_shape:
        raise ValueError(
            f"{dist._name}: x must end in shape {dist.event_shape}, but has shape {array.shape}."
        )
    return array, dtype


def _has_steps(dist: Law, function: str) -> bool:
    """Whether a function of the point jumps inside the support."""
    if function == "log_prob":
        return density_may_jump(dist)
    return dist._kind.is_known and dist._kind.has_atoms


def at_points(dist: Law, x: Any, function: str) -> Array:
    if function != "log_prob":
        safe.check_scalar(dist)
    dist = adapted(dist, inherited=True)
    x, dtype = _argument(dist, x, "x")
    if marks.is_analysed.value and is_traced(x) and is_float(x) and _has_steps(dist, function):
        x = across_steps(x)
    return check_result(
        dist, guarded_function(dist, _at_points(dist, x, dtype, function), function), function, x
    )


def guarded_function(dist: Law, value: Array, function: str) -> Array:
    """Outside the jitted body, a refused derivative can raise."""

    def guarded(dist: Law, value: Array) -> Array:
        for part in parts_of(dist):
            if function == "moments" and type(part)._moments is moments_by_quadrature:
                value = guard_derivatives(part, value, by_inversion=True)  # They are averages of draws.
            value = part._guard_function(value, function)
        return value

    return (
        with_automatic_axes(guarded, dist, value, like=lambda: placement((value, 0)))
        if is_traced(dist)
        else value
    )


def _if_resolved(log_value: Array, function: str, least_tail: float) -> Array:
    if function in ("cdf", "sf"):
        refused = (log_value < 0.5 * UNRESOLVED) & (log_value > 0.5 * NEGLIGIBLE)
    else:
        refused = log_value < (0.5 * UNRESOLVED if function == "log_prob" else math.log(least_tail))
    return fail_unless(~refused | jnp.isneginf(log_value), log_value)


def _like_points(dist: Law, x: Array, *_: Any) -> Placement:
    return batch_placement(dist, (x, len(dist.event_shape)))


@partial(compiled, static=(2, 3), like=_like_points)
def _at_points(dist: Law, x: Array, dtype: np.dtype, function: str) -> Array:
    formula = partial(_value_at, dtype=dtype, function=function, is_averaged=marks.averaging.value)
    return failing_with_value(
        with_edge_slopes(formula, (with_precision(dist, dtype),), x, parts_only=True), dist, x
    )


def _value_at(dist: Law, x: Array, dtype: np.dtype, function: str, is_averaged: bool) -> Array:
    sanitized = dist._sanitized()
    x = x if is_integer(x) else x.astype(dtype)
    if function == "log_prob":
        value = safe.log_density(sanitized, x)
        if is_averaged and is_float(x):
            value += sanitized._beyond_ends(x)
    else:
        value, other = safe.tails(sanitized, x)[:: -1 if function.endswith("sf") else 1]
    if least := least_tail(dist):
        value = _if_resolved(value, function, least)
    if resolution.is_coarse(dist, function):
        value = fail_unless(~resolution.is_unresolved(sanitized, function, x, value), value)
    if not function.startswith("log"):
        # A tail that is empty has no logarithm to differentiate, but it gains what the other loses.
        value = exp(value) - jnp.where(value == -jnp.inf, slope_only(other), 0)
    return fail_unless(is_valid(dist), value)


def at_probabilities(dist: Law, p: Any, upper: bool) -> Array:
    dist, name = adapted(dist, inherited=True), "q" if upper else "p"
    p, dtype = _argument(dist, p, name)
    if holds_if_known(lambda p: ~((p < 0) | (p > 1)), p) is False:
        given = np.asarray(p)
        raise ValueError(
            f"{dist._name}: {name} must be in [0, 1], but got {given[(given < 0) | (given > 1)][0]}."
        )
    function = "isf" if upper else "quantile"
    if marks.is_analysed.value and is_traced(p) and (dist._kind.is_discrete or may_have_gap(dist)):
        p = across_steps(p)
    return check_result(
        dist, guarded_function(dist, _at_probabilities(dist, p, dtype, upper), function), function, p
    )


def _lowered_by_rounding(u: TailProbability, given: Array) -> TailProbability:
    """Lower a probability by its rounding error, so that quantile(cdf(k)) is k at an atom."""
    slack = eps(given) * ((4 - 2 * u.log_tail) * u.tail + jnp.where(given > 0.5, 0.5, 0))
    slack = jnp.where(u.tail > 0, jnp.minimum(slack, 0.5 * u.tail), 0)
    return TailProbability.from_tail(u.tail + jnp.where(u.upper, slack, -slack), u.upper)


@partial(compiled, static=(2, 3), like=_like_points)
def _at_probabilities(dist: Law, p: Array, dtype: np.dtype, upper: bool) -> Array:
    dist = with_precision(dist, dtype)
    sanitized, p = dist._sanitized(), p.astype(dtype)
    allowed, interior = (p >= 0) & (p <= 1), (p > 0) & (p < 1)
    # A law that knows its support needs no search for its ends.
    asked = allowed if not dist._kind.is_known else interior
    u = TailProbability.from_probability(jnp.where(asked, p, 0.5)).flipped(upper)
    x = safe.quantile(sanitized, _lowered_by_rounding(u, p) if dist._kind.is_discrete else u)
    has_overflowed = interior & has_failed(safe.unless_overflowed(dist, x))
    if dist._kind.is_known:
        low, high = (convert(jnp.asarray(end), x.dtype) for end in tightened(sanitized)._support())
        x = jnp.where(
            interior,
            clip_straight_through(x, low, high) if is_float(x) else x,
            jnp.where((p > 0) ^ upper, high, low),
        )
    if resolution.is_coarse(dist, function := "isf" if upper else "quantile"):
        allowed &= ~resolution.is_unresolved(sanitized, function, p, x)
    x = fail_unless(is_valid(dist) & allowed & ~has_overflowed & ~(interior & (u.tail < least_tail(dist))), x)
    return failing_with_value(x, dist, p)


def moment(dist: Law, which: int) -> Array:
    dist = adapted(dist, inherited=True)
    value = _moment(dist, which)
    if holds_if_known(lambda x: x == x, value) is False:
        with accepting_any_error(True):
            is_unresolved = np.any(np.isnan(value) & ~np.isnan(_moment(dist, which)))
        if not all_valid(dist) and (cause := known_cause(dist)):
            raise ValueError(cause)
        if is_unresolved:
            raise ValueError(not_resolved(f"The {('mean', 'variance')[which]} of {dist._name}", value.dtype))
    return guarded_function(dist, value, "moments")


def not_resolved(what: str, dtype: np.dtype) -> str:
    return (
        f"{what} is not resolved in {dtype}: too much lies in a pole, in a far tail or between two floats. "
        "Use float64, or estimate it with jaxvariates.expectation."
    )


@partial(compiled, static=(1,), like=lambda dist, _: batch_placement(dist))
def _moment(dist: Law, which: int) -> Array:
    def formula(dist: Law) -> Array:
        value = jnp.asarray(dist._sanitized()._moments()[which], dist._real)
        value = jnp.broadcast_to(value, dist.batch_shape + dist.event_shape)
        return fail_unless(is_valid(dist), value, len(dist.event_shape))

    value = with_edge_slopes(formula, (dist,), parts_only=True)
    return failing_with_value(value, dist, event_rank=len(dist.event_shape))


@partial(compiled, like=batch_placement)
def support(dist: Law) -> tuple[Array, Array]:
    def spread(end: Real) -> Array:
        end = jnp.asarray(end)
        end = end if is_integer(end) and dist._kind.is_integer else end.astype(dist._real)
        return jnp.broadcast_to(end, dist.batch_shape + dist.event_shape)

    low, high = tightened(dist._sanitized())._support()
    valid, rank = is_valid(dist), len(dist.event_shape)
    return fail_unless(valid, spread(low), rank), fail_unless(valid, spread(high), rank)
