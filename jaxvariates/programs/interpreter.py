"""The one loop over the steps of a traced program. Each use gives it a rule for a step."""

from collections.abc import Callable, Sequence
from typing import Any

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
