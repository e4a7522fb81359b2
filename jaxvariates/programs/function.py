"""A user's function as a pytree: its program is static and the values it closes over are leaves.

Programs compare by structure, so a new closure, or the same one over new numbers, reuses the
compiled code. As leaves, the captured values are seen by derivative rules and by `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.autodiff import with_derivative_of
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import convert, count_dtype, is_float
from jaxvariates.jaxtools.groups import on_flat
from jaxvariates.jaxtools.interpreter import all_steps
from jaxvariates.jaxtools.nodes import Unbatched, map_leaves, over_batch
from jaxvariates.jaxtools.xla.arithmetic import with_stand_ins
from jaxvariates.programs import log_domain, log_slope, marks
from jaxvariates.programs.lifting import trace
from jaxvariates.programs.loop_tests import with_tests_carried
from jaxvariates.programs.program import Program
from jaxvariates.programs.signals import signals
from jaxvariates.programs.stand_ins import STAND_INS

_FOR_VECTORS = " To draw vectors, use jaxvariates.rejection with a vector-valued proposal."
_CONCRETISATION_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


@functools.lru_cache(maxsize=64)
def _portable(jaxpr: Any) -> Any:
    return with_stand_ins(with_tests_carried(jaxpr), STAND_INS)


class Function(Unbatched):
    """A function of one point like `example`. Calling it maps over leading axes.

    Without `keep_offset`, added constants are dropped: in an unnormalised log-density they carry
    no information, and a large one would round away the digits that do.
    With `marked`, its draws are marked, and that function of the program marks any others.
    If it is to be `averaged`, the densities in it refuse a derivative across an end of their support.
    """

    def __init__(
        self,
        source: Callable,
        role: str,
        example: Any,
        keep_offset: bool = True,
        marked: Callable | None = None,
        averaged: bool = False,
    ) -> None:
        if not callable(source):
            raise TypeError(f"{role} must be a function, but got {source!r}. Are the arguments swapped?")
        try:
            with marks.marking(bool(marked)), marks.averaging(averaged), marks.is_analysed(True):
                traced = trace(source, example, keep_offset)
        except _CONCRETISATION_ERRORS as error:
            raise TypeError(
                f"{role} cannot be traced by JAX. Write it with jax.numpy rather than NumPy, SciPy "
                "or math, and with jnp.where rather than if."
            ) from error
        traced = traced._replace(jaxpr=marked(traced.jaxpr)) if marked else traced
        self.program = Program(source, example, keep_offset, traced, is_in_a_law=not averaged)
        self.captured = tuple(x if isinstance(x, jax.Array) else np.asarray(x) for x in traced.arrays)
        self.constants = tuple(traced.numbers)

    # Storage formats 1 and 2 have no leaves for the numbers within loops, branches and calls.
    _inner_numbers: tuple[str, ...] = ()

    def __setstate__(self, state: dict) -> None:
        super().__setstate__(state)
        if missing := self.program.numbers[len(self.numbers) :]:
            inner, (dynamic, static) = tuple(map(float.hex, missing)), state["_layout"]
            self.__dict__.update(
                _inner_numbers=inner, _layout=(dynamic, (*static, ("_inner_numbers", inner)))
            )

    @property
    def numbers(self) -> list:
        """The floats in the function's text, in the order in which the program takes them."""
        inputs = self.program.jaxpr.invars[len(self.captured) + len(self.constants) :]
        inner = zip(self._inner_numbers, inputs, strict=False)
        return [*self.constants, *(np.asarray(float.fromhex(x), y.aval.dtype) for x, y in inner)]

    @classmethod
    def of(cls, source: Callable, dtype: np.dtype) -> "Function":
        """A method of a user's class, as a function of one number, unless it is a `Function` already."""
        return source if isinstance(source, cls) else cls(source, "A method", jax.ShapeDtypeStruct((), dtype))

    @classmethod
    def scalar(
        cls, source: Callable, role: str, dtype: np.dtype, shape: Shape = (), keep_offset: bool = True
    ) -> "Function":
        """A function that must return one number."""
        try:
            function = cls(source, role, jax.ShapeDtypeStruct(shape, dtype), keep_offset)
        except (IndexError, TypeError, ValueError) as error:
            error.add_note(f"{role} was given one point, of shape {shape}." + _FOR_VECTORS * (not shape))
            raise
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

    def _with_inputs(self, x: Array) -> list:
        """The program, then all that it takes."""
        # Numbers written in the function's text are not parameters to train.
        point = jax.tree.map(lambda x, like: convert(x, like.dtype), x, self.program.example)
        inputs = [*self.captured, *lax.stop_gradient(self.numbers), *jax.tree.leaves(point)]
        jaxpr, inputs = self.program.for_current_mesh(inputs)
        return [jaxpr, *inputs]

    def at(self, x: Array) -> Any:
        """The value at a single point."""
        jaxpr, *inputs = self._with_inputs(x)
        return jax.tree.unflatten(self.program.structure, jax.core.eval_jaxpr(_portable(jaxpr), (), *inputs))

    def signals(self, x: Array) -> Array:
        """At a single point, the values within it that may change sign at a narrow feature."""
        jaxpr, *inputs = self._with_inputs(x)
        return signals(with_tests_carried(jaxpr), inputs, x.dtype)

    def log_volume(self, x: Array) -> Array:
        """log |det| of the Jacobian at a single point. An elementwise map's slopes never underflow."""
        slopes = log_slope.evaluate(*self._with_inputs(x))
        if slopes is not None:
            return jnp.sum(slopes).astype(x.dtype)
        return jnp.linalg.slogdet(jax.jacfwd(self.at)(x).reshape(x.size, x.size))[1].astype(x.dtype)

    @property
    def is_elementwise(self) -> bool:
        def slopes(function: Function, x: Array) -> Array | None:
            return log_slope.evaluate(*function._with_inputs(x))

        one = map_leaves(
            self, lambda x, rank: jax.ShapeDtypeStruct(jnp.shape(x)[jnp.ndim(x) - rank :], x.dtype)
        )
        return is_float(self.dtype) and jax.eval_shape(slopes, one, self.program.example) is not None

    def without_underflow(self, x: Array) -> Any:
        """The values of a scalar function if floats had no limits of size; None if that changes nothing."""
        if not self.uses({"log"}):
            return None
        results = on_flat(lambda x: log_domain.evaluate(*self._with_inputs(x)), x, self.program.example.ndim)
        return None if results is None else results[0]

    def in_any_range(self, x: Array) -> Array:
        """A log-density's values, worked out again where a product has underflowed or overflowed."""

        def of_one(function: Function, x: Array) -> Array:
            value = function(x)
            if jax.eval_shape(function.without_underflow, x) is None:
                return value
            return where_needed(~jnp.isfinite(value), lambda: function.without_underflow(x), value)

        return over_batch(
            self, of_one, convert(jnp.asarray(x), self.dtype), event_rank=self.program.example.ndim
        )

    def uses(self, primitives: set[str], skip: str | tuple = ()) -> bool:
        return any(step.primitive.name in primitives for step in all_steps(self.program.jaxpr, skip))

    @property
    def is_reverse_only(self) -> bool:
        steps = all_steps(self.program.jaxpr, skip="custom_jvp")
        return any(step.primitive.name.startswith("custom_vjp") for step in steps)

    @property
    def table_size(self) -> int:
        """The length of the longest vector in which the function looks values up."""
        steps = (s for s in all_steps(self.program.jaxpr) if s.primitive.name in ("gather", "dynamic_slice"))
        return max((s.invars[0].aval.shape[0] for s in steps if s.invars[0].aval.shape), default=0)

    def __call__(self, x: Array) -> Any:
        rank = self.program.example.ndim
        return over_batch(self, lambda f, x: on_flat(f.at, x, rank), jnp.asarray(x), event_rank=rank)

    def where_finite(self, x: Array, harmless: Callable[[], Array]) -> Array:
        """A scalar function's values, with no derivative where the point, value or slope is not finite.

        A caller that masks such a point would still pass a NaN on to all that the function closes over, so
        the derivative is taken at a `harmless` point and dropped.
        """
        fixed, point = lax.stop_gradient((self, convert(jnp.asarray(x), self.dtype)))
        if not (is_float(self.result) and is_float(point)):
            return self(x)
        value, slope = jax.jvp(fixed, (point,), (jnp.ones_like(point),))
        finite = jnp.isfinite(value) & jnp.isfinite(slope) & jnp.isfinite(point)
        return with_derivative_of(value, jnp.where(finite, self(jnp.where(finite, x, harmless())), value))

    def __repr__(self) -> str:
        return f"<function {getattr(self.program.source, '__name__', 'of traced values')}>"
