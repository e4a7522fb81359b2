"""General derivative rules, and helpers for writing others."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.tracing import numpy_promotion


def clip_straight_through(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Clamp away a rounding error, leaving the derivative of x alone."""
    return _clip(x, jnp.asarray(low, x.dtype), jnp.asarray(high, x.dtype))


@jax.custom_jvp
def _clip(x: Array, low: Array, high: Array) -> Array:
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


@_clip.defjvp
@numpy_promotion
def _clip_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _clip(*primals)
    return value, jnp.broadcast_to(tangents[0], value.shape)


# Stands for the tangent of an input that is not differentiated.
NO_TANGENT = np.zeros((), jax.dtypes.float0)


def is_perturbed(tangents: Any) -> bool:
    return any(has_tangent(tangent) for tangent in jax.tree.leaves(tangents))


def has_tangent(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and getattr(tangent, "dtype", None) != jax.dtypes.float0


def zero_tangent(x: Array) -> Any:
    return jnp.zeros_like(x) if is_float(jax.typeof(x)) else np.zeros(np.shape(x), jax.dtypes.float0)


def with_rule(rule: Callable) -> Callable[[Callable], Callable]:
    """`jax.custom_jvp` whose rule can tell which inputs are differentiated."""

    def decorate(function: Callable) -> Callable:
        custom = jax.custom_jvp(numpy_promotion(function))
        custom.defjvp(numpy_promotion(rule), symbolic_zeros=True)
        return custom

    return decorate


@jax.custom_jvp
def with_derivative_of(quick: Array, plain: Array) -> Array:
    """One value computed two ways: `plain` under differentiation, and `quick` otherwise."""
    return quick


with_derivative_of.defjvp(lambda primals, tangents: (primals[1], tangents[1]))


@jax.custom_jvp
def slope_only(x: Array) -> Array:
    """Zero, with the first derivative of x. The value of x is then never computed."""
    return jnp.where(False, x, 0)  # Under `vmap`, JAX needs it to be batched as its tangent is.


slope_only.defjvp(lambda primals, tangents: (slope_only(lax.stop_gradient(primals[0])), tangents[0]))


def stop_gradient_unless(keep: Array, x: Array) -> Array:
    """x, with a derivative only where `keep` holds. Elsewhere not even a NaN passes back."""
    return jnp.where(keep, x, lax.stop_gradient(x))


def push_forward(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp` in only those leaves whose tangent is not a symbolic zero."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if has_tangent(t)}

    def restricted(chosen: dict) -> Any:
        return function(*jax.tree.unflatten(structure, [chosen.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(restricted, ({i: leaves[i] for i in moving},), (moving,))


def push_by_columns(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`push_forward` through the whole Jacobian, so that reverse mode need not pass through the function."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if has_tangent(t)}
    start, unravel = ravel_pytree({i: leaves[i] for i in moving})

    def twice(flat: Array) -> tuple[Any, Any]:
        chosen = unravel(flat)
        return (
            function(*jax.tree.unflatten(structure, [chosen.get(i, x) for i, x in enumerate(leaves)])),
        ) * 2

    jacobians, values = jax.jacfwd(twice, has_aux=True)(start)
    change = ravel_pytree(moving)[0]
    return values, jax.tree.map(lambda x, y: jnp.sum(x * change, axis=-1).astype(y.dtype), jacobians, values)


def pointwise(
    function: Callable, *arguments: Any, event_ranks: list[int] | None = None, together: bool = False
) -> Any:
    """Call a function whose outputs each depend on one broadcast position of its inputs.

    Its partial derivatives are taken in forward mode, at every order. Reverse mode then passes
    through while loops, stores nothing for each step, and meets no NaN from an untaken branch.
    `event_ranks` gives, for each leaf, how many trailing axes belong to one position. `together` takes the
    derivatives in all leaves by one program, which suits a function that is slow to compile.
    """
    leaves, structure = jax.tree.flatten(arguments)
    ranks = event_ranks or [0] * len(leaves)
    return _pointwise(lambda *flat: function(*jax.tree.unflatten(structure, flat)), ranks, together)(*leaves)


def _pointwise(function: Callable, ranks: list[int], together: bool) -> Callable:
    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        entries = [i for i, tangent in enumerate(tangents) if has_tangent(tangent)]
        groups = [entries] if together and entries else [[i] for i in entries]

        def with_partials(*leaves: Array) -> tuple[Any, list]:
            results = [_partials(function, leaves, {i: ranks[i] for i in group}) for group in groups]
            return (results[0][0] if results else function(*leaves)), [p for r in results for p in r[1]]

        def combine(value: Array, *partials: Array) -> Array:
            total = zero_tangent(value)
            for i, slope in zip(entries, partials, strict=True) if is_float(value) else ():
                tangent, rank = tangents[i], ranks[i]
                if rank:
                    batch = tangent.shape[:-rank]
                    tangent = tangent.reshape((1,) * (value.ndim - len(batch)) + batch + (-1,))
                    total += jnp.sum(slope * jnp.moveaxis(tangent, -1, 0), axis=0).astype(value.dtype)
                else:
                    total += (slope * tangent).astype(value.dtype)
            return total

        values, partials = _pointwise(with_partials, ranks, together)(*primals)
        return values, jax.tree.map(combine, values, *partials)

    return with_rule(rule)(function)


def _partials(function: Callable, leaves: tuple, ranks: dict[int, int]) -> tuple[Any, list]:
    """The values, and their derivatives in each leaf of `ranks`.

    A leaf's event entries lie on a first axis, so that at the next order positions still broadcast.
    """
    moving = [jnp.asarray(leaves[i]) for i in ranks]
    events = [leaf.shape[leaf.ndim - rank :] for leaf, rank in zip(moving, ranks.values(), strict=True)]
    ends = np.cumsum([math.prod(event) for event in events])

    def restricted(*own: Array) -> Any:
        chosen = dict(zip(ranks, own, strict=True))
        return function(*(chosen.get(i, leaf) for i, leaf in enumerate(leaves)))

    def along(directions: list) -> tuple[Any, Any]:
        steps = [jnp.zeros_like(x) + jnp.asarray(d, x.dtype) for x, d in zip(moving, directions, strict=True)]
        values, slopes = jax.jvp(restricted, moving, steps)

        def settle(value: Array, slope: Array) -> Array:
            return jnp.where(jnp.isinf(value), 0, slope) if is_float(value) else value

        return values, jax.tree.map(settle, values, slopes)

    if events == [()]:
        values, slopes = along([1])
        return values, [slopes]
    columns = np.split(np.eye(ends[-1], dtype=np.float32), ends[:-1], axis=1)
    basis = [part.reshape((-1, *event)) for part, event in zip(columns, events, strict=True)]
    values, slopes = jax.vmap(along, out_axes=(None, 0))(basis)

    def of_leaf(end: int, event: tuple, slope: Array) -> Array:
        return slope[end - math.prod(event) : end] if event else slope[end - 1]

    return values, [jax.tree.map(partial(of_leaf, *own), slopes) for own in zip(ends, events, strict=True)]


def precomputed(compute: Callable[..., Any]) -> Callable[..., Any]:
    """Turn compute(source, *context) into f(result, source, *context), for a result that was stored earlier.

    f gives the stored result back. Only a derivative in `source` runs `compute` again.
    """

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        result, source, *context = primals
        if not is_perturbed(tangents[1]):
            return result, jax.tree.map(zero_tangent, result)
        return stored(*primals), push_forward(lambda x: compute(x, *context), (source,), tangents[1:2])[1]

    stored = with_rule(rule)(lambda result, *_: result)
    return stored


def with_slopes(
    formula: Callable[..., Array], slopes: Callable[..., dict[int, Array]]
) -> Callable[..., Array]:
    """An elementwise formula, with closed forms for its derivatives in some arguments, by their numbers.

    They serve where the terms that autodiff would add up nearly cancel.
    """

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        known = slopes(*primals)
        value, total = push_forward(
            formula, primals, tuple(NO_TANGENT if i in known else t for i, t in enumerate(tangents))
        )
        for i in (i for i in known if has_tangent(tangents[i])):
            total += jnp.where(jnp.isfinite(value), known[i], 0) * tangents[i]
        return closed(*primals), total

    closed = with_rule(rule)(formula)
    return closed


# NaN for each tangent or cotangent that is not zero. A result that `where` discards has a cotangent of zero.
_NAN_UNLESS_ZERO = core.Primitive("jaxvariates_nan_unless_zero")
_NAN_UNLESS_ZERO.def_impl(lambda t: jnp.where(t == 0, t, jnp.nan))
_NAN_UNLESS_ZERO.def_abstract_eval(lambda t: t)
mlir.register_lowering(_NAN_UNLESS_ZERO, mlir.lower_fun(_NAN_UNLESS_ZERO.impl, multiple_results=False))
ad.deflinear2(_NAN_UNLESS_ZERO, lambda cotangent, _: [_NAN_UNLESS_ZERO.bind(cotangent)])
batching.defvectorized(_NAN_UNLESS_ZERO)


def nan_where_used(where: Array, tangent: Array) -> Array:
    """A tangent that is NaN at these positions, if they have any effect, and 0 at the others."""
    return jnp.where(where, _NAN_UNLESS_ZERO.bind(jnp.where(where, tangent, 0)), 0)
