"""Choose how `simulate` differentiates each draw, now that it is known which parameters move."""

import itertools
import math
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.discrete.table import Table
from jaxvariates.jaxtools.autodiff import NO_TANGENT
from jaxvariates.jaxtools.interpreter import CALLS
from jaxvariates.montecarlo.addresses import Sharing, plan_sharing, why_key_is_doubted
from jaxvariates.montecarlo.chains import move_parameters_into_laws
from jaxvariates.montecarlo.coupling import can_couple
from jaxvariates.montecarlo.estimators import discrete_core, smoothest_estimator
from jaxvariates.montecarlo.flow import Chain, Draw, Flow, Jumps, find_jumps, group_leaves, has_draws
from jaxvariates.programs.graph import Place, Value, ancestors
from jaxvariates.programs.program import Program
from jaxvariates.programs.ranges import POSITIVE

# One move among many draws says little, so "auto" leaves an array of more than this many to the score.
_FEW_DRAWS = 64


class Choice(NamedTuple):
    """An estimator, the operands that move, and the leaves of the result that can depend on the draw."""

    how: str
    moving: tuple[bool, ...]
    reach: tuple[int, ...]
    name: str
    # Whether a move of it may be followed by a second run, in place of its score.
    is_coupled: bool = False
    chain: Chain | None = None


# The draws that move, by their places in the program.
Plan = tuple[tuple[Place, Choice], ...]


class Strategy(NamedTuple):
    flow: Flow
    jumps: Jumps
    # A plan for each group of the result's leaves.
    plans: list[tuple[Plan, list[int]]]
    sharing: Sharing | None
    refusals: list[str]


def _smoothest(draw: Draw, moving: list[bool]) -> str:
    """The estimator for a draw that is no count, and that meets no jump."""
    found = []

    def look(law: Distribution, *_: Any) -> None:
        leaves, structure = jax.tree.flatten(law)
        tangent = [
            jnp.ones_like(x) if moves else NO_TANGENT for x, moves in zip(leaves, moving, strict=False)
        ]
        found.append(smoothest_estimator(law, jax.tree.unflatten(structure, tangent)))

    jax.make_jaxpr(partial(draw.site.mapped, look))(*(x.aval for x in draw.operands))
    return found[0]


def _can_couple(draw: Draw) -> bool:
    found, request = [], draw.site.request

    def look(law: Distribution, key: Any, rest: Any) -> None:
        core = discrete_core(law)[0] if request else law
        found.append(can_couple(core, math.prod(request.shape if request else rest.shape)))

    jax.make_jaxpr(partial(draw.site.mapped, look))(*(x.aval for x in draw.operands))
    return found[0] and not (request and request.extra)


def _why_score_is_biased(draw: Draw, flow: Flow) -> str | None:
    site, scope = draw.site, draw.value.scope
    if site.request and site.request.design.scheme not in ("independent", "inversion"):
        return f"its draws under scheme={site.request.design.scheme!r} depend on one another"
    if any(step.primitive.name not in (*CALLS, "cond", "scan", "while") for step in scope.calls):
        return "it lies within a function that has its own derivative rule. Use lax.while_loop or lax.scan"
    if -1 in scope.place:
        return "it lies in the test of a while_loop. Draw in the loop's body"
    if site.is_differentiated and draw.value.op != "count":
        return "the program itself differentiates through it"
    return why_key_is_doubted(draw, flow)


def _unseen_draws(flow: Flow, parameters: list[Value], moving: set[Value]) -> Iterator[str]:
    for value in flow.live:
        is_closed = value.step and value.op not in ("draw", "mixed", "count") and has_draws(value.step)
        if is_closed and moving.intersection(value.inputs):
            yield (
                f"simulate cannot differentiate a draw inside `{value.op}` at {value.line}. In place of "
                "shard_map, use mesh= for devices."
            )
    touched = flow.descendants(parameters, lambda x: x.op not in ("draw", "mixed", "count", "stop_gradient"))
    for draw in flow.draws:
        law = jax.tree.unflatten(draw.site.structure, draw.operands)[0]
        is_bare = isinstance(law, Table) and "weights" not in law.__dict__
        if is_bare and draw.value in flow.live and touched.intersection(draw.operands):
            yield (
                f"simulate: the table at {draw.value.line} was passed as an argument and has lost its "
                "weights, so its draws have no gradient. Close over the table, or use Categorical."
            )


def _plan(
    flow: Flow, parameters: list[Value], at_jumps: Collection[Value], leaves: list[int], gradient: str
) -> Plan:
    moving, plan = flow.moved_by(parameters, at_jumps), []
    behind = {i: ancestors([flow.outputs[i]]) for i in leaves}
    for draw in flow.draws:
        moves = [x in moving for x in draw.operands]
        reach = tuple(i for i, values in behind.items() if draw.value in values)
        if reach and moving.intersection(draw.value.inputs):
            chain, is_count = flow.chains.get(draw.value), draw.value.op == "count"
            how = "score" if is_count or chain or draw.value in at_jumps else _smoothest(draw, moves)
            couples = gradient == "coupled" or (gradient == "auto" and draw.value.aval.size <= _FEW_DRAWS)
            is_coupled = couples and (chain.how == "coin" if chain else is_count and _can_couple(draw))
            choice = Choice(how, tuple(moves), reach, draw.site.name, is_coupled, chain)
            plan.append((draw.value.scope.place, choice))
    return tuple(plan)


def make_strategy(program: Program, is_parameter: tuple[bool, ...], gradient: str = "auto") -> Strategy:
    """`is_parameter` says which of the values that the program captures are differentiated."""
    flow = Flow()
    inputs = [*program.fixed_inputs(flow), flow.given(program.jaxpr.invars[-1].aval)]
    flow.trace(program.jaxpr, inputs)
    parameters = list(itertools.compress(inputs, is_parameter))
    move_parameters_into_laws(flow, parameters)
    moving = flow.moved_by(parameters)
    jumps = find_jumps("simulate", flow, moving, dict.fromkeys(inputs[: len(is_parameter)], POSITIVE))
    groups = group_leaves(flow, jumps.scored).items()
    plans = [(_plan(flow, parameters, at_jumps, leaves, gradient), leaves) for at_jumps, leaves in groups]

    places = {place for plan, _ in plans for place, choice in plan if choice.how != "pathwise"}
    scored = [draw for draw in flow.draws if draw.value.scope.place in places]
    refusals = [*_unseen_draws(flow, parameters, moving), *jumps.refusals]
    for draw in scored:
        if cause := _why_score_is_biased(draw, flow):
            where = f"the draw from {draw.site.name} at {draw.value.line}"
            refusals.append(f"simulate: {where} needs the score, which would be biased because {cause}.")
    return Strategy(flow, jumps, plans, plan_sharing(flow, scored), refusals)
