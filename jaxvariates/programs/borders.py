"""Locate a break in a function of one number, by undoing the steps between that number and the break."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvariates.programs import primitives
from jaxvariates.programs.breaks import DRAWN, Break
from jaxvariates.programs.graph import Graph, Value, ancestors
from jaxvariates.programs.retracing import rebind

# The level that a varying value must take, worked out by a reader of the values that do not vary.
Level = Callable[[Callable[[Value], Array]], Any]

_INVERSES: dict[str, list[Callable]] = {
    **{
        name: [getattr(jnp, inverse)]
        for name, inverse in (("exp", "log"), ("expm1", "log1p"), ("log", "exp"))
    },
    **{"log1p": [jnp.expm1], "tanh": [jnp.arctanh], "atan": [jnp.tan], "sinh": [jnp.arcsinh]},
    **{"neg": [jnp.negative], "sqrt": [jnp.square], "logistic": [lambda y: jnp.log(y / (1 - y))]},
    "abs": [lambda y: jnp.where(y < 0, jnp.nan, y), lambda y: jnp.where(y < 0, jnp.nan, -y)],
    "square": [jnp.sqrt, lambda y: -jnp.sqrt(y)],
}
# The first operand from the result and the second operand, and the second from the result and the first.
_BINARY_INVERSES: dict[str, tuple[Callable | None, Callable | None]] = {
    **dict.fromkeys(("add", "add_any"), (jnp.subtract, jnp.subtract)),
    "sub": (jnp.add, lambda y, first: first - y),
    "mul": (jnp.divide, jnp.divide),
    "div": (jnp.multiply, lambda y, first: first / y),
    "pow": (None, lambda y, base: jnp.log(y) / jnp.log(base)),
}


class _UnsolvedError(Exception):
    """The point enters in more than one way, or through a step that cannot be undone."""


def _zero(_: Any) -> float:
    return 0.0


def _solve(graph: Graph, value: Value, level: Level) -> Iterator[Level]:
    """All the points at which a value takes this level. A NaN among them is no point."""
    op, varying = value.op, [x for x in value.inputs if x in graph.diffuse]
    if (
        op == "integer_pow"
        and value.step.params["y"] == 2
        or op == "mul"
        and len(varying) > len(set(varying))
    ):
        op, varying = "square", varying[:1]
    is_copy = op in (
        "convert_element_type",
        "broadcast_in_dim",
        "reshape",
        "squeeze",
        "copy",
        "stop_gradient",
    )
    if op in DRAWN and value.aval.size == 1:
        yield level
    elif level is _zero and op in ("mul", "integer_pow", "pow", "abs", "square", "sqrt"):
        for operand in varying[: 1 if op == "pow" else None]:
            yield from _solve(graph, operand, _zero)
    elif (
        is_copy and value.is_real and (varying[0].aval.size == 1 or varying[0].aval.shape == value.aval.shape)
    ):
        yield from _solve(graph, varying[0], level)
    elif op in _INVERSES:
        for inverse in _INVERSES[op]:
            yield from _solve(graph, varying[0], lambda read, f=inverse: f(level(read)))  # type: ignore[misc]
    elif op in _BINARY_INVERSES and len(varying) == 1:
        side = value.inputs.index(varying[0])
        if not (undo := _BINARY_INVERSES[op][side]):
            raise _UnsolvedError
        yield from _solve(graph, varying[0], lambda read: undo(level(read), read(value.inputs[1 - side])))
    else:
        raise _UnsolvedError


def _equations(graph: Graph, found: Break) -> list[tuple[Value, Level]]:
    op, varying = found.step.op, [x for x in found.operands if x in graph.diffuse]
    if len(varying) != 1 or any(x.step is None and x.inputs for x in ancestors([found.step])):
        raise _UnsolvedError
    if found.is_edge and op in primitives.DOMAINS:
        ends = (end for end in primitives.DOMAINS[op] if abs(end) < jnp.inf)
        return [(varying[0], (lambda _, end=end: end) if end else _zero) for end in ends]  # type: ignore[misc]
    if op in ("sign", "div", "rsqrt", "pow", "integer_pow", "log"):
        return [(varying[0], _zero)]
    if op in ("lt", "le", "gt", "ge"):
        return [(varying[0], lambda read: read(found.step.inputs[1 - found.step.inputs.index(varying[0])]))]
    raise _UnsolvedError


def reader(graph: Graph, inputs: list) -> Callable[[Value], Array]:
    """A function that works out any value which lies in no loop or branch."""
    known: dict[Value, Any] = dict(zip(graph.inputs, inputs, strict=True))

    def read(wanted: Value) -> Array:
        for value in sorted(ancestors([wanted]) - known.keys(), key=lambda x: x.number):
            operands = [known[x] for x in value.inputs]
            known[value] = rebind(value.step, operands)[value.index] if value.step else value.literal
        return jnp.asarray(known[wanted])

    return read


def locator(graph: Graph, found: Break) -> Callable[[list], Array] | None:
    """A function from the graph's inputs to all the points at which the break lies; None if there is none."""
    try:
        levels = [x for value, level in _equations(graph, found) for x in _solve(graph, value, level)]
    except _UnsolvedError:
        return None

    def locate(inputs: list) -> Array:
        read = reader(graph, inputs)
        return jnp.concatenate([jnp.ravel(level(read)) for level in levels])

    return locate


def lies_between(graph: Graph, found: Break, before: list, after: list) -> Array:
    """Whether two sets of inputs are so far from a break that the program's rounding tells them apart."""
    reads = reader(graph, before), reader(graph, after)
    if not found.is_pole:
        return jnp.any(reads[0](found.step) != reads[1](found.step))
    ends = primitives.DOMAINS.get(found.step.op, (0.0,))
    return jnp.all(jnp.array([jnp.all(read(found.operands[0]) != end) for read in reads for end in ends]))
