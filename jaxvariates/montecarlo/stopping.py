"""Decide how many runs a tolerance needs, from other runs, so that stopping does not bias the mean.

Stein, "A two-sample test for a linear hypothesis whose power is independent of the variance", Annals of
Mathematical Statistics 16(3), 243-258, 1945, sets the size of a second sample from a first in this way.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core import constraints
from jaxvariates.core.conversion import checked
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import real_dtype
from jaxvariates.jaxtools.tracing import is_staging, is_traced
from jaxvariates.montecarlo.runs import Runs, summarize_runs
from jaxvariates.programs.function import Function

# The runs come in chunks of at most this many.
STEP = 1020
# The pilot grows until it has this share of the runs that it asks for, by at most this factor at a time.
_PILOT_SHARE, _GROWTH = 1 / 4, 8
# The pilot's variance is multiplied by this, so that its own error seldom lets the tolerance be missed.
_MARGIN = 1.5


@compiled
def _ratio(means: list, errors: list, atol: Array, rtol: Array) -> Array:
    """How many times as many runs are needed. Results that have not varied yet prove nothing."""
    mean, error = (jnp.concatenate([jnp.ravel(y).astype(atol.dtype) for y in own]) for own in (means, errors))
    worst = jnp.max(jnp.where(error > 0, error / (atol + rtol * jnp.abs(mean)), 0), initial=0)
    return jnp.where(jnp.any(jnp.isnan(mean)) | (worst == 0), jnp.inf, _MARGIN * worst**2)


def chunks_needed(runs: Runs, function: Function, atol: Any, rtol: Any) -> Array:
    """So that each entry's standard error is at most atol + rtol * |mean|."""
    given = {"atol": atol, "rtol": rtol}.items()
    atol, rtol = (
        checked(0 if x is None else x, constraints.non_negative, real_dtype(), runs.owner, name)
        for name, x in given
    )
    function, atol, rtol = lax.stop_gradient((function, atol, rtol))
    pilot, most = runs.pilot(), float(runs.layout.chunks)

    def is_too_small(state: tuple) -> Array:
        return state[0] < _PILOT_SHARE * state[1]

    def grow(state: tuple) -> tuple:
        size = jnp.ceil(jnp.clip(1.25 * _PILOT_SHARE * state[1], 1, jnp.maximum(_GROWTH * state[0], 1)))
        (means, _), (errors, _) = pilot._replace(limit=size.astype(jnp.uint32)).summarize(
            summarize_runs, (function,)
        )
        return size, jnp.clip(jnp.ceil(size * _ratio(means, errors, atol, rtol)), 1, most).astype(size.dtype)

    state = jnp.float32(0), jnp.float32(most)
    if is_staging() or is_traced((function, runs.key, runs.offset, atol, rtol)):
        state = lax.while_loop(is_too_small, grow, state)
    while not is_traced(state) and is_too_small(state):
        state = grow(state)
    return state[1].astype(jnp.uint32)
