"""What the author of some code has declared about it. A declaration is a named scope on the traced steps."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array

from jaxvariates.jaxtools.tracing import LIBRARY_SCOPE

ASSUMED_SCOPE, STEPS_SCOPE = "jaxvariates.assume_continuous", "jaxvariates.steps"
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def assume_continuous(f: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Declare that a function has no jump, so that gradients pass through it pathwise.

    Use it where the library cannot prove this, as for an adaptive solver whose jumps are under its tolerance.
    If the function does jump, the gradient is biased.

    Args:
        f: Any function of arrays.

    Returns:
        A function with the same values and derivatives.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> ramp = jv.assume_continuous(lambda x: jnp.interp(x, jnp.arange(3.0), jnp.arange(3.0)))
        >>> mean = lambda top: jv.expectation(jax.random.key(0), ramp, jv.Uniform(0, top), 10**5).mean
        >>> round(float(jax.grad(mean)(1.0)), 2)
        0.5
    """
    if not callable(f):
        raise TypeError(f"assume_continuous: f must be a function, but got {f!r}.")

    @functools.wraps(f, updated=())
    def assumed(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.named_scope(ASSUMED_SCOPE):
            return f(*arguments, **keywords)

    return assumed


def across_steps(x: Array) -> Array:
    """x, as the argument of one of the library's step functions. Its other functions count as continuous."""
    with jax.named_scope(STEPS_SCOPE):
        return x + 0


def declarations(step: Any) -> tuple[str, ...]:
    """The declarations around a step, and any "jvp" that was taken of them, outermost first."""
    names = (entry.name for entry in step.source_info.name_stack.stack)
    return tuple(dict.fromkeys(x for x in names if x in (LIBRARY_SCOPE, ASSUMED_SCOPE, STEPS_SCOPE, "jvp")))


def is_assumed(declared: tuple[str, ...]) -> bool:
    """The derivative of a continuous function may jump, so an assumption does not cover it."""
    return ASSUMED_SCOPE in declared and "jvp" not in declared[: declared.index(ASSUMED_SCOPE)]


def is_from_library(program: Any) -> bool:
    return bool(program.eqns) and all(LIBRARY_SCOPE in declarations(step) for step in program.eqns)
