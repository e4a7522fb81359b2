"""The chain rule in logarithms, for an elementwise program.

tanh(20) is 1 in any precision, so its slope by `jax.jvp` is 0. Here the slope's logarithm is -38.6.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.interpreter import bind, opened, walk
from jaxvariates.numerics.elementary import LOG_2, exp, log, log_add, masked_log


def _log_sigmoid_slope(x: Array) -> Array:
    return -log_add(jnp.zeros_like(x), x) - log_add(jnp.zeros_like(x), -x)


# The steps whose slopes, all positive, underflow or overflow.
_LOG_SLOPES: dict[str, Callable[[Array], Array]] = {
    "exp": lambda x: x,
    "expm1": lambda x: x,
    "log": lambda x: -log(x),
    "logistic": _log_sigmoid_slope,
    "tanh": lambda x: 2 * LOG_2 + _log_sigmoid_slope(2 * x),
    "erf": lambda x: math.log(2 / math.sqrt(math.pi)) - x * x,
}
_ELEMENTWISE = {"add", "sub", "mul", "div", "neg", "abs", "max", "min", "select_n", "convert_element_type"}
_ELEMENTWISE |= {"pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "log1p", "erf_inv", "copy"}
_ELEMENTWISE |= {"sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh"}


class _Slope(NamedTuple):
    sign: Array
    log_size: Array


class _NotElementwise(Exception):
    pass


def _chained(step: Any, values: list, slopes: list) -> _Slope:
    if step.primitive.name in _LOG_SLOPES:
        return _Slope(slopes[0].sign, slopes[0].log_size + _LOG_SLOPES[step.primitive.name](values[0]))
    terms = []
    for i, slope in enumerate(slopes):
        if slope is not None:
            if step.primitive.name not in _ELEMENTWISE or jnp.shape(values[i]) != step.outvars[0].aval.shape:
                raise _NotElementwise
            own = jax.jvp(
                lambda x, i=i: bind(step, [*values[:i], x, *values[i + 1 :]])[0],
                (values[i],),
                (jnp.ones_like(values[i]),),
            )[1]
            terms.append(_Slope(slope.sign * jnp.sign(own), slope.log_size + masked_log(jnp.abs(own))))
    if len(terms) == 1:
        return terms[0]
    top = lax.stop_gradient(functools.reduce(jnp.maximum, (term.log_size for term in terms)))
    top = jnp.where(jnp.isfinite(top), top, 0)
    total = functools.reduce(operator.add, (term.sign * exp(term.log_size - top) for term in terms))
    return _Slope(jnp.sign(total), top + masked_log(jnp.abs(total)))


def _run(program: Any, inputs: list[tuple[Array, _Slope | None]]) -> list:
    """Each value is paired with its slope, or with None if it does not move."""

    def apply(_: int, step: Any, operands: list) -> list:
        values, slopes = [x for x, _ in operands], [slope for _, slope in operands]
        results = bind(step, values)
        if not any(slopes) or not any(is_float(x.aval) for x in step.outvars):
            return [(y, None) for y in results]
        if call := opened(step, operands):
            return [(y, slope) for y, (_, slope) in zip(results, _run(*call), strict=True)]
        return [(results[0], _chained(step, values, slopes))]

    return walk(program, inputs, apply, lambda x: (x, None))


def evaluate(jaxpr: Any, *inputs: Array) -> Array | None:
    """log |slope| of each entry of the result in that of the last input; None if the program mixes them."""
    start = _Slope(jnp.ones_like(inputs[-1]), jnp.zeros_like(inputs[-1]))
    try:
        [(_, slope)] = _run(jaxpr, [*((x, None) for x in inputs[:-1]), (inputs[-1], start)])
    except _NotElementwise:
        return None
    return None if slope is None else slope.log_size
