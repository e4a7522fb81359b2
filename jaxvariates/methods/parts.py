"""The components of a mixture and the terms of a sum: distributions, numbers or plain samplers."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.core import constraints, failures
from jaxvariates.core.distribution import FOREIGN, Distribution, as_key
from jaxvariates.core.function import Function
from jaxvariates.core.stream import Stream
from jaxvariates.special.arrays import Array, Shape, convert, count_dtype, is_float
from jaxvariates.special.level import Level, Tails


class Sampler(Distribution):
    """A callable (key, shape) -> array. Each position calls it with a key of its own."""

    _fails_in = ("sample",)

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

    def _explain(self) -> str | None:
        return "a callable (key, shape) returned NaN." if np.isnan(failures.trial_draws(self)).any() else None

    def _log_prob(self, x: Array) -> Array:
        raise self._lacks("density", "a plain callable can only be drawn from; pass a distribution")

    def _log_tails(self, x: Array) -> Tails:
        raise self._lacks("cdf or quantile", "a plain callable can only be drawn from; pass a distribution")


class PointMass(Distribution):
    """A number given as a component or a term."""

    _cheap = True
    value: Array

    def __init__(self, value: Any) -> None:
        self._whole = not is_float(constraints.as_array(value, self._name, "value"))
        self._set(value=value)

    @property
    def _constraints(self) -> dict:  # type: ignore[override]
        return {"value": constraints.integer if self._whole else constraints.real}

    @property
    def _kind(self) -> str:
        return "counts" if self._whole else "atoms"

    def _support(self) -> tuple[Array, Array]:
        return self.value, self.value

    def _log_prob(self, x: Array) -> Array:
        return jnp.zeros(x.shape, self._real)

    def _log_tails(self, x: Array) -> Tails:
        return self._log_prob(x), self._log_prob(x)  # No point lies strictly inside the support.

    def _invert(self, level: Level) -> Array:
        return jnp.broadcast_to(self.value, level.p.shape)

    def _moments(self) -> tuple[Array, Array]:
        return self.value.astype(self._real), 0.0


def as_part(part: Any, owner: str) -> Distribution:
    if isinstance(part, Distribution):
        return part
    if isinstance(part, int | float | np.number | np.ndarray | jax.Array):
        return PointMass(part)
    if not callable(part) or hasattr(part, "log_prob"):
        raise TypeError(
            f"{owner}: expected a distribution, number or callable (key, shape), but got {part!r}. {FOREIGN}"
        )
    return Sampler(part)


def as_parts(parts: Any, owner: str) -> tuple[Distribution, ...]:
    # A Python float follows the precision of the other parts, as it does among parameters.
    real = constraints.common_real([part for part in parts if isinstance(part, Distribution)])
    checked = tuple(as_part(real.type(part) if isinstance(part, float) else part, owner) for part in parts)
    events = {part.event_shape for part in checked}
    if len(events) != 1:
        raise ValueError(
            f"{owner}: needs one or more parts with the same event shape, but got {events or 'none'}."
        )
    return checked


def joint_dtype(parts: Sequence[Distribution], real: np.dtype) -> np.dtype:
    return real if any(is_float(part._dtype) for part in parts) else count_dtype()
