"""Follow a failed draw through a program, to see whether it reaches the result or `where` discards it.

Each value is paired with an array of faults of its own shape. A fault is 0, or the number of a failure that
the entry may depend on. A step with no rule here passes any fault on to all of its results.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.interpreter import steps_within
from jaxvariates.jaxtools.nodes import event_ranks
from jaxvariates.programs import primitives
from jaxvariates.programs.marks import Site

# These only move entries, so they move their faults in the same way.
_MOVES = {
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "transpose",
    "rev",
    "slice",
    "concatenate",
    "stack",
    "split",
}
_ELEMENTWISE = {
    *primitives.COMPARISONS,
    *primitives.ON_NUMBERS,
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "sign", "floor", "ceil", "round", "square"),
    *("integer_pow", "is_finite", "and", "or", "not", "xor"),
    *("select_n", "convert_element_type", "copy", "stop_gradient"),
}
# An integer or boolean operand with this value decides the result by itself.
_DECISIVE = {"and": 0, "mul": 0, "or": True}


class Tracked(NamedTuple):
    """`faults` is None if no draw lies behind the value."""

    value: Any
    faults: Any = None

    def dense(self) -> Tracked:
        """With an array of faults, as the state of a loop or the result of a branch needs."""
        own = 0 if self.faults is None else self.faults
        return Tracked(self.value, jnp.broadcast_to(jnp.asarray(own, jnp.int32), jnp.shape(self.value)))

    def with_fault(self, fault: Any) -> Tracked:
        return Tracked(self.value, jnp.maximum(self.dense().faults, fault))


def _highest(faults: list) -> Any:
    return functools.reduce(jnp.maximum, faults, jnp.int32(0))


def worst_fault(values: Iterable[Tracked]) -> Array:
    return _highest([jnp.max(x.faults, initial=0) for x in values if x.faults is not None])


def _is_elementwise(step: Any) -> bool:
    """A function with a derivative rule of its own is, if all of its steps are."""
    if step.primitive.name != "custom_jvp_call":
        return step.primitive.name in _ELEMENTWISE
    shapes = {x.aval.shape for x in step.invars} - {()}
    inner = (x for x in steps_within(step) if x.primitive.name not in ("jit", "custom_jvp_call"))
    return len(shapes) <= 1 and all(
        x.primitive.name in _ELEMENTWISE or not any(y.aval.shape for y in x.invars) for x in inner
    )


def faults_after(step: Any, operands: list[Tracked], run: Callable) -> list:
    """Those of each result of a step. run(step, values) applies it to other values."""
    name, own = step.primitive.name, [x.faults for x in operands if x.faults is not None]
    if not own:
        return [None] * len(step.outvars)
    if name in _MOVES:
        return run(step, [x.dense().faults for x in operands])
    if name == "select_n":
        faults = operands[0].dense().faults
        faults = jnp.maximum(
            faults, lax.select_n(operands[0].value, *(x.dense().faults for x in operands[1:]))
        )
    elif _is_elementwise(step):
        faults = _highest(own)
        dtype = step.outvars[0].aval.dtype
        if name in _DECISIVE and not is_float(dtype) and (name != "or" or dtype == np.bool_):
            for x in operands:
                faults = jnp.where((x.value == _DECISIVE[name]) & (x.dense().faults == 0), 0, faults)
    else:
        faults = worst_fault(operands)
    return [jnp.broadcast_to(faults, x.aval.shape) for x in step.outvars]


def faults_of_parameters(site: Site, operands: list[Tracked], shape: tuple) -> Array:
    """For a draw of this shape, the faults of the parameters and the key that each entry comes from."""
    if site.request is None or all(x.faults is None for x in operands):
        return worst_fault(operands)

    def by_position(law: Any, key: Array, rest: Any) -> Array:
        leaves = zip(jax.tree.leaves(law), event_ranks(law), strict=True)
        own = [jnp.max(x, tuple(range(-rank, 0)), initial=0) for x, rank in leaves]
        others = [jnp.max(x, initial=0) for x in jax.tree.leaves((key, rest))]
        return jnp.broadcast_to(_highest(own + others), site.request.shape)

    faults = site.mapped(by_position, *(x.dense().faults for x in operands))
    return trailing(faults, len(shape) - faults.ndim)
