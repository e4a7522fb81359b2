"""A whole rejection sampler as one kernel on a recent NVIDIA GPU, where it needs no word from the host.

Each thread holds one position. A block of threads is a small sample, and runs the schedule that a CPU has
for one: it repeats the attempt until all of its positions have accepted, and skips any regime that none of
them is in.
"""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.interpreter import all_steps
from jaxvariates.jaxtools.xla import mosaic
from jaxvariates.jaxtools.xla.mosaic import BLOCK


def kernels_are_on() -> bool:
    """They are off by default, until they have passed the check on a real GPU."""
    setting = os.environ.get("JAXVARIATES_KERNELS") or "0"
    if setting not in ("0", "1"):
        raise ValueError(f"JAXVARIATES_KERNELS must be 0 or 1, but is {setting!r}.")
    return setting == "1"


def in_kernel(function: Callable[..., Any], stream: Stream, *arrays: Array) -> Any:
    """The position-wise function(stream, *arrays), from a kernel if it has a loop and the device allows."""

    def on_block(position: Array, stream: Stream, arrays: tuple) -> Any:
        index = position if stream.index is None else stream.index
        return function(stream.replace(index=index, shape=(BLOCK,), on_cpu=True, is_in_kernel=True), *arrays)

    def on_accelerator(stream: Stream) -> Any:
        types = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((BLOCK,), jnp.result_type(x)), (np.uint32(0), stream, arrays)
        )
        program = jax.make_jaxpr(on_block)(*types)
        has_loop = any(step.primitive.name == "while" for step in all_steps(program.jaxpr))
        if has_loop and mosaic.can_evaluate(program):
            return mosaic.kernel_or_xla(partial(_launch, program, stream.shape), function, stream, *arrays)
        return function(stream, *arrays)

    def on_cpu(stream: Stream) -> Any:
        return function(stream, *arrays)

    return stream.by_platform(on_cpu, on_accelerator) if kernels_are_on() else on_cpu(stream)


class _Place(NamedTuple):
    """Where an array's bits are: block b is row `first + b * step` of the table for its size of word."""

    word_size: int
    first: int
    step: int


def _packed(arrays: tuple[Array, ...], shape: Shape) -> tuple[dict[int, Array], list[_Place]]:
    """The arrays in one table for each size of word, since XLA launches a kernel to make each operand."""
    parts: dict[int, list[Array]] = {}
    places = []
    for array in arrays:
        bits = array.view(f"u{array.itemsize}")
        if array.size == 1:
            rows = jnp.broadcast_to(bits.ravel(), BLOCK)
        else:  # The spare threads of the last block need parameters that they can accept with.
            rows = jnp.broadcast_to(bits, shape).ravel()
            rows = lax.pad(rows, rows[0], [(0, -rows.size % BLOCK, 0)])
        earlier = parts.setdefault(array.itemsize, [])
        places.append(_Place(array.itemsize, sum(map(len, earlier)), int(array.size > 1)))
        earlier.append(rows.reshape(-1, BLOCK))
    return {word_size: jnp.concatenate(own) for word_size, own in parts.items()}, places


def _launch(program: core.ClosedJaxpr, shape: Shape, *arrays: Array) -> list[Array]:
    """Run a program of the positions and the arrays, a block at a time."""
    from jax.experimental import pallas  # Slow to import.
    from jax.experimental.pallas import mosaic_gpu

    (tables, places), size = _packed(arrays, shape), math.prod(shape)
    layout, blocks = mosaic_gpu.Layout.WG_STRIDED((BLOCK,), vec_size=1), -(-size // BLOCK)

    def spread(x: Any) -> Array:
        return mosaic_gpu.layout_cast(jnp.broadcast_to(x, (BLOCK,)), layout)

    def body(*references: Any) -> None:
        inputs, block = dict(zip(tables, references, strict=False)), lax.axis_index("block")
        position = block * BLOCK + mosaic_gpu.broadcasted_iota(jnp.int32, (BLOCK,), 0, layout=layout)
        loaded = (
            mosaic.reinterpret(spread(inputs[word_size][first + block * step]), array.dtype)
            for (word_size, first, step), array in zip(places, arrays, strict=True)
        )
        results = mosaic.evaluate(program, spread, position.astype(jnp.uint32), *loaded)
        for output, result in zip(references[len(tables) :], results, strict=True):
            output[pallas.ds(block * BLOCK, BLOCK)] = result

    kernel = mosaic_gpu.kernel(
        body,
        out_type=[jax.ShapeDtypeStruct((blocks * BLOCK,), result.dtype) for result in program.out_avals],
        grid=(blocks,),
        grid_names=("block",),
        # The default differs between versions of JAX. This one lowers each operation as it stands.
        compiler_params=mosaic_gpu.CompilerParams(lowering_semantics=mosaic_gpu.LoweringSemantics.Lane),
    )
    return [x[:size].reshape(shape) for x in kernel(*tables.values())]
