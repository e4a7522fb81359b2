"""List and run the steps of a traced program."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend import core


def all_steps(jaxpr: Any, skip: str | tuple = ()) -> Iterator:
    """Those of the programs that it calls too, unless the name of the call starts with `skip`."""
    for step in (step for step in jaxpr.eqns if not step.primitive.name.startswith(skip)):
        yield step
        yield from steps_within(step, skip)


def inner_programs(step: Any) -> list:
    found = jax.tree.leaves(list(step.params.values()))
    return [inner for inner in found if isinstance(inner, core.Jaxpr | core.ClosedJaxpr)]


def steps_within(step: Any, skip: str | tuple = ()) -> Iterator:
    """All the steps of the programs that one step calls."""
    for inner in inner_programs(step):
        yield from all_steps(inner, skip)


def bind(step: Any, inputs: Sequence) -> list:
    """Run one step of a program."""
    with step.ctx.manager:
        outputs = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
    return list(outputs) if step.primitive.multiple_results else [outputs]


def is_simple_power(step: Any) -> bool:
    """Whether a step is a power that XLA makes much cheaper, if its exponent stays a constant."""
    exponent = step.invars[1] if step.primitive.name == "pow" else None
    return isinstance(exponent, core.Literal) and float(exponent.val) in (-1, -0.5, 0.5, 2, 3)
