"""Find where a parameter that moves a jump can be moved into the law of a draw instead.

In `S * exp(sigma * z) > K`, the draw z reaches the comparison by a chain of invertible steps, and nothing
else reads it on the way. So the comparison, or any value on the chain, is itself a draw whose law holds the
parameters. `change_of_variables.py` has its score.
"""

from __future__ import annotations

import itertools
from functools import partial

import jax

from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.combinators.independent import Independent
from jaxvariates.distributions.multivariate.multivariate_normal import MultivariateNormal
from jaxvariates.distributions.multivariate.multivariate_student_t import MultivariateStudentT
from jaxvariates.distributions.processes.brownian_motion import BrownianMotion
from jaxvariates.extend.family import is_family
from jaxvariates.jaxtools.interpreter import CALLS
from jaxvariates.montecarlo.change_of_variables import EXTREMES, INVERSES, ORDERINGS
from jaxvariates.montecarlo.flow import Chain, Draw, Flow
from jaxvariates.programs.breaks import DRAWN, Analysis, Break
from jaxvariates.programs.graph import Value, reached


def _has_smooth_density(law: Distribution) -> bool:
    if isinstance(law, Independent):
        return _has_smooth_density(law.base)
    return is_family(law) or isinstance(law, BrownianMotion | MultivariateNormal | MultivariateStudentT)


def _law_of(draw: Draw) -> tuple[bool, bool]:
    """Whether it has a smooth density, and whether it is a law of numbers."""
    found = []
    look = partial(
        draw.site.mapped, lambda law, *_: found.append((_has_smooth_density(law), not law.event_shape))
    )
    jax.make_jaxpr(look)(*(x.aval for x in draw.operands))
    return found[0]


def _loops_around(value: Value) -> list[int]:
    return [id(step) for step in value.scope.calls if step.primitive.name not in CALLS]


def _links(flow: Flow, start: Value) -> list[Value]:
    """The values on the longest chain from a draw, starting with the draw itself."""
    links = [start]
    while len(readers := flow.readers[last := links[-1]]) == 1 and last not in flow.outputs:
        (value,) = readers
        is_invertible = (
            value.op in INVERSES and value.is_real and (value.op != "div" or value.inputs[0] is last)
        )
        keeps_shape = value.aval.shape == last.aval.shape and (is_invertible or value.op in ORDERINGS)
        is_near = len(flow.places[value]) == 1 and _loops_around(value) == _loops_around(start)
        if not (is_near and (keeps_shape or value.op in EXTREMES)) or last.op in ORDERINGS:
            break
        links.append(value)
    return links


def _sides(links: list[Value]) -> list[list[Value]]:
    """The other operands of each step."""
    return [[x for x in value.inputs if x is not last] for last, value in itertools.pairwise(links)]


def _convert(flow: Flow, draw: Draw, links: list[Value], how: str) -> None:
    pairs = itertools.pairwise(links)
    steps = tuple((flow.places[value][0], value.inputs.index(last)) for last, value in pairs)
    flow.redraw(draw, links[-1], list(itertools.chain(*_sides(links))), Chain(steps, how))


def _absorb(flow: Flow, found: Break, moving: set[Value], candidates: dict[Value, Draw]) -> bool:
    """Turn the values that carry parameters to a break into draws. Say whether there were any."""
    chains = {value: _links(flow, value) for value in candidates}
    for value, links in chains.items():
        if links[-1] is found.step and found.step.op in ORDERINGS and (law := _law_of(candidates[value]))[0]:
            is_coin = law[1] and not any(x.op in (*EXTREMES, "cumsum") for x in links)
            _convert(flow, candidates.pop(value), links, "coin" if is_coin else "shift")
            return True
    behind = reached(found.operands, lambda x: () if x.op in DRAWN else moving.intersection(x.inputs))
    count = len(candidates)
    for value in chains:
        links = list(itertools.takewhile(lambda x: x.op not in (*EXTREMES, *ORDERINGS), _links(flow, value)))
        sides = enumerate(_sides(links), 1)
        ends = [i for i, own in sides if moving.intersection(own) and links[i] in behind]
        if ends and _law_of(candidates[value])[0]:
            _convert(flow, candidates.pop(value), links[: ends[-1] + 1], "held")
    return len(candidates) < count


def move_parameters_into_laws(flow: Flow, parameters: list[Value]) -> None:
    """Change the graph wherever a parameter moves a jump directly, until no more can be done."""
    plain = (x for x in flow.draws if x.value.op == "draw" and not (x.site.request and x.site.request.extra))
    candidates, has_changed = {draw.value: draw for draw in plain if draw.value in flow.live}, True
    while candidates and has_changed:
        moving, has_changed = flow.moved_by(parameters), False
        for found in [x for x in Analysis(flow).breaks(moving) if not x.is_pole]:
            is_direct = found.step not in flow.chains and any(x.op == "input" for x in found.origins(moving))
            if is_direct and _absorb(flow, found, moving, candidates):
                moving, has_changed = flow.moved_by(parameters), True
