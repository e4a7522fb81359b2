"""Differentiate many draws of one law through a table of slopes, on a CPU.

Whatever the table does not know is worked out, so it changes no gradient beyond rounding.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.many_quantiles import ENOUGH_FOR_A_TABLE
from jaxvariates.core.parts import parts_of
from jaxvariates.core.protocol import Law
from jaxvariates.inversion.interpolated_slopes import InterpolatedSlopes, points_among
from jaxvariates.inversion.look_up import with_table
from jaxvariates.jaxtools.autodiff import NO_TANGENT, has_tangent, push_forward, with_rule
from jaxvariates.jaxtools.control import by_platform
from jaxvariates.jaxtools.groups import Groups
from jaxvariates.jaxtools.nodes import without_batch
from jaxvariates.jaxtools.tracing import is_symbolic

# Each number that is differentiated in takes a look-up, and an array as large as the draws.
_MOST_ENTRIES = 16

# From a law, its quantile x and the law's tangent, to the tangent of x and the log-odds of the cdf there.
QuantileTangent = Callable[[Any, Array, Any], tuple[Array, Array]]


def _moving(tangent: Law) -> dict[int, Array]:
    return {i: t for i, t in enumerate(jax.tree.leaves(tangent)) if has_tangent(t)}


def suit_a_table(law: Law, x: Array, tangent: Law) -> bool:
    if (
        is_symbolic(x.shape)
        or x.size < ENOUGH_FOR_A_TABLE
        or Groups.of(x.shape).axes
        or set(law.batch_shape) - {1}
    ):
        return False
    entries = sum(t.size for t in _moving(tangent).values())
    # A part that is discrete only helps to draw, as an alias table does, and has no share in the tails.
    parts = (part for part in parts_of(law) if not part._kind.is_discrete)
    return 0 < entries <= _MOST_ENTRIES and all(part._traits.tabulates_slopes for part in parts)


def tabulated_tangent(quantile_tangent: QuantileTangent, law: Law, x: Array, tangent: Law) -> Array:
    steps = _moving(tangent)
    exactly = partial(_exactly, quantile_tangent, tuple(steps))

    def rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        return slopes(*primals), push_forward(exactly, primals, tangents)[1][0]

    @with_rule(rule)
    def slopes(law: Law, x: Array) -> tuple[Array, ...]:
        return by_platform(
            lambda: _by_table(partial(exactly, law), x, len(entries)), lambda: exactly(law, x)[0]
        )

    entries = [t.ravel()[i].astype(x.dtype) for t in steps.values() for i in range(t.size)]
    terms = (slope * t for slope, t in zip(slopes(without_batch(law), x.ravel()), entries, strict=True))
    return sum(terms, jnp.zeros(x.size, x.dtype)).reshape(x.shape)


def _exactly(
    quantile_tangent: QuantileTangent, moving: tuple[int, ...], law: Law, x: Array
) -> tuple[tuple, Array]:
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
        tangent = jax.tree.unflatten(structure, [steps.get(i, NO_TANGENT) for i in range(len(leaves))])
        return quantile_tangent(law, x, tangent)

    slopes, log_odds = jax.vmap(along, out_axes=(0, None))(jnp.eye(ends[-1], dtype=x.dtype))
    return tuple(slopes), log_odds


def _by_table(exactly: Callable[[Array], tuple[tuple, Array]], x: Array, entries: int) -> tuple[Array, ...]:
    points = points_among(x)

    def fit(found: tuple[tuple, Array]) -> InterpolatedSlopes:
        slopes, log_odds = jnp.stack(found[0]).reshape((-1, *points.shape)), found[1].reshape(points.shape)
        return InterpolatedSlopes.fit(points, slopes, log_odds)

    look_up, like = InterpolatedSlopes.at, (x,) * entries
    return with_table(exactly, x, points.ravel(), fit, look_up, like, wanted=lambda found: found[0])
