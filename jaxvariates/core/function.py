"""A user's function as a pytree: its program is static and the values it closes over are leaves.

Programs compare by structure, so a new closure, or the same one over new numbers, reuses the
compiled code. As leaves, the captured values are seen by derivative rules and by `vmap`.
"""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxvariates.core.checks import check_dtype
from jaxvariates.core.node import Unit
from jaxvariates.special.arrays import (
    Array,
    Shape,
    by_width,
    convert,
    count_dtype,
    is_float,
    is_traced,
    on_flat,
    real_dtype,
)
from jaxvariates.special.control import vary

_CONCRETISATION_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def _fingerprint(value: Any) -> Any:
    """A hashable value that is equal for equal programs."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr = value if isinstance(value, core.Jaxpr) else value.jaxpr
        numbers: dict = {}

        def name(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return numbers.setdefault(atom, len(numbers))

        inputs = tuple((name(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars))
        steps = tuple(
            (
                step.primitive,
                tuple(map(name, (*step.invars, *step.outvars))),
                # JAX caches the program of a jitted function, so identity will do.
                step.params["jaxpr"]
                if step.primitive.name == "jit"
                else tuple((key, _fingerprint(item)) for key, item in step.params.items()),
            )
            for step in jaxpr.eqns
        )
        constants = tuple(map(_fingerprint, getattr(value, "consts", None) or ()))
        return inputs, steps, tuple(map(name, jaxpr.outvars)), constants
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if hasattr(value, "debug_info"):  # A derivative rule, wrapped anew by each trace.
        return value.debug_info.func_src_info
    return value if getattr(value, "__hash__", None) else id(value)


def _without_offset(jaxpr: Any) -> list:
    """The steps, with the terms of the result that do not depend on the point set to zero."""

    def variables(atoms: Any) -> list:
        return [atom for atom in atoms if not isinstance(atom, core.Literal)]

    def zero(atom: Any) -> Any:
        """A literal cannot stand for a value that varies within a `shard_map`."""
        return (
            atom
            if atom.aval.manual_axis_type.varying
            else core.Literal(np.zeros((), atom.aval.dtype), atom.aval)
        )

    dependent = set(jaxpr.invars)
    for step in jaxpr.eqns:
        if dependent.intersection(variables(step.invars)):
            dependent.update(step.outvars)
    uses = collections.Counter(atom for step in jaxpr.eqns for atom in variables(step.invars))
    terms, steps = set(variables(jaxpr.outvars)), []
    for step in reversed(jaxpr.eqns):
        if step.primitive.name in ("add", "sub") and step.outvars[0] in terms & dependent:
            kept = dependent.intersection(variables(step.invars))
            terms.update(atom for atom in kept if uses[atom] == 1)
            step = step.replace(
                invars=[atom if id(atom) in map(id, kept) else zero(atom) for atom in step.invars]
            )
        steps.append(step)
    return steps[::-1]


def _is_simple_power(step: Any) -> bool:
    """Whether a step is a power that XLA makes much cheaper, if its exponent stays a constant."""
    exponent = step.invars[1] if step.primitive.name == "pow" else None
    return isinstance(exponent, core.Literal) and float(exponent.val) in (-1, -0.5, 0.5, 2, 3)


def _trace(source: Callable, example: Any, keep_offset: bool) -> tuple[core.Jaxpr, Any, list, list]:
    """The program, its result's structure, and the arrays and floats that are lifted out of it."""
    manual = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    point = vary(jax.tree.map(jnp.zeros_like, example), manual) if manual else example
    # A fresh wrapper, because JAX would otherwise reuse a trace with stale globals.
    closed, result = jax.make_jaxpr(lambda x: source(x), return_shape=True)(point)
    jaxpr, lifted, numbers = closed.jaxpr, [], []

    def lift(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or not is_float(atom.aval):
            return atom
        lifted.append(core.Var(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return lifted[-1]

    steps = [
        step if _is_simple_power(step) else step.replace(invars=list(map(lift, step.invars)))
        for step in (jaxpr.eqns if keep_offset else _without_offset(jaxpr))
    ]
    outputs = list(map(lift, jaxpr.outvars))
    inputs = [*jaxpr.constvars, *lifted, *jaxpr.invars]
    names = jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    return (
        core.Jaxpr([], inputs, outputs, steps, jaxpr.effects, names),
        result,
        list(closed.consts),
        numbers,
    )


class _Program:
    def __init__(
        self, source: Callable, example: Any, keep_offset: bool, traced: tuple | None = None
    ) -> None:
        self.jaxpr, result, arrays, _ = traced or _trace(source, example, keep_offset)
        self.results, self.structure = jax.tree.flatten(result)
        self.example, self.keep_offset = example, keep_offset
        self.mesh = jax.sharding.get_abstract_mesh()
        # Holding a closure over tracers would leak them into the cache of compiled code.
        self.source = None if is_traced(arrays) else source
        self._key = _fingerprint(self.jaxpr), self.structure
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)

    def __reduce__(self) -> tuple:
        return _Program, (self.source, self.example, self.keep_offset)

    def __deepcopy__(self, memo: dict) -> "_Program":
        return self

    def here(self) -> Any:
        """The program typed for the current mesh, which a `shard_map` changes."""
        if self.source is None or self.mesh == jax.sharding.get_abstract_mesh():
            return self.jaxpr
        return _trace(self.source, self.example, self.keep_offset)[0]


class Function(Unit):
    """A function of one point like `example`. Calling it maps over leading axes.

    Without `keep_offset`, added constants are dropped: in an unnormalised log-density they carry
    no information, and a large one would round away the digits that do.
    """

    def __init__(self, source: Callable, role: str, example: Any, keep_offset: bool = True) -> None:
        if not callable(source):
            raise TypeError(f"{role} must be a function, but got {source!r}. Are the arguments swapped?")
        try:
            traced = _trace(source, example, keep_offset)
        except _CONCRETISATION_ERRORS as error:
            raise TypeError(
                f"{role} cannot be traced by JAX. Write it with jax.numpy rather than NumPy, SciPy "
                "or math, and with jnp.where rather than if."
            ) from error
        self.program = _Program(source, example, keep_offset, traced)
        self.captured = tuple(x if isinstance(x, jax.Array) else np.asarray(x) for x in traced[2])
        self.constants = tuple(traced[3])

    @classmethod
    def scalar(
        cls, source: Callable, role: str, dtype: np.dtype, shape: Shape = (), keep_offset: bool = True
    ) -> "Function":
        """A function that must return one number."""
        function = cls(source, role, jax.ShapeDtypeStruct(shape, dtype), keep_offset)
        if getattr(function.result, "shape", None) != ():
            got = getattr(function.result, "shape", function.result)
            raise ValueError(
                f"{role} takes one point, of shape {shape}, and must return one number, but it "
                f"returned shape {got}. For a batch of parameters, use jax.vmap."
            )
        return function

    @classmethod
    def of_count(
        cls, source: Callable, role: str, dtype: np.dtype, shape: Shape = (), keep_offset: bool = True
    ) -> "Function":
        """Counts are passed as floats, in which formulas cannot overflow, unless that fails."""
        try:
            return cls.scalar(source, role, dtype, shape, keep_offset)
        except (TypeError, IndexError):
            return cls.scalar(source, role, count_dtype(), shape, keep_offset)

    @property
    def dtype(self) -> np.dtype:
        """That of the point."""
        return self.program.example.dtype

    @property
    def result(self) -> Any:
        """The shape and dtype of the value at one point."""
        return jax.tree.unflatten(self.program.structure, self.program.results)

    def at(self, x: Array) -> Any:
        """The value at a single point."""
        jaxpr = self.program.here()
        # Numbers written in the function's text are not parameters to train.
        point = jax.tree.map(lambda x, like: convert(x, like.dtype), x, self.program.example)
        inputs = [*self.captured, *lax.stop_gradient(self.constants), *jax.tree.leaves(point)]
        inputs = [vary(x, v.aval.manual_axis_type.varying) for x, v in zip(inputs, jaxpr.invars, strict=True)]
        return jax.tree.unflatten(self.program.structure, jax.core.eval_jaxpr(jaxpr, (), *inputs))

    def __call__(self, x: Array) -> Any:
        rank = self.program.example.ndim
        return self._over_batch(lambda f, x: on_flat(f.at, x, rank), jnp.asarray(x), event_rank=rank)

    def __repr__(self) -> str:
        return f"<function {getattr(self.program.source, '__name__', 'of traced values')}>"


def dtype_for(requested: Any) -> np.dtype:
    """The floating type in which to call a user's function, given the dtype asked of the draws."""
    if requested is None or not is_float(dtype := check_dtype(requested)):
        return real_dtype()
    return np.dtype(by_width(dtype, np.float32, np.float64))
