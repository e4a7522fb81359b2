"""The library's one rejection loop: the first accepted attempt at each position.

Each platform has its own schedule, which is chosen when the program is lowered.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvariates.engine import accelerator_schedule, cpu_schedule
from jaxvariates.engine.cpu_schedule import GATHER_ABOVE
from jaxvariates.engine.rounds import Attempt, Narrow, all_rejected
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.groups import gather


def narrowing(stream: Stream) -> Narrow:
    return lambda parameters, index: jax.tree.map(lambda x: gather(x, stream.shape, index), parameters)


def retry(
    attempt: Attempt, stream: Stream, parameters: Any, rejection: float, squeeze: Attempt | None = None
) -> Array:
    """For an attempt that is rejected with a probability of at most `rejection`, at any parameters.

    On a CPU, one round at every position comes before any gathering. It may be made by a `squeeze`, which is
    a cheaper attempt with the same proposals that may reject some good ones.
    """
    zero: Any = np.int32(0)

    def on_cpu(stream: Stream) -> Array:
        if stream.size <= GATHER_ABOVE:
            return resume(attempt, stream, parameters, all_rejected(attempt, stream, parameters), 0)
        values = (squeeze or attempt)(stream.fold(zero), zero, parameters)
        return resume(attempt, stream, parameters, values, 0 if squeeze else 1)

    def on_accelerator(stream: Stream) -> Array:
        return planned(attempt, stream, parameters, all_rejected(attempt, stream, parameters), rejection)

    return stream.by_platform(on_cpu, on_accelerator)


def planned(attempt: Attempt, stream: Stream, parameters: Any, values: Array, rejection: float) -> Array:
    """`retry` in XLA on an accelerator, at the positions where `values` has failed."""
    return accelerator_schedule.plan(attempt, stream, parameters, narrowing(stream), values, rejection)


def resume(attempt: Attempt, stream: Stream, parameters: Any, values: Array, start: int) -> Array:
    """`retry` on a CPU from round `start`, at the positions where `values` has failed."""
    return cpu_schedule.resume(attempt, stream, parameters, narrowing(stream), values, start)


def retry_adaptively(
    attempt: Attempt, stream: Stream, parameters: Any, values: Array, max_rounds: int, narrow: Narrow
) -> Array:
    """`retry` at any acceptance rate, where `values` has failed. One that never accepts stays failed."""
    rest = parameters, narrow, values, max_rounds
    return stream.by_platform(
        lambda stream: cpu_schedule.adapt(attempt, stream, *rest),
        lambda stream: accelerator_schedule.adapt(attempt, stream, *rest),
    )
