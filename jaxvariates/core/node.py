"""Immutable pytrees whose arrays are laid out as batch axes followed by event axes."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.core.stream import gather
from jaxvariates.special.arrays import Array, Shape, is_float, real_dtype


def _is_node(value: Any) -> bool:
    return isinstance(value, Node)


def _is_dynamic(value: Any) -> bool:
    kinds = (Node, jax.Array, np.ndarray, np.generic, float)
    return any(isinstance(leaf, kinds) for leaf in jax.tree.leaves(value, is_leaf=_is_node))


class _FreezeAfterInit(type):
    @property
    def __signature__(cls) -> inspect.Signature:
        """That of `__init__`, which `__call__` below would hide from `help`."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(
            parameters=list(signature.parameters.values())[1:], return_annotation=signature.empty
        )

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        node = super().__call__(*arguments, **keywords)
        node._freeze()
        return node


class Node(metaclass=_FreezeAfterInit):
    """Attributes that hold arrays, floats or nodes are leaves; the others are static."""

    _layout: tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]

    def __init_subclass__(cls) -> None:
        def flatten(node: Node) -> tuple[list, tuple]:
            return [node.__dict__[name] for name in node._layout[0]], node._layout

        def flatten_with_keys(node: Node) -> tuple[list, tuple]:
            names = node._layout[0]
            return [(jax.tree_util.GetAttrKey(n), node.__dict__[n]) for n in names], node._layout

        def unflatten(layout: tuple, children: Any) -> Node:
            node = object.__new__(cls)
            node.__dict__.update(zip(layout[0], children, strict=True), **dict(layout[1]))
            node.__dict__["_layout"] = layout
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _freeze(self) -> None:
        fields = {name: value for name, value in self.__dict__.items() if name != "_layout"}
        dynamic = tuple(name for name, value in fields.items() if _is_dynamic(value))
        static = tuple(
            (name, tuple(value) if isinstance(value, list) else value)
            for name, value in fields.items()
            if name not in dynamic
        )
        self.__dict__["_layout"] = dynamic, static

    def __setattr__(self, name: str, value: Any) -> None:
        if "_layout" in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable: build a new one instead.")
        if isinstance(getattr(type(self), name, None), property):
            raise AttributeError(f"{type(self).__name__}.{name} is a property: override it in the class.")
        self.__dict__[name] = value

    def _replace(self, **fields: Any) -> Self:
        """A copy with new values, unchecked, for some of the fields that hold leaves."""
        node = object.__new__(type(self))
        node.__dict__.update(self.__dict__, **fields)
        return node

    def _event_rank(self, field: str) -> int:
        """How many trailing axes of a field belong to one position; a child's batch axes may."""
        return 0

    def _map(self, function: Callable[[Array, int], Any], extra: int = 0) -> Self:
        """Apply function(leaf, its event rank) to every leaf."""

        def visit(value: Any, rank: int) -> Any:
            if _is_node(value):
                return value._map(function, rank)
            return function(value, min(rank, np.ndim(value)))

        fields = {}
        for name in self._layout[0]:
            value, rank = self.__dict__[name], self._event_rank(name) + extra
            if isinstance(value, tuple | list | dict):
                fields[name] = jax.tree.map(lambda x, r=rank: visit(x, r), value, is_leaf=_is_node)
            elif value is not None:
                fields[name] = visit(value, rank)
        return self._replace(**fields)

    def _map_children(self, function: Callable[[Any], Any]) -> Self:
        def visit(value: Any) -> Any:
            return function(value) if _is_node(value) else value

        fields = {n: jax.tree.map(visit, self.__dict__[n], is_leaf=_is_node) for n in self._layout[0]}
        return self._replace(**fields)

    def _children(self) -> Iterator[tuple[str, Any]]:
        for name in self._layout[0]:
            for value in jax.tree.leaves(self.__dict__[name], is_leaf=_is_node):
                if _is_node(value):
                    yield name, value

    def _batch_shapes(self) -> list[Shape]:
        shapes: list[Shape] = []
        self._map(lambda x, rank: shapes.append(np.shape(x)[: np.ndim(x) - rank]))
        return shapes

    @property
    def batch_shape(self) -> Shape:
        """The broadcast shape of the parameters: one independent distribution at each index."""
        shapes = set(self._batch_shapes()) - {()}
        return jnp.broadcast_shapes(*shapes) if shapes else ()

    def _event_ranks(self) -> list[int]:
        return jax.tree.leaves(self._map(lambda _, rank: rank))

    @property
    def _real(self) -> np.dtype:
        """The floating type that computations use."""
        dtypes = [x.dtype for x in jax.tree.leaves(self) if hasattr(x, "dtype") and is_float(x)]
        if not dtypes:
            return real_dtype()
        return real_dtype() if any(d.itemsize == 8 for d in dtypes) else np.dtype(np.float32)

    def _astype(self, dtype: np.dtype) -> Self:
        def cast(x: Any) -> Any:
            if _is_node(x):
                return x._astype(dtype)
            return x.astype(dtype) if is_float(x) else x

        fields = {n: jax.tree.map(cast, self.__dict__[n], is_leaf=_is_node) for n in self._layout[0]}
        return self._replace(**fields)

    def _take(self, shape: Shape, index: Array) -> Self:
        """The parameters at some flat positions of `shape`."""
        return self._map(lambda x, rank: gather(jnp.asarray(x), shape, index, rank))

    def _over_batch(self, function: Callable, *arrays: Any, event_rank: int = 0) -> Any:
        """function(one unbatched node, its share of the arrays) for each batch element."""
        batch = Node.batch_shape.fget(self)  # type: ignore[attr-defined]
        if not batch:
            return function(self, *arrays)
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

        def one(index: Array, shares: tuple) -> Any:
            return function(self._take(batch, index), *shares)

        return jax.tree.map(join, jax.vmap(one)(jnp.arange(count), jax.tree.map(split, arrays)))

    def _for_each(self, function: Callable) -> Any:
        """function(one unbatched node) for each batch element."""
        return self._over_batch(lambda one, _: function(one), jnp.zeros(()))


class Unit(Node):
    """A node that is built for one position and one dtype. Only `vmap` gives it batch axes."""

    _ranks: tuple[tuple[int, ...], ...]

    def _freeze(self) -> None:
        super()._freeze()
        names = self._layout[0]
        ranks = tuple(tuple(map(np.ndim, jax.tree.leaves(self.__dict__[n]))) for n in names)
        self.__dict__["_ranks"] = ranks
        super()._freeze()

    def _map(self, function: Callable[[Array, int], Any], extra: int = 0) -> Self:
        fields = {}
        for name, ranks in zip(self._layout[0], self._ranks, strict=True):
            leaves, structure = jax.tree.flatten(self.__dict__[name])
            fields[name] = jax.tree.unflatten(
                structure,
                [function(x, min(rank + extra, np.ndim(x))) for x, rank in zip(leaves, ranks, strict=True)],
            )
        return self._replace(**fields)

    def _astype(self, dtype: np.dtype) -> Self:
        return self
