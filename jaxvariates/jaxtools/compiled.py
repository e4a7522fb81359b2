"""`jax.jit` for the library's entry points, which must work whatever mesh and flags their caller has set."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxvariates.jaxtools.meshes import Placement, placement, with_automatic_axes
from jaxvariates.jaxtools.tracing import numpy_promotion

# XLA's default is 256 bits, even on a CPU with AVX-512. Other devices ignore the option.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def entry_point(function: Callable, static: tuple[int, ...] = ()) -> Callable:
    """`jax.jit`, with the widest vectors in an eager call. Only the outermost `jit` may ask for them."""
    nested = jax.jit(function, static_argnums=static)
    outermost = jax.jit(function, static_argnums=static, compiler_options=WIDE_VECTORS)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if get_opaque_trace_state() != _NOT_TRACING:
            return nested(*arguments)
        # A law keeps its small parameters on the host, where they were checked.
        with jax.transfer_guard_host_to_device("allow"):
            return outermost(*arguments)

    return call


def compiled(
    function: Callable, static: tuple[int, ...] = (), like: Callable[..., Placement] | None = None
) -> Callable:
    """Under explicit mesh axes, like(*arguments) says how results are sharded, or else they are not."""

    @functools.wraps(function)
    def body(*arguments: Any) -> Any:
        def of_arrays(arrays: dict) -> Any:
            return function(*(arrays.get(i, x) for i, x in enumerate(arguments)))

        arrays = {i: x for i, x in enumerate(arguments) if i not in static}
        return with_automatic_axes(
            of_arrays, arrays, like=functools.partial(like, *arguments) if like else list
        )

    return entry_point(numpy_promotion(body), static)


def like_rows(event_rank: int) -> Callable[..., Placement]:
    """For results that are sharded as the first argument is, but for this many of its last axes."""
    return lambda x, *_: placement((x, event_rank))
