"""The library's rejection loop, for the sampler of a law that a user writes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.derivatives import undefined_derivative
from jaxvariates.engine import rejection_loop
from jaxvariates.engine.batching import positionwise
from jaxvariates.engine.rounds import all_rejected
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.dtypes import fail_unless, is_float
from jaxvariates.jaxtools.tracing import is_traced

_MOST_ROUNDS = 100_000
# Up to this chance of rejection, the rounds can be planned, as they are for the built-in samplers.
_MOST_PLANNED_REJECTION = 0.8


def retry(
    attempt: Callable[[Stream, Any], tuple[Array, Array]],
    stream: Stream,
    parameters: Any = (),
    *,
    rejection: float | None = None,
) -> Array:
    """Repeat an attempt at each position of the stream, and keep the first value that it accepts there.

    The result has no derivative of its own: pass it to `implicit_gradient`. A position that accepts nothing
    in 100,000 rounds fails.

    Args:
        attempt: A function of a stream and the parameters. It gives a number for each position, and whether
            to accept it. It may be given any subset of the positions, so it must work elementwise.
        stream: The stream that `_draw` was given, or a child of it.
        parameters: A pytree of arrays that broadcast to the stream's shape, such as the law itself.
        rejection: A bound on the chance that an attempt is rejected, at any parameters. With one, a GPU
            need not wait for the host.

    Returns:
        An array of the stream's shape.

    Example:
        >>> import jax, jaxvariates as jv
        >>> def below_half(stream, _):
        ...     x = stream.uniform("float32").p
        ...     return x, x < 0.5
        >>> stream = jv.extend.Stream.of(jax.random.key(0)).replace(shape=(100,))
        >>> bool(jv.extend.retry(below_half, stream).max() < 0.5)
        True
    """
    if rejection is not None and not 0 < rejection < 1:
        raise ValueError(f"retry: rejection must be in (0, 1), but got {rejection}.")
    leaves, structure = jax.tree.flatten(parameters)

    def one_round(stream: Stream, _: Any, leaves: Any) -> Array:
        x, is_accepted = attempt(stream, jax.tree.unflatten(structure, leaves))
        return fail_unless(is_accepted, jnp.broadcast_to(x, stream.shape))

    if is_traced(jax.make_jaxpr(one_round)(stream, np.int32(0), leaves).consts):
        raise TypeError("retry: the attempt closes over a traced value. Pass that in `parameters` instead.")

    @positionwise
    def draw(stream: Stream, *leaves: Array) -> Array:
        if rejection is not None and rejection <= _MOST_PLANNED_REJECTION:
            return rejection_loop.retry(one_round, stream, leaves, rejection)
        start = all_rejected(one_round, stream, leaves)
        return rejection_loop.retry_adaptively(
            one_round, stream, leaves, start, _MOST_ROUNDS, rejection_loop.narrowing(stream)
        )

    x = draw(stream, *leaves)
    for leaf in filter(is_float, leaves):
        x = undefined_derivative(x, leaf, jnp.asarray(True))
    return x
