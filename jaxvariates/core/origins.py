"""Move a law's origin, so that a narrow law far from 0 can be worked on where floats are dense.

A law names the fields that move with it, parameters and parts alike, in the hook `_locations`.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
from jax import Array

from jaxvariates.core.parts import inner_laws
from jaxvariates.core.protocol import Law
from jaxvariates.jaxtools.nodes import with_fields


def moves_exactly(law: Any) -> bool:
    """Whether `moved` only changes parameters, and so rounds nothing that the law itself can resolve."""
    names = law._locations
    parts = (part for name, part in inner_laws(law) if name in names)
    return bool(names) and law._kind.is_continuous and all(map(moves_exactly, parts))


@functools.singledispatch
def shifted(law: Any, shift: Array) -> Any:
    """The law of X + shift. `distributions/combinators/affine.py` has the rule."""
    raise NotImplementedError


def moved(law: Any, origin: Array) -> Any:
    """The law of X - origin, for a sanitized continuous scalar law."""
    if not (names := law._locations):
        return shifted(law, -origin)

    def move(x: Any) -> Any:
        return moved(x, origin) if isinstance(x, Law) else x - origin

    fields = {name: vars(law)[name] for name in names}
    return with_fields(law, **jax.tree.map(move, fields, is_leaf=lambda x: isinstance(x, Law)))
