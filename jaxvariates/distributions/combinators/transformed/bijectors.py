"""The functions that a `Transformed` needs, from a bijector in the style of Distrax."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.core.distribution import Distribution
from jaxvariates.programs.declarations import assume_continuous
from jaxvariates.programs.function import Function


def _value(method: Callable, x: Array) -> Array:
    """A bijector is continuous by contract, even one that searches for the piece of a spline."""
    return assume_continuous(method)(x)[0]


def _log_det(method: Callable, x: Array) -> Array:
    """An elementwise bijector gives one for each coordinate."""
    return jnp.sum(assume_continuous(method)(x)[1])


def parts_of_bijector(
    bijector: Any, base: Distribution
) -> tuple[Callable, Callable, tuple[Function, Function]]:
    """The forward map, its inverse, and their log-determinants."""
    methods = bijector.forward_and_log_det, bijector.inverse_and_log_det
    x = jax.ShapeDtypeStruct(base.event_shape, base._real)
    y = jax.eval_shape(lambda x: _value(methods[0], x), x)
    if math.prod(y.shape) != math.prod(x.shape):
        raise ValueError(
            f"Transformed: the bijector takes one draw, of shape {x.shape}, to shape {y.shape}. For a batch "
            "of bijectors use jax.vmap, and for a vector wrap the base in Independent."
        )
    forward, inverse = (
        Function(partial(_log_det, f), "A bijector", like) for f, like in zip(methods, (x, y), strict=True)
    )
    return partial(_value, methods[0]), partial(_value, methods[1]), (forward, inverse)
