"""Loops and branches, on data or on the platform, that also trace inside `shard_map`.

There, JAX types each value by the mesh axes along which it varies, and refuses a carry or a
branch whose type changes. These wrappers widen the types first. Elsewhere they add nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def _varying_axes(*traces: tuple[Callable, tuple]) -> frozenset:
    axes: frozenset = frozenset()
    for function, arguments in traces:
        for aval in jax.make_jaxpr(function)(*arguments).out_avals:
            axes |= aval.manual_axis_type.varying
    return axes


def vary(tree: Any, axes: frozenset) -> Any:
    """Type every leaf as varying along these mesh axes."""

    def widen(x: Array) -> Array:
        missing = tuple(axes - jax.typeof(x).manual_axis_type.varying)
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(widen, tree) if axes else tree


def vary_like(x: Array, other: Array) -> Array:
    return vary(x, jax.typeof(other).manual_axis_type.varying)


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def while_loop(proceed: Callable, step: Callable, state: Any) -> Any:
    if not _in_shard_map():
        return lax.while_loop(proceed, step, state)
    axes = _varying_axes((lambda s: (s, proceed(s), step(s)), (state,)))
    return lax.while_loop(proceed, lambda s: vary(step(s), axes), vary(state, axes))


def fori_loop(count: Array | int, step: Callable, state: Any, unroll: bool = False) -> Any:
    """Apply step(i, state) for i in range(count); i is an int32."""
    if isinstance(count, int):
        counted = scan(lambda s, _: ((s[0] + 1, step(*s)), None), (jnp.int32(0), state), None, count, unroll)
        return counted[0][1]
    return while_loop(lambda s: s[0] < count, lambda s: (s[0] + 1, step(*s)), (jnp.int32(0), state))[1]


def scan(step: Callable, state: Any, inputs: Any, length: int | None = None, unroll: bool = False) -> Any:
    if not _in_shard_map():
        return lax.scan(step, state, inputs, length, unroll=unroll)
    first = jax.tree.map(lambda x: x[0], inputs)
    axes = _varying_axes((lambda s, x: (s, step(s, x)[0]), (state, first)))

    def widened(state: Any, x: Any) -> Any:
        state, output = step(state, x)
        return vary(state, axes), output

    return lax.scan(widened, vary(state, axes), inputs, length, unroll=unroll)


def _of_one_type(branches: list[Callable[[], Any]], index: Array | None = None) -> list[Callable[[], Any]]:
    if not _in_shard_map():
        return branches
    branches = [traced_once(branch) for branch in branches]
    axes = _varying_axes((lambda: (index, [branch() for branch in branches]), ()))
    return [functools.partial(lambda branch: vary(branch(), axes), branch) for branch in branches]


def traced_once(function: Callable) -> Callable:
    """A closure that is called in several places, each with arguments of the same shapes."""
    return jax.jit(lambda *arguments: function(*arguments))


def by_platform(on_cpu: Callable[[], Any], on_accelerator: Callable[[], Any]) -> Any:
    """Two ways to one result. Both are traced, and one is chosen when the program is lowered."""
    on_cpu, on_accelerator = _of_one_type([on_cpu, on_accelerator])
    return lax.platform_dependent(cpu=on_cpu, default=on_accelerator)


def switch(index: Array, branches: list[Callable[[], Any]]) -> Any:
    return lax.switch(index, _of_one_type(branches, index))


def cond(condition: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    return switch(condition.astype(jnp.int32), [if_false, if_true])


@jax.custom_batching.custom_vmap
def anywhere(x: Array) -> Array:
    """`jnp.any`, across every `vmap` too.

    A branch on that stays a branch. Otherwise it would run both ways, and JAX could not transpose it.
    """
    return jnp.any(x)


anywhere.def_vmap(lambda size, batched, x: (anywhere(x), False))


def where_needed(needed: Array, compute: Callable[[], Any], otherwise: Any, costly: bool = False) -> Any:
    """where(needed, compute(), otherwise), skipping `compute` when no position needs it.

    To decide that, an accelerator would have to wait for the host, so it skips only what is `costly`.
    """

    def patched() -> Any:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), compute(), otherwise)

    if costly:
        return cond(anywhere(needed), patched, lambda: otherwise)
    everywhere = traced_once(patched)
    return by_platform(lambda: cond(anywhere(needed), everywhere, lambda: otherwise), everywhere)


def first_true(
    test: Callable[[Array], Array], size: int, shape: tuple[int, ...], fused: bool = False
) -> Array:
    """Binary search: the first i in range(size) where a monotone test holds, else size - 1.

    A `fused` search is unrolled, and so is one kernel on an accelerator.
    """

    steps = (size - 1).bit_length()

    def halve(step: Array, index: Array) -> Array:
        probe = jnp.minimum(index + ((1 << steps >> 1) >> step), size - 1)
        return jnp.where(test(probe - 1), index, probe)

    return fori_loop(steps, halve, jnp.zeros(shape, jnp.int32), fused)
