"""The mode of a law: by its formula, or else by a search among its quantiles and landmarks."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.derivatives import failing_with_value, refuse_derivative
from jaxvariates.core.evaluation import guarded_function
from jaxvariates.core.failures import known_cause
from jaxvariates.core.landmarks import edges_of, in_one_vector, landmarks, outline
from jaxvariates.core.parameters import is_valid
from jaxvariates.core.parts import adapted
from jaxvariates.core.protocol import Law, lacks
from jaxvariates.jaxtools.arrays import lookup, trailing
from jaxvariates.jaxtools.autodiff import slope_only
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.control import while_loop
from jaxvariates.jaxtools.dtypes import convert, eps, fail_unless, failed_value
from jaxvariates.jaxtools.nodes import batch_placement, for_each
from jaxvariates.jaxtools.tracing import holds_if_known
from jaxvariates.numerics import normal, roots
from jaxvariates.numerics.rounding import neighbour

# The search starts from the quantiles at these normal scores, and climbs from so many of the highest peaks.
_SCORES, _PEAKS = np.linspace(-6, 6, 193), 8


def _slope(law: Law, x: Array) -> Array:
    return jax.jvp(partial(safe.log_density, law), (x,), (jnp.ones_like(x),))[1]


def _height(law: Law, x: Array) -> Array:
    return jnp.nan_to_num(safe.log_density(law, x), nan=-jnp.inf, posinf=jnp.inf, neginf=-jnp.inf)


def _highest_point(law: Law) -> Array:
    is_integer = law._kind.is_integer
    quantiles = safe.quantile(law, normal.probability(jnp.asarray(_SCORES, law._real))).astype(law._real)
    x = in_one_vector(landmarks(law), outline(law), quantiles)
    x = jnp.sort(jnp.where(jnp.isfinite(x), jnp.round(x) if is_integer else x, quantiles[len(_SCORES) // 2]))
    heights = _height(law, x)
    mark, top = x[jnp.argmax(heights)], jnp.max(heights)
    if law._kind.is_discrete and not is_integer:
        return mark

    def is_past_peak(x: Array) -> Array:
        return (
            _height(law, jnp.floor(x) + 1) <= _height(law, jnp.floor(x))
            if is_integer
            else _slope(law, x) <= 0
        )

    before, after = jnp.searchsorted(x, x, "left") - 1, jnp.searchsorted(x, x, "right")
    is_peak = heights >= jnp.maximum(lookup(heights, before), lookup(heights, after))
    peaks = lax.top_k(jnp.where(is_peak & (before + 1 == jnp.arange(len(x))), heights, -jnp.inf), _PEAKS)[1]
    found = roots.bisect(is_past_peak, lookup(x, before[peaks]), lookup(x, after[peaks])).above
    found = jnp.floor(found) if is_integer else found
    heights = _height(law, found)
    best, height = found[jnp.argmax(heights)], jnp.max(heights)
    # The top of a smooth peak is flat to rounding, so a mark must be clearly higher to be preferred.
    is_higher = (top > height + 8 * eps(x) * (1 + jnp.abs(height))) | (top == jnp.inf) | (height == -jnp.inf)
    # An atom cannot be compared with a density. It shows as a quantile that repeats.
    has_both = law._kind.is_mixed & jnp.any((quantiles[1:] == quantiles[:-1]) & (np.abs(_SCORES[1:]) < 3))
    return fail_unless(~has_both, jnp.where(is_higher, mark, best))


def _of_one(law: Law) -> Array:
    """At a smooth peak the slope stays 0 as the parameters move. An end, a kink or an atom takes it along."""
    x = _highest_point(fixed := lax.stop_gradient(law))
    if law._kind.is_integer:
        return x
    edges = edges_of(law)
    edge = edges[jnp.argmin(jnp.nan_to_num(jnp.abs(edges - x), nan=jnp.inf))]
    if law._kind.is_discrete:
        return edge
    around = jnp.stack([neighbour(x, -2), neighbour(x, 2)])
    slopes, bends = jax.jvp(partial(_slope, fixed), (around,), (jnp.ones_like(around),))
    is_smooth = jnp.all(
        (bends < 0) & (jnp.abs(slopes) < -4 * bends * (around[1] - around[0]) + 1e-3 * jnp.sqrt(-bends))
    )
    is_edge = (edge >= around[0]) & (edge <= around[1])
    inner = jnp.where(is_smooth, x, safe.quantile(fixed, normal.probability(jnp.zeros_like(x))))
    motion = jnp.where(is_smooth, _slope(law, inner) / jnp.where(is_smooth, -bends[0], 1), edge)
    x = jnp.where(is_edge & ~is_smooth, lax.stop_gradient(edge), x) + slope_only(motion)
    message = "This mode has no derivative that we can find: the density is flat there, or has a hidden kink."
    return refuse_derivative(x, law, message, lambda inputs, _: inputs[1], ~(is_smooth | is_edge))


def mode_by_search(law: Law) -> Array:
    if law.event_shape:
        raise lacks(law, "mode that we can find", "it is a law of vectors with no formula for one")
    return for_each(law, _of_one)


def most_likely_counts(total: Array, weights: Array) -> Array:
    """Share out a total by D'Hondt's rule, which gives the mode of a multinomial law."""
    start = jnp.floor(
        (1 - 4 * eps(weights)) * trailing(total) * (weights / jnp.sum(weights, -1, keepdims=True))
    ).astype(total.dtype)

    def is_short(counts: Array) -> Array:
        return jnp.sum(counts, axis=-1) < total

    def add_one(counts: Array) -> Array:
        is_next = jnp.arange(counts.shape[-1]) == jnp.argmax(weights / (counts + 1), axis=-1, keepdims=True)
        return counts + (is_next & trailing(is_short(counts)))

    return while_loop(lambda counts: jnp.any(is_short(counts)), add_one, start)


@partial(compiled, like=batch_placement)
def _mode(dist: Law) -> Array:
    x = convert(jnp.asarray(dist._sanitized()._most_likely()), dist._dtype)
    x = jnp.broadcast_to(x, dist.batch_shape + dist.event_shape)
    return failing_with_value(
        fail_unless(is_valid(dist), x, len(dist.event_shape)), dist, event_rank=len(dist.event_shape)
    )


def mode(dist: Law) -> Array:
    x = _mode(dist := adapted(dist, inherited=True))
    if holds_if_known(lambda x: (x == x) & (x != failed_value(x.dtype)), x) is False:
        raise ValueError(known_cause(dist) or f"{dist!r} has no mode at these parameters, or has several.")
    return guarded_function(dist, x, "log_prob")
