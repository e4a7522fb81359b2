"""The rejection loop on a CPU, where a branch is free: stragglers are retried a small chunk at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.engine.compaction import Selection, pack, select
from jaxvariates.engine.rounds import (
    BUILT_IN_ROUNDS,
    Attempt,
    Narrow,
    Tally,
    advance,
    all_failed,
    masked_loop,
    total,
)
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.control import while_loop
from jaxvariates.jaxtools.dtypes import has_failed
from jaxvariates.jaxtools.groups import Groups, Positions
from jaxvariates.jaxtools.xla.fusion import keep_in_loop

# Up to this size, gathering costs more than retrying every position.
GATHER_ABOVE = 256
# A position that has been gathered is given at most this many rounds before the next gathering.
_LONGEST_BURST = 1024


def _sweep(
    attempt: Attempt,
    stream: Stream,
    narrow: Callable[[Positions], Any],
    values: Array,
    waiting: Selection,
    rounds: tuple[Array, Array],
) -> Array:
    """Gather the waiting positions, a chunk at a time, and run these rounds on them."""

    def visit(index: Positions) -> Array:
        few = stream.take(index)
        return masked_loop(attempt, few, narrow(index), all_failed(few, values.dtype), *rounds)

    return waiting.fill(visit, values)


def resume(
    attempt: Attempt, stream: Stream, parameters: Any, narrow: Narrow, values: Array, start: int
) -> Array:
    if stream.size <= GATHER_ABOVE:
        return masked_loop(attempt, stream, parameters, values, start, BUILT_IN_ROUNDS)
    groups = Groups.of(stream.shape)
    grouped, rounds = groups.split(values), (jnp.int32(start), jnp.int32(BUILT_IN_ROUNDS))
    waiting = select(groups, pack(has_failed(grouped)))
    return groups.join(_sweep(attempt, stream, partial(narrow, parameters), grouped, waiting, rounds))


class _Progress(NamedTuple):
    rounds: Array
    values: Array
    pending: Array
    tally: Tally


def adapt(
    attempt: Attempt, stream: Stream, parameters: Any, narrow: Narrow, values: Array, max_rounds: int
) -> Array:
    if stream.size <= GATHER_ABOVE:
        return masked_loop(attempt, stream, parameters, values, 0, max_rounds)
    groups = Groups.of(stream.shape)

    def after(state: _Progress, rounds: Array, values: Array) -> _Progress:
        pending = pack(has_failed(values))
        return _Progress(
            state.rounds + rounds,
            values,
            pending,
            state.tally.after(rounds, total(lax.population_count(pending))),
        )

    def whole_round(state: _Progress) -> _Progress:
        tied = jax.tree.map(lambda x: keep_in_loop(x, state.rounds, stream.size), parameters)
        values = advance(attempt, stream, tied, state.rounds, groups.join(state.values))
        return after(state, jnp.int32(1), groups.split(values))

    def sweep(state: _Progress) -> _Progress:
        # About two expected acceptances for each visit balance wasted proposals against gathering.
        burst = jnp.clip(2 * state.tally.tested / (state.tally.accepted + 0.5), 2, _LONGEST_BURST)
        burst = jnp.minimum(burst.astype(jnp.int32), max_rounds - state.rounds)
        own, waiting = partial(narrow, parameters), select(groups, state.pending)
        return after(
            state,
            burst,
            _sweep(attempt, stream, own, state.values, waiting, (state.rounds, state.rounds + burst)),
        )

    def unfinished(state: _Progress) -> Array:
        return state.tally.is_worth_going_on(state.rounds, max_rounds)

    def too_many_to_gather(state: _Progress) -> Array:
        return unfinished(state) & (state.tally.left > stream.size // 2)

    pending = pack(has_failed(groups.split(values)))
    state = _Progress(
        jnp.int32(0), groups.split(values), pending, Tally.of(total(lax.population_count(pending)))
    )
    state = while_loop(too_many_to_gather, whole_round, state)
    return groups.join(while_loop(unfinished, sweep, state).values)
