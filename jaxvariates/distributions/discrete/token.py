"""The law of the next token, under a decoder's settings."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.algorithms.nucleus import Softmax, draw_token, in_blocks, top_k_floor
from jaxvariates.core.distribution import Distribution
from jaxvariates.extend import (
    COUNTS,
    Stream,
    Traits,
    as_array,
    check_parameters,
    common_real,
    constraints,
    declared_parameters,
    is_zero,
)
from jaxvariates.jaxtools.arrays import Pair, Shape, lookup
from jaxvariates.jaxtools.dtypes import count_dtype, fail_unless, huge, is_float, saturate, tiny
from jaxvariates.numerics import roots
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.rounding import neighbour


class Token(Distribution):
    """An index into the last axis of `logits`. The logits keep their type, and are checked as they are
    read."""

    _name = "sample_logits"
    _kind = COUNTS
    _traits = Traits(cheap=True)
    _constraints = {
        "temperature": constraints.positive_or_zero,
        "top_k": constraints.count.but(text="a positive integer", holds=lambda x: x >= 1),
        "top_p": constraints.probability,
        "min_p": constraints.probability,
    }

    def __init__(self, logits: Any, temperature: Any, top_k: Any, top_p: Any, min_p: Any) -> None:
        array = as_array(logits, self._name, "logits")
        if not array.ndim or not array.shape[-1]:
            raise ValueError(
                f"{self._name}: logits must be a vector, not empty, but has shape {array.shape}."
            )
        keeps_type = isinstance(array, jax.Array) and is_float(array) and array.dtype.itemsize > 1
        self.logits = array if keeps_type else array.astype(common_real(logits))
        self.temperature, self.top_k, self.top_p, self.min_p = check_parameters(
            self, self.logits, temperature=temperature, top_k=top_k, top_p=top_p, min_p=min_p
        )
        for name, setting in declared_parameters(self).items():
            if 0 < array.ndim - 1 < setting.ndim:
                raise ValueError(
                    f"{self._name}: {name} must have one value for each row, as in shape {array.shape[:-1]}, "
                    f"but has shape {setting.shape}."
                )

    def _event_rank(self, field: str) -> int:
        return int(field == "logits")

    def _support(self) -> Pair:
        return 0, self.logits.shape[-1] - 1

    def _survivors(self, shape: Shape) -> tuple[Softmax, Array, Array, Array | None]:
        """The softmax, the floor that `top_k` and `min_p` set, the masses above it, and the limit of
        `top_p`."""
        blocks = in_blocks(jnp.broadcast_to(self.logits, (*shape, self.logits.shape[-1])))
        maxima = jnp.max(lax.stop_gradient(blocks).astype(self._real), axis=-1)
        softmax, law = Softmax(blocks, jnp.max(maxima, axis=-1), self.temperature), lax.stop_gradient(self)
        floor = jnp.where(is_zero(law.temperature), softmax.top, -jnp.inf)
        if law.top_k is not None:
            floor = jnp.maximum(floor, top_k_floor(lax.stop_gradient(blocks), maxima, law.top_k))
        masses = softmax.masses if law.top_k is None else partial(softmax.few_masses, maxima=maxima)
        allowed = None
        if law.top_p is not None:
            allowed = jnp.where(law.top_p < 1, law.top_p * jnp.sum(masses(floor), axis=-1), jnp.inf)
        if law.min_p is not None:
            floor = jnp.fmax(floor, softmax.top + law.temperature * log(law.min_p))
        return softmax, floor, masses(floor), allowed

    def _draw(self, stream: Stream) -> Array:
        softmax, floor, masses, allowed = lax.stop_gradient(self)._survivors(stream.shape)
        token = draw_token(stream, softmax, floor, masses, allowed).astype(count_dtype())
        return fail_unless(jnp.sum(masses, axis=-1) > 0, token)

    def _log_prob(self, k: Array) -> Array:
        softmax, floor, masses, allowed = self._survivors(self.batch_shape)
        if allowed is not None:
            fixed, limit = lax.stop_gradient((softmax, jnp.maximum(allowed, tiny(allowed))))

            def is_kept(logit: Array) -> Array:
                return jnp.sum(fixed.masses(neighbour(logit, 1)), axis=-1) < limit

            cut = roots.bisect(is_kept, jnp.full_like(floor, -huge(floor)), softmax.top).above
            floor = jnp.maximum(floor, cut)
            masses = softmax.masses(floor)
        log_weights = softmax.log_weights(softmax.blocks, floor).reshape((*self.batch_shape, -1))
        return lookup(log_weights, saturate(k, count_dtype())) - log(jnp.sum(masses, axis=-1))
