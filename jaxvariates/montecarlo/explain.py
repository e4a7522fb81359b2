"""`explain`: how `simulate` would differentiate each draw of a program, and why."""

from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.montecarlo.flow import Draw
from jaxvariates.montecarlo.plan import Strategy, make_strategy
from jaxvariates.montecarlo.runs import Runs, lay_out_runs, traced_program
from jaxvariates.montecarlo.simulate_derivative import refuse_shared_keys

_HEADINGS = "line", "draw", "estimator", "why"


class Explanation(str):
    """Text that an interactive prompt shows as it would be printed."""

    __repr__ = str.__str__


def _reasons(draw: Draw, strategy: Strategy) -> Iterator[tuple[str, str]]:
    """Its estimator for each group of results that it reaches."""
    choices = [
        dict(plan)[draw.value.scope.place]
        for plan, _ in strategy.plans
        if draw.value.scope.place in dict(plan)
    ]
    for choice in choices:
        breaks = [
            found[draw.value] for i in choice.reach if draw.value in (found := strategy.jumps.scored[i])
        ]
        if choice.how == "pathwise":
            why = "the result is continuous in it"
        elif choice.how == "hidden choice":
            why = "its choice of a part gets the score, and the rest is pathwise"
        elif choice.chain:
            why = "a parameter moves a jump after it, so that parameter is moved into its law"
        elif draw.value.op == "count":
            why = "it is discrete"
        else:
            why = (
                f"the result may jump because of {breaks[0]}"
                if breaks
                else "its law has no pathwise gradient"
            )
        yield (
            "coupled and score" if choice.is_coupled else choice.how,
            why + f", for results {list(choice.reach)}" * (len(choices) > 1),
        )
    if not choices:
        yield (
            "none",
            "no parameter moves it" if draw.value in strategy.flow.live else "the result does not use it",
        )


def explain(program: Callable, *parameters: Any) -> str:
    """Say how `simulate` would differentiate each draw of a program, and why.

    Args:
        program: A function of a key and the parameters.
        parameters: Values like those to differentiate in. Every float in them counts.

    Returns:
        A table with each draw's source line, its estimator and the reason, and then any refusal.

    Example:
        >>> import jaxvariates as jv
        >>> "score" in jv.explain(lambda key, m: jv.Normal(m).sample(key) > 1, 0.0)
        True
    """
    if not callable(program):
        raise TypeError(
            f"explain: program must be a function of a key and the parameters, but got {program!r}."
        )
    leaves, structure = jax.tree.flatten(parameters)
    real = {
        i: x for i, x in enumerate(leaves) if isinstance(x, float) or (hasattr(x, "dtype") and is_float(x))
    }
    found: list = []

    def look(real: dict) -> None:
        given = jax.tree.unflatten(structure, [real.get(i, x) for i, x in enumerate(leaves)])
        function = traced_program(lambda key: program(key, *given))
        moves = tuple(isinstance(x, jax.core.Tracer) and is_float(x) for x in function.captured)
        strategy = make_strategy(function.program, moves)
        found.extend([strategy, jax.lax.stop_gradient(function)])

    jax.jvp(look, (real,), (real,))
    strategy, function = found
    refusals = list(strategy.refusals)
    try:
        if not refusals:
            refuse_shared_keys(
                function,
                strategy,
                Runs("explain", jax.random.key(0), lay_out_runs("explain", function, 256), None),
            )
    except NotImplementedError as error:
        refusals.append(str(error))
    rows = [
        (x.value.line, x.site.name, *reason) for x in strategy.flow.draws for reason in _reasons(x, strategy)
    ]
    widths = [max(map(len, column)) for column in zip(_HEADINGS, *rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in (_HEADINGS, *dict.fromkeys(rows)))
    return Explanation("\n".join([*lines, *(f"Refused. {message}" for message in dict.fromkeys(refusals))]))
