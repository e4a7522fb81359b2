"""Convolution: add independent terms.

Needs a way to draw each term. No set-up. Repeated terms are added in a loop, so memory does not
grow with their number, and time grows with the largest count.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.core import checks, constraints, failures
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.stream import Stream
from jaxvariates.methods.parts import as_part, as_parts, joint_dtype
from jaxvariates.special.arrays import Array, Shape, add, convert, fail_unless, is_float, is_integer, trailing
from jaxvariates.special.control import fori_loop
from jaxvariates.special.derivatives import no_pathwise_gradient, pointwise, refuse

MAX_COUNT = 2**24
_BLOCK = 32


def _repeat(term: Distribution, count: Array, stream: Stream) -> Array:
    rank = len(term.event_shape)

    zeros, most = (jnp.zeros(stream.shape + term.event_shape, term._dtype), jnp.max(count).astype(jnp.int32))

    def accumulate(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def add_term(i: Array, total: Array) -> Array:
            number = block * _BLOCK + i
            x = convert(term._draw(stream.fold(number)), total.dtype)
            return add(total, jnp.where(trailing(number < count, rank), x, 0))

        (total, lost), x = (state, fori_loop(jnp.minimum(most - block * _BLOCK, _BLOCK), add_term, zeros))
        new = add(total, x)
        if is_float(total):  # Neumaier's compensation keeps a long float32 sum accurate.
            lost += jnp.where(jnp.abs(total) >= jnp.abs(x), (total - new) + x, (x - new) + total)
        return new, lost

    total, lost = fori_loop((most + (_BLOCK - 1)) // _BLOCK, accumulate, (zeros, zeros))
    return jnp.where(jnp.isfinite(total), total + lost, total)


class Convolution(Distribution):
    """The sum of `terms`, or of `count` copies of that sum."""

    _constraints = {
        "count": constraints.count.but(
            text="an integer in [0, 2^24]", holds=lambda n: (n >= 0) & (n <= MAX_COUNT)
        )
    }
    _fails_in = failures.EVERY_FUNCTION
    terms: tuple[Distribution, ...]
    count: Array
    random_count: Distribution | None

    def __init__(self, terms: Any, *, count: Any = None) -> None:
        listed = isinstance(terms, list | tuple)
        if not listed and count is None:
            raise ValueError(f"{self._name}: give a list of terms, or one term and a count.")
        random = isinstance(count, Distribution)
        if random and (count.event_shape or not is_integer(count._dtype)):
            raise ValueError(
                f"{self._name}: a random count must be a distribution of integers, but got {count!r}."
            )
        terms = as_parts(terms, self._name) if listed else (as_part(terms, self._name),)
        self._set(terms=terms, count=None if random else count, random_count=count if random else None)

    @property
    def event_shape(self) -> Shape:
        return self.terms[0].event_shape

    @property
    def _kind(self) -> str:
        kinds = {term._kind for term in self.terms}
        if "opaque" in kinds:
            return "opaque"
        if "continuous" in kinds:
            return "continuous" if self.random_count is None else "mixed"
        return "counts" if kinds == {"counts"} else "mixed" if "mixed" in kinds else "atoms"

    @property
    def _dtype(self) -> np.dtype:
        return joint_dtype(self.terms, self._real)

    def _count_range(self) -> tuple[Array, Array]:
        if self.random_count is not None:
            return self.random_count._support()
        return (1, 1) if self.count is None else (self.count, self.count)

    def _support(self) -> tuple[Array, Array]:
        ends = (
            sum(jnp.asarray(end, self._real) for end in side)
            for side in zip(*(t._support() for t in self.terms), strict=True)
        )
        counts = [trailing(jnp.asarray(n, self._real), len(self.event_shape)) for n in self._count_range()]
        low, high = ([jnp.where((n == 0) | (end == 0), 0, n * end) for n in counts] for end in ends)
        return jnp.minimum(*low), jnp.maximum(*high)

    def _draw(self, stream: Stream) -> Array:
        if self.count is None and self.random_count is None:
            total = convert(self.terms[0]._draw(stream.child(1)), self._dtype)
            for k, term in enumerate(self.terms[1:], 2):
                total = add(total, convert(term._draw(stream.child(k)), self._dtype))
            return total
        count = self.count if self.random_count is None else self.random_count._draw(stream.child(0))
        allowed = (count >= 0) & (count <= MAX_COUNT)
        once = self._replace(count=None, random_count=None)
        arguments = (once, jnp.where(allowed, count, 0), stream.child(1))
        if self.event_shape:
            # Forward-mode partials line up with batch axes, so a vector's own axes go in front.
            axes = tuple(range(-len(self.event_shape), 0)), tuple(range(len(self.event_shape)))
            total = _by_position(lambda *xs: jnp.moveaxis(_repeat(*xs), *axes), arguments)
            return fail_unless(allowed, jnp.moveaxis(total, *axes[::-1]), len(self.event_shape))
        return fail_unless(allowed, _by_position(_repeat, arguments))

    def _explain(self) -> str | None:
        if self.random_count is None:
            return None
        counts = failures.trial_draws(self.random_count)
        count = failures.first_where((counts < 0) | (counts > MAX_COUNT), counts)
        return None if count is None else f"a random count must lie in [0, 2^24], but got {count}."

    def _hidden_choice(self) -> tuple[Any, Callable[[Stream], Array]]:
        count = self.random_count
        if count is None:
            return super()._hidden_choice()
        fixed = jax.lax.stop_gradient(count)
        return self._replace(random_count=fixed), lambda stream: count._log_density(
            fixed._draw(stream.child(0))
        )

    def _guard(self, x: Array) -> Array:
        return refuse(x, self.random_count, no_pathwise_gradient(f"the count of this {self._name} is random"))


def _by_position(function: Any, arguments: tuple) -> Array:
    ranks = arguments[0]._event_ranks() + [0] * len(jax.tree.leaves(arguments[1:]))
    return pointwise(function, *arguments, event_ranks=ranks)


def convolution(
    key: Array,
    terms: Any,
    shape: int | Shape = (),
    *,
    count: Any = None,
    dtype: Any = None,
    offset: Any = 0,
    out_sharding: Any = None,
) -> jax.Array:
    """Draw the sum of a list of independent terms, or of one term `count` times.

    A term is a distribution or a callable (key, shape) -> array. `count` may be traced. An array of
    counts is a batch parameter, so the result has shape `shape + count.shape`.

    >>> convolution(jax.random.key(0), jv.Bernoulli(1.0), 2, count=6).tolist()
    [6, 6]
    """
    checks.check_key(key)
    return Convolution(terms, count=count).sample(key, shape, dtype, offset=offset, out_sharding=out_sharding)
