"""Run, rewrite and list the steps of a traced program. Each use supplies its rule for one step."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

# These only call the program that they hold.
CALLS = "jit", "closed_call", "remat2", "checkpoint"


def walk(program: Any, inputs: Sequence, apply: Callable, constant: Callable = lambda x: x) -> list:
    """Evaluate a program by apply(number, step, operands) for each of its steps."""
    jaxpr = program if isinstance(program, core.Jaxpr) else program.jaxpr
    given = *map(constant, getattr(program, "consts", ())), *inputs
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for number, step in enumerate(jaxpr.eqns):
        values.update(zip(step.outvars, apply(number, step, list(map(read, step.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def rewritten(value: Any, rule: Callable[[Any], Any], primitives: Collection[str]) -> Any:
    """A program, or a tuple of branches, with rule(step) in place of each step.

    One that uses none of the `primitives`, and any value of another type, is returned as it is.
    """
    if type(value) is tuple and any(isinstance(item, core.ClosedJaxpr) for item in value):
        return tuple(rewritten(item, rule, primitives) for item in value)
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    inner = value if isinstance(value, core.Jaxpr) else value.jaxpr
    if not any(step.primitive.name in primitives for step in all_steps(inner)):
        return value
    changed = inner.replace(eqns=list(map(rule, inner.eqns)))
    return changed if isinstance(value, core.Jaxpr) else core.ClosedJaxpr(changed, value.consts)


def as_call(step: Any, function: Callable) -> Any:
    """A step that calls a jitted function on the operands of this one."""
    with step.ctx.manager:
        (call,) = jax.make_jaxpr(lambda *xs: function(*xs))(*(x.aval for x in step.invars)).eqns
    return call.replace(invars=step.invars, outvars=step.outvars, source_info=step.source_info)


def called_program(step: Any) -> Any:
    return step.params.get("call_jaxpr") or step.params["jaxpr"]


def scan_operands(settings: dict, operands: list) -> tuple[list, list, list]:
    """The constants, the carry and the rows of a `scan`, which versions of JAX record differently."""
    if "ft_in" in settings:
        fixed, carried, _ = map(len, settings["ft_in"].unpack())
    else:
        fixed, carried = settings["num_consts"], settings["num_carry"]
    return operands[:fixed], operands[fixed : fixed + carried], operands[fixed + carried :]


def while_operands(settings: dict, operands: list) -> tuple[list, list, list]:
    """The constants of a `while_loop`'s test and of its body, and its carry."""
    tested, fixed = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
    return operands[:tested], operands[tested:fixed], operands[fixed:]


def all_steps(jaxpr: Any, skip: str | tuple = ()) -> Iterator:
    """Those of the programs that it calls too, unless the name of the call starts with `skip`."""
    for step in (step for step in jaxpr.eqns if not step.primitive.name.startswith(skip)):
        yield step
        yield from steps_within(step, skip)


def inner_programs(step: Any) -> list:
    found = jax.tree.leaves(list(step.params.values()))
    return [inner for inner in found if isinstance(inner, core.Jaxpr | core.ClosedJaxpr)]


def steps_within(step: Any, skip: str | tuple = ()) -> Iterator:
    """All the steps of the programs that one step calls."""
    for inner in inner_programs(step):
        yield from all_steps(inner, skip)


def bind(step: Any, inputs: Sequence) -> list:
    """Run one step of a program."""
    with step.ctx.manager:
        outputs = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
    return list(outputs) if step.primitive.multiple_results else [outputs]


def is_simple_power(step: Any) -> bool:
    """Whether a step is a power that XLA makes much cheaper, if its exponent stays a constant."""
    exponent = step.invars[1] if step.primitive.name == "pow" else None
    return isinstance(exponent, core.Literal) and float(exponent.val) in (-1, -0.5, 0.5, 2, 3)


def opened(step: Any, operands: list) -> tuple[Any, list] | None:
    """The program that a call runs, and its inputs. None if the step is no call.

    A choice by platform counts as a call to its first branch, since the branches agree and that one is plain.
    """
    if step.params.get("branches_platforms"):
        return step.params["branches"][0], operands[1:]
    return (called_program(step), operands) if step.primitive.name in (*CALLS, "custom_jvp_call") else None


def with_inputs(old: Any, constants: list, inputs: list, steps: list, outputs: list) -> Any:
    """A program that stands in for an old one, and takes other inputs."""
    names = old.debug_info._replace(arg_names=("",) * len(inputs))
    return core.Jaxpr(constants, inputs, outputs, steps, old.effects, names)
