"""What every schedule of the rejection loop shares: a round, the masked loop, and when to give up.

Round r of a position reads `stream.fold(r)` there and nothing else, and a position keeps its first
accepted round. A schedule therefore changes the time taken and never a value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.control import while_loop
from jaxvariates.jaxtools.dtypes import failed_value, has_failed
from jaxvariates.jaxtools.groups import Positions

# Built-in proposals accept at least one time in five, and 0.8^512 is below 2^-160.
BUILT_IN_ROUNDS = 512
# A hopeless loop is still run to its end if that takes under this many proposals: about a second.
_AFFORDABLE_PROPOSALS = 2.0**27
# The tallies remember about this many acceptances, so that easy positions do not hide hard ones.
_MEMORY = 32

# attempt(stream, round, parameters) rejects by returning the failed value. With that one output, it
# compiles to one fused loop. The round may differ from one position to the next.
Attempt = Callable[[Stream, Array, Any], Array]
# narrow(parameters, positions) gathers the parameters.
Narrow = Callable[[Any, Positions], Any]


def all_failed(stream: Stream, dtype: Any) -> Array:
    return jnp.full(stream.shape, failed_value(dtype))


def all_rejected(attempt: Attempt, stream: Stream, parameters: Any) -> Array:
    """`all_failed`, in the type that the attempt gives."""
    return all_failed(stream, jax.eval_shape(attempt, stream, np.int32(0), parameters).dtype)


def total(x: Array) -> Array:
    """On a CPU, a long sum of floats is a library call, without which JAX 0.12 gives a loop one core."""
    return jnp.sum(x.astype(jnp.float32))


def advance(attempt: Attempt, stream: Stream, parameters: Any, number: Any, values: Array) -> Array:
    return jnp.where(has_failed(values), attempt(stream.fold(number), number, parameters), values)


def masked_loop(
    attempt: Attempt, stream: Stream, parameters: Any, values: Array, start: Array | int, stop: Array | int
) -> Array:
    """Run rounds `start` to `stop` at every position, until none is failed."""
    return while_loop(
        lambda state: (state[0] < stop) & (total(has_failed(state[1])) > 0),
        lambda state: (state[0] + 1, advance(attempt, stream, parameters, *state)),
        (jnp.asarray(start, jnp.int32), values),
    )[1]


class Tally(NamedTuple):
    """How many positions are left, and the recent proposals from which the acceptance rate is estimated."""

    left: Array
    tested: Array
    accepted: Array

    @classmethod
    def of(cls, left: Array) -> "Tally":
        return cls(left, jnp.float32(0), jnp.float32(0))

    def after(self, rounds: Array, left: Array) -> "Tally":
        tested = jnp.maximum(
            0.5 * (self.left + left) * rounds.astype(jnp.float32), jnp.where(rounds > 0, self.left, 0)
        )
        memory = _MEMORY / (_MEMORY + self.accepted)
        return Tally(left, memory * self.tested + tested, memory * self.accepted + (self.left - left))

    def is_worth_going_on(self, rounds: Array, max_rounds: int) -> Array:
        rounds_left = max_rounds - rounds
        # Most positions would exhaust max_rounds at this rate, and finding out would be slow.
        hopeless = (self.accepted + 4) * float(max_rounds) < self.tested
        costly = self.left * rounds_left.astype(jnp.float32) > _AFFORDABLE_PROPOSALS
        return (self.left > 0) & (rounds_left > 0) & ~(hopeless & costly)
