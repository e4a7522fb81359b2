"""A numerical search for the constant that acceptance-rejection needs."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.derivatives import UnsupportedError
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.parameters import is_valid
from jaxvariates.core.safe import inside_support
from jaxvariates.distributions.custom.rejection import function_of_draws
from jaxvariates.engine.stream import Stream
from jaxvariates.inversion.features import find_features, highest
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.control import fori_loop
from jaxvariates.jaxtools.dtypes import convert
from jaxvariates.jaxtools.nodes import batch_placement, for_each
from jaxvariates.jaxtools.tracing import holds_if_known
from jaxvariates.numerics import normal
from jaxvariates.programs.function import Function

_SCORES = np.concatenate(
    [
        np.linspace(-9.2, -3, 1024, endpoint=False),
        np.linspace(-3, 3, 8192),
        np.linspace(9.2, 3, 1024, endpoint=False)[::-1],
    ]
)
# A log-ratio is still climbing if it is within the first of its peak at an end, and has risen by the second.
_AT_PEAK, _RISE = 1e-3, 0.05
_SEARCH_STEPS = 400
# A search has escaped if the proposal's log-density there is this far below that of all its draws.
_ESCAPE_DEPTH = 100


def _along_quantiles(log_ratio: Callable[[Array], Array], target: Function, proposal: Distribution) -> Array:
    """Search as far out as the proposal ever draws. A ratio still climbing there is unbounded."""
    u = normal.probability(jnp.asarray(_SCORES, proposal._real))
    grid = inside_support(proposal, safe.quantile(proposal, u), proposal._real)
    snap = jnp.round if proposal._kind.is_integer else lambda x: x
    height = highest(lambda x: log_ratio(snap(x)), grid, find_features(target, grid, snap=snap))[1]
    values = log_ratio(grid)
    ends, inner = values[np.array([0, -1])], values[np.array([512, -513])]
    return jnp.where(jnp.any((ends > height - _AT_PEAK) & (ends > inner + _RISE)), jnp.inf, height)


def _from_draws(log_ratio: Callable[[Array], Array], proposal: Distribution) -> Array:
    """The best of many proposals, improved by a random search that adapts its step."""
    stream = Stream.fixed()
    draws = convert(safe.variate(proposal, stream.replace(shape=(2**14,))), proposal._real)
    values = log_ratio(draws)
    heights, index = lax.top_k(values, 8)
    if not proposal._kind.is_continuous:
        return heights[0]
    rank, spread = len(proposal.event_shape), jnp.median(jnp.abs(draws - draws[index[0]]), axis=0)
    noise = stream.child(0).replace(shape=(32, 8, *proposal.event_shape))

    def improve(i: Array, state: tuple) -> tuple:
        best, heights, step = state
        trials = best + trailing(step, rank) * spread * normal.quantile(noise.fold(i).uniform(proposal._real))
        seen = log_ratio(trials)
        better = seen.max(axis=0) > heights
        found = trials[jnp.argmax(seen, axis=0), jnp.arange(8)]
        step = jnp.minimum(step * jnp.where(better, 1.1, 0.6), 1)
        return (jnp.where(trailing(better, rank), found, best), jnp.maximum(heights, seen.max(axis=0)), step)

    best, heights, _ = fori_loop(_SEARCH_STEPS, improve, (draws[index], heights, jnp.full_like(heights, 0.3)))
    escaped = safe.log_density(proposal, best) < jnp.min(safe.log_density(proposal, draws)) - _ESCAPE_DEPTH
    return jnp.where(jnp.any(escaped & (heights > values.max() + 1)), jnp.inf, heights.max())


@partial(compiled, like=lambda _, proposal: batch_placement(proposal))
def _search(target: Function, proposal: Distribution) -> Array:
    def one(proposal: Distribution) -> Array:
        def log_ratio(x: Array) -> Array:
            log_proposal = safe.log_density(proposal, x)
            ratio = target.in_any_range(x).astype(log_proposal.dtype) - log_proposal
            return jnp.where(jnp.isnan(ratio) | jnp.isneginf(log_proposal), -jnp.inf, ratio)

        try:
            return _along_quantiles(log_ratio, target, proposal)
        except UnsupportedError:
            return _from_draws(log_ratio, proposal)

    return jnp.where(is_valid(proposal), for_each(proposal._sanitized(), one), jnp.nan)


def find_log_bound(log_target: Callable, proposal: Distribution) -> Array:
    """Search for the greatest value of `log_target(x) - proposal.log_prob(x)`.

    For a scalar, narrow spikes are found from the function's own steps, as in `from_log_pdf`. For a vector,
    a random search can miss one, which `rejection` reports if it ever lands on it.

    Args:
        log_target: The log of an unnormalised density, as a function of one point.
        proposal: The distribution that `rejection` will propose from.

    Returns:
        The bound, for each of the proposal's batch elements. An unbounded ratio raises, or under `jit`
        gives inf.

    Example:
        >>> import jax.numpy as jnp, jaxvariates as jv
        >>> round(float(jnp.exp(jv.find_log_bound(lambda x: jnp.log(x * (1 - x)), jv.Uniform()))), 4)
        0.25
    """
    proposal = check_distribution(proposal, "find_log_bound", "proposal")
    bound = _search(*lax.stop_gradient((function_of_draws(log_target, "log_target", proposal), proposal)))
    if holds_if_known(lambda x: x > -np.inf, bound) is False:
        raise ValueError("find_log_bound: the target is zero or NaN wherever the proposal lands.")
    if holds_if_known(lambda x: x < np.inf, bound) is False:
        raise ValueError(
            "find_log_bound: the ratio of target to proposal is unbounded. Choose a proposal with heavier "
            "tails, and check that log_target returns a logarithm, not a density."
        )
    return bound
