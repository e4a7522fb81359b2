"""Turn `vmap` over a sampler into one call on a larger array."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.engine.kernel_schedule import in_kernel, kernels_are_on
from jaxvariates.engine.layout import is_slow_odd
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import with_rank
from jaxvariates.jaxtools.autodiff import push_forward
from jaxvariates.jaxtools.nodes import Node, children, event_ranks
from jaxvariates.jaxtools.tracing import numpy_promotion


def positionwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark function(stream, *arrays) as position-wise and free of derivatives.

    Under `vmap` it then runs once on the larger array, so stragglers are still gathered and
    unused regimes still skipped. On a GPU, the whole of it may become one kernel.
    """

    @jax.custom_batching.custom_vmap
    @numpy_promotion
    def batchable(stream: Stream, *arrays: Array) -> Any:
        return in_kernel(function, stream, *arrays)

    @batchable.def_vmap
    def merge_axis(size: int, batched: list, stream: Stream, *arrays: Array) -> tuple[Any, Any]:
        # Only a long last axis vectorises on a CPU.
        axis = len(stream.shape) if stream.shape and stream.shape[-1] < min(size, 32) else 0
        spare = int(is_slow_odd((size, *stream.shape)) and size > 1)
        shape = (*stream.shape[:axis], size + spare, *stream.shape[axis:])

        def lift(x: Array, has_axis: bool) -> Array:
            if not has_axis:
                return x if x.ndim == 0 else jnp.moveaxis(with_rank(x, len(shape)), 0, axis)
            x = jnp.concatenate([x, x[-1:]]) if spare else x
            return jnp.moveaxis(jnp.expand_dims(x, range(1, len(shape) - x.ndim + 1)), 0, axis)

        lifted, *rest = jax.tree.map(lift, [stream, *arrays], list(batched))
        index = lift(stream.indices(), False) if stream.index is None else lifted.index
        results = batchable(lifted.replace(index=index, shape=shape), *rest)
        results = jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0)[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    @functools.wraps(function)
    def call(stream: Stream, *arrays: Array) -> Any:
        fixed = (with_rank(lax.stop_gradient(jnp.asarray(x)), len(stream.shape)) for x in arrays)
        return batchable(stream, *fixed)

    return call


def as_one_kernel(draw: Callable[[Any, Stream], Array], law: Node, stream: Stream) -> Array:
    """draw(law, stream) for a law of scalar parameters, with its checks and last steps in the kernel too.

    Its derivatives come from the plain program, in which only the rejection loops are kernels.
    """
    if not kernels_are_on() or any(children(law)) or any(event_ranks(law)):
        return draw(law, stream)
    structure = jax.tree.structure(law)

    @positionwise
    def on_leaves(stream: Stream, *leaves: Array) -> Array:
        return draw(jax.tree.unflatten(structure, leaves), stream)

    whole = jax.custom_jvp(lambda law, stream: on_leaves(stream, *jax.tree.leaves(law)))
    whole.defjvp(lambda primals, tangents: push_forward(draw, primals, tangents), symbolic_zeros=True)
    return whole(law, stream)
