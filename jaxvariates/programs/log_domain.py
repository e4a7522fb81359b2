"""Run a user's program as if floats had no least or greatest size, to see what underflow has cost it.

Products, powers and sums carry the logarithm of their size beside their value. While both are in range
the value is the ordinary one. Out of range it is clamped, and only the logarithm is kept true.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.jaxtools.dtypes import huge, is_float, tiny
from jaxvariates.jaxtools.interpreter import bind, opened, walk


class _Number(NamedTuple):
    value: Array
    varies: bool = False  # With the point at which the program is run.
    kept_log: Array | None = None

    @property
    def log(self) -> Array:
        return jnp.log(jnp.abs(self.value)) if self.kept_log is None else self.kept_log


def _log_range(x: Array) -> tuple[float, float]:
    return math.log(tiny(x)) + 0.5, math.log(huge(x)) - 0.5


def _is_in_range(log: Array) -> Array:
    low, high = _log_range(log)
    return ~jnp.isfinite(log) | ((log >= low) & (log <= high))


def _log_of_sum(a: _Number, b: _Number, sign: int) -> Array:
    alike = sign * jnp.sign(a.value) * jnp.sign(b.value)
    return jnp.maximum(a.log, b.log) + jnp.log1p(alike * jnp.exp(-jnp.abs(a.log - b.log)))


_RULES: dict[str, Callable[..., Array]] = {
    "mul": lambda a, b, **_: a.log + b.log,
    "div": lambda a, b, **_: a.log - b.log,
    "add": lambda a, b, **_: _log_of_sum(a, b, 1),
    "sub": lambda a, b, **_: _log_of_sum(a, b, -1),
    "pow": lambda a, b, **_: a.log * b.value,
    "integer_pow": lambda a, y, **_: a.log * y,
    "square": lambda a, **_: 2 * a.log,
    "sqrt": lambda a, **_: a.log / 2,
    "rsqrt": lambda a, **_: -a.log / 2,
    "exp": lambda a, **_: a.value,
    "exp2": lambda a, **_: a.value * math.log(2),
    "cosh": lambda a, **_: jnp.abs(a.value) - math.log(2),
    "reduce_prod": lambda a, axes, **_: jnp.sum(a.log, axes),
    "reduce_sum": lambda a, axes, **_: jax.nn.logsumexp(a.log, axes, jnp.sign(a.value), return_sign=True)[0],
}
# These only move numbers, or change their signs.
_CARRIERS = {
    "abs",
    "neg",
    "select_n",
    "convert_element_type",
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "copy",
}


class _Run:
    def __init__(self) -> None:
        self.took_a_kept_log = False

    def program(self, program: Any, inputs: list[_Number]) -> list[_Number]:
        return walk(program, inputs, self.step, lambda x: _Number(jnp.asarray(x)))

    def step(self, _: int, step: Any, inputs: list[_Number]) -> list[_Number]:
        name, varies = step.primitive.name, any(x.varies for x in inputs)
        if varies and (call := opened(step, inputs)):
            return self.program(*call)
        values = bind(step, [x.value for x in inputs])
        if not (varies and len(values) == 1 and is_float(values[0]) and is_float(inputs[-1].value)):
            return [_Number(value, varies) for value in values]
        (value,), kept = values, any(x.kept_log is not None for x in inputs)
        if name == "log" and kept:
            self.took_a_kept_log = True
            return [_Number(jnp.where(inputs[0].value > 0, inputs[0].log, value), True)]
        if name in _CARRIERS and kept:
            logs = [x.log if is_float(x.value) else x.value for x in inputs]
            return [_Number(value, True, logs[0] if name in ("abs", "neg") else bind(step, logs)[0])]
        if name not in _RULES or (name in ("add", "sub") and not kept):
            return [_Number(value, True)]
        log = _RULES[name](*inputs, **step.params).astype(value.dtype)
        ordinary = (jnp.abs(value) >= tiny(value)) & jnp.isfinite(value)
        for x in (x for x in inputs if x.kept_log is not None and name != "exp"):
            ordinary &= jnp.all(_is_in_range(x.log), axis=step.params.get("axes", ()))
        ordinary |= ~jnp.isfinite(log) | jnp.isnan(value)
        clamped = jnp.copysign(jnp.exp(jnp.clip(log, *_log_range(log))), value)
        return [
            _Number(
                jnp.where(ordinary, value, clamped), True, jnp.where(ordinary, jnp.log(jnp.abs(value)), log)
            )
        ]


def evaluate(jaxpr: Any, *inputs: Array) -> list[Array] | None:
    """The results for these inputs, of which the last is the point. None if underflow cannot reach them."""
    run = _Run()
    results = run.program(jaxpr, [*(_Number(jnp.asarray(x)) for x in inputs[:-1]), _Number(inputs[-1], True)])
    return [x.value for x in results] if run.took_a_kept_log else None
