"""Keep batches of factorisations and solves from deadlocking a CPU.

JAX 0.10 shares a large batch among its threads, and blocks one of them until the rest are done. So a program
with as many such batches as there are cores can wait for ever. JAX 0.12 does not.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.control import by_platform
from jaxvariates.jaxtools.groups import devices_in_reach
from jaxvariates.jaxtools.tracing import is_symbolic

# jaxlib keeps a batch on one thread if it estimates fewer operations than 200,000. This leaves a margin.
_UNSHARED_WORK = 100_000


def in_small_batches(function: Callable[..., Any], *matrices: Array) -> Any:
    """function(*matrices), which calls LAPACK for each of the first. Their batches broadcast."""
    if jax.__version_info__ >= (0, 12) or any(is_symbolic(x.shape) for x in matrices):
        return function(*matrices)
    batch = jnp.broadcast_shapes(*(x.shape[:-2] for x in matrices))
    work = max(max(x.shape[-2:]) ** 2 * min(x.shape[-2:]) for x in matrices)
    step = max(1, _UNSHARED_WORK // max(1, work))
    # A loop over a sharded batch would gather it.
    if math.prod(matrices[0].shape[:-2]) <= 1 or math.prod(batch) <= step or devices_in_reach() > 1:
        return function(*matrices)

    def in_turn() -> Any:
        flat = [jnp.broadcast_to(x, batch + x.shape[-2:]).reshape((-1, *x.shape[-2:])) for x in matrices]
        results = lax.map(lambda own: function(*own), flat, batch_size=step)
        return jax.tree.map(lambda y: y.reshape(batch + y.shape[1:]), results)

    return by_platform(in_turn, lambda: function(*matrices))


def cholesky(matrix: Array) -> Array:
    return in_small_batches(jnp.linalg.cholesky, matrix)


def qr(matrix: Array) -> tuple[Array, Array]:
    return in_small_batches(jnp.linalg.qr, matrix)
