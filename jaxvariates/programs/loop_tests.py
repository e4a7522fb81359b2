"""Keep a user's `while_loop` from running for ever under our `vmap`.

JAX evaluates the test of a batched loop twice: to go on, and to choose the rows that advance. XLA may round
the two differently. A row that is within a rounding of its tolerance then neither advances nor ends the loop.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.extend import core

from jaxvariates.jaxtools.control import while_loop
from jaxvariates.jaxtools.interpreter import as_call, inner_programs, rewritten, steps_within, while_operands
from jaxvariates.programs.declarations import is_from_library


def while_tested_once(proceed: Callable, body: Callable, state: Any) -> Any:
    """`while_loop`, with the outcome of the test carried in the state."""

    def with_test(state: Any) -> tuple:
        return state, proceed(state)

    return while_loop(lambda carry: carry[1], lambda carry: with_test(body(carry[0])), with_test(state))[0]


def _run_loop(settings: dict, *operands: Any) -> list:
    tested, fixed, first = while_operands(settings, list(operands))
    test, advance = (core.jaxpr_as_fun(settings[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    return while_tested_once(
        lambda state: test(*tested, *state)[0], lambda state: advance(*fixed, *state), first
    )


def step_with_tests_carried(step: Any) -> Any:
    """The library's own loops test only integers and flags."""
    is_ours = all(map(is_from_library, inner_programs(step)))
    if is_ours or not any(x.primitive.name == "while" for x in (step, *steps_within(step))):
        return step
    settings = {name: with_tests_carried(value) for name, value in step.params.items()}
    if step.primitive.name != "while" or settings["cond_jaxpr"].out_avals[0].shape:
        return step.replace(params=settings)
    return as_call(step, jax.jit(partial(_run_loop, settings)))


def with_tests_carried(program: Any) -> Any:
    """The program, with each loop's test evaluated once an iteration."""
    return rewritten(program, step_with_tests_carried, ("while",))
