"""The law of the next token, under a decoder's settings."""

from __future__ import annotations

from collections.abc import Callable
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
from jaxvariates.jaxtools.arrays import Pair, Shape, lookup, trailing
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import count_dtype, fail_unless, huge, is_float, saturate, tiny
from jaxvariates.numerics import roots
from jaxvariates.numerics.elementary import exp, log
from jaxvariates.numerics.rounding import neighbour


class Token(Distribution):
    """An index into the last axis of `logits`. They keep their type, and are checked as they are read."""

    _name = "sample_logits"
    _kind = COUNTS
    _traits = Traits(cheap=True)
    _constraints = {
        "temperature": constraints.positive_or_zero,
        "top_k": constraints.integer,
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

    def _survivors(self, shape: Shape) -> tuple[Softmax, Array, Array | None, Array]:
        """The softmax, the floor of `top_k` and `min_p`, the limit of `top_p`, and the blocks' maxima."""
        blocks = in_blocks(jnp.broadcast_to(self.logits, (*shape, self.logits.shape[-1])))
        maxima = jnp.max(lax.stop_gradient(blocks).astype(self._real), axis=-1)
        softmax, law = Softmax(blocks, jnp.max(maxima, axis=-1), self.temperature), lax.stop_gradient(self)
        floor = jnp.where(is_zero(law.temperature), softmax.top, -jnp.inf)
        if law.top_k is not None:
            floor = jnp.maximum(floor, top_k_floor(lax.stop_gradient(blocks), maxima, law.top_k))
        masses = self._weighing(softmax, maxima)
        allowed = None
        if law.top_p is not None:
            allowed = jnp.where(law.top_p < 1, law.top_p * jnp.sum(masses(floor), axis=-1), jnp.inf)
        if law.min_p is not None:
            floor = jnp.fmax(floor, softmax.top + law.temperature * log(law.min_p))
        return softmax, floor, allowed, maxima

    def _weighing(self, softmax: Softmax, maxima: Array) -> Callable[[Array], Array]:
        return softmax.masses if self.top_k is None else partial(softmax.few_masses, maxima=maxima)

    def _draw(self, stream: Stream) -> Array:
        softmax, floor, allowed, maxima = lax.stop_gradient(self)._survivors(stream.shape)
        masses = (weigh := self._weighing(softmax, maxima))(floor)
        token = draw_token(stream, softmax, floor, masses, allowed, weigh).astype(count_dtype())
        return fail_unless(jnp.sum(masses, axis=-1) > 0, token)

    def _log_masses(self) -> Array:
        """Of every token. A row that cannot be drawn from is NaN."""
        fixed, floor, allowed, maxima = lax.stop_gradient(self)._survivors(self.batch_shape)

        def cut(limit: Array, own: Softmax, _: Any) -> Array:
            def is_kept(logit: Array) -> Array:
                return jnp.sum(own.masses(neighbour(logit, 1)), axis=-1) < limit

            return jnp.maximum(
                floor, roots.bisect(is_kept, jnp.full_like(floor, -huge(floor)), own.top).above
            )

        if allowed is not None:
            search = partial(cut, jnp.maximum(allowed, tiny(floor)))
            floor = search(fixed, None) if self.top_k is None else fixed.on_few(search, floor, maxima)
        logits, greedy = (
            jnp.broadcast_to(self.logits, (*self.batch_shape, self.logits.shape[-1])),
            is_zero(self.temperature),
        )
        softmax = Softmax(logits[..., None, :], fixed.top, jnp.where(greedy, 1, self.temperature))
        log_weights = softmax.log_weights(softmax.blocks, floor)[..., 0, :]

        def first_of_the_largest() -> Array:
            is_first = jnp.arange(logits.shape[-1]) == jnp.argmax(logits, axis=-1, keepdims=True)
            return jnp.where(is_first | jnp.isnan(log_weights), lax.stop_gradient(log_weights), -jnp.inf)

        log_weights = where_needed(trailing(greedy), first_of_the_largest, log_weights)
        is_kept = log_weights != -jnp.inf
        total = jnp.sum(exp(log_weights), axis=-1, keepdims=True)
        return fail_unless(total > 0, jnp.where(is_kept, log_weights - log(total), -jnp.inf))

    def _log_prob(self, k: Array) -> Array:
        return lookup(self._log_masses(), saturate(k, count_dtype()))
