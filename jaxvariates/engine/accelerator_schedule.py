"""The rejection loop in XLA on a GPU or TPU, where each test of a loop makes the device wait for the host.

A kernel launch there costs as much as 200,000 attempts, and a wait as much as a million. So a small sample
tries many rounds at once, and keeps the first that it accepts. A large one runs a few rounds everywhere,
gathers the positions that are left, and treats those as a small sample.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.engine.compaction import Selection, pack, select_by_search
from jaxvariates.engine.rounds import Attempt, Narrow, Tally, advance, all_rejected
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.control import fori_loop, traced_once, while_loop
from jaxvariates.jaxtools.dtypes import fail_unless, has_failed
from jaxvariates.jaxtools.fusion import keep_in_loop
from jaxvariates.jaxtools.groups import Groups, Positions, gather

# The greatest chance that the planned rounds leave any position of a sample failed.
FAILURE_CHANCE = 2.0**-64
# A built-in sampler never waits for up to this many positions, or for as many as this many attempts serve.
# Those take about as long as the kernels that gathering would launch.
_SMALL, _ATTEMPTS_AT_ONCE = 2**16, 2**23
# A user's target may be far more costly, so it counts as small only up to this size.
_SMALL_FOR_USERS = 2**13
# A user's target gets this many rounds at once, and between two waits this many at every position.
_USERS_AT_ONCE, _USERS_IN_TURN = 32, 4

# bypass(stream, parameters, values, final) replaces the values at positions that are drawn without
# rejection. Unless the pass is final, it may leave a few of them failed.
Bypass = Callable[[Stream, Any, Array, bool], Array]


def planned_rounds(size: int, rejection: float, chance: float = FAILURE_CHANCE) -> int:
    """So many rounds leave any position failed with at most this chance, even if they share their bits."""
    return math.ceil(math.log(chance / size) / math.log(rejection))


class _Work(NamedTuple):
    """Its two ways to run some rounds from `first` on give the same values."""

    attempt: Attempt
    stream: Stream
    parameters: Any
    narrow: Narrow

    def at_once(self, rounds: int, first: Array | int, values: Array) -> Array:
        """In one kernel."""
        number = first + trailing(jnp.arange(rounds, dtype=jnp.int32), len(self.stream.shape))
        stream = self.stream.repeated(rounds).fold(number)
        results = jnp.broadcast_to(self.attempt(stream, number, self.parameters), stream.shape)
        # XLA would otherwise compile the attempt again for each row. Choosing by a reduction instead takes
        # a kernel of its own, and two more stored arrays.
        results = lax.optimization_barrier(results)
        for turn in range(rounds):
            values = lax.select(has_failed(values), lax.index_in_dim(results, turn, keepdims=False), values)
        return values

    def in_turn(self, rounds: int, first: Array | int, values: Array) -> Array:
        """One after another, so that the working arrays are those of one round."""

        def one_round(turn: Array, values: Array) -> Array:
            tied = jax.tree.map(lambda x: keep_in_loop(x, turn, self.stream.size), self.parameters)
            return advance(self.attempt, self.stream, tied, first + turn, values)

        return fori_loop(rounds, one_round, values)

    def take(self, positions: Positions) -> "_Work":
        return self._replace(
            stream=self.stream.take(positions), parameters=self.narrow(self.parameters, positions)
        )


def _slots(groups: Groups, rounds: int) -> int:
    """How many positions of a group to gather, so that these rounds of them cost one round everywhere."""
    return -(-groups.members // rounds)


def _stragglers(values: Array, rounds: int) -> Selection:
    groups = Groups.of(values.shape)
    return select_by_search(groups, pack(groups.split(has_failed(values))), _slots(groups, rounds), fused=True)


def plan(
    attempt: Attempt, stream: Stream, parameters: Any, narrow: Narrow, rejection: float, bypass: Bypass | None
) -> Array:
    """For an attempt that is never rejected with a higher probability than `rejection`."""
    work, rounds = _Work(attempt, stream, parameters, narrow), planned_rounds(stream.size, rejection)

    def one_pass(work: _Work, final: bool = True) -> Array:
        values = all_rejected(attempt, work.stream, work.parameters)
        if final:
            values = work.at_once(rounds, 0, values)
        else:  # These rounds are expected to fill at most half of the slots with stragglers.
            values = work.in_turn(planned_rounds(rounds, rejection, 0.5), 0, values)
        return bypass(work.stream, work.parameters, values, final) if bypass else values

    if stream.size <= max(_SMALL, _ATTEMPTS_AT_ONCE // rounds):
        return one_pass(work)
    values = one_pass(work, final=False)
    left = _stragglers(values, rounds)
    fill = traced_once(partial(left.fill_chunk, lambda positions: one_pass(work.take(positions))))
    # The first chunk comes before the loop, so that there is only one wait if it holds them all.
    values = fill(jnp.int32(0), left.groups.split(values))
    return left.groups.join(fori_loop(left.chunks - 1, lambda done, values: fill(done + 1, values), values))


def _repeat(
    run: Callable[..., Array], rounds: int, first: Array, values: Array, max_rounds: int, spared: int = 0
) -> tuple[Array, Array]:
    """Repeat run(rounds, first, values) until no group has more failed positions than are `spared`.

    It also stops when they are hopeless. It gives the number of the next round, and the values.
    """

    @traced_once
    def step(first: Array, values: Array) -> tuple[Array, Array, Array]:
        values = run(rounds, first, values)
        left = jnp.sum(Groups.of(values.shape).split(has_failed(values)), axis=-1, dtype=jnp.int32)
        return first + rounds, values, left

    def tallied(state: tuple) -> tuple:
        first, values, left = step(*state[:2])
        return first, values, left, state[3].after(jnp.int32(rounds), jnp.sum(left, dtype=jnp.float32))

    def unfinished(state: tuple) -> Array:
        first, _, left, tally = state
        return jnp.any(left > spared) & tally.is_worth_going_on(first, max_rounds)

    # The first step comes before the loop, so that there is only one wait if it suffices.
    start = step(first, values)
    return while_loop(unfinished, tallied, (*start, Tally.of(jnp.sum(start[2], dtype=jnp.float32))))[:2]


def adapt(
    attempt: Attempt, stream: Stream, parameters: Any, narrow: Narrow, values: Array, max_rounds: int
) -> Array:
    """For a user's target, whose cost and acceptance rate are unknown."""

    def bounded(stream: Stream, number: Array, parameters: Any) -> Array:
        return fail_unless(number < max_rounds, attempt(stream, number, parameters))

    def finish(work: _Work, first: Array, values: Array) -> Array:
        return _repeat(work.at_once, _USERS_AT_ONCE, first, values, max_rounds)[1]

    work, groups, zero = _Work(bounded, stream, parameters, narrow), Groups.of(stream.shape), jnp.int32(0)
    if stream.size <= _SMALL_FOR_USERS:
        return finish(work, zero, values)
    first, values = _repeat(work.in_turn, _USERS_IN_TURN, zero, values, max_rounds, _slots(groups, _USERS_AT_ONCE))

    def gathered(positions: Positions) -> Array:
        return finish(work.take(positions), first, gather(values, stream.shape, positions))

    return groups.join(_stragglers(values, _USERS_AT_ONCE).fill_chunk(gathered, zero, groups.split(values)))
