"""The library's one rejection loop.

Round r of a position reads `stream.fold(r)` there and nothing else, and a position keeps its first
accepted round. The schedule below therefore changes the time taken and never a value.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core.compaction import chunk_width, fill_packed, pack
from jaxvariates.core.stream import Stream, gather
from jaxvariates.special.arrays import Array, failed_value, has_failed, relaxed, with_rank
from jaxvariates.special.control import while_loop

# Up to this size, gathering costs more than retrying every position.
GATHER_ABOVE = 2048
# Built-in proposals accept at least one time in five, and 0.8^512 is below 2^-160.
_BUILT_IN_ROUNDS = 512
_AFFORDABLE_PROPOSALS = 2.0**27


class _Progress(NamedTuple):
    rounds: Array
    values: Array
    pending: Array
    tested: Array
    accepted: Array


def _tie(x: Array, rounds: Array, size: int) -> Array:
    return jnp.where(rounds < 0, jnp.zeros((), x.dtype), x) if 8 * np.size(x) > size else x


def all_failed(stream: Stream, dtype: Any) -> Array:
    return jnp.full(stream.shape, failed_value(dtype))


def retry(
    attempt: Callable[[Stream, Array, Any], Array],
    stream: Stream,
    parameters: Any,
    values: Array,
    *,
    max_rounds: int = _BUILT_IN_ROUNDS,
    narrow: Callable[[Any, Array], Any] | None = None,
) -> Array:
    """Replace each failed value by the first result there of attempt(stream, round, parameters).

    An attempt rejects by returning the failed value; with one output, it compiles to one fused
    loop. A position that never accepts stays failed. `narrow(parameters, positions)` gathers
    parameters that are not plain arrays.
    """

    def advance(stream: Stream, parameters: Any, number: Array, values: Array) -> Array:
        return jnp.where(has_failed(values), attempt(stream.fold(number), number, parameters), values)

    if stream.size <= GATHER_ABOVE:
        return while_loop(
            lambda state: (state[0] < max_rounds) & jnp.any(has_failed(state[1])),
            lambda state: (state[0] + 1, advance(stream, parameters, *state)),
            (jnp.int32(0), values),
        )[1]

    def waiting(pending: Array) -> Array:
        return jnp.sum(lax.population_count(pending), dtype=jnp.uint32).astype(jnp.float32)

    def after(state: _Progress, rounds: Array, values: Array) -> _Progress:
        pending = pack(has_failed(values))
        before, left = waiting(state.pending), waiting(pending)
        tested = 0.5 * (before + left) * rounds.astype(jnp.float32)
        # The tallies remember about 32 acceptances, so that easy positions do not hide hard ones.
        memory = 32 / (32 + state.accepted)
        return _Progress(
            state.rounds + rounds,
            values,
            pending,
            memory * state.tested + jnp.maximum(tested, before),
            memory * state.accepted + (before - left),
        )

    def whole_round(state: _Progress) -> _Progress:
        # Tied to the round, or XLA would store every parameter-only term of the attempt as an array.
        tied = jax.tree.map(lambda x: _tie(x, state.rounds, stream.size), parameters)
        return after(state, jnp.int32(1), advance(stream, tied, state.rounds, state.values))

    def sweep(state: _Progress) -> _Progress:
        # One expected acceptance a visit balances wasted proposals against gathering. When few
        # positions wait, a longer burst is cheaper than another pass over the whole mask.
        balanced = state.tested / (state.accepted + 0.5)
        spare = stream.size / 8 / jnp.maximum(waiting(state.pending), chunk_width(stream.size))
        burst = jnp.clip(jnp.maximum(balanced + 1, spare * jnp.minimum(balanced, 4)), 2, 1024)
        burst = jnp.minimum(burst.astype(jnp.int32), max_rounds - state.rounds)

        def visit(index: Array) -> Array:
            if narrow is None:
                own = jax.tree.map(lambda x: gather(x, stream.shape, index), parameters)
            else:
                own = narrow(parameters, index)
            few = stream.take(index)
            return while_loop(
                lambda s: (s[0] < burst) & jnp.any(has_failed(s[1])),
                lambda s: (s[0] + 1, advance(few, own, state.rounds + s[0], s[1])),
                (jnp.int32(0), all_failed(few, values.dtype)),
            )[1]

        return after(state, burst, fill_packed(state.pending, stream.shape, visit, state.values))

    def more_than(count: int) -> Callable[[_Progress], Array]:
        def proceed(state: _Progress) -> Array:
            left, rounds_left = waiting(state.pending), max_rounds - state.rounds
            # Most positions would exhaust max_rounds at this rate, and finding out would be slow.
            hopeless = (state.accepted + 4) * float(max_rounds) < state.tested
            costly = left * rounds_left.astype(jnp.float32) > _AFFORDABLE_PROPOSALS
            return (left > count) & (rounds_left > 0) & ~(hopeless & costly)

        return proceed

    state = _Progress(jnp.int32(0), values, pack(has_failed(values)), jnp.float32(0), jnp.float32(0))
    state = while_loop(more_than(stream.size // 2), whole_round, state)
    return while_loop(more_than(0), sweep, state).values


def kernel(function: Callable[..., Array]) -> Callable[..., Array]:
    """Mark function(stream, *arrays) as position-wise and free of derivatives.

    Under `vmap` it then runs once on the larger array, so stragglers are still gathered and
    unused regimes still skipped.
    """

    @jax.custom_batching.custom_vmap
    @relaxed
    def batchable(stream: Stream, *arrays: Array) -> Array:
        return function(stream, *arrays)

    @batchable.def_vmap
    def merge_axis(size: int, batched: list, stream: Stream, *arrays: Array) -> tuple[Array, bool]:
        shape = (size, *stream.shape)

        def lift(x: Array, has_axis: bool) -> Array:
            if not has_axis:
                return with_rank(x, len(shape))
            return x.reshape((size,) + (1,) * (len(shape) - x.ndim) + x.shape[1:])

        lifted, *rest = jax.tree.map(lift, [stream, *arrays], list(batched))
        index = lift(stream.indices(), False) if stream.index is None else lifted.index
        return batchable(lifted.replace(index=index, shape=shape), *rest), True

    @functools.wraps(function)
    def call(stream: Stream, *arrays: Array) -> Array:
        fixed = (with_rank(lax.stop_gradient(jnp.asarray(x)), len(stream.shape)) for x in arrays)
        return batchable(stream, *fixed)

    return call
