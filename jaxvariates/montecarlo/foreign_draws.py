"""Let `simulate` see the uniform, normal and exponential draws of `jax.random`, whose values stay JAX's."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.distributions.continuous.exponential import Exponential
from jaxvariates.distributions.continuous.normal import Normal
from jaxvariates.distributions.continuous.uniform import Uniform
from jaxvariates.jaxtools.interpreter import CALLS, as_call, bind, called_program, rewritten
from jaxvariates.jaxtools.nodes import unchecked
from jaxvariates.programs import marks
from jaxvariates.programs.graph import RANDOM_BITS, Graph, Value, reached

# By the name of JAX's jitted function: the law, from that function's arguments after the key.
_LAWS: dict[str, Callable] = {
    "_uniform": lambda real, low, high: unchecked(Uniform, low=real(low), high=real(jnp.maximum(low, high))),
    "_normal": lambda real: unchecked(Normal, loc=real(0), scale=real(1)),
    "_exponential": lambda real: unchecked(Exponential, rate=real(1)),
}


def _marked_draw(step: Any, keys: Array, *parameters: Array) -> Array:
    """Under a `vmap`, there is a key for each row."""
    (x,) = bind(step, [keys, *parameters])

    def mark(key: Array, x: Array) -> Array:
        law = partial(_LAWS[step.params["name"]], partial(jnp.asarray, dtype=x.dtype), *parameters)
        return marks.as_draw_from(law, key, lambda: x, is_foreign=True)

    for _ in keys.shape:
        mark = jax.vmap(mark)
    with marks.marking(True):
        return mark(keys, x)


def _marked(step: Any) -> Any:
    name = step.params.get("name") if step.primitive.name == "jit" else None
    is_sampler = name and "jax/_src/random" in (called_program(step).debug_info.func_src_info or "")
    if is_sampler and name in _LAWS:
        (keys, *parameters), x = (own.aval for own in step.invars), step.outvars[0].aval
        is_plain = x.shape[: keys.ndim] == keys.shape and not any(own.shape for own in parameters)
        has_key = jnp.issubdtype(keys.dtype, jax.dtypes.prng_key)
        if is_plain and has_key and x.dtype in (np.float32, np.float64):
            return as_call(step, jax.jit(partial(_marked_draw, step)))
    if (is_sampler and name != "_bernoulli") or step.primitive.name not in (*CALLS, "cond", "scan", "while"):
        return step
    return step.replace(params={key: with_foreign_draws(x) for key, x in step.params.items()})


def with_foreign_draws(program: Any) -> Any:
    return rewritten(program, _marked, ("random_bits",))


def unseen_random_bits(graph: Graph) -> Value | None:
    """A use of JAX's generator that the result depends on, other than through a marked draw."""

    def sources(value: Value) -> list[Value]:
        site = value.step.params.get("site") if value.step else None
        given = site.structure.num_leaves - 1 if site and site.is_foreign else None
        return [x for i, x in enumerate(value.inputs) if i != given]

    return next((x for x in reached(graph.outputs, sources) if x.op in RANDOM_BITS), None)
