"""Bound each value of a graph by interval arithmetic, as if floats neither overflowed nor underflowed."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxvariates.programs import primitives
from jaxvariates.programs.graph import Graph, Value

# These stand for an end that is approached and never reached.
ABOVE_ZERO, BELOW_ONE = 1e-300, 1 - 2.0**-53
_IMAGES = {
    **dict.fromkeys(("exp", "exp2", "erfc", "bessel_i0e"), (ABOVE_ZERO, math.inf)),
    **dict.fromkeys(("tanh", "erf"), (-BELOW_ONE, BELOW_ONE)),
    **dict.fromkeys(("sin", "cos", "sign"), (-1.0, 1.0)),
    **dict.fromkeys(("igamma", "igammac", "regularized_incomplete_beta"), (0.0, 1.0)),
    **{"logistic": (ABOVE_ZERO, BELOW_ONE), "expm1": (-BELOW_ONE, math.inf), "cosh": (1.0, math.inf)},
    "iota": (0.0, math.inf),
}
# A result of one of these is zero only where an operand is.
_PRODUCTS = "mul", "div", "neg", "abs", "square", "integer_pow", "sqrt", "rsqrt", "cbrt", "reduce_prod"
_SUMS = "add", "add_any", "reduce_sum", "cumsum"


class Range(NamedTuple):
    low: float = -math.inf
    high: float = math.inf
    # Whether the draws can carry it to zero from elsewhere, or make it NaN or infinite.
    may_reach_zero: bool = True
    may_be_nan: bool = False
    may_be_infinite: bool = False

    def is_within(self, low: float, high: float) -> bool:
        return low <= self.low and self.high <= high


Ends = tuple[float, float]
POSITIVE, NOT_NEGATIVE = Range(ABOVE_ZERO), Range(0.0)


def _hull(ranges: Iterable) -> Ends:
    """A NaN is in no range. The flags say where one may appear."""
    ends = [x for own in ranges for x in own[:2] if not math.isnan(x)]
    return (min(ends), max(ends)) if ends else (math.nan, math.nan)


def _times(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else math.copysign(max(abs(a * b), ABOVE_ZERO), a * b)


def _product(x: tuple, y: tuple) -> Ends:
    return _hull((_times(a, b),) * 2 for a in x[:2] for b in y[:2])


def _size(x: Range) -> Ends:
    return max(x.low, -x.high, 0.0), max(-x.low, x.high)


def _reciprocal(x: tuple) -> Ends:
    if x[0] >= 0:
        return max(1 / x[1], ABOVE_ZERO) if x[1] else 0.0, 1 / x[0] if x[0] else math.inf
    return _product((-1, -1), _reciprocal((-x[1], -x[0]))) if x[1] <= 0 else (-math.inf, math.inf)


def _power(x: Range, exponent: int) -> Ends:
    low, high = (
        _times(np.sign(end) ** exponent if end else 0, max(np.float64(abs(end)) ** abs(exponent), ABOVE_ZERO))
        for end in (x[:2] if exponent % 2 else _size(x))
    )
    return (1.0, 1.0) if exponent == 0 else (low, high) if exponent > 0 else _reciprocal((low, high))


def _sum_of_many(x: tuple) -> Ends:
    return x[0] if x[0] >= 0 else -math.inf, x[1] if x[1] <= 0 else math.inf


def _comparison(op: str, x: Range, y: Range) -> Ends:
    """A range holds only finite numbers, unless it says otherwise."""
    if x.may_be_nan or y.may_be_nan:
        return 0.0, 1.0
    for first, second, sign in (x, y, 1), (y, x, -1):
        if math.isinf(second.low) and second.low == second.high and not first.may_be_infinite:
            return (float(primitives.COMPARISONS[op](0, sign * second.low)),) * 2
    signs = [-1] * (x.low < y.high) + [0] * (x.low <= y.high and y.low <= x.high) + [1] * (x.high > y.low)
    return _hull((float(primitives.COMPARISONS[op](sign, 0)),) * 2 for sign in signs or (-1, 0, 1))


def _rising(op: str, x: Range) -> Ends:
    inside = np.clip(x[:2], *primitives.DOMAINS.get(op, (None, None)))
    low, high = np.clip(primitives.RISING[op](inside), *_IMAGES.get(op, (None, None)))
    return low, high


def _cases(value: Value, xs: list[Range]) -> list[Range]:
    """The operands whose entries can be copied to the result."""
    if value.op == "select_n":
        return [x for i, x in enumerate(xs[1:]) if not (i < xs[0].low or i > xs[0].high)] or xs[1:]
    if value.op in (*primitives.LOOKUPS, *primitives.EXTREMES, "loop", "sort", "top_k"):
        return xs[:1] if value.index == 0 else []
    if value.op in primitives.UPDATES:
        return [
            x for x, source in zip(xs, value.inputs, strict=True) if source.aval.dtype == value.aval.dtype
        ]
    is_exact = value.op == "convert_element_type" and (value.is_real or not value.inputs[0].is_real)
    return xs if value.op in primitives.COPIES or (is_exact and value.aval.dtype != bool) else []


def _ends(value: Value, xs: list[Range], ranges: Mapping[Value, Range]) -> Ends:
    op, is_square = value.op, len(value.inputs) == 2 and value.inputs[0] is value.inputs[1]
    if op == "known":
        return value.constant, value.constant
    if cases := _cases(value, xs):
        return _hull(cases)
    if op in primitives.COMPARISONS:
        if is_square and not xs[0].may_be_nan:
            return (float(primitives.COMPARISONS[op](0, 0)),) * 2
        return _comparison(op, *xs)
    if op == "is_finite":
        return float(not (xs[0].may_be_nan or xs[0].may_be_infinite)), 1.0
    if value.aval.dtype == bool:
        if op in ("and", "or"):
            return tuple(map(min if op == "and" else max, xs[0][:2], xs[1][:2]))  # type: ignore[return-value]
        return (1 - xs[0].high, 1 - xs[0].low) if op == "not" else (0.0, 1.0)
    if value.ends:
        low, high = ranges[value.ends[0]].low, ranges[value.ends[1]].high
        if op == "draw":  # It lies strictly inside its support.
            return ABOVE_ZERO if low == 0 else low, {0: -ABOVE_ZERO, 1: BELOW_ONE}.get(high, high)  # type: ignore[call-overload]
        return low, high
    if op in ("add", "add_any"):
        return xs[0].low + xs[1].low, xs[0].high + xs[1].high
    if op == "sub":
        return xs[0].low - xs[1].high, xs[0].high - xs[1].low
    if op == "neg":
        return -xs[0].high, -xs[0].low
    if op == "square" or (op == "mul" and is_square):
        return _power(xs[0], 2)
    if op == "mul":
        return _product(*xs)
    if op == "div" and value.is_real:
        return _product(xs[0], _reciprocal(xs[1]))
    if op == "integer_pow":
        return _power(xs[0], value.step.params["y"])
    if op == "pow" and (xs[0].low >= 0 or (xs[1].low == xs[1].high and xs[1].low % 2 != 1)):
        return ABOVE_ZERO * (xs[0].low > 0), math.inf
    if op == "rsqrt":
        return _reciprocal(_rising("sqrt", xs[0]))
    if op == "abs":
        return _size(xs[0])
    if op in ("max", "min"):
        return tuple(map(max if op == "max" else min, xs[0][:2], xs[1][:2]))  # type: ignore[return-value]
    if op == "clamp":
        return min(max(xs[0].low, xs[1].low), xs[2].low), min(max(xs[0].high, xs[1].high), xs[2].high)
    if op in ("reduce_sum", "cumsum", "reduce_window_sum"):
        return _sum_of_many(xs[0])
    if op == "dot_general":
        left, right = value.step.params["dimension_numbers"][0]
        is_norm = is_square and left == right and len(left) == value.inputs[0].aval.ndim
        return _sum_of_many(_power(xs[0], 2) if is_norm else _product(*xs))
    if op in ("reduce_prod", "cumprod") and xs[0].low >= 0:
        return ABOVE_ZERO * (xs[0].low > 0), math.inf
    if op == "random_gamma" and not value.step.params["log_space"]:
        return POSITIVE[:2]
    return _rising(op, xs[0]) if op in primitives.RISING else _IMAGES.get(op, (-math.inf, math.inf))


def leaves_domain(value: Value, ranges: Mapping[Value, Range]) -> bool:
    """Whether the draws can carry a function's operand to where the function is NaN."""
    if value.op not in primitives.DOMAINS:
        return value.op == "cholesky"
    (low, high), x = primitives.DOMAINS[value.op], ranges[value.inputs[0]]
    is_whole_power = value.op == "pow" and (y := ranges[value.inputs[1]]).low == y.high and y.low % 1 == 0
    return not (x.is_within(low, high) or is_whole_power or (low == 0 and not x.may_reach_zero))


def _range(value: Value, ranges: Mapping[Value, Range], is_diffuse: bool) -> Range:
    xs, op = [ranges[x] for x in value.inputs if x in ranges], value.op
    low, high = map(float, _ends(value, xs, ranges))
    if op != "known" and not _cases(value, xs):
        low, high = -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high
    if np.issubdtype(getattr(value.aval.dtype, "type", object), np.complexfloating):
        low, high = -math.inf, math.inf
    if not is_diffuse:
        return Range(low, high, False, False, math.isinf(low) and low == high)
    if op in ("draw", "mixed"):
        return Range(low, high, low <= 0 <= high, may_be_infinite=op == "mixed")

    cases, same_sign = _cases(value, xs), all(x.low >= 0 for x in xs) or all(x.high <= 0 for x in xs)
    keeps_zeros = op in _PRODUCTS or (op in _SUMS and same_sign)
    factors = cases or (xs if keeps_zeros else xs[:1] if op == "pow" else [Range()])
    may_reach_zero = not (low > 0 or high < 0) and any(x.may_reach_zero for x in factors)
    is_pole = op in ("log", "rsqrt", "pow", "integer_pow", "div") and xs[op == "div"].may_reach_zero
    is_pole &= not (
        op in ("pow", "integer_pow") and (xs[1].low if op == "pow" else value.step.params["y"]) >= 0
    )
    is_known = op in primitives.CONTINUOUS or op in primitives.ORDERED_RESULT or not value.is_real
    may_be_nan = any(x.may_be_nan for x in cases or xs) or leaves_domain(value, ranges) or not is_known
    may_be_infinite = any(x.may_be_infinite for x in cases or xs) or is_pole or op == "library"
    if not value.is_real:
        return Range(low, high, may_reach_zero)
    return Range(
        low,
        high,
        may_reach_zero,
        may_be_nan and not value.is_declared_continuous,
        may_be_infinite and math.isinf(high - low),
    )


def _widened(old: Range, new: Range) -> Range:
    """An end that moves with each iteration of a loop goes at once as far as its sign allows."""
    low = (
        old.low if not new.low < old.low else ABOVE_ZERO if new.low > 0 else 0 if new.low == 0 else -math.inf
    )
    high = old.high if not new.high > old.high else 0 if new.high <= 0 else math.inf
    return Range(low, high, *(a or b for a, b in zip(old[2:], new[2:], strict=True)))  # type: ignore[arg-type]


def find_ranges(graph: Graph, assumed: Mapping[Value, Range] | None = None) -> dict[Value, Range]:
    """`assumed` bounds some of the inputs."""
    ranges: dict[Value, Range] = {}
    is_changing = True
    while is_changing:
        is_changing = False
        for value in graph.values:
            with np.errstate(all="ignore"):
                new = _range(value, ranges, value in graph.diffuse)
            if assumed and value in assumed:
                new = assumed[value]._replace(may_reach_zero=False)
            if value.op == "carry" and len(value.inputs) > 1:
                new = _widened(ranges[value], new) if value in ranges else new
                is_changing |= repr(new) != repr(ranges.get(value))
            ranges[value] = new
    return ranges
