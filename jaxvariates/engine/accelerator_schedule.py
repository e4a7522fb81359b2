"""The rejection loop in XLA on a GPU or TPU, where each test of a loop makes the device wait for the host.

A kernel launch there costs as much as 200,000 attempts, and a wait as much as a million. So a small sample
tries many rounds at once, and keeps the first that it accepts. A large one runs rounds everywhere until few
positions are left, gathers those, and treats them as a small sample.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.engine.compaction import pack, select_by_search
from jaxvariates.engine.rounds import BUILT_IN_ROUNDS, Attempt, Narrow, Tally
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.control import while_loop
from jaxvariates.jaxtools.dtypes import fail_unless, has_failed
from jaxvariates.jaxtools.groups import Groups, Positions, gather
from jaxvariates.jaxtools.xla.fusion import keep_in_loop

# The greatest chance that the planned rounds leave any position of a sample failed.
FAILURE_CHANCE = 2.0**-64
# A built-in sampler never waits for up to this many positions, or for as many as this many attempts serve.
# Those take about as long as the kernels and waits of gathering would.
SMALL, _ATTEMPTS_AT_ONCE = 2**16, 2**23
# Between two waits, a loop makes at least this many attempts, unless they would be over this many rounds.
_ATTEMPTS_IN_A_STEP, _ROUNDS_IN_A_STEP = 2**18, 32


def planned_rounds(size: int, rejection: float) -> int:
    """So many rounds leave any position failed with at most `FAILURE_CHANCE`, even if they share bits."""
    return math.ceil(math.log(FAILURE_CHANCE / size) / math.log(rejection))


class _Work(NamedTuple):
    """Some positions, whose values are failed where rounds from `first` on are still to be tried."""

    attempt: Attempt
    stream: Stream
    parameters: Any
    values: Array
    first: Array | int = 0

    def at_once(self, rounds: int) -> Array:
        """The values after this many more rounds, which all run in one kernel."""
        number = self.first + trailing(jnp.arange(rounds, dtype=jnp.int32), len(self.stream.shape))
        stream, values = self.stream.repeated(rounds).fold(number), self.values
        results = jnp.broadcast_to(self.attempt(stream, number, self.parameters), stream.shape)
        # Store the attempts. Otherwise XLA compiles the attempt again for each round. Choosing among them
        # by a reduction would take a kernel of its own, and two more stored arrays.
        results = lax.optimization_barrier(results)
        for later in range(rounds):
            values = lax.select(has_failed(values), lax.index_in_dim(results, later, keepdims=False), values)
        return values

    def repeated(self, max_rounds: int, spared: int = 0) -> "_Work":
        """Run rounds until no group has more failed positions than are `spared`, or they are hopeless."""
        size, groups = self.stream.size, Groups.of(self.stream.shape)
        rounds = min(_ROUNDS_IN_A_STEP, -(-_ATTEMPTS_IN_A_STEP // size))

        def count_failed(values: Array) -> Array:
            return jnp.sum(groups.split(has_failed(values)), axis=-1, dtype=jnp.int32)

        def unfinished(state: tuple) -> Array:
            first, _, left, tally = state
            return jnp.any(left > spared) & tally.is_worth_going_on(first, max_rounds)

        def step(state: tuple) -> tuple:
            first, values, _, tally = state
            tied = jax.tree.map(lambda x: keep_in_loop(x, first, size), self.parameters)
            values = self._replace(parameters=tied, values=values, first=first).at_once(rounds)
            left = count_failed(values)
            tally = tally.after(jnp.int32(rounds), jnp.sum(left, dtype=jnp.float32))
            return first + rounds, values, left, tally

        left = count_failed(self.values)
        start = jnp.int32(self.first), self.values, left, Tally.of(jnp.sum(left, dtype=jnp.float32))
        first, values, *_ = while_loop(unfinished, step, start)
        return self._replace(values=values, first=first)


def _finish_stragglers(
    finish: Callable[[_Work], Array], work: _Work, narrow: Narrow, share: int, max_rounds: int
) -> Array:
    """Run rounds everywhere until at most one position in `share` is left, and give those to `finish`."""
    groups = Groups.of(work.stream.shape)
    slots = -(-groups.members // share)
    attempt, stream, parameters, values, first = work.repeated(max_rounds, slots)

    def gathered(positions: Positions) -> Array:
        own = narrow(parameters, positions), gather(values, stream.shape, positions)
        return finish(_Work(attempt, stream.take(positions), *own, first))

    stragglers = select_by_search(groups, pack(groups.split(has_failed(values))), slots)
    return groups.join(stragglers.fill_chunk(gathered, jnp.int32(0), groups.split(values)))


def plan(
    attempt: Attempt, stream: Stream, parameters: Any, narrow: Narrow, values: Array, rejection: float
) -> Array:
    """For an attempt that is never rejected with a higher probability than `rejection`."""
    work, rounds = _Work(attempt, stream, parameters, values), planned_rounds(stream.size, rejection)
    if stream.size <= max(SMALL, _ATTEMPTS_AT_ONCE // rounds):
        return work.at_once(rounds)
    return _finish_stragglers(lambda few: few.at_once(rounds), work, narrow, rounds, BUILT_IN_ROUNDS)


def adapt(
    attempt: Attempt, stream: Stream, parameters: Any, narrow: Narrow, values: Array, max_rounds: int
) -> Array:
    """For a user's target, whose cost and acceptance rate are unknown."""

    def bounded(stream: Stream, number: Array, parameters: Any) -> Array:
        return fail_unless(number < max_rounds, attempt(stream, number, parameters))

    def finish(work: _Work) -> Array:
        return work.repeated(max_rounds).values

    work = _Work(bounded, stream, parameters, values)
    if stream.size * _ROUNDS_IN_A_STEP <= _ATTEMPTS_IN_A_STEP:
        return finish(work)
    return _finish_stragglers(finish, work, narrow, _ROUNDS_IN_A_STEP, max_rounds)
