"""Check that the `inverse` of a `Transformed` inverts its `forward`, where the base has its mass."""

from __future__ import annotations

import contextlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core.derivatives import UnsupportedError
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.failures import probe_count
from jaxvariates.extend import Stream, safe
from jaxvariates.jaxtools.arrays import Shape, leading
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import convert, eps
from jaxvariates.jaxtools.interpreter import all_steps
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.numerics import normal
from jaxvariates.programs.function import Function

# Quantiles are tried out to this normal score, which is a tail of about 1e-6.
_REACH = 4.8
# For a scalar and a vector: a round trip may miss by this share of the base's spread.
_MISS = 1e-3, 1e-2
# A map has saturated if a step of the first share of that spread moves it by under the second of its own.
_STEP, _FLAT = 0.02, 1e-4
_PAIRS = {((f,), (g,)) for f, g in [("exp", "log"), ("expm1", "log1p"), ("tanh", "atanh"), ("sinh", "asinh")]}


def is_proved_inverse(forward: Function, inverse: Function) -> bool:
    """Whether they are two of JAX's primitives that undo each other on the whole line, and need no check."""

    def steps(function: Function) -> tuple[str, ...]:
        jaxpr = function.program.jaxpr
        if len(jaxpr.invars) != 1 or len(jaxpr.eqns) != 1 or jaxpr.outvars != jaxpr.eqns[0].outvars:
            return ()
        return tuple(x.primitive.name for x in all_steps(jaxpr) if x.primitive.name != "jit")

    return (steps(forward), steps(inverse)) in _PAIRS


def _points(base: Distribution, batch: Shape) -> tuple[Array, bool]:
    """Values of the base along a first axis, and whether they are in order."""
    with contextlib.suppress(UnsupportedError):
        scores = jnp.linspace(-_REACH, _REACH, probe_count(batch, 64), dtype=base._real)
        x = safe.quantile(base, normal.probability(leading(scores, np.empty((1,) * len(batch)))))
        return safe.inside_support(base, x, x.dtype), True
    count = probe_count(batch, 16, least=2)
    index = leading(jnp.arange(count, dtype=jnp.uint32), np.empty((1,) * len(batch)))
    return safe.variate(base, Stream.fixed().replace(shape=(count, *batch), index=index)), False


def faults_of_inverse(law: Any) -> tuple[Array, Array, Array]:
    """Points along a first axis, those that a round trip misses, and those where a scalar map has turned."""
    law = lax.stop_gradient(with_fields(law, base=law.base._sanitized()))
    (points, is_ordered), event = _points(law.base, law.batch_shape), tuple(range(-len(law.event_shape), 0))
    points = jnp.broadcast_to(points, (len(points), *law.batch_shape, *law.event_shape))

    def forward(x: Array) -> Array:
        return convert(law._forward(x), law._real)

    def spread(values: Array) -> Array:
        middle = values[len(values) // 4 : 3 * len(values) // 4 + 1] if is_ordered else values
        middle = jnp.where(jnp.isfinite(middle), middle, 0)
        return jnp.max(jnp.ptp(middle, axis=0), axis=event, keepdims=True)

    x, y = convert(points, law._real), forward(points)
    back, slack = law._backward(y), 8 * eps(y) * jnp.abs(y) + _FLAT * spread(y)
    misses = jnp.isfinite(y) & ~(
        jnp.abs(back - x) <= _MISS[bool(event)] * spread(x) + 16 * eps(x) * jnp.abs(x)
    )

    def is_not_flat() -> Array:
        """No inverse can undo a map that is flat, as tanh is, from x to just past where it came back."""
        end, step = jnp.where(jnp.isnan(back), x, back), _STEP * spread(x)
        beside = jnp.stack(
            [0.5 * x + 0.5 * end, end + jnp.clip(jnp.where(jnp.isnan(back), jnp.inf, end - x), -step, step)]
        )
        low, high = safe.ends(law.base, law._real)
        return jnp.any(~(jnp.abs(forward(jnp.clip(beside, low, high)) - y) <= slack), axis=0)

    misses = jnp.any(where_needed(misses, is_not_flat, misses), axis=event)
    if not is_ordered:
        return points, misses, jnp.zeros_like(misses)
    rises = jnp.diff(y, axis=0, prepend=y[:1])
    is_rising = jnp.sum(jnp.sign(jnp.nan_to_num(rises)), axis=0) >= 0
    return points, misses, jnp.where(is_rising, rises < -slack, rises > slack)
