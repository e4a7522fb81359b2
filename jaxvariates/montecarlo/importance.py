"""Importance sampling: draw from a proposal, and weight each value by a ratio of densities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.derivatives import refuse_derivative
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.landmarks import in_one_vector, landmarks
from jaxvariates.core.parameters import is_valid
from jaxvariates.core.parts import tightened
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import fail_unless, tiny
from jaxvariates.jaxtools.tracing import holds_if_known
from jaxvariates.montecarlo.chunk import by_row, draw_rows, summarize_rows, values_at
from jaxvariates.montecarlo.estimators import log_prob_of_draws
from jaxvariates.montecarlo.experiment import Chunks
from jaxvariates.montecarlo.summary import Summary
from jaxvariates.numerics.elementary import exp
from jaxvariates.programs.function import Function

_PILOT_ROWS = 1024
# So many of those draws are moved this many times as far from their middle.
_RAYS, _STRETCHES = 256, 2 ** np.arange(0.5, 6.5, 0.5)
# A point whose log-density is this far below that of the draws holds no mass that an estimate could show.
_REMOTE_DEPTH = 50


def check_proposals(proposal: Any, structure: Any, dists: list[Distribution]) -> list[Distribution]:
    leaves, own = jax.tree.flatten(proposal, is_leaf=lambda x: isinstance(x, Distribution))
    proposals = [check_distribution(leaf, "expectation", "proposal, or each leaf of it,") for leaf in leaves]
    if own != structure:
        raise ValueError(
            f"expectation: proposal must have the structure of dist, {structure}, but has {own}."
        )
    for p, q in zip(dists, proposals, strict=True):
        if (p.batch_shape, p.event_shape) != (q.batch_shape, q.event_shape):
            raise ValueError(
                f"expectation: the proposal's batch and event shapes must be {p.batch_shape} and "
                f"{p.event_shape}, "
                f"but are {q.batch_shape} and {q.event_shape}."
            )
        if (p._kind.has_atoms, p._kind.has_density) != (q._kind.has_atoms, q._kind.has_density):
            raise ValueError(
                f"expectation: the proposal {q._name} and {p._name} must both be discrete or both "
                "continuous, or "
                "the one misses the other's support."
            )
    return lax.stop_gradient(proposals)


@compiled
def _covers(dist: Distribution, proposal: Distribution) -> Array:
    """Judged by the ends, by draws from the target, and by the points where either law may change."""
    (low, high), (own_low, own_high) = (tightened(law._sanitized())._support() for law in (dist, proposal))
    p, q = dist._sanitized(), proposal._sanitized()
    root = Stream.fixed()
    trials = [safe.variate(p, root.replace(shape=(_PILOT_ROWS, *p.batch_shape)))]
    if not p.batch_shape + p.event_shape:
        points = jnp.sort(in_one_vector(landmarks(p), landmarks(q)))
        trials.append(points if p._kind.is_discrete else 0.5 * points[1:] + 0.5 * points[:-1])
    elif p._kind.is_continuous and p.event_shape:
        # Rays from the middle of the draws reach the tails, as long as the target's density lasts.
        centre, few = jnp.median(trials[0], axis=0), trials[0][:_RAYS]
        steps = trailing(_STRETCHES.astype(few.dtype), few.ndim)
        far = (centre + steps * (few - centre)).reshape((-1, *few.shape[1:]))
        is_remote = safe.log_density(p, far) < jnp.min(safe.log_density(p, few), axis=0) - _REMOTE_DEPTH
        trials.append(jnp.where(trailing(is_remote, len(p.event_shape)), few[0], far))
    missed = [
        jnp.any((safe.log_density(p, x) > -jnp.inf) & (safe.log_density(q, x) == -jnp.inf)) for x in trials
    ]
    return ~(jnp.any(own_low > low) | jnp.any(own_high < high) | jnp.any(jnp.stack(missed)))


def check_coverage(dists: list[Distribution], proposals: list[Distribution]) -> Array:
    """Whether each proposal reaches all of its target. Where that is known not to hold, it raises."""
    verdicts = [_covers(lax.stop_gradient(p), q) for p, q in zip(dists, proposals, strict=True)]
    for p, q, covers in zip(dists, proposals, verdicts, strict=True):
        if holds_if_known(lambda x: x, covers) is False:
            raise ValueError(
                f"expectation: the proposal {q._name} misses part of the support of {p._name}, so the "
                "estimate "
                "would be biased. Mix it with the target, or truncate the target."
            )
    return jnp.all(jnp.stack(verdicts))


def summarize_weighted(
    f: Function, dists: list, proposals: list, root: Stream, index: Array, chunks: Chunks, _: None
) -> Summary:
    """One chunk of the weighted values, and of the weights."""
    offset, live = chunks.rows_of(index)
    draws = draw_rows(proposals, root, offset, chunks.width, chunks.design)
    log_weight: Any = 0
    for p, q, x in zip(dists, proposals, draws, strict=True):
        ratio = log_prob_of_draws(p._sanitized(), x) - log_prob_of_draws(q._sanitized(), x)
        log_weight += jnp.sum(by_row(fail_unless(is_valid(p), ratio)), axis=1)
    outside = log_weight == -jnp.inf
    # In two factors, so that a large value can make up for a weight that would underflow.
    half = jnp.where(outside, 0, exp(0.5 * jnp.where(outside, 0, log_weight)))

    def weighted(y: Array) -> Array:
        factor = trailing(half.astype(y.dtype), y.ndim - 1)
        return jnp.where(trailing(outside, y.ndim - 1), 0, y) * factor * factor

    return summarize_rows((jax.tree.map(weighted, values_at(f, draws, draws)), half * half), live, chunks)


@compiled
def effective_share(rows: Summary) -> Array:
    """Kish's effective sample size, as a share of the draws."""
    mean, spread = rows.mean[1], rows.spread[1]
    return jnp.where(mean == 0, 0, 1 / (1 + (spread / mean) ** 2 / rows.size))


def unless_slope_underflows(mean: Array, sources: Any, size: Array) -> Array:
    """Reverse mode passes each draw's share of the mean back, and XLA takes a subnormal share for 0."""

    def is_too_small(inputs: Any, _: Any) -> Array:
        mean, size = inputs[1]
        return jnp.any((mean != 0) & (jnp.abs(mean) < 1024 * tiny(mean) * size))

    message = f"expectation: the mean is too small for its gradient to be found in {mean.dtype}. Use float64."
    return refuse_derivative(mean, sources, message, is_too_small, (mean, size))
