"""Prove that the pieces which a comparison joins meet at its border, as those of ELU and Huber's loss do.

On the border the comparison's operands are equal. That equation is solved for one atom, and what follows is
worked out for each outcome of the comparison. The pieces meet if the elementwise steps leave no difference.
"""

from collections.abc import Iterator

from jaxvariates.programs import primitives
from jaxvariates.programs.algebra import Algebra, Polynomial, constant, is_elementwise, on_side
from jaxvariates.programs.graph import Graph, Value

# What holds on a border: each of some polynomials equals another.
Equations = dict[Polynomial, Polynomial]
_SIDES = -1, 0, 1
# How many atoms to try solving for.
_MOST_TRIES = 3


def _gap(algebra: Algebra, value: Value) -> Polynomial:
    operands = [algebra.of[x] for x in value.inputs]
    return operands[0] if value.op == "sign" else algebra.minus(*operands)


def _solutions(algebra: Algebra, gap: Polynomial) -> Iterator[tuple[Value, Polynomial]]:
    """Random atoms that gap = 0 fixes, the latest first. Any other factor is a reciprocal, and not zero."""
    for monomial, factor in sorted(gap, key=lambda term: term[0][::-1], reverse=True):
        rising = [(atom, power) for atom, power in monomial if power > 0]
        if len(rising) == 1 and rising[0][1] == 1:
            source = algebra.sources[rising[0][0]]
            others = tuple((atom, -power) for atom, power in monomial if power < 0)
            if source in algebra.diffuse and algebra.of[source] == frozenset({(tuple(rising), 1.0)}):
                yield source, algebra.times(gap - {(monomial, factor)}, frozenset({(others, -1 / factor)}))


def _borders(algebra: Algebra, comparison: Value) -> Iterator[list[Equations]]:
    """Ways to describe the border. Each is a list of cases, which together cover it."""
    for _, (atom, solution) in zip(
        range(_MOST_TRIES), _solutions(algebra, _gap(algebra, comparison)), strict=False
    ):
        equations = {algebra.of[atom]: solution}
        yield [equations]
        if atom.op == "abs":
            signed = (algebra.times(constant(sign), solution) for sign in (1, -1))
            cases = [
                next(_solutions(algebra, algebra.minus(algebra.of[atom.inputs[0]], x)), None) for x in signed
            ]
            if all(cases):
                yield [equations | {algebra.of[case[0]]: case[1]} for case in cases if case]
    operands = [algebra.of[x] for x in comparison.inputs] + [constant(0)]
    for first, second in (operands[:2], operands[1::-1]):
        if any(monomial for monomial, _ in first):
            yield [{first: second}]


def _all_sides_agree(graph: Graph, algebra: Algebra, comparison: Value, equations: Equations) -> bool:
    gap = _gap(algebra, comparison)
    changed: dict[Value, list[Polynomial]] = {}
    unread: set[Value] = set()
    for value in graph.values:
        if value.number > comparison.number and not unread:
            break
        unread.discard(value)
        if value not in graph.live:
            continue
        is_comparison = value.op in primitives.COMPARISONS or value.op == "sign"
        differing = any(len(set(changed.get(x, ()))) > 1 for x in value.inputs)
        if is_comparison and not differing and (ratio := algebra.ratio(_gap(algebra, value), gap)):
            sides = [on_side(value.op, ratio * side) for side in _SIDES]  # It flips at the same border.
        elif not differing and algebra.of[value] in equations:
            sides = [equations[algebra.of[value]]] * len(_SIDES)
        elif any(x in changed for x in value.inputs) and is_elementwise(value):
            operands = (changed.get(x) or [algebra.of[x]] * len(_SIDES) for x in value.inputs)
            sides = [algebra.apply(value, list(xs)) for xs in zip(*operands, strict=True)]
        else:
            continue
        if (differing or is_comparison) and not all(algebra.are_equal(sides[0], x) for x in sides[1:]):
            if value in graph.outputs or not all(map(is_elementwise, graph.readers[value])):
                return False
            unread.update(graph.readers[value])
            changed[value] = sides
        else:
            changed[value] = sides[:1] * len(_SIDES)
    return len(set(changed.get(comparison, ()))) > 1


def pieces_meet(graph: Graph, algebra: Algebra, comparison: Value) -> bool:
    return any(
        all(_all_sides_agree(graph, algebra, comparison, equations) for equations in cases)
        for cases in _borders(algebra, comparison)
    )
