"""A hashable value that is equal for programs which compute the same values and the same derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxvariates.jaxtools.interpreter import bind
from jaxvariates.jaxtools.tracing import LIBRARY_SCOPE, is_traced
from jaxvariates.programs.declarations import declarations, is_from_library


def _derivative_rule(step: Any, orders: int) -> Any:
    """Two rules with one source line may close over different numbers, so the rule is traced and compared."""

    def derivative(*operands: Any) -> Any:
        real = {i: x for i, x in enumerate(operands) if jnp.issubdtype(x.dtype, jnp.inexact)}

        def call(real: dict) -> list:
            results = bind(step, [real.get(i, x) for i, x in enumerate(operands)])
            return [y for y in results if jnp.issubdtype(y.dtype, jnp.inexact)]

        if step.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (real,), (real,))
        results, pull_back = jax.vjp(call, real)
        return pull_back(results)

    try:
        program = jax.make_jaxpr(derivative)(*(x.aval for x in step.invars))
    except Exception:  # A rule may refuse some operands, or hold a tracer. It is then like no other.
        return object()
    if is_traced(program.consts):
        return object()
    return fingerprint(program.jaxpr, orders - 1), tuple(np.asarray(x).tobytes() for x in program.consts)


@functools.lru_cache(maxsize=512)
def _of_jitted(program: Any, orders: int) -> Any:
    """JAX caches the library's programs, so identity will do. Another may be traced anew for each closure."""
    return program if is_from_library(program) else fingerprint(program, orders)


def _settings(step: Any, orders: int) -> Any:
    if step.primitive.name == "jit":
        return _of_jitted(step.params["jaxpr"], orders)
    settings = tuple((key, fingerprint(item, orders)) for key, item in step.params.items())
    if orders and step.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        body = step.params["call_jaxpr"].eqns
        if not any(LIBRARY_SCOPE in declarations(inner) for inner in (step, *body)):
            return settings, _derivative_rule(step, orders)
    return settings


def fingerprint(value: Any, orders: int = 0) -> Any:
    """Users' derivative rules are told apart up to this many `orders` of derivative."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr = value if isinstance(value, core.Jaxpr) else value.jaxpr
        numbers: dict = {}

        def name(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return numbers.setdefault(atom, len(numbers))

        inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
        steps = tuple(
            (x.primitive, tuple(map(name, (*x.invars, *x.outvars))), _settings(x, orders), declarations(x))
            for x in jaxpr.eqns
        )
        constants = tuple(map(fingerprint, getattr(value, "consts", None) or ()))
        return inputs, steps, tuple(map(name, jaxpr.outvars)), constants
    if isinstance(value, tuple | list):
        return tuple(fingerprint(item, orders) for item in value)
    if hasattr(value, "debug_info"):  # A derivative rule, wrapped anew by each trace.
        return value.debug_info.func_src_info
    return value if getattr(value, "__hash__", None) else id(value)
