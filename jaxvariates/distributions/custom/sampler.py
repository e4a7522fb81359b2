"""A plain function (key, shape) -> array, as a distribution that can only be drawn from."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core import failures
from jaxvariates.core.continuity import refuse_breaks
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import Limits, lacks
from jaxvariates.engine.stream import as_key
from jaxvariates.extend import Stream
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.dtypes import convert, count_dtype, is_float
from jaxvariates.numerics.tail_probability import Tails
from jaxvariates.programs.function import Function


class Sampler(Distribution):
    """A callable (key, shape) -> array. Each position calls it with a key of its own."""

    _fails_in = ("sample",)

    _limits = Limits(("sample",), "a callable (key, shape) returned NaN")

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

    def _guard(self, x: Array) -> Array:
        return refuse_breaks(x, self.sampler, "the callable (key, shape)", ends=(-np.inf, np.inf))

    def _explain(self) -> str | None:
        return "a callable (key, shape) returned NaN." if np.isnan(failures.trial_draws(self)).any() else None

    def _log_prob(self, x: Array) -> Array:
        raise lacks(self, "density", "a plain callable can only be drawn from; pass a distribution")

    def _log_tails(self, x: Array) -> Tails:
        raise lacks(self, "cdf or quantile", "a plain callable can only be drawn from; pass a distribution")
