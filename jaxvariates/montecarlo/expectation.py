"""`expectation`: the mean of a function of one layer of draws, with an unbiased gradient."""

import functools
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core import checks, marks
from jaxvariates.core.continuity import any_of
from jaxvariates.core.derivatives import (
    UnsupportedError,
    first_order_only,
    no_second_derivative,
    refuse_derivative,
)
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.function import Function
from jaxvariates.core.irregular import may_have_gap
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.jaxtools.autodiff import has_tangent, is_perturbed, push_by_columns, push_forward, with_rule
from jaxvariates.jaxtools.tracing import holds_if_known
from jaxvariates.montecarlo import estimators, importance
from jaxvariates.montecarlo.chunk import summarize_chunk
from jaxvariates.montecarlo.estimate import Estimate
from jaxvariates.montecarlo.estimators import hidden_choice
from jaxvariates.montecarlo.experiment import lay_out, run_experiment
from jaxvariates.montecarlo.flow import Flow, Jumps, find_jumps, group_leaves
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


class _OnLaw(NamedTuple):
    structure: Any

    def __call__(self, function: Callable, *leaves: Any) -> Any:
        return function(jax.tree.unflatten(self.structure, leaves))


class _Examined(NamedTuple):
    flow: Flow
    draws: list[Value]
    jumps: Jumps
    # 1, or NaN if a parameter lacks a sign that the proof of continuity needs.
    factor: Array | int


def _examine(f: Function, dists: list, tangents: tuple, plan: tuple[str, ...], order: int = 0) -> _Examined:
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


def expectation(
    key: Array,
    f: Callable,
    dist: Any,
    n: int,
    *,
    proposal: Any = None,
    scheme: str = "independent",
    gradient: str = "auto",
    mesh: Any = None,
    progress: bool = False,
) -> Estimate:
    """Estimate E[f(X)] by Monte Carlo, in chunks, so that memory does not grow with n.

    The mean differentiates without bias, for discrete distributions too, and where f jumps. The standard
    error comes from pairs under "antithetic", and from 16 or more independent scrambles under "sobol" and
    "latin_hypercube".

    Args:
        key: A PRNG key.
        f: A function of one draw. It may return a pytree, and close over parameters.
        dist: A distribution, or a pytree of independent ones.
        n: The number of draws; static. It is rounded up to fill any pairs or scrambles.
        proposal: Draw from this in place of `dist`, and weight by the ratio of their densities. It has the
            structure and shapes of `dist`, and must reach all of its support.
        scheme: "independent", "inversion", "antithetic", "latin_hypercube" or "sobol".
        gradient: "pathwise", "difference" (for counts), "score" (for any f), or "auto": the first that fits.
        mesh: A `jax.sharding.Mesh` to share the chunks over. It does not change the draws.
        progress: Whether to show a bar, outside `jit`. It needs tqdm.

    Returns:
        An `Estimate` of the mean, with its standard error.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> estimate = jv.expectation(jax.random.key(0), jnp.square, jv.Normal(), 2**14, scheme="sobol")
        >>> round(float(estimate.mean), 2)
        1.0
    """
    key = checks.consumed(checks.check_key(key))
    leaves, structure = jax.tree.flatten(dist, is_leaf=lambda x: isinstance(x, Distribution))
    dists = [
        check_distribution(leaf, "expectation", "dist, or each leaf of it,") for leaf in leaves or [dist]
    ]
    estimators.check_choices(gradient, dists)
    example = [jax.ShapeDtypeStruct(d.batch_shape + d.event_shape, d._dtype) for d in dists]
    function = Function(f, "f", jax.tree.unflatten(structure, example), averaged=gradient != "pathwise")
    row_size = sum(x.size for x in example + jax.tree.leaves(function.result))
    layout = lay_out("expectation", n, scheme, max(1, row_size))
    run = partial(run_experiment, layout=layout, mesh=mesh, progress="expectation" if progress else None)
    with marks.marking(False):  # Within `simulate`, this is one smooth step.
        if proposal is None:
            mean, std_error = _plain(run, function, dists, key, gradient, scheme)
            return Estimate(mean, std_error, layout.size)
        proposals = importance.check_proposals(proposal, structure, dists)
        mean, std_error, share = _weighted(run, function, dists, proposals, key)
        return Estimate(mean, std_error, layout.size, share * float(layout.size))


def _plain(run: Callable, function: Function, dists: list, key: Array, gradient: str, scheme: str) -> tuple:
    def under(
        plan: tuple[str, ...], jumps: dict, key: Array, function: Function, dists: list
    ) -> tuple[Any, Any]:
        def has_kinks(inputs: Any, tangents: Any) -> Array | bool:
            return gradient != "pathwise" and jnp.isnan(_examine(*inputs[0], tangents[0], plan, 1).factor)

        def guarded(value: Array) -> Array:
            value = first_order_only(value, (function, dists), "f may have a kink", has_kinks)
            return _guard(value, dists, plan, scheme != "independent", jumps)

        mean, error, _ = run(summarize_chunk, (function, dists), key, plan=plan)
        return jax.tree.map(guarded, mean), error

    def rule(primals: tuple, tangents: tuple) -> Any:
        (function, dists, key), pairs = primals, list(zip(primals[1], tangents[1], strict=True))
        first = tuple(estimators.choose(gradient, d, t, scheme == "independent") for d, t in pairs)
        # Reverse mode cannot pass a `while_loop`.
        push = push_by_columns if function.uses({"while"}, skip="custom_") else push_forward

        def slopes(plan: tuple[str, ...], jumps: dict[int, str]) -> Any:
            return push(partial(under, plan, jumps, key), primals[:2], tangents[:2])

        if gradient == "pathwise":
            return slopes(first, {})
        examined, leaves = _examine(function, dists, tangents, first), {}
        for scored, group in group_leaves(examined.flow, examined.jumps.scored).items():
            found = {draw: str(x) for own in examined.jumps.scored for draw, x in own.items()}
            jumps = {i: found[draw] for i, draw in enumerate(examined.draws) if draw in scored}
            _refuse_without_density(dists, jumps)
            plan = tuple("score" if i in jumps else how for i, how in enumerate(first))
            results, (means, errors) = _or_score_across_gaps(partial(slopes, jumps=jumps), plan, pairs)
            leaves |= {
                i: x * jnp.asarray(examined.factor, x.dtype)
                for i, x in enumerate(jax.tree.leaves(means))
                if i in group
            }
        return results, (
            jax.tree.unflatten(function.program.structure, [leaves[i] for i in sorted(leaves)]),
            errors,
        )

    @with_rule(rule)
    def estimate(function: Function, dists: list, key: Array) -> tuple[Any, Any]:
        return run(summarize_chunk, (function, dists), key, plan=("pathwise",) * len(dists))[:2]

    return estimate(function, dists, key)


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
    crosses, safe_plan = (
        any_of(doubted.values()),
        tuple("score" if i in doubted else x for i, x in enumerate(plan)),
    )
    if (is_sound := holds_if_known(lambda x: ~x, crosses)) is None:
        return lax.cond(crosses, lambda: slopes(safe_plan), lambda: slopes(plan))
    return slopes(plan if is_sound else safe_plan)


def _weighted(run: Callable, function: Function, dists: list, proposals: list, key: Array) -> tuple:
    covers = importance.check_coverage(dists, proposals)
    mean, error, rows = run(importance.summarize_weighted, (function, dists, proposals), key, plan=None)

    def check(inputs: Any, tangents: Any) -> Array:
        return jnp.isnan(_examine(*inputs, tangents, ("score",) * len(dists)).factor)

    def guarded(value: Array) -> Array:
        value = refuse_derivative(value, function, "", check, dists)
        value = importance.unless_slope_underflows(value, (function, dists), jnp.sum(rows.size))
        return functools.reduce(estimators.guard_score, dists, value) * jnp.where(covers, 1, jnp.nan).astype(
            value.dtype
        )

    return jax.tree.map(guarded, mean[0]), error[0], importance.effective_share(rows)
