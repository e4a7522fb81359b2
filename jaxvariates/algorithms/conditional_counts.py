"""Share a total out among classes by the conditional method, at the cost of one draw for each class.

See Devroye, "Non-Uniform Random Variate Generation", Springer, 1986, section XI.1.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import with_rank
from jaxvariates.jaxtools.control import scan
from jaxvariates.jaxtools.dtypes import count_dtype, saturate


def classes_first(x: Array, stream: Stream) -> Array:
    return jnp.moveaxis(with_rank(x, len(stream.shape) + 1), -1, 0)


def share_out(total: Array, sizes: Array, stream: Stream, take_from: Callable) -> Array:
    """Go through the classes, drawing each one's part of what the earlier ones left."""
    sizes = classes_first(sizes, stream)
    later = jnp.cumsum(sizes[:0:-1], axis=0)[::-1]

    def step(left: Array, inputs: tuple) -> tuple[Array, Array]:
        taken = take_from(stream.fold(inputs[0]), left, *inputs[1:])
        return left - taken, taken

    inputs = jnp.arange(len(later), dtype=jnp.int32), sizes[:-1], later
    left, taken = scan(step, jnp.broadcast_to(total, stream.shape), inputs)
    return jnp.moveaxis(jnp.concatenate([taken, left[None]]), 0, -1)


def is_sharing(x: Array, total: Array) -> Array:
    return jnp.all((x >= 0) & (x == jnp.floor(x)), axis=-1) & (
        jnp.sum(saturate(x, count_dtype()), axis=-1) == total
    )
