"""Take a large batch a chunk at a time, so that only so much of it is worked on at once."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.groups import Groups


def in_chunks(function: Callable[[Any], Any], arrays: Any, batch: Shape, at_once: int) -> Any:
    """A function of arrays with one batch axis, for arrays that begin with the axes `batch`.

    Each chunk takes members from every group, so a sharded batch stays where it is. Reverse mode keeps none
    of a chunk's work.
    """
    groups = Groups.of(batch)
    axis, members = len(groups.axes), groups.members
    count = -(-members // max(1, at_once // math.prod(groups.axes)))
    width = -(-members // count)
    width += width % 2 * (width > 64)  # A CPU vectorises only an even length.

    def cut(x: Array) -> Array:
        x = groups.split(jnp.asarray(x), x.ndim - len(batch))
        # The last member is repeated to fill the last chunk, which would otherwise compile separately.
        x = jnp.pad(x, [(0, (i == axis) * (count * width - members)) for i in range(x.ndim)], mode="edge")
        return jnp.moveaxis(x.reshape((*groups.axes, count, width, *x.shape[axis + 1 :])), axis, 0)

    def join(y: Array) -> Array:
        y = jnp.moveaxis(y, 0, axis).reshape((*groups.axes, count * width, *y.shape[axis + 2 :]))
        return groups.join(lax.slice_in_dim(y, 0, members, axis=axis))

    for _ in groups.axes:
        function = jax.vmap(function)
    return jax.tree.map(join, lax.map(jax.checkpoint(function), jax.tree.map(cut, arrays)))
