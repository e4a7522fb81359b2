"""Walk the laws within a law, and adapt those that are users' subclasses."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from jaxvariates.jaxtools.nodes import NodeT, aligned, children, map_children

if TYPE_CHECKING:
    from jaxvariates.core.distribution import Distribution


def inner_laws(law: Distribution) -> Iterator[tuple[str, Distribution]]:
    """The distributions directly within this one, each with its field. Other nodes hold functions."""
    return ((name, child) for name, child in children(law) if hasattr(child, "sample"))


def map_inner_laws(law: NodeT, function: Callable[[Any], Any]) -> NodeT:
    return map_children(law, lambda child: function(child) if hasattr(child, "sample") else child)


def parts_of(law: Distribution) -> Iterator[Distribution]:
    """This distribution and all those that it is made of, outermost first."""
    yield law
    for _, child in inner_laws(law) if law._traits.has_parts else ():
        yield from parts_of(child)


def adapted(law: Any) -> Distribution:
    """`law`, in the form that the hooks need. Every public entry point calls this first."""
    return with_hooks(aligned(law))


@functools.singledispatch
def with_hooks(law: Any) -> Distribution:
    """`law`, with each user's subclass in it wrapped. `distributions/custom/subclass.py` has the rule."""
    return law


@functools.singledispatch
def tightened(law: Any) -> Distribution:
    """`law`, with a support that shrinks to a point wherever the law does, as the public one must.

    The hooks keep the wider support, as that is where a derivative in the parameter would move mass.
    """
    return map_inner_laws(law, tightened) if law._traits.has_parts else law
