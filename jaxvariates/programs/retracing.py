"""Trace a program again for another mesh, when the function that it came from can no longer be called.

Each step of a program, and each program within it, is typed for the mesh under which it was traced.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax

from jaxvariates.jaxtools.autodiff import has_tangent, with_rule, zero_tangent
from jaxvariates.jaxtools.control import scan, switch, vary, while_loop
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.interpreter import CALLS, scan_operands, walk, while_operands, with_inputs

# What these do is particular to the old mesh.
_PLACEMENTS = "reshard", "sharding_constraint", "pvary"


def run(program: Any, inputs: Sequence) -> list:
    return walk(program, inputs, lambda _, step, operands: rebind(step, operands))


def rebind(step: Any, inputs: list) -> list:
    """Run one step under the current mesh."""
    name, settings = step.primitive.name, step.params
    if name in _PLACEMENTS:
        return inputs
    if name in CALLS:
        return run(settings["jaxpr"], inputs)
    if name == "custom_jvp_call":
        return _with_own_rule(step, inputs)
    if name == "cond":
        return switch(
            inputs[0], [functools.partial(run, branch, inputs[1:]) for branch in settings["branches"]]
        )
    if name == "while":
        tested, fixed, first = while_operands(settings, inputs)
        return while_loop(
            lambda state: run(settings["cond_jaxpr"], tested + state)[0],
            lambda state: run(settings["body_jaxpr"], fixed + state),
            first,
        )
    if name == "scan":
        constants, first, rows = scan_operands(settings, inputs)
        way = -1 if settings["reverse"] else 1

        def body(state: list, row: list) -> tuple[list, list]:
            outputs = run(settings["jaxpr"], constants + state + row)
            return outputs[: len(first)], outputs[len(first) :]

        last, stacked = scan(body, first, [x[::way] for x in rows], settings["length"])
        return last + [y[::way] for y in stacked]
    varying = frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in inputs))
    settings = {key: None if key in ("sharding", "out_sharding") else x for key, x in settings.items()}
    outputs = step.primitive.bind(*vary(inputs, varying), **step.primitive.get_bind_params(settings))
    return outputs if step.primitive.multiple_results else [outputs]


def _with_own_rule(step: Any, inputs: list) -> list:
    """The rule is traced under the old mesh, as it expects, and that program is moved in turn."""

    def original(*operands: Any) -> list:
        return step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))

    def rule(primals: tuple, tangents: tuple) -> tuple[list, list]:
        moving = [i for i, tangent in enumerate(tangents) if has_tangent(tangent)]

        def pushed(operands: list, changes: list) -> list:
            def at(*chosen: Any) -> list:
                return original(
                    *(dict(zip(moving, chosen, strict=True)).get(i, x) for i, x in enumerate(operands))
                )

            return [t for t in jax.jvp(at, [operands[i] for i in moving], changes)[1] if has_tangent(t)]

        types = [x.aval for x in step.invars]
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())), step.ctx.manager:
            program = jax.make_jaxpr(pushed)(types, [types[i] for i in moving])
        values, slopes = moved(*primals), iter(run(program, [*primals, *(tangents[i] for i in moving)]))
        return values, [next(slopes) if is_float(y) else zero_tangent(y) for y in values]

    moved = with_rule(rule)(lambda *operands: run(step.params["call_jaxpr"], operands))
    return moved(*inputs)


@functools.lru_cache(maxsize=64)
def retraced(jaxpr: Any, types: tuple, mesh: Any) -> tuple[Any, list]:
    """The program for inputs of these types, and the constants that it takes before them.

    It is traced under the current mesh, which is an argument for the cache's sake.
    """
    closed = jax.make_jaxpr(lambda *inputs: run(jaxpr, inputs))(*types)
    new = closed.jaxpr
    return with_inputs(new, [], [*new.constvars, *new.invars], new.eqns, new.outvars), list(closed.consts)
