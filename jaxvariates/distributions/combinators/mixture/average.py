"""The weighted mean of a probability over a mixture's components, laid out for speed and memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.autodiff import stop_gradient_unless
from jaxvariates.jaxtools.chunks import in_chunks
from jaxvariates.jaxtools.control import by_platform
from jaxvariates.jaxtools.dtypes import huge
from jaxvariates.jaxtools.xla.fusion import across_few, stored
from jaxvariates.numerics.elementary import exp, masked_log

# Components times points. With many components, a CPU is as fast with the smaller working arrays.
_EVALUATIONS_AT_ONCE, _EVALUATIONS_ON_CPU, _MANY_COMPONENTS = 2**22, 2**17, 16


def _in_bounded_memory(function: Callable[[Array], Any], x: Array, components: int) -> Any:
    """An elementwise function that evaluates every component at each point, in bounded memory."""

    def within(evaluations: int) -> Any:
        if x.size * components <= evaluations:
            return function(x)
        return in_chunks(function, x, x.shape, evaluations // components)

    if components < _MANY_COMPONENTS or x.size * components <= _EVALUATIONS_ON_CPU:
        return within(_EVALUATIONS_AT_ONCE)
    return by_platform(partial(within, _EVALUATIONS_ON_CPU), partial(within, _EVALUATIONS_AT_ONCE))


def _log_weighted_sum(terms: list[tuple[Array, ...]], axis: int | None = None) -> Array:
    """Over the list, and over any axis of its arrays. Each term has a weight, its log and a log-value.

    A weight of 0 has no logarithm to carry its derivative, so it stays a factor.
    """

    def across(combine: Callable, arrays: Iterable[Array]) -> Array:
        found = reduce(combine, arrays)
        return found if axis is None else across_few(combine, found, axis)

    def weighted(log_weight: Array, x: Array) -> Array:
        term = jnp.where(log_weight > -jnp.inf, log_weight, 0) + x
        term = stop_gradient_unless(term != jnp.inf, term)  # A component's pole would give 0 * inf.
        return term if axis == -1 else stored(term)

    parts = [(w, log_w > -jnp.inf, weighted(log_w, x)) for w, log_w, x in terms]
    top = lax.stop_gradient(across(jnp.maximum, (jnp.where(used, x, -jnp.inf) for _, used, x in parts)))
    top = jnp.where(jnp.isfinite(top), top, 0)

    def scaled(weight: Array, used: Array, x: Array) -> Array:
        gap, limit = x - (top if axis is None else jnp.expand_dims(top, axis)), 0.5 * math.log(huge(x))
        gap = jnp.where(used | (jnp.abs(gap) < limit), gap, jnp.where(gap > 0, limit, -jnp.inf))
        return jnp.where(used, 1, weight) * exp(gap)

    return masked_log(across(jnp.add, (scaled(*part) for part in parts))) + top


def log_average(mixture: Any, function: Callable, *points: Array) -> Any:
    """The log of the weighted mean of exp(function(component, *points))."""
    weights = mixture._shares(), mixture._log_weights()

    def listed(*xs: Array) -> Array:
        return _log_weighted_sum([(weights[0][..., k], weights[1][..., k], x) for k, x in enumerate(xs)])

    def average(*points: Array) -> Any:
        # Few components would make a short last axis, which does not vectorise.
        if mixture._listed:
            return jax.tree.map(listed, *(function(member, *points) for member in mixture.components))
        return jax.tree.map(
            lambda x: _log_weighted_sum([(*weights, x)], -1), mixture._each(function, *points)
        )

    if mixture.batch_shape or mixture.event_shape or len(points) > 1:
        return average(*points)
    return _in_bounded_memory(average, points[0], mixture.weights.shape[-1])
