"""The elementwise values of a graph as polynomials, so that two formulas can be shown to be equal.

Whatever is not a sum or a product is an atom. Equal functions of equal polynomials are the same atom.
"""

import math
from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvariates.programs import primitives
from jaxvariates.programs.graph import Graph, Value

# A monomial holds pairs of an atom's number and a whole power. A polynomial pairs each with its coefficient.
Monomial = tuple[tuple[int, int], ...]
Polynomial = frozenset[tuple[Monomial, float]]

# A sum this many roundings from zero is zero, since the constants in a program have been rounded.
_ROUNDINGS = 16
# A longer polynomial becomes an atom, which keeps the work for a product small.
_MOST_TERMS = 32
_ARITHMETIC = "add", "add_any", "sub", "neg", "mul", "div", "square", "integer_pow"
_LOGIC = "and", "or", "not"


def constant(number: float) -> Polynomial:
    return frozenset({((), float(number))} if number != 0 else ())


def as_number(p: Polynomial) -> float | None:
    return sum(factor for _, factor in p) if all(not monomial for monomial, _ in p) else None


def _is_finite(p: Polynomial) -> bool:
    return all(math.isfinite(factor) for _, factor in p)


def _is_unchanged(value: Value) -> bool:
    """Whether each entry of the result is the operand's at the same place."""
    if value.op == "broadcast_in_dim":
        return value.inputs[0].aval.size == 1 or value.inputs[0].aval.ndim == value.aval.ndim
    if value.op == "convert_element_type":
        return value.is_real or value.inputs[0].aval.dtype == bool
    return value.op in ("copy", "stop_gradient", "pvary") or (
        value.op in ("reshape", "squeeze") and value.aval.size == 1
    )


def is_elementwise(value: Value) -> bool:
    if any(jnp.issubdtype(x.aval.dtype, jnp.complexfloating) for x in (value, *value.inputs)):
        return False
    if value.op in _LOGIC:
        return value.aval.dtype == bool
    if value.op == "div":
        return value.is_real
    known = (*_ARITHMETIC, *primitives.COMPARISONS, *primitives.ON_NUMBERS, "select_n", "sign")
    return value.op in known or _is_unchanged(value)


class Algebra:
    """`of` maps each value to its polynomial. `sources` maps each atom to the first value that equals it."""

    def __init__(self, graph: Graph) -> None:
        widths = (jnp.finfo(x.aval.dtype).eps for x in graph.live if x.is_real and not x.aval.weak_type)
        self.tolerance = _ROUNDINGS * min(float(max(widths, default=0)) or 2.0**-52, 2.0**-23)
        self.diffuse = graph.diffuse
        self._atoms: dict[Hashable, int] = {}
        self.sources: dict[int, Value] = {}
        self.of: dict[Value, Polynomial] = {}
        for value in graph.values:
            if is_elementwise(value):
                self.of[value] = self.apply(value, [self.of[x] for x in value.inputs])
            else:
                self.of[value] = constant(value.constant) if value.op == "known" else self._atom(value, value)

    def _atom(self, key: Any, value: Value) -> Polynomial:
        number = self._atoms.setdefault(key, len(self._atoms))
        self.sources.setdefault(number, value)
        return frozenset({(((number, 1),), 1.0)})

    def total(self, terms: Any) -> Polynomial:
        sums: dict[Monomial, list[float]] = {}
        for monomial, factor in terms:
            sums.setdefault(monomial, []).append(factor)
        totals = ((monomial, sum(own), sum(map(abs, own))) for monomial, own in sums.items())
        return frozenset(
            (monomial, x) for monomial, x, size in totals if not abs(x) <= self.tolerance * size < math.inf
        )

    def minus(self, p: Polynomial, q: Polynomial) -> Polynomial:
        return self.total([*p, *((monomial, -factor) for monomial, factor in q)])

    def times(self, p: Polynomial, q: Polynomial) -> Polynomial:
        def merged(first: Monomial, second: Monomial) -> Monomial:
            powers = dict(first)
            powers.update({atom: powers.get(atom, 0) + power for atom, power in second})
            return tuple(sorted(pair for pair in powers.items() if pair[1]))

        return self.total((merged(m, n), a * b) for m, a in p for n, b in q)

    def are_equal(self, p: Polynomial, q: Polynomial) -> bool:
        return all(factor == factor for _, factor in p) and (p == q or not self.minus(p, q))

    def ratio(self, p: Polynomial, q: Polynomial) -> float | None:
        """The number k such that p = k q, if there is one."""
        if not q or len(p) != len(q):
            return None
        monomial, factor = min(q)
        k = dict(p).get(monomial, 0) / factor
        return k if k and self.are_equal(p, self.times(constant(k), q)) else None

    def _reciprocal(self, p: Polynomial, value: Value) -> Polynomial:
        if len(p) > 1:
            p = self._atom(p, value)
        terms = ((tuple((atom, -power) for atom, power in monomial), 1 / factor) for monomial, factor in p)
        return frozenset(terms) or constant(math.nan)

    def _arithmetic(self, value: Value, xs: list[Polynomial]) -> Polynomial:
        op = value.op
        if op in ("add", "add_any", "sub", "neg"):
            return self.total([*xs[0], *xs[1]]) if "add" in op else self.minus(*[constant(0), *xs][-2:])
        if op == "div":
            xs = [xs[0], self._reciprocal(xs[1], value)]
        elif op != "mul":
            power = 2 if op == "square" else value.step.params["y"]
            xs = [xs[0] if power > 0 else self._reciprocal(xs[0], value)] * abs(power)
        if not all(map(_is_finite, xs)):  # Zero times infinity is not zero.
            numbers = [as_number(x) for x in xs]
            return constant(math.nan if None in numbers else math.prod(numbers))  # type: ignore[type-var, arg-type]
        product = constant(1)
        for x in xs:
            product = self.times(self._atom(product, value) if len(product) > _MOST_TERMS else product, x)
        return product

    def apply(self, value: Value, xs: list[Polynomial]) -> Polynomial:
        """An elementwise step on polynomials. One that could be NaN or infinite stays so in what follows."""
        op, numbers = value.op, [as_number(x) for x in xs]
        if _is_unchanged(value):
            return xs[0]
        if op in _ARITHMETIC:
            result = self._arithmetic(value, xs)
            return self._atom(result, value) if len(result) > _MOST_TERMS and _is_finite(result) else result
        if op == "not":
            return self.minus(constant(1), xs[0])
        if op in _LOGIC:
            return (
                self.times(*xs) if op == "and" else self.minus(self.total([*xs[0], *xs[1]]), self.times(*xs))
            )
        if op == "select_n" and numbers[0] is not None:
            return xs[1 + min(max(int(numbers[0]), 0), len(xs) - 2)]
        cases = xs[op == "select_n" :]
        if op in ("select_n", "max", "min") and all(self.are_equal(cases[0], x) for x in cases[1:]):
            return cases[0]
        if op in primitives.COMPARISONS or op == "sign":
            # On its own border a comparison may go either way, so it is worked out only away from that.
            gap = as_number(xs[0] if op == "sign" else self.minus(*xs))
            return on_side(op, gap) if gap and gap == gap else self._atom((value, *xs), value)
        if None not in numbers:
            with np.errstate(all="ignore"):
                return constant(primitives.ON_NUMBERS[op](*map(np.float64, numbers)))
        if any(factor != factor for x in xs for _, factor in x) and op != "select_n":
            return constant(math.nan)
        return self._atom((op, *xs), value)


def on_side(op: str, gap: float) -> Polynomial:
    """A comparison whose operands differ by `gap`, or the sign of that."""
    return constant(np.sign(gap) if op == "sign" else primitives.COMPARISONS[op](gap, 0))
