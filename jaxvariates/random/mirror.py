"""Give a sampler the signature, shape rules, default dtypes and errors of its `jax.random` namesake.

JAX's own function is traced, never run, on the same arguments. It raises whatever it would raise,
and its result's shape and dtype say what to draw. So the two agree on every version of JAX.
"""

import functools
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import mlir

from jaxvariates.core import checks, sampling
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.namesakes import NAMESAKES
from jaxvariates.engine.sharding import check_sharding
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.compiled import entry_point
from jaxvariates.jaxtools.dtypes import by_width, convert, count_dtype, has_failed
from jaxvariates.jaxtools.tracing import is_traced, numpy_promotion

# Newer versions of JAX choose between exact and approximate algorithms with these.
_CHOICES = {"method": ("exact", "approximate"), "mode": (None, "low", "high", "highest")}


_SHARED_ARGUMENTS = {
    "key": "A PRNG key.",
    "shape": "The shape of the sample, with which the parameters must broadcast.",
    "dtype": "The type of the result.",
    "out_sharding": "A `NamedSharding` or `PartitionSpec`. Each device then makes its own part.",
    "mode": "Accepted and ignored: the result is always exact.",
    "method": "Accepted and ignored: the result is always exact.",
}

JaxSampler = TypeVar("JaxSampler", bound=Callable)


def _refuse(*_: Any, like: Any, message: str) -> NoReturn:
    raise ValueError(message)


# Stands for a sample that is too large to draw. It is refused only when compiled, so `eval_shape` accepts it.
_TOO_LARGE = core.Primitive("jaxvariates_too_large")
_TOO_LARGE.def_impl(_refuse)
_TOO_LARGE.def_abstract_eval(lambda key, like, message: like)
mlir.register_lowering(_TOO_LARGE, _refuse)


class Output(NamedTuple):
    """What a call must return, and the key to draw it from."""

    key: Array
    shape: Shape
    dtype: np.dtype
    sharding: Any

    @property
    def real(self) -> np.dtype:
        """The floating type to compute in."""
        return np.dtype(by_width(self.dtype, np.float32, np.float64))

    def cast(self, parameter: Any) -> Array:
        return jnp.asarray(parameter).astype(self.real)

    def draw(self, dist: Distribution, dtype: Any = None, shape: Shape | None = None) -> Array:
        shape = self.shape if shape is None else shape
        request = sampling.Request(
            shape[: len(shape) - len(dist.event_shape)],
            np.dtype(dtype or self.dtype),
            sharding=self.sharding,
            saturates=True,
        )
        return sampling.draw(dist, self.key, None, request)

    def draw_counts(self, dist: Distribution) -> Array:
        """As in JAX, a bad parameter gives -1 in an integer type."""
        counts = self.draw(dist, count_dtype())
        return jnp.where(has_failed(counts), jnp.asarray(-1).astype(self.dtype), convert(counts, self.dtype))


def _hashable(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    if isinstance(value, np.ndarray | jax.Array):
        if is_traced(value):
            checks.check_shape(value)
        return _hashable(value.tolist())
    return value


def _documented(sampler: Callable, names: list[str]) -> str:
    """The sampler's docstring, completed with the shared arguments that this version of JAX has."""
    text, _, example = (inspect.getdoc(sampler) or "").partition("\n\nExample:")
    summary, _, own = text.partition("\n\nArgs:\n")
    described = _SHARED_ARGUMENTS | dict(line.strip().split(": ", 1) for line in own.splitlines())
    arguments = "".join(f"    {name}: {described.get(name, 'As in `jax.random`.')}\n" for name in names)
    result = "The draws, with the shape and dtype that `jax.random` gives. A bad parameter gives NaN or -1."
    return f"{summary}\n\nArgs:\n{arguments}\nReturns:\n    {result}\n\nExample:{example}"


def mirror(original: JaxSampler, *arrays: str) -> Callable[[Callable], JaxSampler]:
    """Make sampler(output, **arguments) stand in for JAX's `original`, naming its array arguments."""

    def decorate(sampler: Callable) -> Any:
        signature = inspect.signature(original)
        wanted = list(inspect.signature(sampler).parameters)[1:]
        defaults = {name: p.default for name, p in signature.parameters.items()}
        names = list(signature.parameters)
        positional = sum(p.kind != p.KEYWORD_ONLY for p in signature.parameters.values())

        @partial(entry_point, static=(2,))
        def compiled(key: Array, dynamic: dict, static: tuple) -> Array:
            given = dict(static) | dynamic
            sharding = check_sharding(given.pop("out_sharding", None))
            like = jax.eval_shape(lambda: original(jax.random.key(0, impl="threefry2x32"), **given))
            try:
                checks.check_size(like.shape, sharding)
            except ValueError as error:
                return _TOO_LARGE.bind(
                    key, like=jax.core.ShapedArray(like.shape, like.dtype), message=str(error)
                )
            arguments = {name: given.get(name, defaults[name]) for name in wanted}
            return numpy_promotion(sampler)(
                Output(key, like.shape, like.dtype, sharding), **arguments
            ).astype(like.dtype)

        @functools.wraps(sampler)
        def call(*arguments: Any, **keywords: Any) -> Array:
            for name, allowed in _CHOICES.items():
                if name in keywords and name not in defaults and keywords.pop(name) not in allowed:
                    raise ValueError(f"{sampler.__name__}: {name} must be one of {allowed}.")
            given = dict(zip(names[:positional], arguments, strict=False), **keywords)
            if len(given) != len(arguments) + len(keywords) or "key" not in given:
                signature.bind(*arguments, **keywords)
            key = checks.consumed(checks.check_key(given.pop("key")))
            # A scalar `a` of `choice` is a size, and so part of the program.
            sized = sampler.__name__ == "choice" and np.ndim(given.get("a", 0)) == 0
            dynamic = {
                name: given.pop(name) for name in arrays if name in given and not (sized and name == "a")
            }
            return compiled(key, dynamic, tuple((name, _hashable(value)) for name, value in given.items()))

        vars(call).update(__signature__=signature)
        call.__doc__ = _documented(sampler, names)
        NAMESAKES[original] = call
        return call

    return decorate
