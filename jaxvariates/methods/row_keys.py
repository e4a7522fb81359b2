"""Give each row of a batch a key of its own, as a server does for each request."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.checks import shape_of_keys
from jaxvariates.jaxtools.arrays import Shape


def rows_for_keys(owner: str, keys: Array, batch: Shape) -> Shape:
    """The shape of the rows if there are several keys, and otherwise ()."""
    if not (shape := shape_of_keys(keys)):
        return ()
    if batch and shape != batch:
        raise ValueError(
            f"{owner}: expected one key, or one for each row, as in shape {batch}. But got {shape}."
        )
    return shape


def with_own_keys(function: Callable, keys: Array, rows: Shape, tree: Any, ranks: list[int]) -> Any:
    """function(key, a row of the tree) for each row. The leaves have so many axes beyond the rows."""
    leaves, structure = jax.tree.flatten(tree)

    def one(key: Array, *leaves: Array) -> Any:
        return function(key, jax.tree.unflatten(structure, leaves))

    axes = [0 if np.ndim(x) > rank else None for x, rank in zip(leaves, ranks, strict=True)]
    leaves = [
        x if axis is None else jnp.broadcast_to(x, rows + x.shape[x.ndim - rank :])
        for x, rank, axis in zip(leaves, ranks, axes, strict=True)
    ]
    for _ in rows:
        one = jax.vmap(one, (0, *axes))
    return one(keys, *leaves)
