"""Refuse a derivative that would be biased: by an error, or by NaN if that is known only at run time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.autodiff import has_tangent, is_perturbed, with_rule, zero_tangent
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.tracing import holds_if_known


class UnsupportedError(NotImplementedError, ValueError):
    """The library has no right answer to this request; the message says what to use instead."""


def no_pathwise_gradient(cause: str) -> str:
    return (
        f"These draws have no unbiased pathwise gradient, because {cause}. Use "
        "jaxvariates.expectation, or apply jax.lax.stop_gradient to those parameters."
    )


def nudged(sources: Any, tangents: Any, direction: float) -> Any:
    """The sources, with each entry that is being differentiated moved a little, and unequally."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(sources))
    for i, tangent in enumerate(jax.tree.leaves(tangents)):
        if has_tangent(tangent):
            leaf = jnp.asarray(leaves[i])
            wobble = 1.5 + np.sin(2.4 * (i + np.arange(leaf.size))).reshape(leaf.shape)
            leaves[i] = leaf + (direction * 1e-3 * wobble).astype(leaf.dtype) * jnp.where(
                leaf == 0, 1, jnp.abs(leaf)
            )
    return jax.tree.unflatten(structure, leaves)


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
    message = (
        f"Second derivatives would be biased here, because {cause}. Differentiate once, "
        'or use jaxvariates.expectation(..., gradient="score").'
    )

    def mark(tangent: Array, sources: Any, _: Any) -> Array:
        return tangent * refuse_derivative(jnp.ones((), tangent.dtype), sources, message, when)

    return _guarded(value, sources, mark)
