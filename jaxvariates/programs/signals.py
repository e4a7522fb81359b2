"""The values inside a function of one number whose changes of sign mark its narrow features.

A spectral line at 656.3 is too narrow for a scan to see, but `x - 656.3` changes sign there for any scan.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.dtypes import is_float, is_integer
from jaxvariates.jaxtools.interpreter import bind, called_program, opened, scan_operands, walk
from jaxvariates.programs import primitives

# Their results may change sign where the point does not.
_CROSSING = "add", "add_any", "sub", "log", "log1p", "dot_general", "cumsum"
# These pass a change of sign on, and make no feature of it.
_LINEAR = {*primitives.COPIES, *primitives.LOOKUPS, "neg", "convert_element_type", "reduce_sum", "select_n"}
_CHOICES = *primitives.COMPARISONS, "max", "min", "clamp"
_PERIODS = {"sin": math.pi, "cos": math.pi, "tan": math.pi, "floor": 1.0, "ceil": 1.0, "round": 1.0}


class _Value(NamedTuple):
    array: Any
    varies: bool = False
    may_cross: bool = False


class _Listing:
    def __init__(self, real: Any) -> None:
        self.real, self.signals, self._seen = real, [], []  # type: ignore[var-annotated]

    def _float(self, x: _Value) -> Array:
        return jnp.asarray(x.array).astype(self.real)

    def _note(self, name: str, operands: list[_Value]) -> None:
        numbers = [
            x for x in operands if is_float(jnp.result_type(x.array)) or is_integer(jnp.result_type(x.array))
        ]
        if name in _CHOICES:
            pairs = [(a, b) for a, b in zip(numbers, numbers[1:], strict=False) if a.array is not b.array]
            self.signals += [self._float(a) - self._float(b) for a, b in pairs if a.varies or b.varies]
        elif name in _PERIODS or name == "rem":  # This changes sign at each half of a period.
            period = self._float(operands[1]) if name == "rem" else _PERIODS[name]
            self.signals += [jnp.sin(2 * math.pi / period * self._float(x)) for x in numbers[:1]]
        else:
            fresh = [x for x in numbers if x.may_cross and not any(x.array is old for old in self._seen)]
            self._seen += [x.array for x in fresh]
            self.signals += [self._float(x) for x in fresh]

    def run(self, program: Any, inputs: list[_Value]) -> list[_Value]:
        return walk(program, inputs, self._apply, _Value)

    def _scan(self, step: Any, operands: list[_Value]) -> list:
        fixed, first, rows = scan_operands(step.params, operands)

        def iterate(carry: list, row: list) -> tuple[list, tuple]:
            inner, own = _Listing(self.real), [x._replace(array=y) for x, y in zip(rows, row, strict=True)]
            results = inner.run(step.params["jaxpr"], [*fixed, *(_Value(x, True) for x in carry), *own])
            arrays = [x.array for x in results]
            return arrays[: len(first)], (arrays[len(first) :], inner.signals)

        carry, stacks = ([x.array for x in values] for values in (first, rows))
        carry, (stacks, signals) = lax.scan(
            iterate, carry, stacks, step.params["length"], step.params["reverse"]
        )
        self.signals += signals
        return [*carry, *stacks]

    def _apply(self, _: int, step: Any, operands: list[_Value]) -> list[_Value]:
        name, moving = step.primitive.name, [x.varies for x in operands]
        if not any(moving):
            return list(map(_Value, bind(step, [x.array for x in operands])))
        if name == "custom_vjp_call":
            return self.run(called_program(step), operands)
        if call := opened(step, operands):
            return self.run(*call)
        for branch in step.params["branches"] if name == "cond" else ():
            self.run(branch, operands[1:])
        is_linear = (
            name in _LINEAR or (name == "mul" and not all(moving)) or (name == "div" and not moving[1])
        )
        if not (is_linear or name in ("add", "add_any", "sub", "cond", "scan")):
            self._note(name, operands)
        results = self._scan(step, operands) if name == "scan" else bind(step, [x.array for x in operands])
        may_cross = name in _CROSSING or (is_linear and any(x.may_cross for x in operands))
        return [_Value(x, True, may_cross) for x in results]


def signals(jaxpr: Any, inputs: list, real: Any) -> Array:
    """All of them in one vector, for a program whose last input is the point."""
    listing = _Listing(real)
    listing.run(jaxpr, [*map(_Value, inputs[:-1]), _Value(inputs[-1], True)])
    return jnp.concatenate([jnp.zeros(0, real), *map(jnp.ravel, listing.signals)])
