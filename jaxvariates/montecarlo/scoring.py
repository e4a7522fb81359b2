"""Run a marked program once, and add up the scores of its draws.

Schulman, Heess, Weber and Abbeel, "Gradient estimation using stochastic computation graphs", NeurIPS 2015.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.derivatives import UnsupportedError, uneven_weights
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.parameters import declared_parameters, is_valid
from jaxvariates.core.parts import parts_of
from jaxvariates.core.sampling import generate
from jaxvariates.engine.stream import Stream, as_key
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.autodiff import slope_only
from jaxvariates.jaxtools.control import scan, switch
from jaxvariates.jaxtools.dtypes import has_failed, is_float, real_dtype
from jaxvariates.jaxtools.interpreter import (
    CALLS,
    all_steps,
    bind,
    inner_programs,
    scan_operands,
    walk,
    while_operands,
)
from jaxvariates.jaxtools.tracing import numpy_promotion
from jaxvariates.montecarlo.change_of_variables import (
    SCORES,
    WEIGHT_OF_END,
    Link,
    with_certain_entries_moving,
)
from jaxvariates.montecarlo.coupling import Move, is_moved, pick_move, stream_of
from jaxvariates.montecarlo.estimators import (
    chooser,
    density_jumps,
    discrete_core,
    hidden_choice,
    log_prob_of_draws,
)
from jaxvariates.montecarlo.faults import Tracked, faults_after, faults_of_parameters, worst_fault
from jaxvariates.montecarlo.flow import has_draws
from jaxvariates.montecarlo.plan import Choice, Plan
from jaxvariates.programs.declarations import is_from_library
from jaxvariates.programs.function import Function
from jaxvariates.programs.graph import Place
from jaxvariates.programs.loop_tests import step_with_tests_carried, while_tested_once
from jaxvariates.programs.marks import DRAW, Site
from jaxvariates.programs.program import Program
from jaxvariates.programs.retracing import rebind

# The most iterations of a loop whose states are kept, and the most numbers kept of each state.
_MOST_ITERATIONS, _MOST_FEATURES = 4096, 8
# A probability can reach 1 by rounding while it still has a slope, which must not count as leaving an edge.
_WEIGHT_OF_ONE = 0.01


class Tally(NamedTuple):
    """Sums over draws. The scores and ends are 0, and only their derivatives count."""

    # By the leaves of the result that the draws reach, and by whether they are coupled.
    scores: dict[tuple[tuple[int, ...], bool], Array] = {}  # noqa: RUF012
    # By law: what has a derivative only if its support moves.
    ends: dict[str, Array] = {}  # noqa: RUF012
    move: Move | None = None

    def plus(self, other: "Tally") -> "Tally":
        def added(own: dict, new: dict) -> dict:
            return {k: x + new[k] if k in new else x for k, x in own.items()}

        move = self.move.against(other.move) if self.move and other.move else self.move
        return Tally(added(self.scores, other.scores), added(self.ends, other.ends), move)


class History(NamedTuple):
    """For each iteration of a loop, its scores, and some numbers that were settled before its draws."""

    scores: dict
    features: Array


def kept_iterations(jaxpr: Any) -> int:
    """A bound on the iterations that a run's histories hold."""
    loops = (step for step in all_steps(jaxpr) if step.primitive.name == "scan" and has_draws(step))
    return sum(step.params["length"] for step in loops if step.params["length"] <= _MOST_ITERATIONS)


def _features(values: list) -> list[Array]:
    """The entries of the small arrays of numbers among these, and then summaries of the large ones."""
    entries: list[Array] = []
    summaries: list[Array] = []
    for x in map(lax.stop_gradient, values):
        is_integer = jnp.issubdtype(x.dtype, jnp.signedinteger)
        if not (is_float(x) or x.dtype == bool or is_integer):  # Unsigned words are keys.
            continue
        if len(entries) + x.size <= _MOST_FEATURES:
            entries += list(x.astype(real_dtype()).ravel())
        elif x.size:  # Small integers usually stand for the states of agents, so each of those is counted.
            summaries += [
                jnp.mean(y.astype(real_dtype())) for y in (x, *(x == k for k in range(3) if is_integer))
            ]
    return (entries + summaries)[:_MOST_FEATURES]


def _sum_of_ends(law: Distribution) -> Array:
    """A sum of the ends of the support, and of the parameters that are on an edge, weighted unequally."""
    total = jnp.zeros((), real_dtype())
    for part in parts_of(law):
        for i, place in enumerate(filter(is_float, density_jumps(part))):
            finite = jnp.where(jnp.isfinite(place), place, 0)
            total += WEIGHT_OF_END * jnp.sum(finite * uneven_weights(place.shape, i).astype(place.dtype))
        for name, value in declared_parameters(part).items():
            holds: Any = part._constraints[name].holds
            for edge, beyond, weight in (0, -1, 1), (1, 2, _WEIGHT_OF_ONE):
                if is_float(value) and holds(np.float32(edge)) and not holds(np.float32(beyond)):
                    total += weight * jnp.mean(jnp.where(value == edge, value, 0))
    return total


def _scored(site: Site, law: Distribution, key: Array, rest: Any) -> tuple[list, Array, Array]:
    """The draws with no derivative but that of a map of counts, their log-probability, and those counts."""
    core, finish = discrete_core(law)
    request, fixed = site.request, lax.stop_gradient(core)
    if request is None:
        x = lax.stop_gradient(rest)
        return [x], safe.log_density(core._sanitized(), x), x
    exact = request._replace(dtype=core._dtype, extra=None)
    x = generate(fixed, key, rest, exact)
    log_prob = log_prob_of_draws(core._sanitized(), x, lambda: generate(fixed, _spare(key), rest, exact))
    if request == exact and core is law:
        return [x], log_prob, x
    drawn = jax.tree.leaves(generate(lax.stop_gradient(law), key, rest, request))
    if core is not law and is_float(drawn[0]):
        if request.design.scheme != "independent":
            raise UnsupportedError(
                f"simulate: a map of counts, such as {site.name}, needs scheme='independent'."
            )
        drawn[0] += slope_only(finish(x)).astype(request.dtype)
    if request.extra is safe.variate_and_log_prob:
        drawn[1] += slope_only(log_prob)
    return drawn, log_prob, x


def _spare(key: Array) -> Array:
    return as_key(Stream.of(key).child(-1).child(-1).key_data())


def _tally(choice: Choice, log_prob: Array, ends: Array, move: Move | None) -> Tally:
    score, ends = (slope_only(jnp.sum(x)).astype(real_dtype()) for x in (log_prob, ends))
    return Tally(
        {(choice.reach, choice.is_coupled): score}, {choice.name: ends}, move if choice.is_coupled else None
    )


def _drawn(site: Site, choice: Choice | None, law: Distribution, key: Array, rest: Any) -> tuple[list, Tally]:
    if choice is None or choice.how == "pathwise":
        return jax.tree.leaves(site.make(law, key, rest, site.request)), Tally()
    if choice.how == "hidden choice":
        drawn = jax.tree.leaves(site.make(hidden_choice(law)[0], key, rest, site.request))
        log_prob = hidden_choice(law._sanitized())[1](site.request.block().stream(Stream.of(key), rest))
        return drawn, _tally(choice, log_prob, _sum_of_ends(chooser(law)), None)
    core, (drawn, log_prob, x) = discrete_core(law)[0], _scored(site, law, key, rest)
    move = pick_move(core._sanitized(), x, stream_of(site, key, rest, x.shape)) if choice.is_coupled else None
    return drawn, _tally(choice, jnp.where(is_valid(core), log_prob, 0), _sum_of_ends(core), move)


def _moved(site: Site, move: Move, is_coin: bool, law: Any, key: Array, rest: Any, x: Array) -> Array:
    """The draws x, with the move made if it belongs to one of them."""
    shape = site.request.shape if site.request else x.shape
    new = jnp.broadcast_to(move.value, shape)
    new = discrete_core(law)[1](new) if site.request and not is_coin else new
    return jnp.where(
        trailing(is_moved(move, stream_of(site, key, rest, shape)), x.ndim - len(shape)),
        new.astype(x.dtype),
        x,
    )


def _failed(site: Site, law: Distribution, key: Array, rest: Any, x: Array) -> Array:
    invalid = ~is_valid(law)
    invalid = trailing(invalid, len(law.event_shape)) if site.request else jnp.any(invalid)
    can_fail = is_float(x) or jnp.issubdtype(x.dtype, jnp.signedinteger)
    return jnp.broadcast_to(invalid | has_failed(x) if can_fail else invalid, x.shape)


def failures_of(program: Program) -> list[str]:
    """The message for each fault, from 1 on."""
    return sorted(
        {step.params["site"].failure for step in all_steps(program.jaxpr) if step.primitive is DRAW}
    )


def _values(tracked: Iterable[Tracked]) -> list:
    return [x.value for x in tracked]


def _dense(tracked: Iterable[Tracked]) -> list[Tracked]:
    return [x.dense() for x in tracked]


class _Run:
    """With no plan, draws have their own derivatives. With a `move`, it is made, and nothing is scored."""

    def __init__(self, program: Program, plan: Plan | None, move: Move | None) -> None:
        self.is_plain, self.choices, self.move = plan is None, dict(plan or ()), move
        self.histories: list[History] = []
        self.bind = bind if program.mesh == jax.sharding.get_abstract_mesh() else rebind
        self.failures = failures_of(program)
        # For each link of a chain, the place of its draw. For each such draw, its site, operands and links.
        self.links = {
            at: (place, i) for place, x in self.choices.items() if x.chain for at, i in x.chain.links
        }
        self.chains: dict[Place, tuple[Site, list, list[Link]]] = {}
        scored = [choice for choice in self.choices.values() if choice.how != "pathwise" and not move]
        zero: Any = np.zeros((), real_dtype())
        self.empty = Tally(
            dict.fromkeys(sorted((x.reach, x.is_coupled) for x in scored), zero),
            dict.fromkeys(sorted(x.name for x in scored), zero),
            Move.none() if any(x.is_coupled for x in scored) else None,
        )

    def program(
        self, program: Any, inputs: list, place: Place, outermost: bool = False
    ) -> tuple[list, Tally]:
        tally = self.empty

        def apply(number: int, step: Any, operands: list) -> list:
            nonlocal tally
            outputs, own = self.step(step, operands, (*place, number), outermost)
            tally = tally.plus(own)
            return outputs

        return walk(program, inputs, apply, Tracked), tally

    def draw(self, site: Site, operands: list[Tracked], place: Place) -> tuple[list, Tally]:
        choice = self.choices.get(place)
        moving = choice.moving if choice else [self.is_plain] * len(operands)
        given = [
            jnp.asarray(x if moves else lax.stop_gradient(x))
            for x, moves in zip(_values(operands), moving, strict=True)
        ]
        is_chained = bool(choice and choice.chain)
        own = lax.stop_gradient(given) if is_chained else given
        drawn, tally = site.mapped(partial(_drawn, site, None if is_chained or self.move else choice), *own)
        failed = site.mapped(partial(_failed, site), *lax.stop_gradient((*given, drawn[0])))
        faults = jnp.where(failed, np.int32(1 + self.failures.index(site.failure)), 0)
        faults = jnp.maximum(faults, faults_of_parameters(site, operands, failed.shape))
        if is_chained:
            self.chains[place], drawn[0] = (
                (site, given, []),
                with_certain_entries_moving(site, given, drawn[0]),
            )
        elif self.move and choice and choice.is_coupled:
            drawn[0] = site.mapped(partial(_moved, site, self.move, False), *given, drawn[0])
        # A harmless value takes the place of a failed one, so that no NaN reaches a derivative.
        first = Tracked(jnp.where(failed, jnp.asarray(is_float(drawn[0]), drawn[0].dtype), drawn[0]), faults)
        others = [
            Tracked(x).with_fault(jnp.max(faults, tuple(range(x.ndim, faults.ndim)))) for x in drawn[1:]
        ]
        scores, ends = jax.tree.map(jnp.sum, tally[:2])
        return [first, *others], Tally(scores, ends, tally.move and tally.move.fastest())

    def link(self, step: Any, operands: list, value: Array, place: Place) -> tuple[Array, Tally]:
        """The result of a step on a chain. The last of them is scored."""
        start, index = self.links[place]
        choice, (site, given, links) = self.choices[start], self.chains[start]
        assert choice.chain
        links.append(Link(step, operands, index))
        if len(links) < len(choice.chain.links) or (self.move and not choice.is_coupled):
            return value, Tally()
        if self.move:
            return site.mapped(partial(_moved, site, self.move, True), *given, value), Tally()
        value, log_prob, ends, move = SCORES[choice.chain.how](site, given, links, value)
        return value, _tally(choice, log_prob, ends, move)

    def primitive(self, step: Any, operands: list[Tracked], place: Place) -> tuple[list, Tally]:
        values, tally = _values(operands), Tally()
        results = self.bind(step_with_tests_carried(step), values)
        if step.primitive.name == "div" and self.choices and is_float(results[0]):
            # A quotient that is discarded, as after extinction, must pass no NaN back to its operands.
            is_usable = values[1] != 0
            usable = self.bind(step, [values[0], jnp.where(is_usable, values[1], 1)])[0]
            results = [jnp.where(is_usable, usable, lax.stop_gradient(results[0]))]
        if place in self.links:
            results[0], tally = self.link(step, values, results[0], place)
        return list(map(Tracked, results, faults_after(step, operands, self.bind))), tally

    def step(self, step: Any, operands: list[Tracked], place: Place, outermost: bool) -> tuple[list, Tally]:
        op, settings = step.primitive.name, step.params
        if step.primitive is DRAW:
            return self.draw(settings["site"], operands, place)
        may_discard = op in (*CALLS, "cond") and any(x.faults is not None for x in operands)
        may_discard &= not (
            settings.get("branches_platforms") or all(map(is_from_library, inner_programs(step)))
        )
        if op not in (*CALLS, "cond", "scan", "while") or not (may_discard or has_draws(step)):
            return self.primitive(step, operands, place)
        if op in CALLS:
            return self.program(settings["jaxpr"], operands, place, outermost)
        if op != "cond":
            return (
                self.scan(settings, operands, place, outermost)
                if op == "scan"
                else self.loop(settings, operands, place)
            )

        def branch(i: int) -> tuple[list, Tally]:
            results, tally = self.program(settings["branches"][i], operands[1:], (*place, i))
            return [x.with_fault(worst_fault(operands[:1])) for x in results], tally

        return switch(operands[0].value, [partial(branch, i) for i in range(len(settings["branches"]))])

    def loop(self, settings: dict, operands: list, place: Place) -> tuple[list, Tally]:
        tested, fixed, first = while_operands(settings, operands)

        def iterate(carry: tuple[list, Tally]) -> tuple[list, Tally]:
            state, own = self.program(settings["body_jaxpr"], fixed + carry[0], place)
            return _dense(state), carry[1].plus(own)

        def test(state: list) -> Tracked:
            return self.program(settings["cond_jaxpr"], tested + state, (*place, -1))[0][0].dense()

        def goes_on(carry: tuple[list, Tally]) -> Array:
            """A test that depends on a failed draw might never end the loop."""
            holds, faults = test(carry[0])
            return holds & (faults == 0)

        last, tally = while_tested_once(goes_on, iterate, (_dense(first), self.empty))
        fault = worst_fault([test(last)])
        return [x.with_fault(fault) for x in last], tally

    def scan(self, settings: dict, operands: list, place: Place, outermost: bool) -> tuple[list, Tally]:
        fixed, first, rows = scan_operands(settings, operands)
        is_scored = any(p[: len(place)] == place and c.how != "pathwise" for p, c in self.choices.items())
        is_kept = outermost and is_scored and not self.move and 1 < settings["length"] <= _MOST_ITERATIONS

        def in_order(arrays: list) -> list:
            return jax.tree.map(lambda x: x[::-1], arrays) if settings["reverse"] else arrays

        def iterate(carry: tuple[list, Tally], row: list) -> tuple[tuple, tuple]:
            outputs, own = self.program(settings["jaxpr"], fixed + carry[0] + row, place)
            state, results = _dense(outputs[: len(first)]), outputs[len(first) :]
            kept = (own.scores, _features(_values(carry[0])), _features(_values(results))) if is_kept else ()
            return (state, carry[1].plus(own._replace(scores={}) if is_kept else own)), (results, kept)

        start = _dense(first), self.empty
        (last, tally), (stacked, kept) = scan(iterate, start, in_order(rows), settings["length"])
        if is_kept:
            scores, states, results = kept
            so_far = [jnp.cumsum(jnp.pad(y[:-1], (1, 0))) for y in results]
            features = jnp.array([*states, *so_far][:_MOST_FEATURES]).reshape(-1, settings["length"])
            self.histories.append(History(scores, features))
        return last + in_order(stacked), tally


class Outcome(NamedTuple):
    """The leaves of a run's result, the fault that reaches them, and the sums over its draws."""

    results: list
    fault: Array
    tally: Tally


def run_once(
    function: Function, plan: Plan | None, key_data: Array, move: Move | None = None
) -> tuple[Outcome, list[History]]:
    """Scores that are kept for each iteration of a loop are in the histories, and not in the tally."""
    run = _Run(function.program, plan, move)
    inputs = list(map(Tracked, [*function.captured, *function.numbers, key_data]))
    results, tally = numpy_promotion(run.program)(function.program.jaxpr, inputs, (), outermost=True)
    return Outcome(_values(results), worst_fault(results), tally), run.histories
