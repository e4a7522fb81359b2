"""The derivative of `simulate`: pathwise, by the score, and by coupled runs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxvariates.core.derivatives import UnsupportedError, uneven_weights
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import Real, trailing
from jaxvariates.jaxtools.autodiff import has_tangent, slope_only
from jaxvariates.jaxtools.dtypes import real_dtype
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.jaxtools.tracing import holds_if_known, numpy_promotion
from jaxvariates.montecarlo.addresses import Sharing, shared_draw
from jaxvariates.montecarlo.baselines import FOLDS, blend, score_term
from jaxvariates.montecarlo.experiment import FEW_FOR_A_WHILE_LOOP, Chunks, Layout, as_real
from jaxvariates.montecarlo.plan import Plan, Strategy, make_strategy
from jaxvariates.montecarlo.runs import Runs, keys_of_runs, unless_faulty
from jaxvariates.montecarlo.scoring import run_once
from jaxvariates.montecarlo.summary import Summary, summarize
from jaxvariates.numerics import wide
from jaxvariates.numerics.wide import Wide
from jaxvariates.programs.function import Function

GRADIENTS = "auto", "score", "coupled"
# With so few numbers to differentiate in, each run's Jacobian is found in forward mode as the run is made.
# Every run is then searched for a support that moves.
_FEW_PARAMETERS = 8
# Otherwise, this many runs are searched, and they decide the blend of the two estimators.
_PILOT_RUNS = 2 * FOLDS * 64
# If the ends of a support move more slowly than this, relative to a parameter's size, that is rounding.
_LEAST_SPEED = 1e-5
# Reverse mode can give each run's gradient if it has its own copy of the parameters. These many are held at
# once.
_MOST_COPIES = 2**22


class _Method(NamedTuple):
    plan: Plan
    # Which of the values that the program captures are differentiated.
    moves: tuple[bool, ...]
    gradient: str
    in_reverse: bool = False


def _parameters(function: Function, moves: tuple[bool, ...]) -> tuple[Array, Callable[[Array], Function]]:
    """The numbers to differentiate in as one vector, and the function with another vector in their place."""
    start, unravel = ravel_pytree(list(itertools.compress(function.captured, moves)))

    def at(parameters: Array) -> Function:
        moved = iter(unravel(parameters))
        captured = tuple(next(moved) if m else x for x, m in zip(function.captured, moves, strict=True))
        return with_fields(function, captured=captured)

    return start, at


def _terms(fixed: Function, parameters: Array, keys: Array, method: _Method) -> tuple[tuple, tuple]:
    """For each run, values whose derivatives are estimates. The parameters may have a row for each run.

    The first estimates use the score. The second are the changes from those to the coupled ones, and have a
    mean of 0. Then come the sums of the ends of the supports, and apart from all those, the results and
    faults.
    """
    at, plan = _parameters(fixed, method.moves)[1], method.plan
    run = jax.vmap(
        lambda own, key: run_once(at(own), plan, key), (0 if parameters.ndim > 1 else None, 0), (0, -1)
    )
    (results, faults, tally), histories = run(parameters, keys)
    results = list(map(as_real, results))
    if move := tally.move:
        beside = jax.vmap(lambda *own: run_once(fixed, plan, *own)[0])
        others, more, _ = jax.vmap(beside, (None, 1))(keys, lax.stop_gradient(move))
        faults = jnp.maximum(faults, jnp.max(more, axis=0))
    scored, changes = [], []
    for i, y in enumerate(results):
        terms = {False: jnp.zeros_like(y), True: jnp.zeros_like(y)}
        for is_coupled in [False] + [True] * (method.gradient != "coupled"):
            if labels := [label for label in tally.scores if i in label[0] and label[1] == is_coupled]:
                iterations = [(sum(scores[x] for x in labels), features) for scores, features in histories]
                terms[is_coupled] = score_term(y, sum(tally.scores[x] for x in labels), iterations)
        coupled = jnp.zeros_like(y)
        if move:
            weight = trailing((move.total * move.slope).T.astype(y.dtype), y.ndim - 1)
            coupled = slope_only(jnp.mean(weight * lax.stop_gradient(as_real(others[i]) - y), axis=0))
        scored.append(unless_faulty(y + terms[False] + terms[True], faults))
        changes.append(coupled - terms[True] if move else None)
    return (scored, changes, tally.ends), (lax.stop_gradient(scored), (faults > 0).astype(real_dtype()))


def _summarize_slopes(
    fixed: Function, directions: Array | None, root: Stream, index: Array, chunks: Chunks, method: _Method
) -> Summary:
    """One chunk of the results and faults, of the slopes along some directions or in each parameter, of the
    blends, and of the slopes of the ends.
    """
    (first, live), start = chunks.rows_of(index), _parameters(fixed, method.moves)[0]
    keys = keys_of_runs(root, first, chunks.width)
    if method.in_reverse:

        def totals(copies: Array) -> tuple:
            terms, results = _terms(fixed, copies, keys, method)
            return jax.tree.map(partial(jnp.sum, axis=0), terms), results

        found, results = jax.jacrev(totals, has_aux=True)(jnp.broadcast_to(start, (len(keys), len(start))))
        found = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), found)
    else:
        basis = jnp.eye(len(start), dtype=start.dtype) if directions is None else directions
        push = partial(jax.jvp, lambda own: _terms(fixed, own, keys, method), (start,), has_aux=True)
        found, results = jax.vmap(lambda own: push((own,))[1:], out_axes=(-1, None))(basis)
    slopes, shares = [], []
    for scored, change in zip(*found[:2], strict=True):
        is_blended = change is not None and method.gradient == "auto"
        shares.append(blend(scored, change) if is_blended else jnp.ones_like(scored))
        slopes.append(scored if change is None else scored + shares[-1] * change)
    return summarize((results, slopes, shares, jax.tree.map(jnp.abs, found[2])), live.astype(real_dtype()))


def _summarize_blend(
    fixed: Function,
    parameters: Array,
    shares: list,
    root: Stream,
    index: Array,
    chunks: Chunks,
    method: _Method,
) -> Summary:
    """One chunk of the results, with derivatives that blend the estimators in given shares."""
    first, live = chunks.rows_of(index)
    (scored, changes, ends), (_, faults) = _terms(
        fixed, parameters, keys_of_runs(root, first, chunks.width), method
    )
    values = [
        y if change is None else y + share * change
        for y, change, share in zip(scored, changes, shares, strict=True)
    ]
    return summarize(((values, faults), ends), live.astype(real_dtype()))


@partial(jax.jit, static_argnums=1)
@numpy_promotion
def _first_shared_draw(
    function: Function, sharing: Sharing, key: Array, offset: Wide | None, count: Array
) -> Array:
    """Over so many groups of runs, with the keys that `run_experiment` gives them."""
    width, root = _PILOT_RUNS if sharing.varies else 1, Stream.of(key).fold(0)

    def more(i: Array, found: Array) -> Array:
        first = wide.product(i.astype(jnp.uint32), wide.word(width)).plus(offset or wide.constant(0))
        keys = keys_of_runs(root, first, width)
        return jnp.maximum(found, jnp.max(jax.vmap(partial(shared_draw, function, sharing))(keys)))

    return lax.fori_loop(np.int32(0), count.astype(jnp.int32), more, jnp.array(-1, jnp.int32))


def refuse_shared_keys(function: Function, strategy: Strategy, runs: Runs) -> Array | int:
    """1, or NaN if a scored draw shares its randomness. Where that is known now, it raises."""
    if not (sharing := strategy.sharing):
        return 1
    chunks = runs.layout.chunks if runs.limit is None else runs.limit
    count = jnp.ceil(chunks * (runs.layout.chunk / _PILOT_RUNS)) if sharing.varies else np.int32(1)
    number = _first_shared_draw(function, sharing, runs.key, runs.offset, count)
    if holds_if_known(lambda x: x < 0, number) is False:
        draw = next(x for x in strategy.flow.draws if x.value.scope.place == sharing.draws[int(number)][0])
        raise UnsupportedError(
            f"simulate: the draw from {draw.site.name} at {draw.value.line} needs the score, which would be "
            "biased because another draw has the same key. Split the key, at each iteration of a loop and "
            "for each row of a vmap too."
        )
    return jnp.where(number < 0, 1, jnp.nan)


def _unless_support_moves(slopes: dict[str, Array], sizes: Real, strategy: Strategy) -> Array:
    """1, or NaN if the support of a scored draw moves. Where that is known now, it raises."""
    factor = jnp.ones((), real_dtype())
    for name, slope in slopes.items():
        moves = jnp.any(jnp.abs(slope) * sizes > _LEAST_SPEED)
        if holds_if_known(lambda x: ~x, moves) is False:
            draws = [
                x.value for x in strategy.flow.draws if x.site.name == name and x.value in strategy.flow.live
            ]
            jump = next((own[x] for own in strategy.jumps.scored for x in draws if x in own), None)
            advice = (
                f" The result may jump because of {jump}. If it does not, use jaxvariates.assume_continuous."
            )
            lines = " or ".join(dict.fromkeys(x.line for x in draws))
            raise UnsupportedError(
                f"simulate: {name} at {lines} needs the score, which is biased because its support moves "
                f"with the parameters: an end shifts, or a probability leaves 0 or 1.{advice if jump else ''}"
            )
        factor = jnp.where(moves, jnp.nan, factor)
    return factor


def _by_pilot(runs: Runs, fixed: Function, method: _Method, sizes: Array) -> tuple[list, dict]:
    """For reverse mode: the shares in which to blend, and the slopes of the ends."""
    pilot = runs.pilot()._replace(layout=Layout("independent", 1, _PILOT_RUNS, _PILOT_RUNS), limit=None)
    shares = [jnp.ones((), as_real(jnp.zeros((), y.dtype)).dtype) for y in fixed.program.results]
    if all(choice.how == "pathwise" for _, choice in method.plan):
        return shares, {}
    if fixed.is_reverse_only:
        ends = jax.jacrev(lambda own: pilot.summarize(_summarize_blend, (fixed, own, shares), method)[0][1])
        return shares, jax.tree.map(lambda x: x * sizes, ends(_parameters(fixed, method.moves)[0]))
    direction = sizes * uneven_weights(sizes.shape).astype(sizes.dtype)
    _, _, shares, ends = pilot.summarize(_summarize_slopes, (fixed, direction[None]), method)[0]
    return [share[..., 0] for share in shares], ends


def derivative(runs: Runs, gradient: str, with_errors: bool, function: Function, tangent: Function) -> tuple:
    """The means, their standard errors and the share of the runs that failed, and then the means' tangents.

    `with_errors`, those are followed by the standard errors of the tangents, for a tangent of one entry.
    """
    moves, fixed = tuple(map(has_tangent, tangent.captured)), lax.stop_gradient(function)
    start, change = _parameters(fixed, moves)[0], _parameters(tangent, moves)[0]
    sizes = jnp.maximum(jnp.abs(start), 1)
    has_while = function.uses({"while"}, skip="custom_jvp")
    is_forward = (
        start.size <= (FEW_FOR_A_WHILE_LOOP if has_while else _FEW_PARAMETERS)
        and not function.is_reverse_only
    )
    if function.is_reverse_only and not with_errors and gradient == "auto":  # A pilot needs forward mode.
        gradient = "score"
    strategy = make_strategy(function.program, moves, gradient)
    if strategy.refusals:
        raise UnsupportedError(strategy.refusals[0])
    signs = [needed.factor(fixed.captured) for needed in strategy.jumps.signs]
    factor = math.prod(signs, start=refuse_shared_keys(fixed, strategy, runs))
    if with_errors and not is_forward:
        size = start.size * sum(y.size for y in function.program.results)
        chunk = min(runs.layout.chunk, 2 * FOLDS * max(8, _MOST_COPIES // (2 * FOLDS * size)))
        runs = runs._replace(layout=runs.layout._replace(chunk=chunk))
    slopes: list = [None] * len(function.program.results) * (1 + with_errors)
    for plan, leaves in strategy.plans:
        method = _Method(plan, moves, gradient, with_errors and not is_forward)
        if is_forward or with_errors:
            (results, jacobians, _, ends), ((errors, _), spreads, _, _) = runs.summarize(
                _summarize_slopes, (fixed, None), method
            )
            own = change * (factor * _unless_support_moves(ends, sizes, strategy)).astype(change.dtype)
            found = [jnp.sum(x * own, axis=-1).astype(x.dtype) for x in jacobians + spreads * with_errors]
        else:
            shares, ends = _by_pilot(runs, fixed, method, sizes)
            own = change * (factor * _unless_support_moves(ends, 1.0, strategy)).astype(change.dtype)

            def means(parameters: Array, shares: list = shares, method: _Method = method) -> tuple:
                (results, _), ((errors, _), _) = runs.summarize(
                    _summarize_blend, (fixed, parameters, shares), method
                )
                return results[0], (results, errors)

            _, found, (results, errors) = jax.jvp(means, (start,), (own,), has_aux=True)
        for i, slope in enumerate(found):
            slopes[i] = slope if i % len(errors) in leaves else slopes[i]
    return (results[0], errors, results[1]), slopes
