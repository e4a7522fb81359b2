"""The rejection loop on a GPU or TPU, where each test of a loop makes the device wait for the host.

So the work comes in steps of a fixed size, and enough of them are planned that the `while_loop` at the end
nearly always finds nothing left. That loop keeps the result exact whatever the plan.

A small sample runs many rounds at once at every position. A large one is swept: the rounds still to be
tried form a queue, by round and then by position, and a sweep takes a fixed number from its front. The
fewer positions wait, the more rounds each of them gets.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.engine.compaction import Ranking, pack, words_for
from jaxvariates.engine.rounds import BUILT_IN_ROUNDS, Attempt, Narrow, Tally, advance, total
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.control import fori_loop, traced_once, while_loop
from jaxvariates.jaxtools.dtypes import fail_unless, has_failed
from jaxvariates.jaxtools.groups import Groups
from jaxvariates.jaxtools.reductions import at_highest

# A plan leaves some position waiting with about this probability.
_MISS = 1e-6
# A sweep has at most this share of slots for each position, so that three cost less than a whole round.
_MOST_SLOTS = 0.32
# With parameters for each position, a slot takes a dozen words. This keeps memory under four outputs.
_MOST_SLOTS_GATHERING = 0.1
# One position gets at most this many rounds in a sweep, since their results contend for one word.
_MOST_TURNS = 1024
# Up to this many proposals at once cost less than launching the kernels of a sweep: for a built-in
# sampler, and for a user's target, which may be far more costly.
_AT_ONCE, _USERS_AT_ONCE = 2**21, 2**16
# A user's target gets between these numbers of rounds at once, or else it is swept.
_USERS_ROUNDS = 8, 16
# The share of a user's proposals that the planned sweeps allow to be rejected.
_USERS_REJECTION = 1 / 3


class _Queue(NamedTuple):
    """In each group, the positions ranked up to `last` have tried round `number`, and no others have."""

    number: Array
    last: Array
    values: Array


def _rounds_needed(size: int, rejection: float) -> int:
    return math.ceil(math.log(_MISS / size) / math.log(rejection))


def _sweeps_needed(size: int, rejection: float, slots: float) -> int:
    """After one whole round, with this share of slots."""
    waiting, sweeps = rejection, 0
    while waiting * size > _MISS:
        turns, extra = divmod(min(slots / waiting, _MOST_TURNS), 1)
        waiting, sweeps = waiting * rejection**turns * (1 - extra * (1 - rejection)), sweeps + 1
    return sweeps


def _front(groups: Groups, ranking: Ranking, served: Array, slots: int) -> Array:
    """The waiting members of each group, from rank `served` on and then from the start, as many as fit."""
    waiting, bit = ranking.sizes[..., None], jnp.arange(32, dtype=jnp.uint32)[:, None]
    later = ranking.words[..., None, :] >> bit
    rank = ranking.ends[..., None, :] - lax.population_count(later).astype(jnp.int32) - served[..., None]
    place = jnp.where(later & 1 == 1, jnp.where(rank < 0, rank + waiting, rank), slots).reshape(
        *groups.axes, -1
    )
    # A filler that depends on the data is not hoisted out of the loop, and so is not copied at each step.
    filler = jnp.broadcast_to(jnp.minimum(served, groups.members - 1), (*groups.axes, slots))
    return groups.put(filler, place, groups.slots(place.shape[-1]))


def _keep_first(
    groups: Groups, values: Array, listed: Array, results: Array, waiting: Array, used: Array
) -> Array:
    """Give each listed position the first result that it accepted, among the slots that are used."""
    # Or XLA would store, as arrays, the terms that this has in common with the attempt.
    results, waiting, used = lax.optimization_barrier((results, waiting, used))
    slots, slot = results.shape[-1], groups.slots(results.shape[-1])
    accepted = ~has_failed(results) & (slot < used) & (waiting > 0)
    own = jnp.where(accepted, lax.rem(slot, jnp.maximum(waiting, 1)), slots)
    winner = groups.put(jnp.broadcast_to(jnp.maximum(waiting, slots), slot.shape), own, slot, "min")
    first = jnp.take_along_axis(results, winner, -1, mode="clip")
    return groups.put(values, jnp.where(winner < slots, listed, groups.members), first)


class _Work(NamedTuple):
    attempt: Attempt
    stream: Stream
    parameters: Any
    narrow: Narrow
    max_rounds: int

    def _tried(self, stream: Stream, number: Array, parameters: Any) -> Array:
        results = jnp.broadcast_to(self.attempt(stream.fold(number), number, parameters), stream.shape)
        return fail_unless(number < self.max_rounds, results)

    def at_once(self, rounds: int) -> Callable[[_Queue], _Queue]:
        """A step that runs some rounds at every position."""

        def step(queue: _Queue) -> _Queue:
            number = queue.number + trailing(
                jnp.arange(1, rounds + 1, dtype=jnp.int32), len(self.stream.shape)
            )
            results = self._tried(self.stream.repeated(rounds), number, self.parameters)
            (first,) = at_highest(jnp.where(has_failed(results), np.float32(0), 1), results)
            return _Queue(
                queue.number + rounds, queue.last, jnp.where(has_failed(queue.values), first, queue.values)
            )

        return traced_once(step)

    def sweeps(self, groups: Groups, share: float, times: int) -> Callable[[_Queue], _Queue]:
        """A step of some sweeps over grouped values, each with this share of slots."""
        slots = math.ceil(share * groups.members)

        def sweep(_: Array, queue: _Queue) -> _Queue:
            ranking = Ranking.of(pack(has_failed(queue.values)))
            waiting, served = jnp.maximum(ranking.sizes, 1), ranking.up_to(queue.last)
            listed = _front(groups, ranking, served, slots)
            used = jnp.minimum(jnp.minimum(waiting, slots // _MOST_TURNS + 1) * _MOST_TURNS, slots)

            def entry(slot: Array) -> tuple[Array, Array]:
                """Its round and its position."""
                turn, own = jnp.minimum(lax.div(slot, waiting), _MOST_TURNS), lax.rem(slot, waiting)
                member = jnp.take_along_axis(
                    listed, own, -1, mode="promise_in_bounds", wrap_negative_indices=False
                )
                return queue.number + turn + (own >= waiting - served).astype(jnp.int32), member

            number, members = entry(groups.slots(slots))
            picked = groups.pick(members)
            results = self._tried(self.stream.take(picked), number, self.narrow(self.parameters, picked))
            values = _keep_first(groups, queue.values, listed, results, ranking.sizes, used)
            number, last = entry(used - 1)
            return _Queue(jnp.minimum(number, self.max_rounds), last, values)

        return traced_once(lambda queue: fori_loop(times, sweep, queue))

    def finish(self, step: Callable[[_Queue], _Queue], queue: _Queue) -> Array:
        """Take steps for as long as positions wait, and there is hope for them."""

        def tallied(state: tuple[_Queue, Tally]) -> tuple[_Queue, Tally]:
            before, after = state[0], step(state[0])
            return after, state[1].after(
                jnp.min(after.number) - jnp.min(before.number), total(has_failed(after.values))
            )

        def unfinished(state: tuple[_Queue, Tally]) -> Array:
            return state[1].is_worth_going_on(jnp.min(state[0].number), self.max_rounds)

        return while_loop(unfinished, tallied, (queue, Tally.of(total(has_failed(queue.values)))))[0].values


def _queue(start: int, values: Array, groups: Groups | None = None) -> _Queue:
    """With round `start` next everywhere."""
    shape, last = ((*groups.axes, 1), 32 * words_for(groups.members) - 1) if groups else ((), 0)
    return _Queue(jnp.full(shape, start - 1, jnp.int32), jnp.full(shape, last, jnp.int32), values)


def resume(
    attempt: Attempt,
    stream: Stream,
    parameters: Any,
    narrow: Narrow,
    values: Array,
    start: int,
    rejection: float,
) -> Array:
    work = _Work(attempt, stream, parameters, narrow, BUILT_IN_ROUNDS)
    rounds = _rounds_needed(stream.size, rejection) - start
    if rounds * stream.size <= _AT_ONCE:
        step = work.at_once(rounds)
        return work.finish(step, step(_queue(start, values)))
    gathers = any(2 * np.size(x) > stream.size for x in jax.tree.leaves(parameters))
    groups, share = Groups.of(stream.shape), min(rejection, _MOST_SLOTS_GATHERING if gathers else _MOST_SLOTS)
    step = work.sweeps(groups, share, _sweeps_needed(stream.size, rejection, share))
    return groups.join(work.finish(step, step(_queue(start, groups.split(values), groups))))


def adapt(
    attempt: Attempt, stream: Stream, parameters: Any, narrow: Narrow, values: Array, max_rounds: int
) -> Array:
    work = _Work(attempt, stream, parameters, narrow, max_rounds)
    rounds = min(_USERS_AT_ONCE // stream.size, _USERS_ROUNDS[1])
    if rounds >= _USERS_ROUNDS[0]:
        step = work.at_once(rounds)
        return work.finish(step, step(_queue(0, values)))
    groups = Groups.of(stream.shape)
    queue = _queue(1, groups.split(advance(attempt, stream, parameters, np.int32(0), values)), groups)
    planned = work.sweeps(groups, _MOST_SLOTS, _sweeps_needed(stream.size, _USERS_REJECTION, _MOST_SLOTS))
    return groups.join(work.finish(work.sweeps(groups, 1, 1), planned(queue)))
