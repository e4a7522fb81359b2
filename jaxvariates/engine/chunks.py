"""Run a costly computation on a chunk of positions at a time, with one copy of it in the program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxvariates.engine.compaction import Compute, Ranking, Selection, pack
from jaxvariates.jaxtools.control import anywhere, by_platform, fori_loop, while_loop
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.fusion import keep_in_loop, materialize
from jaxvariates.jaxtools.groups import Groups
from jaxvariates.jaxtools.tracing import is_symbolic

# A dozen arrays of this length fit in a CPU's cache, and each loop over them is still worth two threads.
_CACHED = 2**17


def everywhere(compute: Compute, like: Array, count: int, widest: int) -> Array:
    """compute(positions) at every position of `like`, and of its type, in about `count` chunks."""
    groups = Groups.of(like.shape)
    width = min(2 * -(-groups.members // (2 * count)), widest)  # An even length vectorises.
    slots = groups.slots(width)
    selection = Selection(groups, lambda first: (first + slots,) * 2, width, jnp.int32(groups.members))
    return groups.join(selection.fill(compute, groups.split(like)))


def _in_slices(function: Callable[..., Array], inputs: list[Array], values: Array, count: int) -> Array:
    """function(*inputs) in place of `values`, a slice of the last axis at a time. The last one overlaps."""
    size = values.shape[-1]
    width = min(size, 2 * -(-size // (2 * count)))  # An even length vectorises.

    def fill(number: Array, values: Array) -> Array:
        first = jnp.minimum(number * width, size - width)
        parts = [lax.dynamic_slice_in_dim(x, first, width, -1) for x in inputs]
        return lax.dynamic_update_slice_in_dim(values, materialize(lambda: function(*parts)), first, -1)

    return fori_loop(-(-size // width), fill, values)


def within_cache(function: Callable[..., Array], *arrays: Array, dtype: DTypeLike | None = None) -> Array:
    """An elementwise function of arrays of one shape, whose many working arrays a CPU keeps in its cache.

    Its result has the type of the first, unless `dtype` is given.
    """
    shape = arrays[0].shape
    if is_symbolic(shape) or (groups := Groups.of(shape)).members <= 2 * _CACHED:
        return function(*arrays)

    def sliced() -> Array:
        inputs = [groups.split(x) for x in arrays]
        blank = jnp.zeros_like(inputs[0], dtype)
        return groups.join(_in_slices(function, inputs, blank, groups.members // _CACHED))

    return by_platform(sliced, lambda: function(*arrays))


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
