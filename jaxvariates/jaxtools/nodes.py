"""Immutable pytrees whose arrays have batch axes followed by event axes.

`vmap` and `scan` stack a node by putting a new axis in front of every leaf, but broadcasting lines leaves up
from the back. So a node whose fields have batches of unequal rank records those ranks for `aligned`.
"""

import inspect
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.chunks import in_chunks
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.groups import Positions, gather
from jaxvariates.jaxtools.meshes import Placement, placement
from jaxvariates.jaxtools.tracing import is_traced

NodeT = TypeVar("NodeT", bound="Node")

# Each new class of node is passed to these, for other libraries' registries.
registrars: list[Callable[[type], None]] = []


class _FreezeAfterInit(type):
    @property
    def __signature__(cls) -> inspect.Signature:
        """That of `__init__`, which `__call__` below would hide from `help`."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        defined = any("__init__" in vars(base) for base in cls.__mro__[:-1])
        return inspect.Signature(list(signature.parameters.values())[1:] if defined else [])

    if not TYPE_CHECKING:  # Or a type checker would not check the arguments of any constructor.

        def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
            return record_ranks(freeze(super().__call__(*arguments, **keywords)))


class Node(metaclass=_FreezeAfterInit):
    """Attributes that hold arrays, floats or nodes are leaves; the others are static."""

    def __init_subclass__(cls) -> None:
        def flatten(node: Node) -> tuple[list, tuple]:
            layout = node.__dict__["_layout"]
            return [node.__dict__[name] for name in layout[0]], layout

        def flatten_with_keys(node: Node) -> tuple[list, tuple]:
            keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in leaf_fields(node).items()]
            return keyed, node.__dict__["_layout"]

        def unflatten(layout: tuple, values: Any) -> Node:
            node = object.__new__(cls)
            node.__dict__.update(zip(layout[0], values, strict=True), **dict(layout[1]), _layout=layout)
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        for register in registrars:
            register(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_layout" in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one instead.")
        if isinstance(getattr(type(self), name, None), property):
            raise AttributeError(f"{type(self).__name__}.{name} is a property: override it in the class.")
        self.__dict__[name] = value

    def __setstate__(self, state: dict) -> None:
        self.__dict__.update(state)
        if "_batch_ranks" not in state:  # Pickles of formats 1 and 2 have none.
            record_ranks(self)

    @property
    def batch_shape(self) -> Shape:
        """The broadcast shape of the parameters: one independent distribution at each index."""
        return _batch_shape(aligned(self))

    def _event_rank(self, field: str) -> int:
        return 0


class FixedPrecision(Node):
    """A node whose tables or programs were made for one dtype, so that `with_precision` leaves it alone."""


class Unbatched(FixedPrecision):
    """A node that is built for one position. Any axes that `vmap` adds to its leaves are batch axes."""

    _ranks: tuple[tuple[int, ...], ...]


def node_classes() -> list[type]:
    """`Node` and every subclass that is defined so far."""
    classes: list[type] = [Node]
    for cls in classes:
        classes += cls.__subclasses__()
    return classes


def _is_node(value: Any) -> bool:
    return isinstance(value, Node)


def _holds_leaves(value: Any) -> bool:
    kinds = np.ndarray, Node, np.generic, float, jax.Array
    return isinstance(value, kinds) or any(
        isinstance(x, kinds) for x in jax.tree.leaves(value, is_leaf=_is_node)
    )


def freeze(node: NodeT) -> NodeT:
    """Sort a new node's attributes into leaves and static fields, and forbid any further change."""
    fields = node.__dict__
    fields.pop("_layout", None)
    dynamic = tuple(name for name, value in fields.items() if _holds_leaves(value))
    if isinstance(node, Unbatched):
        fields["_ranks"] = tuple(tuple(map(np.ndim, jax.tree.leaves(fields[name]))) for name in dynamic)
    static = (
        (name, tuple(x) if isinstance(x, list) else x) for name, x in fields.items() if name not in dynamic
    )
    fields["_layout"] = dynamic, tuple(static)
    return node


def _fields_with_ranks(node: Node) -> list[tuple[Any, int]]:
    """Each array or node directly within this one, and its batch's rank, which may be negative."""
    return [
        (x, (len(x.batch_shape) if isinstance(x, Node) else np.ndim(x)) - node._event_rank(name))
        for name, value in leaf_fields(node).items()
        for x in ([value] if isinstance(value, np.ndarray) else jax.tree.leaves(value, is_leaf=_is_node))
        if not _is_node(x) or jax.tree.leaves(x)
    ]


def _with_record(node: NodeT, ranks: tuple[int, ...]) -> NodeT:
    """Change the record in place. It is static, and absent where it is empty."""
    dynamic, static = node.__dict__["_layout"]
    static = tuple(item for item in static if item[0] != "_batch_ranks")
    node.__dict__.pop("_batch_ranks", None)
    record = {"_batch_ranks": ranks} if ranks else {}
    node.__dict__.update(record, _layout=(dynamic, (*static, *record.items())))
    return node


def record_ranks(node: NodeT) -> NodeT:
    """For a new node. A class that defines its own `batch_shape` has axes that we cannot line up."""
    if isinstance(node, Unbatched) or type(node).batch_shape is not Node.batch_shape:
        return node
    ranks = tuple(rank for _, rank in _fields_with_ranks(node))
    return _with_record(node, ranks) if any(rank != max(0, *ranks) for rank in ranks) else node


def aligned(node: NodeT) -> NodeT:
    """The node with leaves that broadcast as they should, even if it has been stacked, and with no record."""
    if any(children(node)) and not isinstance(node, Unbatched):
        node = map_children(node, aligned)
    if (recorded := node.__dict__.get("_batch_ranks")) is None:
        return node
    fields, node = _fields_with_ranks(node), _with_record(with_fields(node), ())
    growths = {rank - old for (_, rank), old in zip(fields, recorded, strict=False)}
    count = growths.pop() if len(growths) == 1 and len(fields) == len(recorded) else 0
    if count <= 0 or len({np.shape(x)[:count] for x in jax.tree.leaves(node)}) > 1:
        return node
    missing = iter(max(0, *recorded) - rank for rank in recorded)

    def padded(leaf: Any, ones: Shape) -> Any:
        shape = leaf.shape[:count] + ones + leaf.shape[count:]
        return leaf.update(shape=shape) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf.reshape(shape)

    def pad(field: Any) -> Any:
        return (
            jax.tree.map(partial(padded, ones=(1,) * next(missing)), field)
            if jax.tree.leaves(field)
            else field
        )

    return _map_fields(node, pad)


def with_new_records(node: NodeT) -> NodeT:
    return node if isinstance(node, Unbatched) else record_ranks(map_children(node, with_new_records))


def leaf_fields(node: Node) -> dict[str, Any]:
    return {name: node.__dict__[name] for name in node.__dict__["_layout"][0]}


def unchecked(cls: type[NodeT], **fields: Any) -> NodeT:
    """An instance from fields that are known to be valid, without running `__init__`."""
    node = object.__new__(cls)
    node.__dict__.update(fields)
    return freeze(node)


def with_fields(node: NodeT, /, **fields: Any) -> NodeT:
    """A copy with new values, unchecked, for some of the fields that hold leaves."""
    copy = object.__new__(type(node))
    copy.__dict__.update(node.__dict__, **fields)
    return copy


def with_class(node: Node, cls: type[NodeT]) -> NodeT:
    """The same fields in a node of another class."""
    copy = object.__new__(cls)
    copy.__dict__.update(node.__dict__)
    return copy


def children(node: Node) -> Iterator[tuple[str, Any]]:
    """The nodes directly within this one, each with the name of its field."""
    for name, value in leaf_fields(node).items():
        if not isinstance(value, np.ndarray):
            yield from ((name, x) for x in jax.tree.leaves(value, is_leaf=_is_node) if _is_node(x))


def _map_fields(node: NodeT, function: Callable[[Any], Any]) -> NodeT:
    fields = leaf_fields(node).items()
    return with_fields(node, **{name: jax.tree.map(function, x, is_leaf=_is_node) for name, x in fields})


def map_children(node: NodeT, function: Callable[[Any], Any]) -> NodeT:
    return _map_fields(node, lambda x: function(x) if _is_node(x) else x)


def with_precision(node: NodeT, dtype: np.dtype) -> NodeT:
    """The node with its floating leaves cast to `dtype`."""

    def convert_leaf(x: Any) -> Any:
        return with_precision(x, dtype) if _is_node(x) else x.astype(dtype) if is_float(x) else x

    return node if isinstance(node, FixedPrecision) else _map_fields(node, convert_leaf)


def map_leaves(node: NodeT, function: Callable[[Array, int], Any], extra_rank: int = 0) -> NodeT:
    """Apply function(leaf, its event rank) to each leaf. A parent may count a child's batch as events."""

    def visit(value: Any, rank: int) -> Any:
        if _is_node(value):
            return map_leaves(value, function, rank + extra_rank)
        return function(value, min(rank + extra_rank, np.ndim(value)))

    fields = leaf_fields(node)
    for number, (name, value) in enumerate(fields.items()):
        if isinstance(node, Unbatched):
            leaves, structure = jax.tree.flatten(value)
            fields[name] = jax.tree.unflatten(structure, map(visit, leaves, node._ranks[number]))
        elif isinstance(value, tuple | list | dict):
            fields[name] = jax.tree.map(partial(visit, rank=node._event_rank(name)), value, is_leaf=_is_node)
        elif value is not None:
            fields[name] = visit(value, node._event_rank(name))
    return with_fields(node, **fields)


def without_batch(node: NodeT) -> NodeT:
    """A node whose batch has one element, as that element."""
    return map_leaves(node, lambda leaf, rank: jnp.reshape(leaf, jnp.shape(leaf)[jnp.ndim(leaf) - rank :]))


def event_ranks(node: Node) -> list[int]:
    return jax.tree.leaves(map_leaves(node, lambda _, rank: rank))


def count_tables(node: Any) -> int:
    """The most vectors or matrices that any one of its leaves holds."""
    leaves = zip(jax.tree.leaves(node), event_ranks(node), strict=True)
    return max((math.prod(jnp.shape(leaf)[:-rank]) for leaf, rank in leaves if rank), default=0)


def batch_shapes(node: Node) -> list[Shape]:
    shapes: list[Shape] = []
    map_leaves(node, lambda x, rank: shapes.append(np.shape(x)[: np.ndim(x) - rank]))
    return shapes


def _batch_shape(node: Node) -> Shape:
    if all(isinstance(x, np.ndarray) and not x.ndim for x in leaf_fields(node).values()):
        return ()
    shapes = set(batch_shapes(node)) - {()}
    return jnp.broadcast_shapes(*shapes) if shapes else ()


def take_positions(node: NodeT, shape: Shape, index: Positions) -> NodeT:
    """The node's parameters, broadcast to `shape`, at some positions."""
    return map_leaves(node, lambda x, rank: gather(jnp.asarray(x), shape, index, rank))


def index_batch(node: NodeT, index: Any) -> NodeT:
    """node[index] on the batch axes. A traced index that is out of range gives NaN parameters."""
    node = aligned(node)
    batch, index = node.batch_shape, index if isinstance(index, tuple) else (index,)
    index = tuple(np.asarray(i) if isinstance(i, list) else i for i in index)
    known = tuple(np.zeros(i.shape, i.dtype) if is_traced(i) else i for i in index)
    shape = np.broadcast_to(False, batch)[jax.device_get(known)].shape
    mode = "fill" if is_traced(index) else None
    return _rebatched(node, shape, lambda x, rank: x.at[index + (slice(None),) * rank].get(mode=mode))


def reshape_batch(node: NodeT, shape: Any) -> NodeT:
    shape = np.broadcast_to(False, node.batch_shape).reshape(shape).shape
    return _rebatched(aligned(node), shape, lambda x, rank: x.reshape(shape + x.shape[x.ndim - rank :]))


def _rebatched(node: NodeT, shape: Shape, change: Callable[[Array, int], Array]) -> NodeT:
    """change(a leaf with all the batch's axes, its event rank) gives one with the new `shape`."""
    batch = node.batch_shape

    def changed(leaf: Array, rank: int) -> Array:
        if batch and np.ndim(leaf) == rank:
            return leaf
        return change(jnp.broadcast_to(leaf, batch + np.shape(leaf)[np.ndim(leaf) - rank :]), rank)

    if _batch_shape(node) != batch or (new := map_leaves(node, changed)).batch_shape != shape:
        raise TypeError(
            f"{type(node).__name__} has axes of its own, so it must define __getitem__ and reshape."
        )
    return with_new_records(new)


def over_batch(
    node: Node, function: Callable, *arrays: Any, event_rank: int = 0, at_once: int | None = None
) -> Any:
    """function(one unbatched node, its share of the arrays) for each batch element, `at_once` at a time."""
    batch = _batch_shape(node)
    if not batch:
        return function(node, *arrays)
    own = [x.shape[: x.ndim - event_rank] for x in jax.tree.leaves(arrays)]
    shape = np.broadcast_shapes(batch, *own)
    padded = (1,) * (len(shape) - len(batch)) + batch
    axes = [i for i, length in enumerate(padded) if length != 1]
    front, count = list(range(len(axes))), math.prod(batch)

    def split(x: Array) -> Array:
        x = jnp.broadcast_to(x, shape + x.shape[x.ndim - event_rank :])
        x = jnp.moveaxis(x, axes, front)
        return x.reshape((count, *x.shape[len(axes) :]))

    def join(y: Array) -> Array:
        return jnp.moveaxis(y.reshape(tuple(shape[i] for i in axes) + y.shape[1:]), front, axes)

    rows, with_rows = _differing_leaves(node, batch)
    rows = [row.reshape((count, *row.shape[len(batch) :])) for row in rows]
    inputs = rows, jax.tree.map(split, arrays)

    def on_one(own: tuple) -> Any:
        return function(with_rows(own[0]), *own[1])

    if at_once is None or count <= at_once:
        return jax.tree.map(join, jax.vmap(on_one)(inputs))
    # A single element needs no `vmap`, under which loops and branches would keep spare copies.
    mapped = partial(lax.map, on_one) if at_once == 1 else jax.vmap(on_one)
    return jax.tree.map(join, in_chunks(mapped, inputs, (count,), at_once))


def over_points(node: NodeT, function: Callable[[NodeT, Array], Any], x: Array, at_once: int) -> Any:
    """An elementwise function(node, x), for so many points at a time. x is broadcast to the node's batch."""
    if x.size <= at_once:
        return function(node, x)
    leaves, with_leaves = _differing_leaves(node, x.shape)
    return in_chunks(lambda own: function(with_leaves(own[0]), own[1]), (leaves, x), x.shape, at_once)


def _differing_leaves(node: NodeT, shape: Shape) -> tuple[list[Array], Callable[[list[Array]], NodeT]]:
    """The leaves that differ within the batch, broadcast to `shape`, and a way to put others in their place.

    A leaf that all elements share stays whole. No other is gathered, so sharded ones stay put.
    """
    (leaves, structure), differing = jax.tree.flatten(node), {}
    for i, (leaf, rank) in enumerate(zip(leaves, event_ranks(node), strict=True)):
        own, event = jnp.shape(leaf)[: jnp.ndim(leaf) - rank], jnp.shape(leaf)[jnp.ndim(leaf) - rank :]
        if math.prod(own) == 1:
            leaves[i] = jnp.reshape(leaf, event)
        else:
            differing[i] = jnp.broadcast_to(leaf, shape + event)

    def with_leaves(others: list[Array]) -> NodeT:
        replaced = dict(zip(differing, others, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(*pair) for pair in enumerate(leaves)])

    return list(differing.values()), with_leaves


def for_each(node: Node, function: Callable, at_once: int | None = None) -> Any:
    """function(one unbatched node) for each batch element."""

    def with_unit_axes(one: Node, share: Array) -> Any:
        """The share has the batch's axes of length one, which are not mapped over."""
        return jax.tree.map(lambda y: jnp.reshape(y, share.shape + jnp.shape(y)), function(one))

    return over_batch(node, with_unit_axes, jnp.zeros(()), at_once=at_once)


def batch_placement(node: Node, *points: tuple[Any, int]) -> Placement:
    """How a node's batch is sharded, once it is broadcast with some arrays; see `placement`."""
    return placement(*points, *zip(jax.tree.leaves(node), event_ranks(node), strict=True))
