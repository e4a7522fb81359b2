"""`simulate`: the mean of a whole stochastic program, with an unbiased gradient."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.flatten_util import ravel_pytree

from jaxvariates.core import checks
from jaxvariates.core.derivatives import UnsupportedError, refuse_derivative, uneven_weights
from jaxvariates.engine.stream import Stream, as_key
from jaxvariates.jaxtools.arrays import Real, trailing
from jaxvariates.jaxtools.autodiff import has_tangent, with_rule
from jaxvariates.jaxtools.dtypes import real_dtype
from jaxvariates.jaxtools.interpreter import all_steps
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.jaxtools.tracing import holds_if_known, is_staging, numpy_promotion
from jaxvariates.montecarlo.addresses import Sharing, shared_draw
from jaxvariates.montecarlo.baselines import with_scores
from jaxvariates.montecarlo.estimate import Estimate
from jaxvariates.montecarlo.experiment import (
    CHUNK_VARIATES,
    FEW_FOR_A_WHILE_LOOP,
    Chunks,
    Layout,
    as_real,
    even_chunk,
    lay_out,
    run_experiment,
)
from jaxvariates.montecarlo.plan import Plan, Strategy, make_strategy
from jaxvariates.montecarlo.scoring import kept_iterations, run_once
from jaxvariates.montecarlo.summary import Summary, summarize
from jaxvariates.numerics import wide
from jaxvariates.programs import marks
from jaxvariates.programs.function import Function
from jaxvariates.programs.marks import DRAW

# With so few numbers to differentiate in, the Jacobian is found in forward mode, as the runs are made.
# Reverse mode would have to make each run twice, and cannot pass a `while_loop` at all.
_FEW_PARAMETERS = 8
# Otherwise, this many runs are searched for a support that moves.
_PILOT_RUNS = 256
# If the ends of a support move more slowly than this, relative to a parameter's size, that is rounding.
_LEAST_SPEED = 1e-5
# Keeping the iterations of a loop leaves room for fewer runs in a chunk, but the baselines need this many.
_LEAST_CHUNK = 512
# Each iteration of a loop, and each fit of a baseline, has a fixed cost that this many runs make small.
_USUAL_CHUNK = 8192
# The gradient's standard error comes from this many independent estimates.
_GROUPS = 32


def _lay_out_runs(n: int, run_size: int) -> Layout:
    """In chunks of even length that waste few runs."""
    layout = lay_out("simulate", n, "independent", run_size)
    most = max(layout.chunk, min(_USUAL_CHUNK, CHUNK_VARIATES // run_size))
    return layout._replace(chunk=even_chunk(layout.rows, most), room=None)


def _total(scores: dict, reaches: list) -> Any:
    return sum(scores[reach] for reach in reaches)


def _summarize_runs(function: Function, root: Stream, index: Array, chunks: Chunks, plan: Plan) -> Summary:
    """One chunk of the results, ends and failures. A run's key depends only on its number."""
    offset, live = chunks.rows_of(index)
    keys = root.skip(offset, 1).replace(shape=(chunks.width,)).key_data()
    results, tally, histories = jax.vmap(partial(run_once, function, plan), out_axes=(0, 0, -1))(keys)
    sound, values = sum(tally.failures.values()) == 0, []
    for i, y in enumerate(map(as_real, results)):
        if reaches := [reach for reach in tally.scores if i in reach]:
            iterations = [(_total(scores, reaches), features) for scores, features in histories]
            y = with_scores(y, _total(tally.scores, reaches), iterations)
        values.append(y * trailing(jnp.where(sound, 1, jnp.nan).astype(y.dtype), y.ndim - 1))
    return summarize((values, tally.ends, tally.failures), live.astype(real_dtype()))


def _check_draws(failures: dict[str, Array]) -> None:
    for failure, count in failures.items():
        if holds_if_known(lambda x: x == 0, count) is False:
            raise ValueError(f"simulate: in some runs {failure}.")


@partial(jax.jit, static_argnums=(1, 3))
@numpy_promotion
def _first_shared_draw(function: Function, sharing: Sharing, key: Array, runs: int) -> Array:
    """Over the first runs, with the keys that `run_experiment` gives them."""
    width, root = min(runs, _PILOT_RUNS), Stream.of(key).fold(0)

    def more(i: Array, found: Array) -> Array:
        keys = (
            root.skip(wide.product(i.astype(jnp.uint32), wide.word(width)), 1)
            .replace(shape=(width,))
            .key_data()
        )
        return jnp.maximum(found, jnp.max(jax.vmap(partial(shared_draw, function, sharing))(keys)))

    return lax.fori_loop(0, -(-runs // width), more, jnp.array(-1, jnp.int32))


def refuse_shared_keys(function: Function, strategy: Strategy, key: Array, runs: int) -> Array | int:
    """1, or NaN if a scored draw shares its randomness. Where that is known now, it raises."""
    if not (sharing := strategy.sharing):
        return 1
    number = _first_shared_draw(function, sharing, key, runs if sharing.varies else 1)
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


def _derivative(run: Callable, layout: Layout, key: Array, function: Function, tangent: Function) -> tuple:
    """The results of run(key, function, plan, layout), and the tangents of its means."""
    moves, fixed = tuple(map(has_tangent, tangent.captured)), lax.stop_gradient(function)
    strategy = make_strategy(function.program, moves)
    if strategy.refusals:
        raise UnsupportedError(strategy.refusals[0])
    signs = [needed.factor(fixed.captured) for needed in strategy.jumps.signs]
    factor = math.prod(signs, start=refuse_shared_keys(fixed, strategy, key, layout.size))
    start, unravel = ravel_pytree(list(itertools.compress(fixed.captured, moves)))
    change = ravel_pytree(list(itertools.compress(tangent.captured, moves)))[0]
    change, sizes = change * jnp.asarray(factor, change.dtype), jnp.maximum(jnp.abs(start), 1)

    def at(parameters: Array, layout: Layout = layout) -> tuple:
        moved = iter(unravel(parameters))
        captured = tuple(next(moved) if m else x for x, m in zip(fixed.captured, moves, strict=True))
        by_leaf: dict[int, Array] = {}
        ends: dict[str, Array] = {}
        for plan, leaves in strategy.plans:
            (means, own, failures), (errors, _, _), _ = run(
                key, with_fields(fixed, captured=captured), plan, layout
            )
            by_leaf |= {i: means[i] for i in leaves}
            ends |= {name: ends.get(name, 0) + x for name, x in own.items()}
        return ([by_leaf[i] for i in range(len(means))], ends), (means, errors, failures)

    steps = {step.primitive.name for step in all_steps(function.program.jaxpr, skip="custom_jvp")}
    is_reverse_only = function.is_reverse_only
    if start.size <= (FEW_FOR_A_WHILE_LOOP if "while" in steps else _FEW_PARAMETERS) and not is_reverse_only:
        (jacobians, ends), results = jax.jacfwd(at, has_aux=True)(start)
        change *= _unless_support_moves(ends, sizes, strategy).astype(change.dtype)
        return results, [jnp.sum(x * change, axis=-1).astype(x.dtype) for x in jacobians]

    def ends_at(parameters: Array) -> dict:
        return at(parameters, Layout("independent", 1, _PILOT_RUNS, _PILOT_RUNS))[0][1]

    if any(choice.how != "pathwise" for plan, _ in strategy.plans for _, choice in plan):
        direction = sizes * uneven_weights(start.shape).astype(start.dtype)
        ends = jax.jacrev(ends_at)(start) if is_reverse_only else jax.jvp(ends_at, (start,), (direction,))[1]
        change *= _unless_support_moves(ends, 1.0, strategy).astype(change.dtype)
    _, (slopes, _), results = jax.jvp(at, (start,), (change,), has_aux=True)
    return results, slopes


def traced_program(program: Callable) -> Function:
    example = jax.ShapeDtypeStruct((2,), np.uint32)
    return Function(lambda data: program(as_key(data)), "program", example, marked=True, averaged=True)


def simulate(key: Array, program: Callable, n: int, *, mesh: Any = None, progress: bool = False) -> Estimate:
    """Average n independent runs of a stochastic program, in chunks, so that memory does not grow with n.

    The mean has an unbiased first derivative in whatever the program closes over. That is pathwise through
    continuous draws, and by the score through discrete ones and those that meet a jump. It follows the
    library's draws through `scan`, `fori_loop`, `while_loop`, `cond`, `vmap` and `jit`.

    Args:
        key: A PRNG key.
        program: A function of a key, in ordinary JAX. It may return a pytree.
        n: The number of runs; static.
        mesh: A `jax.sharding.Mesh` to share the chunks over. It does not change the draws.
        progress: Whether to show a bar, outside `jit`. It needs tqdm.

    Returns:
        An `Estimate` of the mean, with its standard error.

    Example:
        >>> import jax, jaxvariates as jv
        >>> def heads(p):
        ...     program = lambda key: jv.Bernoulli(p).sample(key, 3).sum()
        ...     return jv.simulate(jax.random.key(0), program, 10**5).mean
        >>> round(float(jax.grad(heads)(0.3)))
        3
    """
    key = checks.consumed(checks.check_key(key))
    if not callable(program):
        raise TypeError(f"simulate: program must be a function of a key, but got {program!r}.")
    function = traced_program(program)
    jaxpr = function.program.jaxpr
    largest = max(
        (x.aval.size for step in all_steps(jaxpr) for x in step.outvars if step.primitive is DRAW), default=1
    )
    size = max(1, largest + sum(y.size for y in function.program.results))
    layout = _lay_out_runs(n, max(size, min(kept_iterations(jaxpr), CHUNK_VARIATES // _LEAST_CHUNK)))

    def run(key: Array, function: Function, plan: Plan, layout: Layout) -> tuple:
        label = "simulate" if progress and layout.size == n else None
        return run_experiment(_summarize_runs, (function,), key, layout, plan, mesh, label)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        (means, *others), slopes = _derivative(run, layout, primals[1], primals[0], tangents[0])
        message = "simulate gives first derivatives only. For a second, use jaxvariates.expectation."
        once = refuse_derivative(jnp.ones((), real_dtype()), primals[0], message)
        slopes = [
            slope.astype(y.dtype) * once.astype(y.dtype) for slope, y in zip(slopes, means, strict=True)
        ]
        return ([y * once.astype(y.dtype) for y in means], *others), (
            slopes,
            *jax.tree.map(jnp.zeros_like, others),
        )

    @with_rule(rule)
    def estimate(function: Function, key: Array) -> tuple:
        (means, _, failures), (errors, _, _), _ = run(key, function, (), layout)
        return means, errors, failures

    with marks.marking(False):  # Within another `simulate`, this is one smooth step.
        means, errors, failures = estimate(function, key)
    _check_draws(lax.stop_gradient(failures))
    rebuild = partial(jax.tree.unflatten, function.program.structure)
    return Estimate(rebuild(means), rebuild(errors), layout.size)


def simulate_gradient(
    key: Array, program: Callable, parameters: Any, n: int, *, mesh: Any = None
) -> Estimate:
    """The gradient of a simulation's mean, with its standard error, from 32 independent groups of runs.

    Args:
        key: A PRNG key.
        program: A function of a key and the parameters.
        parameters: A pytree of floats to differentiate in.
        n: The number of runs; static. It is rounded up to fill the groups.
        mesh: A `jax.sharding.Mesh` to share each group's runs over.

    Returns:
        An `Estimate` whose mean and standard error are shaped as `jax.jacobian` would give them.

    Example:
        >>> import jax, jaxvariates as jv
        >>> program = lambda key, p: jv.Bernoulli(p).sample(key)
        >>> slope = jv.simulate_gradient(jax.random.key(0), program, 0.3, 10**5)
        >>> bool(abs(slope.mean - 1) < 5 * slope.std_error < 0.05)
        True
    """
    runs = -(-lay_out("simulate_gradient", n, "independent", 1).size // _GROUPS)
    keys = jax.random.split(checks.check_key(key), _GROUPS)

    def gradient(key: Array) -> Any:
        return jax.jacobian(lambda p: simulate(key, lambda key: program(key, p), runs, mesh=mesh).mean)(
            parameters
        )

    if is_staging():
        slopes = lax.map(gradient, keys)
    else:  # A loop would compile anew at each call. The jitted steps of the trace do not.
        traced, like = jax.make_jaxpr(gradient, return_shape=True)(keys[0])
        groups = zip(*map(core.jaxpr_as_fun(traced), keys), strict=True)
        slopes = jax.tree.unflatten(jax.tree.structure(like), map(jnp.stack, groups))
    for failed in jax.tree.leaves(
        jax.tree.map(lambda x: jnp.isnan(x).reshape(_GROUPS, -1).any(axis=1), slopes)
    ):
        if holds_if_known(lambda x: ~x, failed) is False:
            gradient(keys[jnp.argmax(failed)])  # Outside the loop, the cause is raised.
    errors = jax.tree.map(lambda x: jnp.std(x, axis=0, ddof=1) / math.sqrt(_GROUPS), slopes)
    return Estimate(jax.tree.map(partial(jnp.mean, axis=0), slopes), errors, runs * _GROUPS)
