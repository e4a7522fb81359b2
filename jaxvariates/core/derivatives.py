"""Refuse a derivative that would be biased: by an error, or by NaN if that is known only at run time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.autodiff import (
    NO_TANGENT,
    has_tangent,
    is_perturbed,
    nan_where_used,
    push_forward,
    with_rule,
    zero_tangent,
)
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.nodes import event_ranks
from jaxvariates.jaxtools.tracing import holds_if_known


class UnsupportedError(NotImplementedError, ValueError):
    """The library has no right answer to this request; the message says what to use instead."""


def no_pathwise_gradient(cause: str) -> str:
    return (
        f"These draws have no unbiased pathwise gradient, because {cause}. Use "
        "jaxvariates.expectation, or apply jax.lax.stop_gradient to those parameters."
    )


def no_second_derivative(cause: str) -> str:
    return (
        f"Second derivatives would be biased here, because {cause}. Differentiate once, "
        'or use jaxvariates.expectation(..., gradient="score").'
    )


def uneven_weights(shape: tuple, first: int = 0) -> np.ndarray:
    """Positive numbers with no simple ratios, so that the terms which they weight do not cancel."""
    return 1.5 + np.sin(2.4 * (first + np.arange(math.prod(shape)))).reshape(shape)


def generic_direction(sources: Any, tangents: Any) -> Any:
    """A tangent that differs in each entry that is differentiated, so that their effects do not cancel.

    A derivative rule must be linear in its own tangents, so it cannot look at them.
    """
    leaves, structure = jax.tree.flatten(sources)
    directions = list(map(zero_tangent, leaves))
    for i, tangent in enumerate(jax.tree.leaves(tangents)):
        if has_tangent(tangent):
            directions[i] += uneven_weights(np.shape(leaves[i]), i).astype(directions[i].dtype)
    return jax.tree.unflatten(structure, directions)


def generic_slope(function: Callable, sources: Any, tangents: Any) -> tuple[Any, Any]:
    """function(sources), and its derivative along `generic_direction`."""
    chosen = zip(*map(jax.tree.leaves, (generic_direction(sources, tangents), tangents)), strict=True)
    return push_forward(function, (sources,), ([x if has_tangent(t) else NO_TANGENT for x, t in chosen],))


def _guarded(value: Array, sources: Any, on_derivative: Callable[[Array, Any, Any], Array]) -> Array:
    """Pass `value` through, and let on_derivative(tangent, sources, their tangents) intervene."""

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value = guard(*primals)
        tangent = tangents[0] if has_tangent(tangents[0]) else zero_tangent(value)
        if is_perturbed(tangents[1]):
            tangent = on_derivative(tangent, primals[1], tangents[1])
        return value, tangent

    guard = with_rule(rule)(lambda value, _: value)
    return guard(value, sources) if is_float(value) else value


def undefined_derivative(value: Array, source: Array, where: Array) -> Array:
    """Pass `value` through, but make its derivative in `source` NaN at these positions."""

    def spoil(tangent: Array, inputs: tuple, tangents: tuple) -> Array:
        return tangent + (jnp.where(inputs[1], jnp.nan, 0) * tangents[0]).astype(tangent.dtype)

    return _guarded(value, (source, where), spoil)


def failing_with_value(value: Array, law: Any, point: Any = None, event_rank: int = 0) -> Array:
    """Pass `value` through. Where it is NaN, so is its derivative in the parameters and the point."""

    def spoil(tangent: Array, inputs: tuple, tangents: tuple) -> Array:
        failed = jnp.isnan(inputs[0])
        shape = failed.shape[: failed.ndim - event_rank]
        ranks = [*event_ranks(inputs[1]), *(() if inputs[2] is None else [len(inputs[1].event_shape)])]
        for t, rank in zip(jax.tree.leaves(tangents[1:]), ranks, strict=True):
            if has_tangent(t):
                own = jnp.sum(t, axis=tuple(range(-min(rank, t.ndim), 0)))
                fits = own.ndim <= len(shape) and all(
                    n in (1, m) for n, m in zip(own.shape[::-1], shape[::-1], strict=False)
                )
                own = trailing(own if fits else jnp.sum(own), event_rank)
                tangent += nan_where_used(failed, own.astype(tangent.dtype))
        return tangent

    return _guarded(value, (lax.stop_gradient(value), law, point), spoil) if is_float(value) else value


# condition(inputs, their tangents): where a derivative is to be refused.
Condition = Callable[[Any, Any], Array | bool]


def refuse_derivative(
    value: Array, sources: Any, message: str, when: Condition | None = None, context: Any = None
) -> Array:
    """Pass `value` through, but raise if it is differentiated in any of `sources`.

    With `when`, refuse only if when((sources, context), their tangents) holds anywhere. Where
    that is known only at run time, the derivative is NaN instead.
    """

    def check(tangent: Array, inputs: Any, tangents: Any) -> Array:
        if not is_perturbed(tangents[0]):
            return tangent
        refused = True if when is None else when(lax.stop_gradient(inputs), tangents)
        allowed = holds_if_known(lambda x: ~x, refused)
        if allowed is None:
            total = sum(jnp.sum(t) for t in jax.tree.leaves(tangents[0]) if has_tangent(t))
            return tangent + (jnp.where(jnp.any(refused), jnp.nan, 0.0) * total).astype(tangent.dtype)
        if not allowed:
            raise UnsupportedError(message)
        return tangent

    return _guarded(value, (sources, context), check)


def first_order_only(value: Array, sources: Any, cause: str, when: Condition | None = None) -> Array:
    """Pass `value` and its first derivative through, but refuse a second in `sources`."""
    message = no_second_derivative(cause)

    def mark(tangent: Array, sources: Any, _: Any) -> Array:
        return tangent * refuse_derivative(jnp.ones((), tangent.dtype), sources, message, when)

    return _guarded(value, sources, mark)
