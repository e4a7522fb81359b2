"""Outside jit, turn a failed value into an error that names its one cause.

Only after a failure is each part that can fail asked, innermost first, whether it is at fault.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core import resolution, safe
from jaxvariates.core.derivatives import UnsupportedError
from jaxvariates.core.parameters import all_valid
from jaxvariates.core.parts import parts_of
from jaxvariates.core.protocol import Law
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import Real, leading
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import (
    count_dtype,
    failed_value,
    has_failed,
    is_float,
    is_integer,
    is_subtype,
)
from jaxvariates.jaxtools.tracing import holds_if_known, is_symbolic, is_traced, numpy_promotion
from jaxvariates.numerics import normal
from jaxvariates.numerics.tail_probability import TailProbability

_TRIAL_DRAWS = 2**16


class MustRise:
    """A mixin for a law that is invalid if a user's function falls.

    The law's `_falls` gives points along a first axis, and those at which the function has fallen.
    `_fall` is the message, with a field for the point.
    """

    def _own_valid(self: Any) -> Array:
        return ~jnp.any(self._falls()[1], axis=0)

    def _explain(self: Any) -> str | None:
        points, has_fallen = self._falls()
        point = first_where(has_fallen, points)
        return None if point is None else self._fall.format(point)


def least_tail(dist: Law) -> float:
    return max(part._limits.least_tail for part in parts_of(dist))


def _suspects(dist: Law, function: str) -> list[Law]:
    """The parts that can make a function fail, innermost first."""
    return [part for part in parts_of(dist) if function in part._limits.fails_in][::-1]


def _trial_shape(dist: Law) -> tuple[int, ...]:
    return (max(1, _TRIAL_DRAWS // int(np.prod(dist.batch_shape + dist.event_shape))), *dist.batch_shape)


@compiled
def trial_draws(dist: Law) -> Array:
    """Values in which to look for a cause: draws from a fixed key, and any quantiles far into both tails."""
    law = dist._sanitized()
    draws = safe.variate(law, Stream.fixed().replace(shape=_trial_shape(dist)))
    try:
        quantiles = safe.quantile(law, trial_uniforms(law)).astype(draws.dtype)
    except UnsupportedError:
        return draws
    return jnp.concatenate([draws, jnp.where(has_failed(quantiles), draws, quantiles)])


def trial_uniforms(dist: Law) -> TailProbability:
    """Uniforms along a leading axis, as far out as draws reach."""
    scores = leading(jnp.linspace(-9, 9, _trial_shape(dist)[0], dtype=dist._real), np.empty(dist.batch_shape))
    return normal.probability(scores)


def probe_count(batch: tuple, most: int, least: int = 4) -> int:
    """At how many points to check a user's claim for each law of a batch. Every call pays for that."""
    return least if is_symbolic(batch) else int(np.clip(16 * most // max(1, math.prod(batch)), least, most))


def first_where(found: ArrayLike, values: ArrayLike) -> Any:
    """The first of the values, which may have event axes after those of `found`; None if there is none."""
    found, values = np.asarray(found), np.asarray(values)
    values = values if values.ndim > found.ndim else np.broadcast_to(values, found.shape)
    return values[tuple(np.argwhere(found)[0])] if found.any() else None


@numpy_promotion
def known_cause(dist: Law, function: str = "log_prob") -> str | None:
    """What the innermost part that finds itself at fault says."""
    for part in _suspects(dist, function):
        if cause := part._explain():
            return f"{part._name}: {cause}"
    return None


def _overflow(dist: Law, call: str, dtype: np.dtype) -> str:
    dtype = dtype if is_integer(dtype) else count_dtype()
    return (
        f"{dist._name}: {call} gave a count too large for {dtype}. Use a wider dtype (jax_enable_x64 gives "
        "int64), or bound the law with Truncated or Censored."
    )


def _likely_cause(dist: Law, function: str, call: str) -> str:
    """What to say when no part finds itself at fault."""
    parts = _suspects(dist, function)
    if not all_valid(dist):
        return f"{dist._name}: its leaves have changed to values that it cannot serve. Build {dist!r} again."
    if resolution.is_coarse(dist, function):
        return resolution.complaint(dist, call)
    for part in parts if function != "sample" else ():
        if part._limits.least_tail:
            return (
                f"{part._name}: {call} is not resolved: there, the error of its numerical method is over "
                "1% of the probability. Estimate it from draws instead."
            )
    causes = [
        f"{part._name}: {call} failed because {part._limits.usual_failure}."
        for part in parts
        if part._limits.usual_failure
    ]
    return " Or else, ".join(causes) or f"{dist._name}: {call} is not resolved in {dist._real}."


def check_result(dist: Law, result: Array, function: str, argument: Real = 0.0) -> Array:
    if is_traced((result, argument)) or not (is_float(result) or is_subtype(result.dtype, jnp.signedinteger)):
        return result
    may_fail = bool(_suspects(dist, function)) or resolution.is_coarse(dist, function)
    is_narrowed = is_integer(result) and result.dtype != count_dtype()
    may_overflow = function in ("sample", "quantile", "isf") and (is_narrowed or safe.may_overflow(dist))
    if not (may_fail or may_overflow):
        return result
    failed = failed_value(result.dtype)
    if holds_if_known(lambda x: (x == x) & (x != failed), result) is not False:
        return result
    if np.any(~jnp.isfinite(argument) if dist.event_shape else jnp.isnan(argument)):
        return result
    place = "x" if dist.event_shape else first_where(has_failed(result), argument)
    call = "sample" if function == "sample" else f"{function}({place!s})"
    cause = known_cause(dist, function)
    has_other_cause = cause or (function != "sample" and least_tail(dist))
    if may_overflow and not has_other_cause and all_valid(dist):
        raise ValueError(_overflow(dist, call, result.dtype))
    if may_fail:
        raise ValueError(cause or _likely_cause(dist, function, call))
    return result
