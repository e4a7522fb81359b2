"""Stand-ins for operations that some devices compute inaccurately.

JAX's own tests allow a TPU's float32 `log` an error of 4,030 roundings, and its `exp` 116. An accelerator
also multiplies float32 matrices with fewer bits, unless it is asked for all of them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.autodiff import push_forward, with_rule
from jaxvariates.jaxtools.interpreter import as_call, is_simple_power, rewritten

_MATRIX_PRODUCTS = "dot_general", "conv_general_dilated"


def portable(
    native: Callable[..., Array],
    own: Callable[..., Array],
    own_in_float64: Callable[..., Array] | None = None,
) -> Callable[..., Array]:
    """In float32, `native` on a CPU or GPU and `own` elsewhere. Its derivatives are `native`'s.

    If there is an `own_in_float64`, a CPU runs that. Analyses find `native` in the first branch.
    """

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        return chosen(*primals), push_forward(native, primals, tangents)[1]

    @with_rule(rule)
    def chosen(*operands: Array) -> Array:
        if own_in_float64 and operands[0].dtype == np.float64:
            return lax.platform_dependent(*operands, cuda=native, cpu=own_in_float64, default=native)
        return lax.platform_dependent(*operands, cpu=native, cuda=native, rocm=native, default=own)

    def function(*operands: Array) -> Array:
        # A Python float must stay weakly typed, or it would widen the float32 that it meets.
        wide = own_in_float64 and all(x.dtype == np.float64 and not x.weak_type for x in operands)
        return (chosen if wide or all(x.dtype == np.float32 for x in operands) else native)(*operands)

    return jax.jit(function)


def with_stand_ins(jaxpr: Any, stand_ins: Mapping[str, Callable]) -> Any:
    """A program with `portable` functions for the primitives so named, and matrix products in full."""

    def replaced(step: Any) -> Any:
        name = step.primitive.name
        if name in stand_ins and step.outvars[0].aval.dtype == np.float32 and not is_simple_power(step):
            return as_call(step, stand_ins[name])
        if step.params.get("branches_platforms"):  # It has chosen for itself.
            return step
        if name in _MATRIX_PRODUCTS and step.params["precision"] is None:
            return step.replace(params=step.params | {"precision": (lax.Precision.HIGHEST,) * 2})
        return step.replace(params={key: with_stand_ins(x, stand_ins) for key, x in step.params.items()})

    return rewritten(jaxpr, replaced, (*stand_ins, *_MATRIX_PRODUCTS))
