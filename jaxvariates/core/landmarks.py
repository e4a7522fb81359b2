"""The points that a quadrature over a law must not step across: ends, atoms, jumps and kinks."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core import safe
from jaxvariates.core.derivatives import UnsupportedError
from jaxvariates.core.parts import inner_laws
from jaxvariates.core.protocol import Law
from jaxvariates.numerics import normal

# So many consecutive counts are listed, from the low tail on. Beyond them, masses are taken to vary smoothly.
_LISTED_COUNTS, _LOW_TAIL = 1024, 1e-7


def in_one_vector(*points: ArrayLike) -> Array:
    return jnp.concatenate([jnp.ravel(jnp.asarray(x)) for x in points])


def edges_of(law: Any) -> Array:
    """The points, as floats, at which a law's density may jump or bend. They move with the parameters."""
    return _gathered(law, edges_of)


def landmarks(law: Any) -> Array:
    """`edges_of` a law with no batch, and its atoms. Some may be infinite or NaN."""
    points = _gathered(law, landmarks)
    if not law._kind.is_integer:
        return points
    first = safe.outer_quantiles(law, _LOW_TAIL)[0].astype(law._real)
    return in_one_vector(points, first + jnp.arange(-16, _LISTED_COUNTS - 16, dtype=law._real))


def outline(law: Any) -> Array:
    """Points around the narrow features of a law with no batch: its parts' quantiles, or its own table."""
    edges = law._limits.cell_edges
    return in_one_vector(
        _gathered(law, _with_quantiles), *(() if edges is None else [edges.astype(law._real)])
    )


def _with_quantiles(part: Any) -> Array:
    if not part._kind.is_continuous or any(inner_laws(part)) or part._limits.cell_edges is not None:
        return outline(part)
    with contextlib.suppress(UnsupportedError):
        u = normal.probability(jnp.linspace(-8, 8, 9, dtype=part._real))
        return in_one_vector(outline(part), safe.quantile(part, u))
    return outline(part)


def _gathered(law: Any, points_of: Callable[[Law], Array]) -> Array:
    own = law._landmarks(points_of)
    return in_one_vector(*(jnp.asarray(x).astype(law._real) for x in (*law._support(), *own)))
