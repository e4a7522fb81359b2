"""Move between the formats in which a distribution's leaves are stored."""

from typing import Any

import jax
import numpy as np

from jaxvariates.inversion.masses import Source
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.nodes import Unbatched, leaf_fields, unchecked, with_fields
from jaxvariates.programs.function import Function


def _rebuilt(node: Unbatched, **changes: Any) -> Any:
    """A node with other leaves. The ranks that it records are those of one batch element."""
    fields = {name: x for name, x in (vars(node) | changes).items() if name not in ("_layout", "_ranks")}
    fields = {name: x for name, x in fields.items() if name != "_inner_numbers" or x}
    held = {name: fields[name] for name in (*leaf_fields(node), "constants") if name in fields}
    one = jax.tree.map(lambda x: np.empty(np.shape(x)[len(node.batch_shape) :], np.bool_), held)
    return with_fields(unchecked(type(node), **fields | one), **held)


def _with_numbers(tree: Any, format: int) -> Any:
    """Add or remove the leaves for the floats within the loops, branches and calls of each function."""

    def convert(node: Any) -> Any:
        if isinstance(node, Function):
            count = len(node.program.numbers) if format == 3 else node.program.outer_count
            if count == len(node.constants):
                return node
            added = (np.broadcast_to(x, node.batch_shape) for x in node.numbers[len(node.constants) : count])
            inner = tuple(float(np.ravel(x)[0]).hex() for x in node.numbers[count:])
            return _rebuilt(node, constants=(*node.constants[:count], *added), _inner_numbers=inner)
        if not isinstance(node, Unbatched):
            return node
        fields = {name: _with_numbers(x, format) for name, x in leaf_fields(node).items()}
        return (
            node if len(jax.tree.leaves(fields)) == len(jax.tree.leaves(node)) else _rebuilt(node, **fields)
        )

    return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, Unbatched))


def with_format(tree: Any, format: int = 3) -> Any:
    """A pytree whose distributions have the leaves of a storage format.

    Formats 1 and 2 have the same leaves. Where they hold an empty array for a density with no breakpoints,
    which Orbax cannot save, format 3 holds one flag. It also has a leaf for each float within a loop or a
    branch of your function. A distribution works in any of them.

    Args:
        tree: A distribution, or any pytree that holds some.
        format: 1 or 2 for a template to restore an older checkpoint into; 3 to bring one up to date.

    Returns:
        The same distributions.

    Example:
        >>> import jaxvariates as jv
        >>> jv.interop.with_format({"prior": jv.Normal()}, 2)
        {'prior': Normal(loc=0.0, scale=1.0)}
    """
    if format not in (1, 2, 3):
        raise ValueError(f"with_format: format must be 1, 2 or 3, but got {format!r}.")

    def convert(x: Any) -> Any:
        if not isinstance(x, Source) or (is_float(x.breakpoints) and x.breakpoints.size):
            return x
        size, dtype = (1, bool) if format == 3 else (0, x.log_pdf.dtype)
        zeros = jax.numpy.zeros if isinstance(x.breakpoints, jax.Array) else np.zeros
        return x._replace(breakpoints=zeros((*x.breakpoints.shape[:-1], size), dtype))

    tree = _with_numbers(tree, format)
    return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, Source))
