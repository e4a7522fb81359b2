"""The rejection loop as one kernel on a recent NVIDIA GPU, where it needs no word from the host.

Each thread holds one position, and a block of threads repeats the attempt until all of them have accepted.
"""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxvariates.engine.rounds import BUILT_IN_ROUNDS, Attempt
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools import mosaic
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.dtypes import failed_value, has_failed

# The least that Mosaic GPU allows. A block waits for its unluckiest position, so a small one is best.
BLOCK = 128


def kernels_are_on() -> bool:
    """They are off by default, until they have passed the check on a real GPU."""
    setting = os.environ.get("JAXVARIATES_KERNELS") or "0"
    if setting not in ("0", "1"):
        raise ValueError(f"JAXVARIATES_KERNELS must be 0 or 1, but is {setting!r}.")
    return setting == "1"


def in_kernel(attempt: Attempt, stream: Stream, parameters: Any, otherwise: Callable[[], Array]) -> Array:
    """The first accepted attempt at each position: from a kernel if one can serve, or else otherwise().

    One can if the attempt is plain arithmetic on its stream and its parameters.
    """
    if not kernels_are_on():
        return otherwise()
    leaves, structure = jax.tree.flatten((stream, parameters))

    def on_block(number: Array, position: Array, *leaves: Array) -> Array:
        own, parameters = jax.tree.unflatten(structure, leaves)
        own = own.replace(index=position if own.index is None else own.index, shape=(BLOCK,))
        return attempt(own.fold(number), number, parameters)

    types = [jax.ShapeDtypeStruct((BLOCK,), dtype) for dtype in (np.uint32, *map(jnp.result_type, leaves))]
    program = jax.make_jaxpr(on_block)(np.int32(0), *types)
    if program.consts or mosaic.missing_operations(program):
        return otherwise()
    return mosaic.kernel_or_xla(lambda: _launch(program, stream, leaves), otherwise)


class _Place(NamedTuple):
    """Where an array's bits are: block b is row `first + b * step` of the table for its size of word."""

    word_size: int
    first: int
    step: int


def _packed(leaves: list[Array], shape: Shape) -> tuple[dict[int, Array], list[_Place]]:
    """The arrays in one table for each size of word, since XLA launches a kernel to make each operand."""
    parts: dict[int, list[Array]] = {}
    places = []
    for leaf in map(jnp.asarray, leaves):
        bits = leaf.astype(jnp.uint32) if leaf.dtype == np.bool_ else leaf.view(f"u{leaf.itemsize}")
        if leaf.size == 1:
            rows = jnp.broadcast_to(bits.ravel(), BLOCK)
        else:
            rows = jnp.pad(jnp.broadcast_to(bits, shape).ravel(), (0, -math.prod(shape) % BLOCK))
        earlier = parts.setdefault(bits.itemsize, [])
        places.append(_Place(bits.itemsize, sum(map(len, earlier)), int(leaf.size > 1)))
        earlier.append(rows.reshape(-1, BLOCK))
    return {word_size: jnp.concatenate(own) for word_size, own in parts.items()}, places


def _launch(program: core.ClosedJaxpr, stream: Stream, leaves: list[Array]) -> Array:
    from jax.experimental.pallas import mosaic_gpu  # Slow to import.

    (tables, places), [result] = _packed(leaves, stream.shape), program.out_avals
    layout = mosaic_gpu.Layout.WG_STRIDED((BLOCK,), vec_size=1)

    def spread(x: Any) -> Array:
        return mosaic_gpu.layout_cast(jnp.broadcast_to(x, (BLOCK,)), layout)

    def body(*references: Any) -> None:
        inputs, block = dict(zip(tables, references, strict=False)), lax.axis_index("block")
        position = block * BLOCK + mosaic_gpu.broadcasted_iota(jnp.int32, (BLOCK,), 0, layout=layout)

        def load(place: _Place, like: Any) -> Array:
            bits = spread(inputs[place.word_size][place.first + block * place.step])
            return bits != 0 if like.dtype == np.bool_ else lax.bitcast_convert_type(bits, like.dtype)

        loaded = position.astype(jnp.uint32), *map(load, places, program.in_avals[2:])

        def waiting(state: tuple[Array, Array]) -> Array:
            number, values = state
            pending = has_failed(values) & (position < stream.size)
            return (jnp.max(pending.astype(jnp.int32)) > 0) & (number < BUILT_IN_ROUNDS)

        def one_round(state: tuple[Array, Array]) -> tuple[Array, Array]:
            number, values = state
            [new] = mosaic.evaluate(program, spread, number, *loaded)
            return number + 1, jnp.where(has_failed(values), new, values)

        start = jnp.int32(0), spread(failed_value(result.dtype))
        references[-1][block] = lax.while_loop(waiting, one_round, start)[1]

    blocks = -(-stream.size // BLOCK)
    kernel = mosaic_gpu.kernel(
        body,
        out_type=jax.ShapeDtypeStruct((blocks, BLOCK), result.dtype),
        grid=(blocks,),
        grid_names=("block",),
        # The default differs between versions of JAX. This one lowers each operation as it stands.
        compiler_params=mosaic_gpu.CompilerParams(lowering_semantics=mosaic_gpu.LoweringSemantics.Lane),
    )
    return kernel(*tables.values()).ravel()[: stream.size].reshape(stream.shape)
