"""Look a costly function up in a table, and work it out wherever the table does not know it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.engine.compaction import Ranking, pack
from jaxvariates.jaxtools.control import anywhere, fori_loop, while_loop
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.groups import Groups
from jaxvariates.jaxtools.xla.fusion import keep_in_loop, materialize


def with_table(
    function: Callable[[Array], Any],
    inputs: Array,
    points: Array,
    fit: Callable[[Any], Any],
    look_up: Callable[[Any, Array, Array], Any],
    like: Any,
    wanted: Callable[[Any], Any] = lambda results: results,
) -> Any:
    """function(inputs), as far as it can be from look_up(fit(function(points)), a vector of inputs, counter).

    That gives NaN, or a negative count, where the function is needed after all. One loop calls the function,
    first on the points and then on those inputs, since a second copy would double the time to compile.
    The counter is for `keep_in_loop`. The result is the part of the function's that is `wanted`: one or more
    arrays, with the types of `like`.
    """
    groups, width = Groups.of(inputs.shape), len(points)
    grouped, slots = groups.split(inputs), groups.slots(width)
    for _ in groups.axes:  # Each group makes its own table, so that none is sent between devices.
        fit, look_up = jax.vmap(fit), jax.vmap(look_up, (0, 0, None))

    def rank_unknown(values: Any) -> Ranking:
        first = jax.tree.leaves(values)[0]
        return Ranking.of(pack(jnp.isnan(first) if is_float(first) else first < 0))

    def step(state: tuple[Array, Any, Ranking]) -> tuple[Array, Any, Ranking]:
        chunk, values, unknown = state
        members = unknown.member(jnp.maximum(chunk, 0) * width + slots)
        asked = jnp.take_along_axis(grouped, members, -1, mode="clip")
        results = function(jnp.where(members < groups.members, asked, points))

        def from_table(counter: Array, _: tuple) -> tuple[Any, Ranking]:
            table = materialize(lambda: fit(jax.tree.map(lambda y: keep_in_loop(y, counter), results)))
            found = look_up(table, grouped, counter)
            return found, rank_unknown(found)

        # A loop of one step or none leaves its state in place, where a branch would copy it.
        updated = (
            jax.tree.map(lambda old, new: groups.put(old, members, new), values, wanted(results)),
            unknown,
        )
        values, unknown = fori_loop((chunk < 0).astype(jnp.int32), from_table, updated)
        return chunk + 1, values, unknown

    # Any values serve. A constant would be made early, and held beside the arrays that lead to the inputs.
    blank = materialize(lambda: jax.tree.map(lambda y: groups.split(inputs < 0).astype(y.dtype), like))
    start = jnp.int32(-1), blank, jax.tree.map(jnp.zeros_like, jax.eval_shape(rank_unknown, blank))
    values = while_loop(lambda s: anywhere(s[0] * width < s[2].sizes), step, start)[1]
    return jax.tree.map(groups.join, values)
