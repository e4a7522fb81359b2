"""The jitted bodies of a distribution's public functions."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.core.constraints import as_array, common_real
from jaxvariates.core.failures import check_result
from jaxvariates.special import level as levels
from jaxvariates.special.arrays import (
    Array,
    confine,
    convert,
    count_dtype,
    eps,
    fail_unless,
    is_float,
    is_integer,
    is_traced,
    known,
    relaxed,
)
from jaxvariates.special.level import Level


def _argument(dist: Any, value: Any, name: str) -> tuple[Array, np.dtype]:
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


def at_points(dist: Any, x: Any, function: str) -> Array:
    if function != "log_prob" and dist.event_shape:
        dist._tails(x)
    x, dtype = _argument(dist, x, "x")
    return check_result(dist, _guarded(dist, _at_points(dist, x, dtype, function), function), function, x)


def _guarded(dist: Any, value: Array, function: str) -> Array:
    """Outside the jitted body, a refused derivative can raise."""
    for part in dist._parts() if is_traced(dist) else ():
        value = part._guard_function(value, function)
    return value


def _least_tail(dist: Any) -> float:
    return max(part._least_tail for part in dist._parts())


def _if_resolved(log_value: Array, function: str, least_tail: float) -> Array:
    if function in ("cdf", "sf"):
        refused = (log_value < 0.5 * levels.UNRESOLVED) & (log_value > 0.5 * levels.NEGLIGIBLE)
    else:
        refused = log_value < (0.5 * levels.UNRESOLVED if function == "log_prob" else math.log(least_tail))
    return fail_unless(~refused | jnp.isneginf(log_value), log_value)


@functools.partial(jax.jit, static_argnums=(2, 3))
@relaxed
def _at_points(dist: Any, x: Array, dtype: np.dtype, function: str) -> Array:
    dist = dist._astype(dtype)
    safe = dist._sanitized()
    x = x if is_integer(x) else x.astype(dtype)
    value = safe._log_density(x) if function == "log_prob" else safe._tails(x)[function.endswith("sf")]
    if least_tail := _least_tail(dist):
        value = _if_resolved(value, function, least_tail)
    return fail_unless(dist._valid(), value if function.startswith("log") else jnp.exp(value))


def at_probabilities(dist: Any, p: Any, upper: bool) -> Array:
    name = "q" if upper else "p"
    p, dtype = _argument(dist, p, name)
    given = known(p)
    if given is not None and np.any(outside := (given < 0) | (given > 1)):
        raise ValueError(f"{dist._name}: {name} must be in [0, 1], but got {given[outside][0]}.")
    function = "isf" if upper else "quantile"
    return check_result(dist, _guarded(dist, _at_probabilities(dist, p, dtype, upper), function), function, p)


def _forgiving(level: Level, given: Array) -> Level:
    """Lower a level by its rounding error, so that quantile(cdf(k)) is k at an atom."""
    slack = eps(given) * ((4 - 2 * level.log_tail) * level.tail + jnp.where(given > 0.5, 0.5, 0))
    slack = jnp.where(level.tail > 0, jnp.minimum(slack, 0.5 * level.tail), 0)
    return levels.from_tail(level.tail + jnp.where(level.upper, slack, -slack), level.upper)


@functools.partial(jax.jit, static_argnums=(2, 3))
@relaxed
def _at_probabilities(dist: Any, p: Array, dtype: np.dtype, upper: bool) -> Array:
    dist = dist._astype(dtype)
    safe, p = dist._sanitized(), p.astype(dtype)
    allowed, interior = (p >= 0) & (p <= 1), (p > 0) & (p < 1)
    # A law that knows its support needs no search for its ends.
    asked = allowed if dist._kind == "opaque" else interior
    level = levels.from_probability(jnp.where(asked, p, 0.5)).flipped(upper)
    x = safe._quantile(_forgiving(level, p) if dist._kind in ("counts", "atoms") else level)
    if dist._kind != "opaque":
        low, high = (convert(jnp.asarray(end), x.dtype) for end in safe._tightened()._support())
        x = jnp.where(
            interior, confine(x, low, high) if is_float(x) else x, jnp.where((p > 0) ^ upper, high, low)
        )
    return fail_unless(dist._valid() & allowed & ~(interior & (level.tail < _least_tail(dist))), x)


def moment(dist: Any, which: int) -> Array:
    return _guarded(dist, _moment(dist, which), "moments")


@functools.partial(jax.jit, static_argnums=1)
@relaxed
def _moment(dist: Any, which: int) -> Array:
    value = jnp.asarray(dist._sanitized()._moments()[which], dist._real)
    value = jnp.broadcast_to(value, dist.batch_shape + dist.event_shape)
    return fail_unless(dist._valid(), value, len(dist.event_shape))


@jax.jit
@relaxed
def support(dist: Any) -> tuple[Array, Array]:
    def spread(end: Array) -> Array:
        end = jnp.asarray(end)
        end = end if is_integer(end) and dist._kind == "counts" else end.astype(dist._real)
        return jnp.broadcast_to(end, dist.batch_shape + dist.event_shape)

    low, high = dist._sanitized()._tightened()._support()
    valid, rank = dist._valid(), len(dist.event_shape)
    return fail_unless(valid, spread(low), rank), fail_unless(valid, spread(high), rank)
