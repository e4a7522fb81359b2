"""Keep batches of factorisations and solves from deadlocking a CPU.

JAX 0.10 shares a large batch among its threads, and blocks one of them until the rest are done. So a program
with as many such batches as there are cores can wait for ever. JAX 0.12 does not.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.jaxtools.chunks import in_chunks
from jaxvariates.jaxtools.control import by_platform
from jaxvariates.jaxtools.tracing import is_symbolic, numpy_promotion

# jaxlib keeps a batch on one thread if it estimates fewer operations than 200,000. This leaves a margin.
_UNSHARED_WORK = 100_000


def _split(function: Callable[..., Any], *matrices: Array) -> Any:
    if any(is_symbolic(x.shape) for x in matrices):
        return function(*matrices)
    batch = jnp.broadcast_shapes(*(x.shape[:-2] for x in matrices))
    work = max(max(x.shape[-2:]) ** 2 * min(x.shape[-2:]) for x in matrices)
    at_once = max(1, _UNSHARED_WORK // max(1, work))
    if math.prod(matrices[0].shape[:-2]) <= 1 or math.prod(batch) <= at_once:
        return function(*matrices)
    whole = [jnp.broadcast_to(x, batch + x.shape[-2:]) for x in matrices]
    return by_platform(
        lambda: in_chunks(lambda own: function(*own), whole, batch, at_once), lambda: function(*matrices)
    )


def in_small_batches(function: Callable[..., Any], *matrices: Array) -> Any:
    """function(*matrices), which calls LAPACK for each of the first. Their batches broadcast.

    It also splits a batch that `vmap` makes, and so cannot be differentiated: the caller gives the rule.
    """
    if jax.__version_info__ >= (0, 12):
        return function(*matrices)
    call = jax.custom_batching.custom_vmap(numpy_promotion(lambda *own: _split(function, *own)))

    @call.def_vmap
    def with_one_more_axis(size: int, batched: list, *own: Array) -> tuple[Any, Any]:
        rank = max(x.ndim - has_axis for x, has_axis in zip(own, batched, strict=True))
        aligned = (
            jnp.expand_dims(x, range(1, rank + 2 - x.ndim)) if has_axis else x
            for x, has_axis in zip(own, batched, strict=True)
        )
        results = call(*aligned)
        return results, jax.tree.map(lambda _: True, results)

    return call(*matrices)
