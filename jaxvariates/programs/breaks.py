"""Find the steps at which a program may jump as its draws vary. A step is continuous only if a rule says so.

A pathwise derivative misses the probability that crosses such a break.
"""

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxvariates.programs import primitives
from jaxvariates.programs.algebra import Algebra
from jaxvariates.programs.graph import Graph, Value, reached
from jaxvariates.programs.ranges import Range, find_ranges, leaves_domain
from jaxvariates.programs.seams import pieces_meet

DRAWN = "draw", "mixed"
_SYMBOLS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_PLAIN_WORDS = {
    **{name: f"the comparison `{symbol}`" for name, symbol in _SYMBOLS.items()},
    **dict.fromkeys(("div", "rsqrt", "pow", "integer_pow"), "a division by, or power of, what may be zero"),
    **dict.fromkeys(("custom_linear_solve", "triangular_solve", "lu"), "a matrix that may be singular"),
    "log": "the logarithm of what may be zero",
    "convert_element_type": "a cast to an integer or a boolean",
    "is_finite": "`isfinite`",
    "steps": "a step function of a distribution",
}


class Break(NamedTuple):
    """A step that may jump as its `operands` vary. At an edge it only becomes NaN, which can be seen."""

    step: Value
    operands: tuple[Value, ...]
    is_pole: bool = False
    is_edge: bool = False

    def __str__(self) -> str:
        return f"{_PLAIN_WORDS.get(self.step.op, f'`{self.step.op}`')} at {self.step.line}"

    def origins(self, moving: Collection[Value]) -> set[Value]:
        """The nearest draws, and the inputs, whose motion carries a value across it."""
        moved = (x for x in self.operands if x in moving)
        behind = reached(moved, lambda x: () if x.op in DRAWN else (y for y in x.inputs if y in moving))
        return {x for x in behind if x.op in (*DRAWN, "input")}


def _is_cholesky_factor(matrix: Value) -> bool:
    """Its diagonal is then positive. JAX masks the other triangle, and may transpose it."""
    while matrix.op in ("transpose", "broadcast_in_dim", "conj", "select_n"):
        arrays = [x for x in matrix.inputs if x.is_real and not all(y.op == "known" for y in x.inputs or [x])]
        if len(arrays) != 1:
            return False
        matrix = arrays[0]
    return matrix.op == "cholesky"


def _poles(value: Value, ranges: Mapping[Value, Range]) -> Sequence[Value]:
    """The operands that can carry a continuous primitive to a pole, or across a cut in the complex plane."""
    op, operands = value.op, value.inputs
    x = ranges[operands[op == "div"]]
    if op in primitives.DOMAINS and jnp.issubdtype(value.aval.dtype, jnp.complexfloating):
        return operands
    if op == "pow":
        return operands[:1] if x.may_reach_zero and not ranges[operands[1]].low >= 0 else ()
    if op in ("div", "rsqrt") or (op == "integer_pow" and value.step.params["y"] < 0):
        return [operands[op == "div"]] * x.may_reach_zero
    if op == "log":
        return operands if x.may_reach_zero and x.low >= 0 else ()
    if op in ("lgamma", "digamma", "polygamma", "zeta"):
        return operands if not ranges[operands[-1]].low > 0 else ()
    if op == "tan":
        return () if x.is_within(-1.57, 1.57) else operands
    if op == "triangular_solve":
        return () if value.step.params["unit_diagonal"] or _is_cholesky_factor(operands[0]) else operands[:1]
    if op == "custom_linear_solve":
        return [x for x in operands[: sum(value.step.params["const_lengths"])] if x.is_real]
    return ()


class Analysis:
    """The breaks of a graph, given bounds on some of its inputs."""

    def __init__(self, graph: Graph, assumed: Mapping[Value, Range] | None = None) -> None:
        self.graph, self.ranges = graph, find_ranges(graph, assumed)

    @functools.cached_property
    def _algebra(self) -> Algebra:
        return Algebra(self.graph)

    def _is_analytic(self, value: Value) -> bool:
        diffuse = self.graph.diffuse
        behind = reached([value], lambda x: () if x.op in DRAWN else diffuse.intersection(x.inputs))
        return all(x.op in primitives.ANALYTIC for x in behind & diffuse)

    def _is_harmless(self, value: Value) -> bool:
        """For a step that is not continuous everywhere."""
        own, operands = self.ranges[value], [self.ranges[x] for x in value.inputs]
        if own.low == own.high and not own.may_be_nan:
            return True
        if value.op == "is_finite":  # `logsumexp` tests its shift, to which it gives no derivative.
            return not self.graph.descendants([value], lambda x: x.op != "stop_gradient") & set(
                self.graph.outputs
            )
        if value.op == "atan2":
            return operands[1].low > 0 or operands[0].low > 0 or operands[0].high < 0
        if value.op not in (*primitives.COMPARISONS, "sign") or any(x.may_be_nan for x in operands):
            return False
        if value.op == "sign" and not operands[0].may_reach_zero:
            return True
        if value.op in ("eq", "ne") and all(map(self._is_analytic, value.inputs)):
            return True
        return pieces_meet(self.graph, self._algebra, value)

    def break_at(self, value: Value) -> Break | None:
        diffuse, real = self.graph.diffuse, tuple(x for x in value.inputs if x.is_real)
        if value.is_declared_continuous or value.op in ("count", "loop", "library") or not real:
            return None
        is_ordered = primitives.ORDERED_RESULT.get(value.op) == value.index
        if is_ordered or (value.is_real and value.op in primitives.CONTINUOUS):
            if diffuse.intersection(poles := _poles(value, self.ranges)):
                return Break(value, tuple(poles), is_pole=True)
            is_edge = value.inputs[0] in diffuse and leaves_domain(value, self.ranges)
            return Break(value, real[:1], is_pole=True, is_edge=True) if is_edge else None
        is_met = value in diffuse or diffuse.intersection(value.inputs)
        if value.op in primitives.COPIES or not is_met or self._is_harmless(value):
            return None
        return Break(value, real)

    def breaks(self, moving: Collection[Value], with_edges: bool = False) -> Iterator[Break]:
        """Those across which the `moving` values can carry a draw."""
        for value in self.graph.values:
            if value in self.graph.live and any(x in moving for x in value.inputs):
                found = self.break_at(value)
                if found and found.origins(moving) and (with_edges or not found.is_edge):
                    yield found


def needed_signs(graph: Graph, found: Break, candidates: Mapping[Value, Range]) -> dict[Value, Range] | None:
    """Bounds on some inputs, chosen from the candidates, that rule a break out; None if all of them do not.

    The caller checks them at run time, since the value of a parameter is not known while tracing.
    """

    def suffice(assumed: Mapping[Value, Range]) -> bool:
        remaining = Analysis(graph, assumed).break_at(found.step)
        return remaining is None or remaining.is_edge

    behind = reached(found.step.inputs, lambda x: x.ends if x.op in (*DRAWN, "count") else x.inputs)
    assumed = {value: bounds for value, bounds in candidates.items() if value in behind}
    if not found.is_pole or not suffice(assumed):
        return None
    for value in sorted(assumed, key=lambda x: -x.aval.size):
        if suffice(fewer := {other: bounds for other, bounds in assumed.items() if other is not value}):
            assumed = fewer
    return assumed
