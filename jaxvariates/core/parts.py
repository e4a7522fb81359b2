"""Walk the laws within a law, and adapt those that are users' subclasses."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from jaxvariates.core.protocol import Law
from jaxvariates.jaxtools.nodes import NodeT, aligned, children, map_children


def inner_laws(law: Law) -> Iterator[tuple[str, Law]]:
    """The distributions directly within this one, each with its field. Other nodes hold functions."""
    return ((name, child) for name, child in children(law) if isinstance(child, Law))


def map_inner_laws(law: NodeT, function: Callable[[Any], Any]) -> NodeT:
    return map_children(law, lambda child: function(child) if isinstance(child, Law) else child)


def parts_of(law: Law) -> Iterator[Law]:
    """This distribution and all those that it is made of, outermost first."""
    yield law
    for _, child in inner_laws(law) if law._traits.has_parts else ():
        yield from parts_of(child)


class Adapter:
    """A mixin for the law that stands in for a user's object, `law`, for the length of a call."""

    law: Any
    # The user's own methods that it calls.
    methods: frozenset[str]


def is_users(cls: type) -> bool:
    return cls.__module__.partition(".")[0] != "jaxvariates"


def adapted(law: Any, inherited: bool = False) -> Any:
    """`law`, in the form that the hooks need. Every public entry point calls this first.

    A method that a user's class has `inherited` may have been called by the user's own methods. So it must
    not call those for which it has a general method.
    """
    return with_hooks(aligned(law), inherited)


@functools.singledispatch
def with_hooks(law: Any, inherited: bool = False) -> Any:
    """`law`, with each user's subclass in it wrapped. `distributions/custom/subclass.py` has the rule."""
    return law


@functools.singledispatch
def tightened(law: Any) -> Law:
    """`law`, with a support that shrinks to a point wherever the law does, as the public one must.

    The hooks keep the wider support, as that is where a derivative in the parameter would move mass.
    """
    return map_inner_laws(law, tightened) if law._traits.has_parts else law
