"""Differentiate many draws of one law through a table of slopes, on a CPU.

Whatever the table does not know is worked out, so it changes no gradient beyond rounding.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.many_quantiles import MANY
from jaxvariates.core.parts import parts_of
from jaxvariates.engine import chunks
from jaxvariates.jaxtools.autodiff import STILL, has_tangent, push_forward, with_rule
from jaxvariates.jaxtools.control import by_platform
from jaxvariates.jaxtools.groups import Groups
from jaxvariates.jaxtools.nodes import without_batch
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.numerics.interpolated_slopes import InterpolatedSlopes, points_among

if TYPE_CHECKING:
    from jaxvariates.core.distribution import Distribution

# Each number that is differentiated in takes a look-up, and an array as large as the draws.
_MOST_ENTRIES = 16

# motion(law, x, the law's tangent): the tangent of the quantile x, and the log-odds of the cdf there.
Motion = Callable[[Any, Array, Any], tuple[Array, Array]]


def _moving(tangent: Distribution) -> dict[int, Array]:
    return {i: t for i, t in enumerate(jax.tree.leaves(tangent)) if has_tangent(t)}


def suit_a_table(law: Distribution, x: Array, tangent: Distribution) -> bool:
    if is_symbolic(x.shape) or x.size < MANY or Groups.of(x.shape).axes or set(law.batch_shape) - {1}:
        return False
    entries = sum(t.size for t in _moving(tangent).values())
    # A part that is discrete only helps to draw, as an alias table does, and has no share in the tails.
    parts = (part for part in parts_of(law) if not part._kind.is_discrete)
    return 0 < entries <= _MOST_ENTRIES and all(getattr(part, "_suits_slope_table", False) for part in parts)


def tabulated_tangent(motion: Motion, law: Distribution, x: Array, tangent: Distribution) -> Array:
    steps = _moving(tangent)
    exactly = partial(_exactly, motion, tuple(steps))

    def rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        return slopes(*primals), push_forward(exactly, primals, tangents)[1][0]

    @with_rule(rule)
    def slopes(law: Distribution, x: Array) -> tuple[Array, ...]:
        return by_platform(
            lambda: _by_table(partial(exactly, law), x, len(entries)), lambda: exactly(law, x)[0]
        )

    entries = [t.ravel()[i].astype(x.dtype) for t in steps.values() for i in range(t.size)]
    terms = (slope * t for slope, t in zip(slopes(without_batch(law), x.ravel()), entries, strict=True))
    return sum(terms, jnp.zeros(x.size, x.dtype)).reshape(x.shape)


def _exactly(motion: Motion, moving: tuple[int, ...], law: Distribution, x: Array) -> tuple[tuple, Array]:
    """The slope in each entry of the leaves that are `moving`, and the log-odds."""
    leaves, structure = jax.tree.flatten(law)
    ends = np.cumsum([leaves[i].size for i in moving])

    def along(direction: Array) -> tuple[Array, Array]:
        parts = zip(moving, jnp.split(direction, ends[:-1]), strict=True)
        # Within `shard_map`, a tangent must vary as its leaf does.
        steps = {
            i: jnp.zeros_like(leaves[i]) + part.reshape(leaves[i].shape).astype(leaves[i].dtype)
            for i, part in parts
        }
        tangent = jax.tree.unflatten(structure, [steps.get(i, STILL) for i in range(len(leaves))])
        return motion(law, x, tangent)

    slopes, log_odds = jax.vmap(along, out_axes=(0, None))(jnp.eye(ends[-1], dtype=x.dtype))
    return tuple(slopes), log_odds


def _by_table(exactly: Callable[[Array], tuple[tuple, Array]], x: Array, entries: int) -> tuple[Array, ...]:
    points = points_among(x)

    def fit(found: tuple[tuple, Array]) -> InterpolatedSlopes:
        slopes, log_odds = jnp.stack(found[0]).reshape((-1, *points.shape)), found[1].reshape(points.shape)
        return InterpolatedSlopes.fit(points, slopes, log_odds)

    look_up, like = InterpolatedSlopes.at, (x,) * entries
    return chunks.with_table(exactly, x, points.ravel(), fit, look_up, like, wanted=lambda found: found[0])
