"""Run code that was written for whole arrays under a mesh with explicit axes.

There, JAX types each array by its sharding, and refuses a gather, a reshape or a loop whose result's is
ambiguous. So the library's jitted bodies leave their inner shardings to the compiler, and state only their
results'.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

# The lengths of some axes, each with the mesh axes that it is sharded over, or None.
Placement = list[tuple[int, Any]]


def _meshes(tree: Any) -> list:
    """The current mesh, or else those that the arrays lie on."""
    meshes = [jax.sharding.get_abstract_mesh()]
    if meshes[0].empty:
        meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    return [mesh for mesh in meshes if not mesh.empty]


def explicit_mesh(tree: Any) -> Any:
    """The first of those that has explicit axes."""
    return next((mesh for mesh in _meshes(tree) if AxisType.Explicit in mesh.axis_types), None)


def placement(*arrays: tuple[Any, int]) -> Placement:
    """Of the broadcast of some arrays, each given with the number of its trailing axes to leave out."""
    axes: dict[int, tuple[int, Any]] = {}
    for x, event_rank in arrays:
        like = jax.typeof(x)
        own = list(zip(like.shape, like.sharding.spec, strict=True))[: like.ndim - event_rank]
        for axis, (length, names) in enumerate(own, -len(own)):
            taken = set(jax.tree.leaves([other for _, other in axes.values()]))
            if length != 1 and not axes.get(axis, (1, None))[1]:
                axes[axis] = length, None if taken.intersection(jax.tree.leaves(names)) else names
            axes.setdefault(axis, (1, None))
    return [axes[axis] for axis in sorted(axes)]


def sharding_within_rows(x: Array) -> Any:
    """The sharding of x if it is known to split the last axis among devices, or else None."""
    is_placed = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
    sharding = x.sharding if is_placed else jax.typeof(x).sharding
    return sharding if sharding.shard_shape(x.shape)[-1] != x.shape[-1] else None


def on_mesh(x: Array, mesh: Any, spec: tuple = ()) -> Array:
    return jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec(*spec)))


def with_automatic_axes(function: Callable, *arguments: Any, like: Callable[[], Placement] = list) -> Any:
    """function(*arguments), which must close over no array. A result whose leading axes have the lengths
    that `like` gives is sharded so, and any other is replicated.
    """
    mesh = explicit_mesh(arguments)
    if mesh is None:
        # Setting the mesh of the arrays tells the schedules how many devices they may lie on.
        with jax.sharding.use_abstract_mesh(next(iter(_meshes(arguments)), jax.sharding.get_abstract_mesh())):
            return function(*arguments)
    kinds = tuple(AxisType.Auto if kind == AxisType.Explicit else kind for kind in mesh.axis_types)
    automatic = jax.sharding.AbstractMesh(
        mesh.axis_sizes, mesh.axis_names, kinds, abstract_device=mesh.abstract_device
    )
    with jax.sharding.use_abstract_mesh(automatic):
        results = function(
            *jax.tree.map(lambda x: on_mesh(x, automatic) if isinstance(x, jax.Array) else x, arguments)
        )
    axes = like()
    shape, spec = tuple(length for length, _ in axes), tuple(names for _, names in axes)
    return jax.tree.map(
        lambda y: on_mesh(y, mesh, spec if np.shape(y)[: len(shape)] == shape else ()), results
    )
