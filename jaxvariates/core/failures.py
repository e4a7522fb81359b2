"""Outside jit, turn a failed value into an error that names its one cause.

A law that can fail with valid parameters lists the functions in `_fails_in`. Only after a failure is
each part asked, innermost first, whether it is at fault.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.core.stream import Stream
from jaxvariates.special import level as levels
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, has_failed, is_float, is_traced, known, leading, relaxed

EVERY_FUNCTION = ("sample", "log_prob", "cdf", "sf", "log_cdf", "log_sf", "quantile", "isf")
_TRIAL_DRAWS = 2**16


def _trial_shape(dist: Any) -> tuple[int, ...]:
    return (max(1, _TRIAL_DRAWS // int(np.prod(dist.batch_shape + dist.event_shape))), *dist.batch_shape)


@jax.jit
@relaxed
def trial_draws(dist: Any) -> Array:
    """Draws from a fixed key, in which to look for a cause."""
    return dist._sanitized()._variate(Stream.of(jnp.zeros(2, jnp.uint32)).replace(shape=_trial_shape(dist)))


def trial_levels(dist: Any) -> levels.Level:
    """Levels along a leading axis, as far out as draws reach."""
    scores = leading(jnp.linspace(-9, 9, _trial_shape(dist)[0], dtype=dist._real), np.empty(dist.batch_shape))
    return levels.from_logs(*normal.log_tails(scores))


def first_where(found: Array, values: Array) -> Any:
    """The first of the values, which may have event axes after those of `found`; None if there is none."""
    found, values = np.asarray(found), np.asarray(values)
    values = values if values.ndim > found.ndim else np.broadcast_to(values, found.shape)
    return values[tuple(np.argwhere(found)[0])] if found.any() else None


@relaxed
def _cause(dist: Any, function: str, argument: Any) -> str:
    parts = list(dist._parts())[::-1]
    for part in parts:
        if function in part._fails_in and (cause := part._explain()):
            return f"{part._name}: {cause}"
    if not np.all(dist._valid()):
        return f"{dist._name}: its leaves have changed to values that it cannot serve. Build {dist!r} again."
    call = "sample" if function == "sample" else f"{function}({argument!s})"
    for part in parts:
        if part._least_tail:
            return (
                f"{part._name}: {call} is not resolved: there, the error of its numerical method is over "
                "1% of the probability. Estimate it from draws instead."
            )
    return f"{dist._name}: {call} gave NaN, too rarely for a second trial to find the cause."


def check_result(dist: Any, result: Array, function: str, argument: Array = 0.0) -> Array:
    can_fail = any(function in part._fails_in for part in dist._parts())
    shows_failure = is_float(result) or jnp.issubdtype(result.dtype, jnp.signedinteger)
    if not (can_fail and shows_failure) or is_traced((result, argument)):
        return result
    excused = ~jnp.isfinite(argument) if dist.event_shape else jnp.isnan(argument)
    if known(jnp.any(has_failed(result)) & ~jnp.any(excused)):
        place = "x" if dist.event_shape else first_where(has_failed(result), argument)
        raise ValueError(_cause(dist, function, place))
    return result
