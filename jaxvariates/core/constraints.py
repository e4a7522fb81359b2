"""What a parameter may be. Each test is written once and runs on NumPy arrays and on tracers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxvariates.jaxtools.dtypes import eps, tiny


@dataclasses.dataclass(frozen=True)
class Constraint:
    """`safe` stands in for a bad traced value, so that no loop ever sees one.

    With `finite_stand_in`, infinity becomes a number so large that the law equals its limit to rounding.
    An `excluded_end` of a range of integers may lie one past the greatest, and is then held unsigned.
    """

    text: str
    holds: Callable[[Array], Array]
    safe: Any
    rank: int = 0
    integer: bool = False
    finite_stand_in: bool = False
    excluded_end: bool = False

    def interval(self) -> tuple[float, float]:
        """The least and greatest float32 that is allowed, or infinities. Those must form one interval."""

        def holds(x: float) -> bool:
            return bool(np.all(self.holds(np.float32(x))))  # type: ignore[arg-type]

        inside = next(x for x in (self.safe, 1, 0.5, 0, 2, -1) if not callable(x) and holds(x))

        def end(good: float, bad: float) -> float:
            if holds(bad):
                return math.copysign(math.inf, bad)
            while (middle := float(np.float32(0.5 * (good + bad)))) not in (good, bad):
                good, bad = (middle, bad) if holds(middle) else (good, middle)
            return good

        return end(float(inside), -(2.0**127)), end(float(inside), 2.0**127)

    def but(self, **changes: Any) -> "Constraint":
        return dataclasses.replace(self, **changes)


class Relation(NamedTuple):
    """A condition on several parameters or entries, with one truth value for each batch element."""

    holds: Any
    text: str


real = Constraint("finite", lambda x: abs(x) < math.inf, 0)
bound = Constraint("a number or an infinity", lambda x: abs(x) <= math.inf, 0)
positive = Constraint("positive and finite", lambda x: (x >= tiny(x)) & (x < math.inf), 1)
positive_or_zero = Constraint("positive or zero, and finite", lambda x: (x > -tiny(x)) & (x < math.inf), 1)
positive_or_infinite = Constraint("positive", lambda x: x >= tiny(x), 1)
positive_or_edge = Constraint("positive or zero", lambda x: x > -tiny(x), 1)
degrees_of_freedom = positive_or_infinite.but(finite_stand_in=True)
non_negative = Constraint("non-negative and finite", lambda x: (x >= 0) & (x < math.inf), 1)
probability = Constraint("in [0, 1]", lambda x: (x >= 0) & (x <= 1), 0.5)
positive_probability = Constraint("in (0, 1]", lambda x: (x >= tiny(x)) & (x <= 1), 0.5)
count = Constraint("a non-negative integer", lambda x: x >= 0, 1, integer=True)
integer = Constraint("an integer", lambda x: x > np.iinfo(x.dtype).min, 0, integer=True)
weights = non_negative.but(rank=1)
logits = Constraint("finite or -inf", lambda x: x < math.inf, 0, rank=1)


def some_positive(values: Array | np.ndarray, name: str) -> Relation:
    """XLA takes subnormal numbers for zero, so they must be negligible. Only their bits show them."""
    greatest, magnitude = values.max(axis=-1), values.view(f"u{values.itemsize}") << 1
    has_subnormal = ((magnitude > 0) & (values < tiny(values))).any(axis=-1)
    holds = (greatest >= tiny(values)) & ~(has_subnormal & (greatest < tiny(values) / eps(values)))
    return Relation(holds, f"{name} must not be all zero, or so small that some are subnormal")


def some_finite(values: Array) -> Relation:
    return Relation((values > -math.inf).any(axis=-1), "logits must not be all -inf")
