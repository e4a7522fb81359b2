"""Gather from an array in groups of positions, so that a sharded one never moves between devices.

With automatic mesh axes, only the mesh of an array is known while tracing. But if each axis is cut into as
many parts as the mesh has devices, every part lies on one device, whichever axes are sharded. XLA partitions
a gather or a scatter within such groups with no communication.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType

from jaxvariates.jaxtools.arrays import Shape, lookup, take, trailing
from jaxvariates.jaxtools.tracing import is_symbolic


def devices_in_reach() -> int:
    """How many devices the compiler may yet share an array among."""
    mesh = jax.sharding.get_abstract_mesh()
    return math.prod(
        n for n, kind in zip(mesh.axis_sizes, mesh.axis_types, strict=True) if kind != AxisType.Manual
    )


class Groups(NamedTuple):
    """The positions of `shape`, with axis i cut into `counts[i]` parts. On one device there is one group."""

    shape: Shape
    counts: Shape

    @classmethod
    def of(cls, shape: Shape) -> "Groups":
        return cls(shape, tuple(math.gcd(length, devices_in_reach()) for length in shape))

    @property
    def axes(self) -> Shape:
        """The leading axes of a grouped array. Its next axis runs through the members of a group."""
        return tuple(count for count in self.counts if count > 1)

    @property
    def member_shape(self) -> Shape:
        return tuple(length // count for length, count in zip(self.shape, self.counts, strict=True))

    @property
    def members(self) -> int:
        return math.prod(self.member_shape)

    def split(self, x: Array, event_rank: int = 0) -> Array:
        """Group an array that broadcasts to `shape`. An axis along which groups are alike has length 1."""
        own, event = x.shape[: x.ndim - event_rank], x.shape[x.ndim - event_rank :]
        if not self.axes:
            return x.reshape((math.prod(own), *event))
        own, rank = (1,) * (len(self.shape) - len(own)) + own, len(self.shape)
        cuts = [
            (min(count, length), -(-length // count)) for length, count in zip(own, self.counts, strict=True)
        ]
        x = jnp.moveaxis(x.reshape(sum(cuts, ()) + event), range(0, 2 * rank, 2), range(rank))
        axes = (parts for (parts, _), count in zip(cuts, self.counts, strict=True) if count > 1)
        return x.reshape((*axes, math.prod(length for _, length in cuts), *event))

    def join(self, x: Array) -> Array:
        event, rank = x.shape[len(self.axes) + 1 :], len(self.shape)
        if self.axes:
            x = jnp.moveaxis(
                x.reshape(self.counts + self.member_shape + event), range(rank), range(0, 2 * rank, 2)
            )
        return x.reshape(self.shape + event)

    def slots(self, width: int) -> Array:
        """0, 1, ..., width - 1 for each group."""
        return lax.broadcasted_iota(jnp.int32, (*self.axes, width), len(self.axes))

    def pick(self, members: Array) -> "Positions":
        return Picked(self, members) if self.axes else members

    def put(self, x: Array, members: Array, values: Array, how: str = "set") -> Array:
        """Update some members of each group of x, and ignore those that are out of range."""

        def in_one(x: Array, members: Array, values: Array) -> Array:
            return getattr(x.at[members], how)(values, mode="drop", wrap_negative_indices=False)

        for _ in self.axes:
            in_one = jax.vmap(in_one)
        return in_one(x, members, values)


class Picked(NamedTuple):
    """Some members of each group."""

    groups: Groups
    members: Array

    @property
    def shape(self) -> Shape:
        return self.members.shape


# Flat positions in row-major order, or members of groups.
Positions = Array | Picked


def _coordinates(index: Array, shape: Shape) -> list[Array]:
    found = []
    for length in shape[:0:-1]:
        found.append(lax.rem(index, jnp.full_like(index, length)))
        index = lax.div(index, jnp.full_like(index, length))
    return [index, *found[::-1]]


def flat_positions(positions: Positions) -> Array:
    if not isinstance(positions, Picked):
        return positions
    groups, flat, axis = positions.groups, jnp.zeros_like(positions.members), 0
    within = _coordinates(positions.members, groups.member_shape)
    for along, length, count in zip(within, groups.shape, groups.counts, strict=True):
        if count > 1:
            along += lax.broadcasted_iota(along.dtype, along.shape, axis) * (length // count)
            axis += 1
        flat = flat * length + along
    return flat


def _grouped(x: Array, shape: Shape, positions: Positions, event_rank: int) -> tuple[Array, Array]:
    """x in groups, and where in its own group each position's entry is."""
    own = x.shape[: x.ndim - event_rank]
    groups, index = (
        positions if isinstance(positions, Picked) else (Groups(shape, (1,) * len(shape)), positions)
    )
    own = (1,) * (len(shape) - len(own)) + own
    if own != shape:
        within, index = _coordinates(index, groups.member_shape), jnp.zeros_like(index)
        for along, length, members in zip(within, own, groups.member_shape, strict=True):
            index = index * members + along if length > 1 else index
    return groups.split(x, event_rank), index


def gather(x: Array, shape: Shape, positions: Positions, event_rank: int = 0) -> Array:
    """The entries of x at some positions, as if x were broadcast to `shape`."""
    if math.prod(x.shape[: x.ndim - event_rank]) == 1:
        return x.reshape(x.shape[x.ndim - event_rank :])
    x, index = _grouped(x, shape, positions, event_rank)
    if not isinstance(positions, Picked):
        return take(x, index)
    return jnp.take_along_axis(x, trailing(index, event_rank), index.ndim - 1, mode="clip")


def lookup_at(table: Array, shape: Shape, positions: Positions, column: Array) -> Array:
    """An entry from the row of `table` at each of some positions, without gathering whole rows."""
    if table.size == table.shape[-1]:
        return lookup(table.ravel(), column)
    rows, index = _grouped(table, shape, positions, 1)
    flat = rows.reshape((*rows.shape[:-2], 1, -1)) if rows.ndim > 2 else rows.ravel()
    return lookup(flat, index * table.shape[-1] + column)


def on_flat(function: Callable[[Array], Any], x: Array, event_rank: int = 0) -> Any:
    """Map a function of one point over all the leading axes of x, flattened as far as sharding allows."""
    shape = x.shape[: x.ndim - event_rank]
    groups = Groups(shape, (1,) * len(shape)) if len(shape) < 2 or is_symbolic(shape) else Groups.of(shape)
    for _ in range(len(groups.axes) + 1):
        function = jax.vmap(function)
    return jax.tree.map(groups.join, function(groups.split(x, event_rank)))
