"""Derivative rules shared by the whole library."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxvariates.special.arrays import Array, is_float, known, relaxed


class UnsupportedError(NotImplementedError, ValueError):
    """The library has no right answer to this request; the message says what to use instead."""


def no_pathwise_gradient(cause: str) -> str:
    return (
        f"These draws have no unbiased pathwise gradient, because {cause}. Use "
        "jaxvariates.expectation, or apply jax.lax.stop_gradient to those parameters."
    )


def is_perturbed(tangents: Any) -> bool:
    return any(_moves(tangent) for tangent in jax.tree.leaves(tangents))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and getattr(tangent, "dtype", None) != jax.dtypes.float0


def zero_tangent(x: Array) -> Array:
    return jnp.zeros_like(x) if is_float(jax.typeof(x)) else np.zeros(np.shape(x), jax.dtypes.float0)


def with_rule(rule: Callable) -> Callable[[Callable], Callable]:
    """`jax.custom_jvp` whose rule can tell which inputs are differentiated."""

    def decorate(function: Callable) -> Callable:
        custom = jax.custom_jvp(relaxed(function))
        custom.defjvp(relaxed(rule), symbolic_zeros=True)
        return custom

    return decorate


@jax.custom_jvp
def shortcut(quick: Array, plain: Array) -> Array:
    """One value computed two ways: `plain` under differentiation, and `quick` otherwise."""
    return quick


shortcut.defjvp(lambda primals, tangents: (primals[1], tangents[1]))


def held_unless(keep: Array, x: Array) -> Array:
    """x, with a derivative only where `keep` holds. Elsewhere not even a NaN passes back."""
    return jnp.where(keep, x, lax.stop_gradient(x))


def push_forward(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if _moves(t)}

    def restricted(chosen: dict) -> Any:
        return function(*jax.tree.unflatten(structure, [chosen.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(restricted, ({i: leaves[i] for i in moving},), (moving,))


def pointwise(function: Callable, *arguments: Any, event_ranks: list[int] | None = None) -> Any:
    """Call a function whose outputs each depend on one broadcast position of its inputs.

    Its partial derivatives are taken in forward mode, at every order. Reverse mode then passes
    through while loops, stores nothing for each step, and meets no NaN from an untaken branch.
    `event_ranks` gives, for each leaf, how many trailing axes belong to one position.
    """
    leaves, structure = jax.tree.flatten(arguments)
    ranks = event_ranks or [0] * len(leaves)
    return _pointwise(lambda *flat: function(*jax.tree.unflatten(structure, flat)), ranks)(*leaves)


def _pointwise(function: Callable, ranks: list[int]) -> Callable:
    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        entries = [i for i, tangent in enumerate(tangents) if _moves(tangent)]

        def with_partials(*leaves: Array) -> tuple[Any, list]:
            results = [_partials(function, leaves, i, ranks[i]) for i in entries]
            return (results[0][0] if results else function(*leaves)), [r[1] for r in results]

        def combine(value: Array, *partials: Array) -> Array:
            total = zero_tangent(value)
            for i, partial in zip(entries, partials, strict=True) if is_float(value) else ():
                tangent, rank = tangents[i], ranks[i]
                if rank:
                    tangent = tangent.reshape((*tangent.shape[:-rank], -1))
                    total += jnp.sum(partial * tangent, axis=-1).astype(value.dtype)
                else:
                    total += (partial * tangent).astype(value.dtype)
            return total

        values, partials = _pointwise(with_partials, ranks)(*primals)
        return values, jax.tree.map(combine, values, *partials)

    return with_rule(rule)(function)


def _partials(function: Callable, leaves: tuple, i: int, rank: int) -> tuple[Any, Any]:
    """The values, and their derivatives in leaf i: one for each event entry, on a last axis."""
    leaf = jnp.asarray(leaves[i])

    def along(direction: Array) -> tuple[Any, Any]:
        values, slopes = jax.jvp(
            lambda x: function(*leaves[:i], x, *leaves[i + 1 :]), (leaf,), (jnp.zeros_like(leaf) + direction,)
        )

        def settle(value: Array, slope: Array) -> Array:
            return jnp.where(jnp.isinf(value), 0, slope) if is_float(value) else value

        return values, jax.tree.map(settle, values, slopes)

    if rank == 0:
        return along(1)
    event = leaf.shape[-rank:]
    basis = jnp.eye(math.prod(event), dtype=leaf.dtype).reshape((-1, *event))
    return jax.vmap(along, out_axes=(None, -1))(basis)


def nudged(sources: Any, tangents: Any, direction: float) -> Any:
    """The sources, with each entry that is being differentiated moved a little, and unequally."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(sources))
    for i, tangent in enumerate(jax.tree.leaves(tangents)):
        if _moves(tangent):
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
        tangent = tangents[0] if _moves(tangents[0]) else zero_tangent(value)
        if is_perturbed(tangents[1]):
            tangent = on_derivative(tangent, primals[1], tangents[1])
        return value, tangent

    guard = with_rule(rule)(lambda value, _: value)
    return guard(value, sources) if is_float(value) else value


Condition = Callable[[Any, Any], Array]


def refuse(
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
        if known(refused) is None:
            total = sum(jnp.sum(t) for t in jax.tree.leaves(tangents[0]) if _moves(t))
            return tangent + (jnp.where(jnp.any(refused), jnp.nan, 0.0) * total).astype(tangent.dtype)
        if np.asarray(refused).any():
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
        return tangent * refuse(jnp.ones((), tangent.dtype), sources, message, when)

    return _guarded(value, sources, mark)


def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    law, x = primals[0], _implicit(*primals)
    (log_cdf, log_sf), slopes = push_forward(lambda law: law._tails(x), (law,), tangents[:1])
    upper = log_sf < log_cdf
    log_ratio = jnp.where(upper, log_sf, log_cdf) - law._log_density(x)
    regular = log_ratio < math.log(jnp.finfo(x.dtype).max)
    if law._has_atom() is not False:
        regular &= x > law._support()[0]  # An atom on the lower end stays there.
    ratio = jnp.where(regular, jnp.exp(jnp.where(regular, log_ratio, 0)), 0)
    lower_gap, upper_gap = -slopes[0], slopes[1]
    if is_perturbed(tangents[1]):
        targets = [t if _moves(t) else 0 for t in tangents[1]]
        lower_gap, upper_gap = lower_gap + targets[0], upper_gap - targets[1]
    return x, (ratio * jnp.where(upper, upper_gap, lower_gap)).astype(x.dtype)


@with_rule(_implicit_rule)
def _implicit(law: Any, targets: Any, x: Array) -> Array:
    return x


def implicit(law: Any, x: Array, level: Any = None) -> Array:
    """Give x the derivatives of a quantile: dx = (dp - dF) / f, in the smaller tail's logarithm.

    `law` is a distribution. Without a level, p is held fixed.
    """
    targets = None if level is None else (level.log_p, level.log_q)
    return _implicit(law, targets, lax.stop_gradient(x))
