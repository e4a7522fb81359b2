"""The components of a mixture and the terms of a sum: distributions, or plain samplers."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.core.distribution import FOREIGN, Distribution, as_key
from jaxvariates.core.function import Function
from jaxvariates.core.stream import Stream
from jaxvariates.special.arrays import Array, Shape, convert, count_dtype, is_float
from jaxvariates.special.level import Tails


class Sampler(Distribution):
    """A callable (key, shape) -> array. Each position calls it with a key of its own."""

    _failure = "A sampler passed as a callable returned NaN."

    def __init__(self, sampler: Callable) -> None:
        def one(data: Array) -> Array:
            drawn = jnp.asarray(sampler(as_key(data), (1,)))
            if drawn.shape[:1] != (1,):
                raise ValueError(
                    f"A sampler (key, shape) must return that shape, but for (1,) it returned {drawn.shape}."
                )
            return drawn[0]

        self.sampler = Function(one, "A sampler", jax.ShapeDtypeStruct((2,), np.uint32))

    @property
    def _kind(self) -> str:
        return "opaque"

    @property
    def _dtype(self) -> np.dtype:
        return self._real if is_float(self.sampler.result) else count_dtype()

    @property
    def _real(self) -> np.dtype:
        wide = self.sampler.result.dtype.itemsize == 8 and is_float(self.sampler.result)
        return self.sampler.result.dtype if wide else np.dtype(np.float32)

    @property
    def event_shape(self) -> Shape:
        return self.sampler.result.shape

    def _draw(self, stream: Stream) -> Array:
        return convert(self.sampler(stream.key_data()), self._dtype)

    def _log_prob(self, x: Array) -> Array:
        raise self._lacks("density", "a plain callable can only be drawn from; pass a distribution")

    def _log_tails(self, x: Array) -> Tails:
        raise self._lacks("cdf or quantile", "a plain callable can only be drawn from; pass a distribution")


def as_part(part: Any, owner: str) -> Distribution:
    if isinstance(part, Distribution):
        return part
    if not callable(part) or hasattr(part, "log_prob"):
        raise TypeError(
            f"{owner}: expected a distribution or a callable (key, shape), but got {part!r}. {FOREIGN}"
        )
    return Sampler(part)


def as_parts(parts: Any, owner: str) -> tuple[Distribution, ...]:
    checked = tuple(as_part(part, owner) for part in parts)
    events = {part.event_shape for part in checked}
    if len(events) != 1:
        raise ValueError(
            f"{owner}: needs one or more parts with the same event shape, but got {events or 'none'}."
        )
    return checked


def joint_dtype(parts: Sequence[Distribution], real: np.dtype) -> np.dtype:
    return real if any(is_float(part._dtype) for part in parts) else count_dtype()
