"""The graph of a program with draws in it, and which of those draws its jumps leave to the score."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.core.derivatives import UnsupportedError
from jaxvariates.core.distribution import Distribution
from jaxvariates.jaxtools.dtypes import real_dtype
from jaxvariates.jaxtools.interpreter import steps_within
from jaxvariates.jaxtools.tracing import holds_if_known
from jaxvariates.montecarlo.estimators import discrete_core
from jaxvariates.programs.breaks import Analysis, Break, needed_signs
from jaxvariates.programs.graph import Graph, Place, Scope, Value, ancestors
from jaxvariates.programs.marks import DRAW, Site
from jaxvariates.programs.ranges import POSITIVE, Range


class Draw(NamedTuple):
    site: Site
    operands: list[Value]
    value: Value


class Chain(NamedTuple):
    """The steps that lead from a draw to the value that is scored for it, and how that is done.

    Each link is the place of a step, and the number of the operand that holds the draw.
    """

    links: tuple[tuple[Place, int], ...]
    how: str


def has_draws(step: Any) -> bool:
    return any(inner.primitive is DRAW for inner in (step, *steps_within(step)))


@functools.lru_cache(maxsize=256)
def _nature(call: Callable, types: tuple) -> tuple[str, list[int], Any]:
    """What a draw is before any smooth map of a count, the operands of that map, and a program for its ends.

    call(function, *operands) applies a function to the law.
    """
    found = []

    def look(law: Distribution, *_: Any) -> list:
        core = discrete_core(law)[0]
        within = set(map(id, jax.tree.leaves(core)))
        op = "count" if core._kind.is_discrete else "mixed" if law._kind.has_atoms else "draw"
        found.append((op, [i for i, leaf in enumerate(jax.tree.leaves(law)) if id(leaf) not in within]))
        return [jnp.asarray(end, real_dtype()) for end in core._support()]

    ends = jax.make_jaxpr(functools.partial(call, look))(*types)
    return *found[0], ends


class Flow(Graph):
    def __init__(self) -> None:
        super().__init__()
        self.draws: list[Draw] = []
        self.chains: dict[Value, Chain] = {}
        # The places of all the steps that compute each value.
        self.places: dict[Value, list[Place]] = collections.defaultdict(list)

    def moved_by(self, parameters: Iterable[Value], held: Iterable[Value] = ()) -> set[Value]:
        return super().moved_by(parameters, [*held, *self.chains])

    def redraw(self, draw: Draw, end: Value, operands: list[Value], chain: Chain) -> None:
        """Make the end of a chain the draw, with the chain's other operands among its parameters."""
        end.op, end.inputs = "draw" if end.is_real else "count", draw.operands + operands
        end.scope, end.step, self.chains[end] = draw.value.scope, draw.value.step, chain
        self.draws = [draw._replace(value=end) if x is draw else x for x in self.draws]
        self.find_readers()

    def must_open(self, step: Any) -> bool:
        return has_draws(step)

    def add_draw(
        self, call: Callable, operands: Sequence[Value], aval: Any, *where: Any
    ) -> tuple[Value, Value]:
        """The draw, and what a smooth map makes of it."""
        op, mapped, program = _nature(call, tuple(x.aval for x in operands))
        value = self.new(op, operands, aval, *where, ends=self.open(program, operands, Scope()))
        return value, self.new("library", [value, *(operands[i] for i in mapped)], aval) if mapped else value

    def apply(self, step: Any, operands: list[Value], scope: Scope) -> list[Value]:
        if step.primitive is not DRAW:
            results = super().apply(step, operands, scope)
            for value in (x for x in results if x.op == step.primitive.name):
                self.places[value].append(scope.place)
            return results
        site, types = step.params["site"], [var.aval for var in step.outvars]
        value, drawn = self.add_draw(_Call(site), operands, types[0], scope, step)
        self.draws.append(Draw(site, operands, value))
        return [drawn, *(self.new("library", [drawn, *operands], aval) for aval in types[1:])]


@dataclasses.dataclass(frozen=True)
class _Call:
    site: Site

    def __call__(self, function: Callable, *operands: Any) -> Any:
        return self.site.mapped(function, *operands)


class Signs(NamedTuple):
    """Some inputs must be positive, or not negative, to rule out a break. That is checked at run time."""

    bounds: tuple[tuple[int, bool], ...]
    message: str

    def factor(self, inputs: Sequence) -> Array:
        """1, or NaN if they are not. Where that is known now, it raises."""
        hold = jnp.all(
            jnp.array([jnp.all(inputs[i] > 0 if strict else inputs[i] >= 0) for i, strict in self.bounds])
        )
        if holds_if_known(lambda x: x, hold) is False:
            raise UnsupportedError(self.message)
        return jnp.where(hold, 1, jnp.nan)


def _refusal(owner: str, found: Break, cause: str) -> str:
    return (
        f"{owner}: the result may jump because of {found}, and {cause}. If there is no jump, wrap that "
        "code in jaxvariates.assume_continuous."
    )


_MOVED_BY_A_PARAMETER = (
    "a parameter moves that jump directly, so no gradient would be unbiased. Put the parameter into the "
    "distribution, as in Bernoulli(p).sample(key) or Normal(m).sample(key) > 0"
)


class Jumps(NamedTuple):
    """For each leaf of the result, the draws that need the score, each with a break that says why."""

    scored: list[dict[Value, Break]]
    signs: list[Signs]
    refusals: list[str]
    breaks: list[Break]


def find_jumps(owner: str, flow: Flow, moving: set[Value], sources: Mapping[Value, Range]) -> Jumps:
    """`sources` lists the inputs that can be checked at run time, each with the sign that it usually has."""
    jumps, numbers = Jumps([{} for _ in flow.outputs], [], [], []), {x: i for i, x in enumerate(sources)}
    for found in Analysis(flow).breaks(moving):
        origins = found.origins(moving)
        is_direct = any(x.op == "input" for x in origins)
        if is_direct or any(moving & ancestors(x.ends) for x in origins):  # The score may be no remedy.
            cause = (
                _MOVED_BY_A_PARAMETER if is_direct else "the draw's support moves, which rules out the score"
            )
            if (needed := needed_signs(flow, found, sources)) is not None:
                bounds = tuple((numbers[x], own == POSITIVE) for x, own in needed.items())
                jumps.signs.append(Signs(bounds, _refusal(owner, found, cause)))
                continue
        jumps.breaks.append(found)
        if is_direct:
            jumps.refusals.append(_refusal(owner, found, cause))
            continue
        felt = flow.descendants([found.step])
        for scored, output in zip(jumps.scored, flow.outputs, strict=True):
            scored.update({x: found for x in origins if x not in scored and output in felt})
    return jumps


def group_leaves(flow: Flow, scored: Sequence[Mapping[Value, Break]]) -> dict[frozenset[Value], list[int]]:
    """The leaves of the result, by the draws to score for them. Each group costs a run of its own."""
    groups: dict[frozenset[Value], list[int]] = {}
    every = frozenset().union(*scored)
    for i, (own, output) in enumerate(zip(scored, flow.outputs, strict=True)):
        groups.setdefault(every if every & ancestors([output]) == own.keys() else frozenset(own), []).append(
            i
        )
    return groups or {every: []}
