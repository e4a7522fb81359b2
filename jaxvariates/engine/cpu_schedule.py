"""The rejection loop on a CPU, where a branch is free: stragglers are retried a small chunk at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.engine.compaction import Selection, chunk_width, pack, select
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
from jaxvariates.jaxtools.fusion import keep_in_loop
from jaxvariates.jaxtools.groups import Groups, Positions

# Up to this size, gathering costs more than retrying every position.
GATHER_ABOVE = 256
# Once under one position in this many waits, running each chunk to its end costs less than gathering again.
_FEW = 32
# Gathering a position costs about as much as this many cheap proposals.
_GATHERING_COST = 8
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

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, values = state
        waiting = select(groups, pack(has_failed(values)))
        stop = jnp.where(waiting.most > groups.members // _FEW, start + 2, BUILT_IN_ROUNDS)
        return stop, _sweep(attempt, stream, partial(narrow, parameters), values, waiting, (start, stop))

    first = jnp.int32(start), groups.split(values)
    return groups.join(while_loop(lambda state: state[0] < BUILT_IN_ROUNDS, step, first)[1])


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
        # One expected acceptance a visit balances wasted proposals against gathering. When few
        # positions wait, a longer burst is cheaper than another pass over the whole mask.
        left, tested, accepted = state.tally
        balanced = tested / (accepted + 0.5)
        spare = stream.size / _GATHERING_COST / jnp.maximum(left, chunk_width(stream.size))
        burst = jnp.clip(jnp.maximum(balanced + 1, spare * jnp.minimum(balanced, 4)), 2, _LONGEST_BURST)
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
        left, tested, accepted = state.tally
        productive = _GATHERING_COST * left * accepted > stream.size * tested
        return unfinished(state) & (productive | (left > stream.size // 2))

    pending = pack(has_failed(groups.split(values)))
    state = _Progress(
        jnp.int32(0), groups.split(values), pending, Tally.of(total(lax.population_count(pending)))
    )
    state = while_loop(too_many_to_gather, whole_round, state)
    return groups.join(while_loop(unfinished, sweep, state).values)
