"""A traced program as one graph of values, with its calls, derivative rules, branches and loops opened."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
import sysconfig
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.jaxtools.dtypes import is_float, is_integer
from jaxvariates.jaxtools.interpreter import (
    CALLS,
    called_program,
    inner_programs,
    scan_operands,
    walk,
    while_operands,
)
from jaxvariates.jaxtools.tracing import LIBRARY_SCOPE
from jaxvariates.programs.declarations import STEPS_SCOPE, declarations, is_assumed, is_from_library
from jaxvariates.programs.fingerprint import fingerprint

_WITH_RULES = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"
RANDOM_BITS = "random_bits", "random_gamma", "threefry2x32", "rng_bit_generator"
# A message names the innermost line that is in none of these folders.
_NOT_THE_USERS = tuple({str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("purelib", "stdlib"))})

# Where a step lies: its number in each program that is called on the way, and any branch taken.
Place = tuple[int, ...]


class Scope(NamedTuple):
    """The calls, branches and loops around a step."""

    place: Place = ()
    calls: tuple[Any, ...] = ()
    declared: tuple[str, ...] = ()

    def within(self, *names: str) -> bool:
        return any(step.primitive.name in names for step in self.calls)


@dataclasses.dataclass(eq=False)
class Value:
    """One result of a primitive `op`, or of one of these.

    "input" is unknown, and "known" is a number in the program's text.
    "draw" has a density, "mixed" has atoms too, and "count" has only atoms. Their `ends` bound them.
    "library" is a function that is declared continuous. "steps" is the argument or result of a step function.
    "carry" joins a loop's first state and its next, "row" is one iteration's share of an array, and
    "loop" joins the last state and the test that ended the loop.
    """

    number: int
    op: str
    inputs: list[Value]
    aval: Any
    scope: Scope = Scope()
    step: Any = None
    # Which of its step's results this is.
    index: int = 0
    # What it is, if it is a constant of an inner program, and its number, if it is known.
    literal: Any = None
    constant: float = np.nan
    ends: Sequence[Value] = ()

    @property
    def is_real(self) -> bool:
        return jnp.issubdtype(self.aval.dtype, jnp.inexact)

    @property
    def is_declared_continuous(self) -> bool:
        """The library's own comparisons only guard against bad values, or join formulas that meet."""
        declared = self.scope.declared
        return is_assumed(declared) or (LIBRARY_SCOPE in declared and self.op != "steps")

    @property
    def line(self) -> str:
        """The place in the user's source. A cached function keeps its first caller, so go outside in."""
        found = "an unknown line"
        for step in (*self.scope.calls, self.step):
            frames = step.source_info.traceback.frames if step and step.source_info.traceback else []
            own = next((x for x in frames if not x.file_name.startswith(_NOT_THE_USERS)), None)
            if own and (found == "an unknown line" or _was_written_by_user(self.scope.calls, step)):
                found = f"{Path(own.file_name).name}:{own.line_num}"
        return found


def _was_written_by_user(calls: Sequence, step: Any) -> bool:
    """Whether every jitted function around a step is the user's, and so not shared with other callers."""
    around = itertools.takewhile(lambda call: call is not step, calls)
    return all(is_users_call(call) for call in around if call.primitive.name == "jit")


def is_users_call(step: Any) -> bool:
    source = called_program(step).debug_info.func_src_info or ""
    return not source.partition(" at ")[2].startswith(_NOT_THE_USERS)


def reached(start: Iterable[Value], onward: Callable[[Value], Iterable[Value]]) -> set[Value]:
    found, pending = set(), list(start)
    while pending:
        if (value := pending.pop()) not in found:
            found.add(value)
            pending.extend(onward(value))
    return found


def ancestors(values: Iterable[Value]) -> set[Value]:
    return reached(values, lambda value: value.inputs)


def _is_key(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jax.dtypes.prng_key) or (
        aval.dtype == np.uint32 and aval.shape[-1:] == (2,)
    )


def _may_draw(value: Value) -> bool:
    """Whether a step makes numbers from a key, in a way that we cannot see."""
    is_number = (
        value.is_real or jnp.issubdtype(value.aval.dtype, jnp.signedinteger) or value.aval.dtype == bool
    )
    return is_number and value.op != "count" and any(_is_key(x.aval) for x in value.inputs)


class Graph:
    """Equal steps on equal values give one value. Make the inputs, and then call `trace`."""

    def __init__(self) -> None:
        self.values: list[Value] = []
        self._made: dict[Any, Value] = {}

    def new(self, op: str, inputs: Sequence[Value], aval: Any, *more: Any, **fields: Any) -> Value:
        self.values.append(Value(len(self.values), op, list(inputs), aval, *more, **fields))
        return self.values[-1]

    def given(self, aval: Any, number: float | None = None) -> Value:
        if number is None:
            return self.new("input", [], aval)
        return self.new("known", [], aval, constant=float(number))

    def trace(self, program: Any, inputs: Sequence[Value]) -> None:
        self.inputs, self.outputs = list(inputs), self.open(program, inputs, Scope())
        self.find_readers()

    def find_readers(self) -> None:
        """Call this again if a value's inputs have been changed."""
        vars(self).pop("diffuse", None)
        self.live = ancestors(self.outputs)
        self.readers: dict[Value, list[Value]] = collections.defaultdict(list)
        for value in self.values:
            for source in value.inputs if value in self.live else ():
                self.readers[source].append(value)

    def descendants(
        self, start: Iterable[Value], passes: Callable[[Value], bool] = lambda _: True
    ) -> set[Value]:
        """The values that the result depends on, and that are reached through those that pass."""
        return reached(start, lambda value: filter(passes, self.readers[value]))

    def moved_by(self, parameters: Iterable[Value], held: Iterable[Value] = ()) -> set[Value]:
        """The values that have a pathwise derivative, if the draws in `held` are given none."""
        still = set(held)
        return self.descendants(
            parameters, lambda x: x.is_real and x.op not in ("count", "stop_gradient") and x not in still
        )

    @functools.cached_property
    def diffuse(self) -> set[Value]:
        """The values that may have a density. Any other almost never lies just at a jump."""
        from_keys = (x for x in self.values if x.op in ("draw", "mixed", *RANDOM_BITS) or _may_draw(x))
        return self.descendants(from_keys, lambda x: x.op != "count" and x.aval.dtype != bool)

    def open(self, program: Any, inputs: Sequence[Value], scope: Scope) -> list[Value]:
        def apply(number: int, step: Any, operands: list[Value]) -> list[Value]:
            declared = tuple(dict.fromkeys((*scope.declared, *declarations(step))))
            return self.apply(step, operands, scope._replace(place=(*scope.place, number), declared=declared))

        return walk(program, inputs, apply, self._constant)

    def must_open(self, step: Any) -> bool:
        """Whether a step is to be looked into, even if it is the library's own."""
        return False

    def apply(self, step: Any, operands: list[Value], scope: Scope) -> list[Value]:
        op, types = step.primitive.name, [var.aval for var in step.outvars]
        inner, inside = inner_programs(step), scope._replace(calls=(*scope.calls, step))
        is_ours = bool(inner) and (LIBRARY_SCOPE in scope.declared or all(map(is_from_library, inner)))
        if STEPS_SCOPE in scope.declared:
            op = "steps"
        elif (is_ours or (op in _WITH_RULES and is_assumed(scope.declared))) and not self.must_open(step):
            # A lone integer is a result, such as a count's quantile. Among others, it is part of a table.
            is_count = len(types) == 1 and jnp.issubdtype(types[0].dtype, jnp.signedinteger)
            op = "steps" if is_count and LIBRARY_SCOPE not in scope.declared else "library"
        elif op == "stop_gradient" and scope.within(*_WITH_RULES):
            op = "copy"  # The rule gives the derivative that this seems to stop.
        elif op in (*CALLS, *_WITH_RULES):
            return self.open(called_program(step), operands, inside)
        elif op in ("cond", "scan", "while"):
            return getattr(self, f"_{op}")(step.params, operands, types, inside)
        label = op, step.primitive, fingerprint(tuple(step.params.items())), tuple(operands), scope.declared
        return [self._shared((label, i), op, operands, aval, scope, step, i) for i, aval in enumerate(types)]

    def _shared(self, label: Any, *arguments: Any, **fields: Any) -> Value:
        if label not in self._made:
            self._made[label] = self.new(*arguments, **fields)
        return self._made[label]

    def _constant(self, x: Any) -> Value:
        """Only Python's and NumPy's numbers are known, since `jit` would hide the value of a JAX array."""
        aval = jax.typeof(x)
        is_number = is_float(aval) or is_integer(aval) or aval.dtype == bool
        if aval.size != 1 or isinstance(x, jax.Array) or not is_number:
            return self.new("input", [], aval, literal=x)
        number = float(np.asarray(x).item())
        return self._shared((number, aval.shape, aval.dtype), "known", [], aval, literal=x, constant=number)

    def _cond(self, settings: dict, operands: list[Value], types: list, scope: Scope) -> list[Value]:
        results = [
            self.open(branch, operands[1:], scope._replace(place=(*scope.place, i)))
            for i, branch in enumerate(settings["branches"])
        ]
        return [
            self.new("select_n", [operands[0], *cases], aval, scope)
            for aval, *cases in zip(types, *results, strict=True)
        ]

    def _iterate(self, body: Any, fixed: list, first: list, rows: list, scope: Scope) -> tuple[list, list]:
        """A loop's carry, and what else its body gives."""
        carry = [self.new("carry", [x], x.aval, scope) for x in first]
        results = self.open(body, fixed + carry + rows, scope)
        for joined, result in zip(carry, results, strict=False):
            joined.inputs.append(result)
        return carry, results[len(first) :]

    def _scan(self, settings: dict, operands: list[Value], types: list, scope: Scope) -> list[Value]:
        fixed, first, stacks = scan_operands(settings, operands)
        rows = [self.new("row", [x], x.aval.update(shape=x.aval.shape[1:], sharding=None)) for x in stacks]
        carry, results = self._iterate(settings["jaxpr"], fixed, first, rows, scope)
        return [self.new("carry", [x], aval, scope) for x, aval in zip(carry + results, types, strict=True)]

    def _while(self, settings: dict, operands: list[Value], types: list, scope: Scope) -> list[Value]:
        tested, fixed, first = while_operands(settings, operands)
        carry = self._iterate(settings["body_jaxpr"], fixed, first, [], scope)[0]
        [goes_on] = self.open(
            settings["cond_jaxpr"], tested + carry, scope._replace(place=(*scope.place, -1))
        )
        return [self.new("loop", [x, goes_on], aval, scope) for x, aval in zip(carry, types, strict=True)]
