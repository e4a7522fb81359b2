"""Trace a user's function, and make the floats in its text inputs, so that a new one does not recompile."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxvariates.jaxtools.control import vary
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.interpreter import (
    inner_programs,
    is_simple_power,
    steps_within,
    while_operands,
    with_inputs,
)
from jaxvariates.jaxtools.tracing import LIBRARY_SCOPE
from jaxvariates.programs.declarations import declarations, is_from_library
from jaxvariates.programs.graph import is_users_call

_CONTROL_FLOW = "cond", "scan", "while"


class Traced(NamedTuple):
    """A program whose inputs are the arrays that it captured, its numbers, and then the point."""

    jaxpr: Any
    result: Any
    arrays: list
    numbers: list
    # How many of the numbers, which come first, lie outside every loop, branch and call.
    outer_count: int


def _without_offset(jaxpr: Any) -> list:
    """The steps, with the terms of the result that do not depend on the point set to zero."""

    def variables(atoms: Any) -> list:
        return [atom for atom in atoms if not isinstance(atom, core.Literal)]

    def zero(atom: Any) -> Any:
        """A literal cannot stand for a value that varies within a `shard_map`."""
        return (
            atom
            if atom.aval.manual_axis_type.varying
            else core.Literal(np.zeros((), atom.aval.dtype), atom.aval)
        )

    dependent = set(jaxpr.invars)
    for step in jaxpr.eqns:
        if dependent.intersection(variables(step.invars)):
            dependent.update(step.outvars)
    uses = collections.Counter(atom for step in jaxpr.eqns for atom in variables(step.invars))
    terms, steps = set(variables(jaxpr.outvars)), []
    for step in reversed(jaxpr.eqns):
        if step.primitive.name in ("add", "sub") and step.outvars[0] in terms & dependent:
            kept = dependent.intersection(variables(step.invars))
            terms.update(atom for atom in kept if uses[atom] == 1)
            step = step.replace(
                invars=[atom if id(atom) in map(id, kept) else zero(atom) for atom in step.invars]
            )
        steps.append(step)
    return steps[::-1]


def _is_worth_opening(step: Any) -> bool:
    """The floats in JAX's own formulas and in the library's never change, and compile better as constants."""
    if step.effects or LIBRARY_SCOPE in declarations(step) or all(map(is_from_library, inner_programs(step))):
        return False
    if step.primitive.name != "jit":
        return step.primitive.name in _CONTROL_FLOW and not step.params.get("branches_platforms")
    return is_users_call(step) or any(
        x.primitive.name in _CONTROL_FLOW for x in steps_within(step, "custom_")
    )


def _more_operands(step: Any, count: int) -> dict:
    """The settings that change when a `scan` or a `jit` takes so many more constants. JAX makes them."""
    if step.primitive.name == "jit":
        plain = jax.make_jaxpr(jax.jit(lambda x: -x))(0.0).eqns[0].params
        return {
            x: plain[x] * count + step.params[x] for x in ("in_shardings", "in_layouts", "donated_invars")
        }
    if "num_consts" in step.params:
        return {"num_consts": count + step.params["num_consts"]}
    fixed, *others = step.params["ft_in"].unpack()
    loop = jax.make_jaxpr(lambda rows: lax.scan(lambda _, row: (None, [-x for x in row]), None, rows))
    blank = loop([np.zeros(2, np.float32)] * (count + len(fixed))).eqns[-1].params["ft_in"]
    return {"ft_in": type(blank)(blank.unpack()[2], *others)}


class _Lifting:
    def __init__(self) -> None:
        self.inputs: list[core.Var] = []
        self.numbers: list[np.ndarray] = []

    def lift(self, atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or not is_float(atom.aval):
            return atom
        self.inputs.append(core.Var(atom.aval))
        self.numbers.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return self.inputs[-1]

    def lift_all(self, steps: list, outputs: list) -> tuple[list, list]:
        steps = [x if is_simple_power(x) else x.replace(invars=list(map(self.lift, x.invars))) for x in steps]
        return steps, list(map(self.lift, outputs))

    def lift_within(self, step: Any) -> Any:
        """Each program that the step calls takes all the numbers of them all, in front of its inputs."""
        if not _is_worth_opening(step):
            return step
        name, first, bodies = step.primitive.name, len(self.inputs), {}
        for program in inner_programs(step):
            steps, outputs = self.lift_all(program.jaxpr.eqns, program.jaxpr.outvars)
            bodies[id(program)] = list(map(self.lift_within, steps)), outputs
        if not (own := self.inputs[first:]):
            return step

        def changed(program: Any) -> Any:
            (steps, outputs), old = bodies[id(program)], program.jaxpr
            return core.ClosedJaxpr(
                with_inputs(old, old.constvars, [*own, *old.invars], steps, outputs), program.consts
            )

        settings, operands = dict(step.params), [*own, *step.invars]
        if name == "cond":
            settings["branches"] = tuple(map(changed, settings["branches"]))
            operands = [step.invars[0], *own, *step.invars[1:]]
        elif name == "while":
            tested, fixed, carry = while_operands(settings, list(step.invars))
            operands = [*own, *tested, *own, *fixed, *carry]
            for part in "cond", "body":
                settings[f"{part}_jaxpr"] = changed(settings[f"{part}_jaxpr"])
                settings[f"{part}_nconsts"] += len(own)
        else:
            settings |= {"jaxpr": changed(settings["jaxpr"]), **_more_operands(step, len(own))}
        return step.replace(invars=operands, params=settings)


def trace(source: Callable, example: Any, keep_offset: bool) -> Traced:
    manual = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    point = vary(jax.tree.map(jnp.zeros_like, example), manual) if manual else example
    # A fresh wrapper, because JAX would otherwise reuse a trace with stale globals.
    closed, result = jax.make_jaxpr(lambda x: source(x), return_shape=True)(point)
    old, lifting = closed.jaxpr, _Lifting()
    steps, outputs = lifting.lift_all(old.eqns if keep_offset else _without_offset(old), old.outvars)
    outer_count = len(lifting.numbers)
    steps = list(map(lifting.lift_within, steps))
    jaxpr = with_inputs(old, [], [*old.constvars, *lifting.inputs, *old.invars], steps, outputs)
    return Traced(jaxpr, result, list(closed.consts), lifting.numbers, outer_count)
