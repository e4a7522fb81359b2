"""A user's function traced to a program, which compares by structure and holds none of its numbers."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend import source_info_util

from jaxvariates.jaxtools.control import vary
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.interpreter import bind, walk
from jaxvariates.jaxtools.tracing import is_traced
from jaxvariates.programs.breaks import Analysis
from jaxvariates.programs.fingerprint import fingerprint
from jaxvariates.programs.graph import Graph, Value
from jaxvariates.programs.lifting import Traced, trace
from jaxvariates.programs.retracing import rebind, retraced

# Users' derivative rules are compared up to the second derivative.
_ORDERS = 2


class Point(NamedTuple):
    """What is known of the draw that a function is given."""

    low: float = -math.inf
    high: float = math.inf
    has_atoms: bool = False


class Program:
    """Its inputs are the arrays that were captured, the numbers in its text, and the point.

    Two programs that differ in those numbers are equal, unless the numbers change where a law may jump.
    """

    def __init__(
        self,
        source: Callable,
        example: Any,
        keep_offset: bool,
        traced: Traced | None = None,
        is_in_a_law: bool = True,
    ) -> None:
        self.jaxpr, result, arrays, numbers, self.outer_count = traced or trace(source, example, keep_offset)
        self.captures, self.numbers, self._is_in_a_law = len(arrays), tuple(map(float, numbers)), is_in_a_law
        self._analyses: dict[tuple, tuple] = {}
        self.results, self.structure = jax.tree.flatten(result)
        self.example, self.keep_offset = example, keep_offset
        self.mesh = jax.sharding.get_abstract_mesh()
        # Holding a closure over tracers would leak them into the cache of compiled code.
        self.source = None if is_traced(arrays) else source
        self._key = fingerprint(self.jaxpr, _ORDERS), self.structure
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other or not (isinstance(other, Program) and self._key == other._key):
            return self is other
        return not self._is_in_a_law or self.numbers == other.numbers or self._doubts == other._doubts

    @functools.cached_property
    def _doubts(self) -> tuple:
        """The places of its breaks and, since they can rule a pole out of a support, its numbers' signs."""
        analysis = self.analysed(Point())[1]
        found = list(analysis.breaks(analysis.graph.diffuse))
        signs = tuple(x > 0 for x in self.numbers) if any(x.is_pole for x in found) else ()
        return tuple(x.step.scope.place for x in found), signs

    def fixed_inputs(self, graph: Graph) -> list[Value]:
        numbers = (*[None] * self.captures, *self.numbers)
        return [graph.given(var.aval, x) for var, x in zip(self.jaxpr.invars, numbers, strict=False)]

    def analysed(self, point: Point, order: int = 0) -> tuple[Any, Analysis]:
        """The program, or that of its derivative, and its breaks as the point varies."""
        if (point, order) not in self._analyses:
            jaxpr, graph = self.derivative() if order else self.jaxpr, Graph()
            inputs, types = (
                self.fixed_inputs(graph),
                [var.aval for var in getattr(jaxpr, "jaxpr", jaxpr).invars],
            )
            ends = [graph.given(jax.typeof(0.0), end) for end in point[:2]]
            for aval in types[len(inputs) : len(self.jaxpr.invars)]:
                inputs.append(graph.new("mixed" if point.has_atoms else "draw", [], aval, ends=ends))
            graph.trace(jaxpr, [*inputs, *map(graph.given, types[len(inputs) :])])
            self._analyses[point, order] = jaxpr, Analysis(graph)
        return self._analyses[point, order]

    def derivative(self) -> Any:
        """It also takes a direction for each float that is captured, and for each in the point."""
        types = [
            jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type)
            for x in self.jaxpr.invars
        ]
        real = [
            i
            for i in (*range(self.captures), *range(self.captures + len(self.numbers), len(types)))
            if is_float(types[i])
        ]

        run_step = bind if self.mesh == jax.sharding.get_abstract_mesh() else rebind

        def apply(_: int, step: Any, operands: list) -> list:
            """The steps of a derivative rule have no source line, but a call around them keeps this one's."""
            call = functools.partial(run_step, step)
            scopes = source_info_util.current_name_stack() + step.source_info.name_stack
            with source_info_util.user_context(step.source_info.traceback, name_stack=scopes):
                return (jax.jit(call) if step.primitive.name.startswith("custom_") else call)(operands)

        def slopes(inputs: list, directions: list) -> list:
            def at(*moved: Any) -> list:
                given = dict(enumerate(inputs)) | dict(zip(real, moved, strict=True))
                return list(filter(is_float, walk(self.jaxpr, list(given.values()), apply)))

            return jax.jvp(at, [inputs[i] for i in real], directions)[1]

        return jax.make_jaxpr(slopes)(types, [types[i] for i in real])

    def __reduce__(self) -> tuple:
        return Program, (self.source, self.example, self.keep_offset)

    def __deepcopy__(self, memo: dict) -> "Program":
        return self

    def for_current_mesh(self, inputs: list) -> tuple[Any, list]:
        """The program and its inputs, typed for the current mesh."""
        mesh, expected = jax.sharding.get_abstract_mesh(), [v.aval for v in self.jaxpr.invars]
        types = tuple(map(jax.typeof, inputs))
        if mesh == self.mesh and all(
            x.sharding.spec == y.sharding.spec for x, y in zip(types, expected, strict=True)
        ):
            return self.jaxpr, [
                vary(x, y.manual_axis_type.varying) for x, y in zip(inputs, expected, strict=True)
            ]
        moved = retraced(self.jaxpr, types, mesh)
        return moved[0], [*moved[1], *inputs]
