"""A numerical search for the constant that acceptance-rejection needs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.function import Function
from jaxvariates.core.sampling import inside_support
from jaxvariates.core.stream import Stream
from jaxvariates.methods.rejection import function_of_draws
from jaxvariates.special import level as levels
from jaxvariates.special import normal, peaks
from jaxvariates.special.arrays import Array, convert, known, relaxed, trailing
from jaxvariates.special.control import fori_loop
from jaxvariates.special.derivatives import UnsupportedError

_SCORES = np.concatenate(
    [
        np.linspace(-9.2, -3, 1024, endpoint=False),
        np.linspace(-3, 3, 8192),
        np.linspace(9.2, 3, 1024, endpoint=False)[::-1],
    ]
)


def _along_quantiles(log_ratio: Callable[[Array], Array], proposal: Distribution) -> Array:
    """Search as far out as the proposal ever draws. A ratio still climbing there is unbounded."""
    level = levels.from_logs(*normal.log_tails(jnp.asarray(_SCORES, proposal._real)))
    grid = inside_support(proposal, proposal._quantile(level), proposal._real)
    snap = jnp.round if proposal._kind == "counts" else lambda x: x
    height = peaks.maximum(lambda x: log_ratio(snap(x)), grid)[1]
    values = log_ratio(grid)
    ends, inner = values[np.array([0, -1])], values[np.array([512, -513])]
    return jnp.where(jnp.any((ends > height - 1e-3) & (ends > inner + 0.05)), jnp.inf, height)


def _from_draws(log_ratio: Callable[[Array], Array], proposal: Distribution) -> Array:
    """The best of many proposals, improved by a random search that adapts its step."""
    stream = Stream.of(jnp.zeros(2, jnp.uint32))
    draws = convert(proposal._variate(stream.replace(shape=(2**14,))), proposal._real)
    values = log_ratio(draws)
    heights, index = lax.top_k(values, 8)
    if proposal._kind != "continuous":
        return heights[0]
    rank, spread = len(proposal.event_shape), jnp.median(jnp.abs(draws - draws[index[0]]), axis=0)
    noise = stream.child(0).replace(shape=(32, 8, *proposal.event_shape))

    def improve(i: Array, state: tuple) -> tuple:
        best, heights, step = state
        trials = best + trailing(step, rank) * spread * normal.quantile(noise.fold(i).level(proposal._real))
        seen = log_ratio(trials)
        better = seen.max(axis=0) > heights
        found = trials[jnp.argmax(seen, axis=0), jnp.arange(8)]
        step = jnp.minimum(step * jnp.where(better, 1.1, 0.6), 1)
        return (jnp.where(trailing(better, rank), found, best), jnp.maximum(heights, seen.max(axis=0)), step)

    best, heights, _ = fori_loop(400, improve, (draws[index], heights, jnp.full_like(heights, 0.3)))
    escaped = proposal._log_density(best) < jnp.min(proposal._log_density(draws)) - 100
    return jnp.where(jnp.any(escaped & (heights > values.max() + 1)), jnp.inf, heights.max())


@jax.jit
@relaxed
def _search(target: Function, proposal: Distribution) -> Array:
    def one(proposal: Distribution) -> Array:
        def log_ratio(x: Array) -> Array:
            log_proposal = proposal._log_density(x)
            ratio = target(x).astype(log_proposal.dtype) - log_proposal
            return jnp.where(jnp.isnan(ratio) | jnp.isneginf(log_proposal), -jnp.inf, ratio)

        try:
            return _along_quantiles(log_ratio, proposal)
        except UnsupportedError:
            return _from_draws(log_ratio, proposal)

    return jnp.where(proposal._valid(), proposal._sanitized()._for_each(one), jnp.nan)


def find_log_bound(log_target: Callable, proposal: Distribution) -> jax.Array:
    """The greatest value of log_target(x) - proposal.log_prob(x), found numerically.

    A search can miss a narrow spike, which `rejection` reports if it ever lands on it. Under jit an
    unbounded ratio gives inf; outside, it raises.

    >>> round(float(jnp.exp(find_log_bound(lambda x: jnp.log(x * (1 - x)), jv.Uniform()))), 4)
    0.25
    """
    proposal = check_distribution(proposal, "find_log_bound", "proposal")
    bound = _search(*lax.stop_gradient((function_of_draws(log_target, "log_target", proposal), proposal)))
    value = known(bound)
    if value is not None and not np.all(value > -np.inf):
        raise ValueError("find_log_bound: the target is zero or NaN wherever the proposal lands.")
    if value is not None and np.any(value == np.inf):
        raise ValueError(
            "find_log_bound: the ratio of target to proposal is unbounded. Choose a proposal with heavier "
            "tails, and check that log_target returns a logarithm, not a density."
        )
    return bound
