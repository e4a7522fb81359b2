"""`expectation`: the mean of a function of one layer of draws, with an unbiased gradient."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.core import checks
from jaxvariates.core.derivatives import refuse_derivative
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.jaxtools.autodiff import with_rule
from jaxvariates.montecarlo import estimators, importance
from jaxvariates.montecarlo.chunk import summarize_chunk
from jaxvariates.montecarlo.estimate import Estimate
from jaxvariates.montecarlo.expectation_gradient import derivative, examine
from jaxvariates.montecarlo.experiment import lay_out, run_experiment
from jaxvariates.programs import marks
from jaxvariates.programs.function import Function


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
    @with_rule(partial(derivative, run, gradient, scheme))
    def estimate(function: Function, dists: list, key: Array) -> tuple[Any, Any]:
        return run(summarize_chunk, (function, dists), key, plan=("pathwise",) * len(dists))[:2]

    return estimate(function, dists, key)


def _weighted(run: Callable, function: Function, dists: list, proposals: list, key: Array) -> tuple:
    covers = importance.check_coverage(dists, proposals)
    mean, error, rows = run(importance.summarize_weighted, (function, dists, proposals), key, plan=None)

    def check(inputs: Any, tangents: Any) -> Array:
        return jnp.isnan(examine(inputs[0], inputs[1], tangents, ("score",) * len(dists)).factor)

    def guarded(value: Array) -> Array:
        value = refuse_derivative(value, function, "", check, dists)
        value = importance.unless_slope_underflows(value, (function, dists), jnp.sum(rows.size))
        return functools.reduce(estimators.guard_score, dists, value) * jnp.where(covers, 1, jnp.nan).astype(
            value.dtype
        )

    return jax.tree.map(guarded, mean[0]), error[0], importance.effective_share(rows)
