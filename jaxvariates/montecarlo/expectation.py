"""`expectation`: the mean of a function of one layer of draws, with an unbiased gradient."""

import functools
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.core import checks, marks
from jaxvariates.core.derivatives import first_order_only, refuse_derivative
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.function import Function
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.jaxtools.autodiff import has_tangent, is_perturbed, push_forward, with_rule
from jaxvariates.jaxtools.program import Program
from jaxvariates.montecarlo import estimators, importance
from jaxvariates.montecarlo.chunk import summarize_chunk
from jaxvariates.montecarlo.estimate import Estimate
from jaxvariates.montecarlo.estimators import hidden_choice
from jaxvariates.montecarlo.experiment import lay_out, run_experiment
from jaxvariates.montecarlo.flow import Flow, known_numbers
from jaxvariates.montecarlo.jumps import compared_with_a_draw, find_jumps, moved_by


def _guard(value: Array, dists: list[Distribution], plan: tuple[str, ...], by_inversion: bool) -> Array:
    differenced = []
    for dist, how in zip(dists, plan, strict=True):
        if how == "score":
            value = estimators.guard_score(value, estimators.discrete_core(dist)[0])
        elif how == "difference":
            differenced.append(estimators.discrete_core(dist)[0])
        else:
            value = guard_derivatives(
                dist if how == "pathwise" else hidden_choice(dist)[0], value, by_inversion
            )
    if sum(math.prod(law.batch_shape) for law in differenced) > 1:
        return first_order_only(value, differenced, "the difference estimator moves one count at a time")
    return value


@functools.lru_cache(maxsize=64)
def _jumps_in(program: Program, known: tuple, moves: tuple, spread: tuple) -> list[tuple[set[int], bool]]:
    """For each jump in f, the inputs that move across it, and whether it is certain."""
    flow = Flow(program.jaxpr, [None if moving else x for x, moving in zip(known, moves, strict=True)])
    moving = moved_by(flow, itertools.compress(flow.inputs, moves))
    found = find_jumps(flow, moving, itertools.compress(flow.inputs[-len(spread) :], spread))
    return [({i for i, x in enumerate(flow.inputs) if x in jump.origins}, jump.is_certain) for jump in found]


def _at_jumps(f: Function, known: tuple, dists: list, tangents: tuple, moving: list[bool]) -> set[int]:
    """The distributions, of those whose draws are `moving`, that need the score because f jumps.

    A jump that is only suspected changes nothing where the score is no remedy.
    """
    closed = [*map(has_tangent, tangents[0].captured), *[False] * len(f.constants)]
    spread, scored = tuple(d._kind.has_density for d in dists), set()
    for origins, is_certain in _jumps_in(f.program, known, (*closed, *moving), spread):
        own = {i - len(closed) for i in origins}
        if is_certain and min(own) < 0:
            raise compared_with_a_draw("expectation")
        scored |= {
            i for i in own if i >= 0 and (is_certain or estimators.can_score(dists[i], tangents[1][i]))
        }
    return scored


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
    known = known_numbers(function)

    def under(plan: tuple[str, ...], key: Array, function: Function, dists: list) -> tuple[Any, Any]:
        mean, error, _ = run(summarize_chunk, (function, dists), key, plan=plan)
        return jax.tree.map(lambda value: _guard(value, dists, plan, scheme != "independent"), mean), error

    def rule(primals: tuple, tangents: tuple) -> Any:
        pairs = list(zip(primals[1], tangents[1], strict=True))
        plan = [estimators.choose(gradient, d, tangent, scheme == "independent") for d, tangent in pairs]
        if gradient != "pathwise":
            moving = [
                is_perturbed(t) and how in ("pathwise", "hidden choice")
                for (_, t), how in zip(pairs, plan, strict=True)
            ]
            for i in _at_jumps(primals[0], known, primals[1], tangents, moving):
                plan[i] = "score"
        return push_forward(partial(under, tuple(plan), primals[2]), primals[:2], tangents[:2])

    @with_rule(rule)
    def estimate(function: Function, dists: list, key: Array) -> tuple[Any, Any]:
        return under(("pathwise",) * len(dists), key, function, dists)

    return estimate(function, dists, key)


def _weighted(run: Callable, function: Function, dists: list, proposals: list, key: Array) -> tuple:
    known, covers = known_numbers(function), importance.check_coverage(dists, proposals)
    mean, error, rows = run(importance.summarize_weighted, (function, dists, proposals), key, plan=None)

    def check(inputs: Any, tangents: Any) -> bool:
        return bool(_at_jumps(inputs[0], known, inputs[1], tangents, [False] * len(dists)))

    def guarded(value: Array) -> Array:
        value = refuse_derivative(value, function, "", check, dists)
        value = importance.unless_slope_underflows(value, (function, dists), jnp.sum(rows.size))
        return functools.reduce(estimators.guard_score, dists, value) * jnp.where(covers, 1, jnp.nan).astype(
            value.dtype
        )

    return jax.tree.map(guarded, mean[0]), error[0], importance.effective_share(rows)
