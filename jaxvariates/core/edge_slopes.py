"""One-sided derivatives in a weight, rate or probability that lies on the edge of its range.

There some masses are 0, and their logarithms cannot carry the derivative that they have. So the derivative is
taken a step inside the range. The step is too small to show in a first derivative; a second is NaN.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core import constraints
from jaxvariates.core.derivatives import no_second_derivative, refuse_derivative
from jaxvariates.core.parameters import declared_parameters
from jaxvariates.core.parts import map_inner_laws, parts_of
from jaxvariates.jaxtools.autodiff import has_tangent, push_forward, with_rule
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import by_width, is_float
from jaxvariates.jaxtools.nodes import with_fields

# In float32 and float64: the step from 0. Its reciprocal and its product with a small mass are floats.
_STEP = 1e-25, 1e-200


def edge_parameters(law: Any) -> dict[str, Array]:
    """The weights of any law, and the parameters of a count that may be 0 or 1."""

    def has_edge(name: str) -> bool:
        rule = law._constraints[name]
        is_closed = any(
            rule.holds(np.float32(x)) and not rule.holds(np.float32(y)) for x, y in ((0, -1), (1, 2))
        )
        return rule is constraints.weights or (law._kind.is_discrete and is_closed)

    return {name: x for name, x in declared_parameters(law).items() if is_float(x) and has_edge(name)}


def _stepped(law: Any, power: float, reached: list[Array], skip: bool = False) -> Any:
    """The law, with each such parameter that is on its edge moved inwards by this power of the step."""
    fields = {}
    for name, x in () if skip else edge_parameters(law).items():
        at_zero, at_one = x == 0, (x == 1) & (not law._constraints[name].holds(np.float32(2)))
        scale = jnp.max(jax.lax.stop_gradient(x), -1, keepdims=True) if law._constraints[name].rank else 1
        step = jnp.where(at_zero, scale * by_width(x, *_STEP) ** power, 0)
        fields[name] = x + (step - jnp.where(at_one, jnp.finfo(x.dtype).epsneg, 0)).astype(x.dtype)
        reached.append(jnp.any(at_zero | at_one))
    law = with_fields(law, **fields)
    return map_inner_laws(law, lambda part: _stepped(part, power, reached)) if law._traits.has_parts else law


def with_edge_slopes(
    function: Callable[..., Array], laws: tuple, *others: Any, parts_only: bool = False
) -> Array:
    """function(*laws, *others), with those derivatives. A law's own formulas have them, if `parts_only`.

    Of two laws, the second is the one that a divergence is taken from. A class that neither has must add
    nothing to its derivative, so it steps further if it is differentiated, and less far if it is not.
    """

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        laws = primals[0]
        reached: list[Array] = []
        is_moved = any(map(has_tangent, jax.tree.leaves(tangents[0][1:])))

        def inside(laws: tuple, others: tuple) -> Array:
            powers = 1, 0.5 if is_moved else 1.2
            return function(
                *(_stepped(x, n, reached, parts_only) for x, n in zip(laws, powers, strict=False)), *others
            )

        value, slope = push_forward(inside, primals, tangents)
        on_edge = functools.reduce(operator.or_, reached)
        fixed = jax.lax.stop_gradient(primals)
        value = where_needed(on_edge, lambda: function(*fixed[0], *fixed[1]), value, costly=True)
        message = no_second_derivative("a parameter lies on the edge of its range")
        one = refuse_derivative(
            jnp.ones((), value.dtype), laws, message, lambda inputs, _: inputs[1], on_edge
        )
        return value, jnp.where(jnp.isinf(value), 0, slope) * one

    if not any(edge_parameters(part) for law in laws for part in list(parts_of(law))[parts_only:]):
        return function(*laws, *others)
    return with_rule(rule)(lambda laws, others: function(*laws, *others))(laws, others)
