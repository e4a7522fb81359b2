"""`simulate`: the mean of a whole stochastic program, with an unbiased gradient."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core import checks
from jaxvariates.core.derivatives import refuse_derivative
from jaxvariates.jaxtools.autodiff import slope_only, with_rule
from jaxvariates.jaxtools.dtypes import count_dtype, real_dtype
from jaxvariates.jaxtools.tracing import holds_if_known, is_traced
from jaxvariates.montecarlo.estimate import Estimate
from jaxvariates.montecarlo.experiment import as_real
from jaxvariates.montecarlo.runs import Runs, lay_out_runs, summarize_runs, traced_program
from jaxvariates.montecarlo.simulate_derivative import GRADIENTS, derivative
from jaxvariates.montecarlo.stopping import STEP, chunks_needed
from jaxvariates.programs import marks
from jaxvariates.programs.function import Function


def plan_runs(
    owner: str,
    key: Array,
    function: Function,
    n: int,
    gradient: str,
    offset: Any,
    atol: Any = None,
    rtol: Any = None,
    **where: Any,
) -> Runs:
    if gradient not in GRADIENTS:
        raise ValueError(f"{owner}: gradient must be one of {GRADIENTS}, but got {gradient!r}.")
    first, stops = checks.check_offset(offset), atol is not None or rtol is not None
    # Later runs of one experiment are no reuse of its key.
    key = checks.check_key(key) if first else checks.consumed(checks.check_key(key))
    runs = Runs(owner, key, lay_out_runs(owner, function, n, STEP if stops else None), first, **where)
    with marks.marking(False):
        return runs._replace(limit=chunks_needed(runs, function, atol, rtol)) if stops else runs


def estimate(runs: Runs, function: Function, gradient: str, with_errors: bool = False) -> Estimate:
    """`with_errors`, the derivative of the standard error is the standard error of the derivative."""

    def with_arrays(arrays: tuple) -> Runs:
        return plain._replace(key=arrays[0], offset=arrays[1], limit=arrays[2])

    def rule(primals: tuple, tangents: tuple) -> tuple:
        (means, errors, failed), slopes = derivative(
            with_arrays(primals[1]), gradient, with_errors, primals[0], tangents[0]
        )
        message = "simulate gives first derivatives only. For a second, use jaxvariates.expectation."
        once = refuse_derivative(jnp.ones((), real_dtype()), primals[0], message)
        means, slopes = ([y * once.astype(y.dtype) for y in own] for own in (means, slopes))
        spreads = slopes[len(means) :] or list(map(jnp.zeros_like, errors))
        return (means, errors, failed), (slopes[: len(means)], spreads, jnp.zeros_like(failed))

    @with_rule(rule)
    def run(function: Function, arrays: tuple) -> tuple:
        (means, failed), (errors, _) = with_arrays(arrays).summarize(summarize_runs, (function,))
        return means, errors, failed

    plain = runs._replace(key=None, offset=None, limit=None)  # type: ignore[arg-type]
    with marks.marking(False):  # Within another `simulate`, this is one smooth step.
        means, errors, failed = run(function, (runs.key, runs.offset, runs.limit))
    if holds_if_known(lambda x: x == 0, lax.stop_gradient(failed)) is False:
        runs.name_failure(lax.stop_gradient(function))
    rebuild = partial(jax.tree.unflatten, function.program.structure)
    return Estimate(rebuild(means), rebuild(errors), _count(runs))


def _count(runs: Runs) -> Any:
    _, _, rows, chunk, _ = runs.layout
    if not is_traced(runs.limit):
        return rows if runs.limit is None else min(rows, int(runs.limit) * chunk)
    dtype = count_dtype() if rows + chunk <= np.iinfo(count_dtype()).max else real_dtype()
    return jnp.minimum(runs.limit.astype(dtype) * chunk, np.asarray(rows, dtype))


def simulate(
    key: Array,
    program: Callable,
    n: int,
    *,
    gradient: str = "auto",
    offset: ArrayLike = 0,
    atol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    mesh: Any = None,
    progress: bool = False,
) -> Estimate:
    """Average n independent runs of a stochastic program, in chunks, so that memory does not grow with n.

    The mean has an unbiased first derivative in whatever the program closes over. That is pathwise through
    continuous draws. Discrete draws, and those that meet a jump, get the score or a coupled run. It follows
    the draws through `scan`, `fori_loop`, `while_loop`, `cond`, `vmap` and `jit`.

    Args:
        key: A PRNG key.
        program: A function of a key, in ordinary JAX. It may return a pytree.
        n: The number of runs; static. With a tolerance, it is the most that are averaged.
        gradient: For discrete draws: "score", "coupled", or "auto" for the best blend of the two.
        offset: The number of the first run. It may be traced.
        atol: Make only enough runs for a standard error of `atol + rtol * abs(mean)` in each entry. Separate
            trial runs decide how many that takes, so stopping does not bias the mean.
        rtol: The relative part of that tolerance.
        mesh: A `jax.sharding.Mesh` to share the chunks over. It does not change the draws.
        progress: Whether to show a bar, outside `jit`. It needs tqdm.

    Returns:
        An `Estimate` of the mean, with its standard error and the number of runs.

    Example:
        >>> import jax, jaxvariates as jv
        >>> def heads(p):
        ...     program = lambda key: jv.Bernoulli(p).sample(key, 3).sum()
        ...     return jv.simulate(jax.random.key(0), program, 10**5).mean
        >>> round(float(jax.grad(heads)(0.3)))
        3
    """
    function = traced_program(program)
    runs = plan_runs("simulate", key, function, n, gradient, offset, atol, rtol, mesh=mesh, progress=progress)
    return _unless_negative(offset, estimate(runs, function, gradient))


def _unless_negative(offset: Any, found: Estimate) -> Estimate:
    if not is_traced(offset):
        return found
    return dataclasses.replace(
        found, mean=jax.tree.map(lambda y: y * jnp.where(offset >= 0, 1, jnp.nan).astype(y.dtype), found.mean)
    )


def simulate_gradient(
    key: Array,
    program: Callable,
    parameters: Any,
    n: int,
    *,
    gradient: str = "auto",
    offset: ArrayLike = 0,
    mesh: Any = None,
) -> Estimate:
    """The gradient of a simulation's mean, with its standard error, from the runs that `simulate` makes.

    Args:
        key: A PRNG key.
        program: A function of a key and the parameters.
        parameters: A pytree of floats to differentiate in.
        n: The number of runs; static.
        gradient: "auto", "score" or "coupled", as for `simulate`.
        offset: The number of the first run.
        mesh: A `jax.sharding.Mesh` to share the runs over.

    Returns:
        An `Estimate` whose mean and standard error are shaped as `jax.jacobian` would give them.

    Example:
        >>> import jax, jaxvariates as jv
        >>> program = lambda key, p: jv.Poisson(p).sample(key) ** 2
        >>> slope = jv.simulate_gradient(jax.random.key(0), program, 0.5, 10**5)
        >>> bool(abs(slope.mean - 2) < 5 * slope.std_error < 0.05)
        True
    """
    if not callable(program):
        raise TypeError(
            f"simulate_gradient: program must be a function of a key and the parameters, but got {program!r}."
        )

    def mean_and_error(parameters: Any) -> tuple:
        function = traced_program(lambda key: program(key, parameters))
        runs = plan_runs("simulate_gradient", key, function, n, gradient, offset, mesh=mesh)
        found = _unless_negative(offset, estimate(runs, function, gradient, with_errors=True))
        return found.mean, found.std_error

    slopes, errors = jax.jacobian(mean_and_error)(parameters)
    return Estimate(slopes, errors, int(n))


def compare(
    key: Array,
    program: Callable,
    a: Any,
    b: Any,
    n: int,
    *,
    gradient: str = "auto",
    offset: ArrayLike = 0,
    atol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    mesh: Any = None,
) -> Estimate:
    """Estimate the mean of `program(key, b) - program(key, a)`, with the same key on both sides of each run.

    The standard error is that of the paired differences. The mean has unbiased gradients in both settings.

    Args:
        key: A PRNG key.
        program: A function of a key and a setting.
        a: The setting to compare with. It may be any object.
        b: The other setting.
        n: The number of pairs of runs; static.
        gradient: "auto", "score" or "coupled", as for `simulate`.
        offset: The number of the first pair.
        atol: A tolerance for the standard error, as for `simulate`.
        rtol: The relative part of that tolerance.
        mesh: A `jax.sharding.Mesh` to share the runs over.

    Returns:
        An `Estimate` of the difference.

    Example:
        >>> import jax, jaxvariates as jv
        >>> program = lambda key, mean: jv.Normal(mean).sample(key)
        >>> round(float(jv.compare(jax.random.key(0), program, 1.0, 1.5, 100).mean), 4)
        0.5
    """
    if not callable(program):
        raise TypeError(f"compare: program must be a function of a key and a setting, but got {program!r}.")

    def difference(key: Array) -> Any:
        sides = program(jax.random.clone(key), a), program(key, b)
        first, second = jax.tree.map(lambda y: as_real(jnp.asarray(y)), sides)
        if jax.tree.map(jnp.shape, first) != jax.tree.map(jnp.shape, second):
            raise ValueError(
                "compare: program must give results of the same structure and shapes for a and b."
            )
        return jax.tree.map(jnp.subtract, second, first)

    function = traced_program(difference)
    runs = plan_runs("compare", key, function, n, gradient, offset, atol, rtol, mesh=mesh)
    paired = estimate(runs, lax.stop_gradient(function), gradient)
    # The two sides share their randomness, so a score is right only for one of them at a time.
    for setting, combine in (a, jnp.subtract), (b, jnp.add):
        if is_traced(side := traced_program(lambda key, setting=setting: program(key, setting))):
            slopes = jax.tree.map(slope_only, estimate(runs, side, gradient).mean)
            paired = dataclasses.replace(paired, mean=jax.tree.map(combine, paired.mean, slopes))
    return _unless_negative(offset, paired)
