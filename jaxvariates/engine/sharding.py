"""Have each device make its own block of a sample, with no communication."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxvariates.engine.block import Block
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.meshes import Placement, explicit_mesh, with_automatic_axes
from jaxvariates.jaxtools.nodes import Node, batch_placement, event_ranks, map_leaves
from jaxvariates.numerics import wide
from jaxvariates.numerics.wide import Wide


def check_sharding(sharding: Any) -> NamedSharding | None:
    if sharding is None or isinstance(sharding, NamedSharding):
        return (
            None if sharding is None or sharding.mesh.empty else sharding
        )  # As the type of an unsharded array.
    if isinstance(sharding, jax.sharding.SingleDeviceSharding):
        return NamedSharding(jax.sharding.Mesh(list(sharding.device_set), ("device",)), PartitionSpec())
    if not isinstance(sharding, PartitionSpec):
        raise TypeError(f"out_sharding must be a NamedSharding or a PartitionSpec, but got {sharding!r}.")
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty and not any(sharding):
        return None
    if mesh.empty:
        raise ValueError(
            "out_sharding is a PartitionSpec, but no mesh is set. Use jax.set_mesh, or a NamedSharding."
        )
    return NamedSharding(mesh, sharding)


def implied_sharding(node: Node, rank: int) -> NamedSharding | None:
    """The sharding that explicitly sharded parameters give to a sample with `rank` axes."""
    mesh, leaves = explicit_mesh(node), zip(jax.tree.leaves(node), event_ranks(node), strict=True)
    if mesh is not None and any(
        any(tuple(jax.typeof(x).sharding.spec)[np.ndim(x) - rank :]) for x, rank in leaves
    ):
        return None  # A block would have to gather the vectors that it holds.
    spec = [] if mesh is None else [names for _, names in batch_placement(node)]
    return NamedSharding(mesh, PartitionSpec(*(None,) * (rank - len(spec)), *spec)) if any(spec) else None


def _placed_like(node: Node, shape: Shape) -> Placement:
    own = [names for _, names in batch_placement(node)]
    return list(zip(shape, [None] * (len(shape) - len(own)) + own, strict=True))


def place(x: Array, mesh: Any, spec: PartitionSpec) -> Array:
    explicit = all(kind == AxisType.Explicit for kind in mesh.axis_types)
    return (jax.sharding.reshard if explicit else lax.with_sharding_constraint)(x, NamedSharding(mesh, spec))


def by_blocks(
    make: Callable[[Any, Any, Block], Any],
    node: Node,
    shared: Any,
    shape: Shape,
    sharding: NamedSharding | None,
) -> Any:
    """make(node's share, shared, block) on each device; the results' leading axes are `shape`."""
    sharding = sharding or implied_sharding(node, len(shape))
    if sharding is None:
        return with_automatic_axes(
            lambda node, shared: make(node, shared, Block(shape, shape)),
            node,
            shared,
            like=partial(_placed_like, node, shape),
        )
    mesh = sharding.mesh
    spec = (tuple(sharding.spec) + (None,) * len(shape))[: len(shape)]
    names = [() if entry is None else entry if isinstance(entry, tuple) else (entry,) for entry in spec]
    parts = [math.prod(mesh.shape[name] for name in entry) for entry in names]
    if any(length % count for length, count in zip(shape, parts, strict=True)):
        raise ValueError(
            f"out_sharding splits the axes of shape {shape} into {tuple(parts)} parts, which must "
            "divide them."
        )
    local = tuple(length // count for length, count in zip(shape, parts, strict=True))

    def leaf_spec(leaf: Array, event_rank: int) -> PartitionSpec:
        own = leaf.shape[: leaf.ndim - event_rank]
        entries = spec[len(spec) - len(own) :]
        return PartitionSpec(*(e if length > 1 else None for e, length in zip(entries, own, strict=True)))

    def on_device(node: Node, shared: Any) -> Any:
        corner = tuple(
            Wide(wide.word(0), lax.axis_index(entry).astype(jnp.uint32)).times(length)
            if entry
            else wide.constant(0)
            for entry, length in zip(names, local, strict=True)
        )
        return make(node, shared, Block(shape, local, corner))

    specs = map_leaves(node, leaf_spec)
    node = jax.tree.map(lambda x, own: place(x, mesh, own), node, specs)
    results = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(specs, PartitionSpec()),
        out_specs=PartitionSpec(*spec),
        check_vma=False,
    )(node, shared)
    if any(tuple(sharding.spec)[len(shape) :]):
        return jax.tree.map(lambda x: place(x, mesh, sharding.spec) if x.ndim > len(shape) else x, results)
    return results
