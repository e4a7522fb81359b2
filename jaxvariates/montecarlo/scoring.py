"""Run a marked program once, and add up the scores of its draws.

Schulman, Heess, Weber and Abbeel, "Gradient estimation using stochastic computation graphs", NeurIPS 2015.
"""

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
from jaxvariates.engine.block import Block
from jaxvariates.engine.stream import Stream, as_key
from jaxvariates.jaxtools.autodiff import slope_only
from jaxvariates.jaxtools.control import scan, switch
from jaxvariates.jaxtools.dtypes import has_failed, is_float, real_dtype
from jaxvariates.jaxtools.interpreter import CALLS, all_steps, bind, scan_operands, walk, while_operands
from jaxvariates.montecarlo.estimators import (
    chooser,
    density_jumps,
    discrete_core,
    hidden_choice,
    log_prob_of_draws,
)
from jaxvariates.montecarlo.flow import has_draws
from jaxvariates.montecarlo.plan import Choice, Plan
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
# An end that stays put has no slope at all, so the least motion of one counts.
_WEIGHT_OF_END = 1e15


class Tally(NamedTuple):
    """Sums over draws. The scores and ends are 0, and only their derivatives count."""

    # By the leaves of the result that the draws reach.
    scores: dict[tuple[int, ...], Array]
    # By law: what has a derivative only if its support moves, and how many of its draws failed.
    ends: dict[str, Array]
    failures: dict[str, Array]

    def plus(self, other: "Tally") -> "Tally":
        def added(own: Any, new: Any) -> dict:
            return {k: x + new[k] if k in new else x for k, x in own.items()}

        return Tally(*map(added, self, other))


class History(NamedTuple):
    """For each iteration of a loop, its scores, and some numbers that were settled before its draws."""

    scores: dict[tuple[int, ...], Array]
    features: Array


def kept_iterations(jaxpr: Any) -> int:
    """A bound on the iterations that a run's histories hold."""
    loops = (step for step in all_steps(jaxpr) if step.primitive.name == "scan" and has_draws(step))
    return sum(step.params["length"] for step in loops if step.params["length"] <= _MOST_ITERATIONS)


def _features(values: list) -> list[Array]:
    """The entries of the small arrays of numbers among these. Unsigned words are keys."""
    entries: list[Array] = []
    for x in values:
        is_number = is_float(x) or x.dtype == bool or jnp.issubdtype(x.dtype, jnp.signedinteger)
        if is_number and len(entries) + x.size <= _MOST_FEATURES:
            entries += list(lax.stop_gradient(x).astype(real_dtype()).ravel())
    return entries


def _sum_of_ends(law: Distribution) -> Array:
    """A sum of the ends of the support, and of the parameters that are on an edge, weighted unequally."""
    total = jnp.zeros((), real_dtype())
    for part in parts_of(law):
        for i, place in enumerate(filter(is_float, density_jumps(part))):
            finite = jnp.where(jnp.isfinite(place), place, 0)
            total += _WEIGHT_OF_END * jnp.sum(finite * uneven_weights(place.shape, i).astype(place.dtype))
        for name, value in declared_parameters(part).items():
            holds: Any = part._constraints[name].holds
            for edge, beyond, weight in (0, -1, 1), (1, 2, _WEIGHT_OF_ONE):
                if is_float(value) and holds(np.float32(edge)) and not holds(np.float32(beyond)):
                    total += weight * jnp.mean(jnp.where(value == edge, value, 0))
    return total


def _scored(site: Site, law: Distribution, key: Array, rest: Any) -> tuple[list, Array, Distribution]:
    """The draws with no derivative but that of a map of counts, their log-probability, and its law."""
    core, finish = discrete_core(law)
    request, fixed = site.request, lax.stop_gradient(core)
    if request is None:
        x = lax.stop_gradient(rest)
        return [x], safe.log_density(core._sanitized(), x), core
    exact = request._replace(dtype=core._dtype, extra=None)
    x = generate(fixed, key, rest, exact)
    log_prob = log_prob_of_draws(core._sanitized(), x, lambda: generate(fixed, _spare(key), rest, exact))
    if request == exact and core is law:
        return [x], log_prob, core
    drawn = jax.tree.leaves(generate(lax.stop_gradient(law), key, rest, request))
    if core is not law and is_float(drawn[0]):
        if request.design.scheme != "independent":
            raise UnsupportedError(
                f"simulate: a map of counts, such as {site.name}, needs scheme='independent'."
            )
        drawn[0] += slope_only(finish(x)).astype(request.dtype)
    if request.extra is safe.variate_and_log_prob:
        drawn[1] += slope_only(log_prob)
    return drawn, log_prob, core


def _spare(key: Array) -> Array:
    return as_key(Stream.of(key).child(-1).child(-1).key_data())


def _drawn(site: Site, choice: Choice | None, law: Distribution, key: Array, rest: Any) -> tuple[list, Tally]:
    tally = Tally({}, {}, {})
    if choice is None or choice.how == "pathwise":
        drawn = jax.tree.leaves(site.make(law, key, rest, site.request))
    else:
        if choice.how == "score":
            drawn, log_prob, scored = _scored(site, law, key, rest)
        else:
            drawn = jax.tree.leaves(site.make(hidden_choice(law)[0], key, rest, site.request))
            stream = Block(site.request.shape, site.request.shape).stream(Stream.of(key), rest)
            log_prob, scored = hidden_choice(law._sanitized())[1](stream), chooser(law)
        tally.scores[choice.reach] = slope_only(jnp.sum(log_prob)).astype(real_dtype())
        tally.ends[site.name] = slope_only(_sum_of_ends(scored)).astype(real_dtype())
    failed = jnp.any(~is_valid(law))
    if is_float(drawn[0]) or jnp.issubdtype(drawn[0].dtype, jnp.signedinteger):
        failed |= jnp.any(has_failed(drawn[0]))
    tally.failures[site.failure] = failed.astype(real_dtype())
    return drawn, tally


class _Run:
    def __init__(self, program: Program, plan: Plan) -> None:
        self.choices = dict(plan)
        self.histories: list[History] = []
        self.bind = bind if program.mesh == jax.sharding.get_abstract_mesh() else rebind
        scored = [choice for choice in self.choices.values() if choice.how != "pathwise"]
        failures = {
            step.params["site"].failure for step in all_steps(program.jaxpr) if step.primitive is DRAW
        }
        labels: list[Any] = [
            [choice.reach for choice in scored],
            [choice.name for choice in scored],
            failures,
        ]
        zero: Any = np.zeros((), real_dtype())
        self.empty = Tally(*(dict.fromkeys(sorted(own), zero) for own in labels))

    def program(
        self, program: Any, inputs: list, place: Place, outermost: bool = False
    ) -> tuple[list, Tally]:
        tally = self.empty

        def apply(number: int, step: Any, operands: list) -> list:
            nonlocal tally
            outputs, own = self.step(step, operands, (*place, number), outermost)
            tally = tally.plus(own)
            return outputs

        return walk(program, inputs, apply), tally

    def step(self, step: Any, operands: list, place: Place, outermost: bool) -> tuple[list, Tally]:
        op, settings = step.primitive.name, step.params
        if step.primitive is DRAW:
            site, choice = settings["site"], self.choices.get(place)
            moving = choice.moving if choice else [False] * len(operands)
            operands = [
                x if moves else lax.stop_gradient(x) for x, moves in zip(operands, moving, strict=True)
            ]
            drawn, tally = site.mapped(partial(_drawn, site, choice), *map(jnp.asarray, operands))
            return drawn, jax.tree.map(jnp.sum, tally)
        if op not in (*CALLS, "cond", "scan", "while") or not has_draws(step):
            return self.bind(step_with_tests_carried(step), operands), Tally({}, {}, {})
        if op in CALLS:
            return self.program(settings["jaxpr"], operands, place, outermost)
        if op == "cond":
            branches = enumerate(settings["branches"])
            return switch(
                operands[0], [partial(self.program, b, operands[1:], (*place, i)) for i, b in branches]
            )
        return (
            self.scan(settings, operands, place, outermost)
            if op == "scan"
            else self.loop(settings, operands, place)
        )

    def loop(self, settings: dict, operands: list, place: Place) -> tuple[list, Tally]:
        tested, fixed, first = while_operands(settings, operands)

        def iterate(carry: tuple[list, Tally]) -> tuple[list, Tally]:
            state, own = self.program(settings["body_jaxpr"], fixed + carry[0], place)
            return state, carry[1].plus(own)

        def goes_on(carry: tuple[list, Tally]) -> Array:
            """After a failed draw, the test might never end the loop."""
            holds = self.program(settings["cond_jaxpr"], tested + carry[0], (*place, -1))[0][0]
            return holds & (sum(carry[1].failures.values()) == 0)

        return while_tested_once(goes_on, iterate, (first, self.empty))

    def scan(self, settings: dict, operands: list, place: Place, outermost: bool) -> tuple[list, Tally]:
        fixed, first, rows = scan_operands(settings, operands)
        is_scored = any(p[: len(place)] == place and c.how != "pathwise" for p, c in self.choices.items())
        is_kept = outermost and is_scored and 1 < settings["length"] <= _MOST_ITERATIONS

        def in_order(arrays: list) -> list:
            return [x[::-1] for x in arrays] if settings["reverse"] else arrays

        def iterate(carry: tuple[list, Tally], row: list) -> tuple[tuple, tuple]:
            outputs, own = self.program(settings["jaxpr"], fixed + carry[0] + row, place)
            kept = (own.scores, _features(carry[0]), _features(outputs[len(first) :])) if is_kept else ()
            total = carry[1].plus(own._replace(scores={}) if is_kept else own)
            return (outputs[: len(first)], total), (outputs[len(first) :], kept)

        (last, tally), (stacked, kept) = scan(
            iterate, (first, self.empty), in_order(rows), settings["length"]
        )
        if is_kept:
            scores, states, results = kept
            so_far = [jnp.cumsum(jnp.pad(y[:-1], (1, 0))) for y in results]
            features = jnp.array([*states, *so_far][:_MOST_FEATURES]).reshape(-1, settings["length"])
            self.histories.append(History(scores, features))
        return last + in_order(stacked), tally


def run_once(function: Function, plan: Plan, key_data: Array) -> tuple[list, Tally, list[History]]:
    """The leaves of the program's result, the sums over its draws, and those kept by iteration instead."""
    run = _Run(function.program, plan)
    inputs = [*function.captured, *function.numbers, key_data]
    return *run.program(function.program.jaxpr, inputs, (), outermost=True), run.histories
