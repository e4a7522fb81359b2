"""The derivative of `expectation`: an estimator for each law, and for each leaf of the result."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core.continuity import any_of
from jaxvariates.core.derivatives import UnsupportedError, first_order_only, no_second_derivative
from jaxvariates.core.irregular import may_have_gap
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.jaxtools.autodiff import has_tangent, is_perturbed, push_by_columns, push_forward
from jaxvariates.jaxtools.tracing import holds_if_known
from jaxvariates.montecarlo import estimators
from jaxvariates.montecarlo.chunk import summarize_chunk
from jaxvariates.montecarlo.estimators import hidden_choice
from jaxvariates.montecarlo.experiment import FEW_FOR_A_WHILE_LOOP
from jaxvariates.montecarlo.flow import Flow, Jumps, find_jumps, group_leaves
from jaxvariates.programs.function import Function
from jaxvariates.programs.graph import Value
from jaxvariates.programs.ranges import NOT_NEGATIVE, POSITIVE


def _guard(
    value: Array, dists: list, plan: tuple[str, ...], by_inversion: bool, jumps: dict[int, str]
) -> Array:
    differenced = []
    for i, (dist, how) in enumerate(zip(dists, plan, strict=True)):
        if how == "score":
            value = estimators.guard_score(value, estimators.discrete_core(dist)[0], jumps.get(i, ""))
        elif how == "difference":
            differenced.append(estimators.discrete_core(dist)[0])
        else:
            value = guard_derivatives(
                dist if how == "pathwise" else hidden_choice(dist)[0], value, by_inversion
            )
    if sum(math.prod(law.batch_shape) for law in differenced) > 1:
        return first_order_only(value, differenced, "the difference estimator moves one count at a time")
    return value


@dataclasses.dataclass(frozen=True)
class _OnLaw:
    structure: Any

    def __call__(self, function: Callable, *leaves: Any) -> Any:
        return function(jax.tree.unflatten(self.structure, leaves))


class _Examined(NamedTuple):
    flow: Flow
    draws: list[Value]
    jumps: Jumps
    # 1, or NaN if a parameter lacks a sign that the proof of continuity needs.
    factor: Array | int


def examine(f: Function, dists: list, tangents: tuple, plan: tuple[str, ...], order: int = 0) -> _Examined:
    """The jumps of f, or of its derivative, as the draws that have a pathwise derivative move."""
    flow, jaxpr = Flow(), f.program.derivative() if order else f.program.jaxpr
    inputs, draws, held = f.program.fixed_inputs(flow), [], []
    sources = dict.fromkeys(inputs[: len(f.captured)], POSITIVE)
    for dist, how, example in zip(dists, plan, f.program.jaxpr.invars[len(inputs) :], strict=True):
        leaves, structure = jax.tree.flatten(dist)
        operands = [flow.given(jax.typeof(x)) for x in leaves]
        sources |= dict.fromkeys(operands, NOT_NEGATIVE)
        draw, point = flow.add_draw(_OnLaw(structure), operands, example.aval)
        draws.append(draw)
        inputs.append(point)
        held += [draw] * (how in ("score", "difference"))
    flow.trace(
        jaxpr, [*inputs, *(flow.given(x.aval) for x in getattr(jaxpr, "jaxpr", jaxpr).invars[len(inputs) :])]
    )
    moves = map(has_tangent, jax.tree.leaves((tangents[0].captured, tangents[1])))
    jumps = find_jumps("expectation", flow, flow.moved_by(itertools.compress(sources, moves), held), sources)
    if order and (jumps.refusals or any(jumps.scored)):
        raise UnsupportedError(no_second_derivative(f"f may have a kink, from {jumps.breaks[0]}"))
    if jumps.refusals:
        raise UnsupportedError(jumps.refusals[0])
    given = lax.stop_gradient(jax.tree.leaves((f.captured, dists)))
    return _Examined(flow, draws, jumps, math.prod(signs.factor(given) for signs in jumps.signs))  # type: ignore[arg-type]


def _refuse_without_density(dists: list, jumps: dict[int, str]) -> None:
    for i, jump in jumps.items():
        if not estimators.has_density(dists[i]):
            raise UnsupportedError(
                f"expectation: f may jump because of {jump}, and {dists[i]._name} has no log_prob to give a "
                "score. If there is no jump, wrap that code in jaxvariates.assume_continuous."
            )


def _or_score_across_gaps(slopes: Callable, plan: tuple[str, ...], pairs: list) -> Any:
    """slopes(plan), but with the score for laws in which mass crosses a gap. Only their values can tell."""
    doubted = {
        i: estimators.is_refused_at_run_time(lax.stop_gradient(dist), tangent)
        for i, (dist, tangent) in enumerate(pairs)
        if plan[i] == "pathwise"
        and is_perturbed(tangent)
        and may_have_gap(dist)
        and estimators.has_density(dist)
    }
    crosses = any_of(doubted.values())
    safe_plan = tuple("score" if i in doubted else how for i, how in enumerate(plan))
    if (is_sound := holds_if_known(lambda x: ~x, crosses)) is None:
        return lax.cond(crosses, lambda: slopes(safe_plan), lambda: slopes(plan))
    return slopes(plan if is_sound else safe_plan)


def derivative(run: Callable, gradient: str, scheme: str, primals: tuple, tangents: tuple) -> tuple:
    """The means and errors of run(chunk, operands, key, plan), and their tangents.

    The primals are the function, the laws and the key.
    """
    (function, dists, key), pairs = primals, list(zip(primals[1], tangents[1], strict=True))
    first = tuple(estimators.choose(gradient, d, t, scheme == "independent") for d, t in pairs)
    size = sum(t.size for t in jax.tree.leaves(tangents) if has_tangent(t))
    by_columns = size <= FEW_FOR_A_WHILE_LOOP and function.uses({"while"}, skip="custom_")

    def slopes(plan: tuple[str, ...], jumps: dict[int, str]) -> Any:
        def has_kinks(inputs: Any, tangents: Any) -> Array | bool:
            function, dists = inputs[0]
            return gradient != "pathwise" and jnp.isnan(examine(function, dists, tangents[0], plan, 1).factor)

        def guarded(function: Function, dists: list, value: Array) -> Array:
            value = first_order_only(value, (function, dists), "f may have a kink", has_kinks)
            return _guard(value, dists, plan, scheme != "independent", jumps)

        def estimate(function: Function, dists: list) -> tuple[Any, Any]:
            mean, error, _ = run(summarize_chunk, (function, dists), key, plan=plan)
            return jax.tree.map(partial(guarded, function, dists), mean), error

        return (push_by_columns if by_columns else push_forward)(estimate, primals[:2], tangents[:2])

    if gradient == "pathwise":
        return slopes(first, {})
    examined = examine(function, dists, tangents, first)
    reasons = {draw: str(found) for own in examined.jumps.scored for draw, found in own.items()}
    leaves = [None] * len(function.program.results)
    for scored, group in group_leaves(examined.flow, examined.jumps.scored).items():
        jumps = {i: reasons[draw] for i, draw in enumerate(examined.draws) if draw in scored}
        _refuse_without_density(dists, jumps)
        plan = tuple("score" if i in jumps else how for i, how in enumerate(first))
        results, (means, errors) = _or_score_across_gaps(partial(slopes, jumps=jumps), plan, pairs)
        for i in group:
            slope = jax.tree.leaves(means)[i]
            leaves[i] = slope * jnp.asarray(examined.factor, slope.dtype)
    return results, (jax.tree.unflatten(function.program.structure, leaves), errors)
