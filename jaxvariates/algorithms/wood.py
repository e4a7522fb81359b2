"""The polar angle of a von Mises-Fisher vector, by rejection.

The tangent of half the angle is proposed as a multiple of what it would be on a uniform sphere, which comes
from a t variate. A proposal costs three uniforms, and at least 65% are accepted. No step cancels.

Wood, "Simulation of the von Mises Fisher distribution", Communications in Statistics: Simulation and
Computation 23(1), 157-164, 1994.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxvariates.algorithms.bailey import bailey_student_t
from jaxvariates.engine.batching import positionwise
from jaxvariates.engine.rejection_loop import retry
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics.elementary import divide, exp, log, log1p_deficit, rsqrt

_REJECTION = 0.35


def typical_tangent(concentration: Array, dimension: int) -> Array:
    """The mode of the log of the half-angle's tangent. Its square is Wood's b."""
    scaled = 2 * concentration / (dimension - 1)
    return rsqrt(scaled + jnp.hypot(scaled, 1))


def _attempt(stream: Stream, _: Array, parameters: tuple[Array, Array]) -> Array:
    typical, df = parameters
    y = keep_fused(bailey_student_t(stream.child(0), df) * rsqrt(df))
    larger = jnp.abs(y) + jnp.hypot(y, 1)
    factor = jnp.where(y < 0, 1 / larger, larger)
    tangent = typical * factor
    share = divide(1, 1 + tangent * tangent)
    excess = (1 - typical * typical) * y * factor * share
    log_ratio = log(0.5 * (1 + typical * typical) * (1 + factor * factor) * share)
    accepted = stream.child(1).uniform(df.dtype).p < exp(-df * log1p_deficit(excess, log_ratio))
    return jnp.where(accepted, tangent, jnp.nan)


@positionwise
def _tangent(stream: Stream, typical: Array, df: Array) -> Array:
    return retry(_attempt, stream, (typical, df), _REJECTION)


def half_angle_tangent(stream: Stream, concentration: Array, dimension: int) -> Array:
    return _tangent(
        stream, typical_tangent(concentration, dimension), jnp.asarray(dimension - 1, concentration.dtype)
    )
