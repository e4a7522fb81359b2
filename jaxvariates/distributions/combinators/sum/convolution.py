"""Convolution: add independent terms.

Needs a way to draw each term. No set-up. Repeated terms are added in a loop, so memory does not
grow with their number, and time grows with the largest count.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core import failures
from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.kind import MIXED, Kind, kind_of_any
from jaxvariates.core.parts import adapted
from jaxvariates.core.protocol import EVERY_FUNCTION, Limits
from jaxvariates.distributions.combinators.mixture.operands import Operand, as_part, as_parts, joint_dtype
from jaxvariates.extend import CONTINUOUS, Stream, check_parameters, constraints, refuse_derivative, safe
from jaxvariates.jaxtools.arrays import Pair, Shape, trailing
from jaxvariates.jaxtools.autodiff import pointwise
from jaxvariates.jaxtools.control import fori_loop
from jaxvariates.jaxtools.dtypes import convert, fail_unless, is_float, is_integer
from jaxvariates.jaxtools.nodes import event_ranks, with_fields
from jaxvariates.numerics.rounding import add

MAX_COUNT = 2**24
_BLOCK = 32


def _term(law: Distribution, stream: Stream, dtype: np.dtype) -> Array:
    return convert(safe.unless_overflowed(law, law._draw(stream)), dtype)


def _repeat(term: Distribution, count: Array, stream: Stream) -> Array:
    rank = len(term.event_shape)

    zeros, most = (jnp.zeros(stream.shape + term.event_shape, term._dtype), jnp.max(count).astype(jnp.int32))

    def accumulate(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def add_term(i: Array, total: Array) -> Array:
            number = block * _BLOCK + i
            x = _term(term, stream.fold(number), total.dtype)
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
    _limits = Limits(EVERY_FUNCTION, "a random count was outside [0, 2^24], or a term failed")
    terms: tuple[Distribution, ...]
    count: Any  # An array, or None.
    random_count: Distribution | None

    def __init__(
        self, terms: Sequence[Operand] | Operand, *, count: ArrayLike | Distribution | None = None
    ) -> None:
        listed = isinstance(terms, list | tuple)
        if not listed and count is None:
            raise ValueError(f"{self._name}: give a list of terms, or one term and a count.")
        random = count if isinstance(count, Distribution) else None
        if random and (random.event_shape or not is_integer(adapted(random)._dtype)):
            raise ValueError(
                f"{self._name}: a random count must be a distribution of integers, but got {count!r}."
            )
        self.terms = as_parts(terms, self._name) if listed else (as_part(terms, self._name),)
        self.count, self.random_count = None, random
        [self.count] = check_parameters(self, self.terms, count=None if random else count)

    @property
    def event_shape(self) -> Shape:
        return self.terms[0].event_shape

    @property
    def _kind(self) -> Kind:
        kind = kind_of_any(term._kind for term in self.terms)
        if kind.is_known and any(term._kind.is_continuous for term in self.terms):
            return CONTINUOUS if self.random_count is None else MIXED  # The empty sum is an atom.
        return kind

    @property
    def _dtype(self) -> np.dtype:
        return joint_dtype(self.terms, self._real)

    def _count_range(self) -> Pair:
        if self.random_count is not None:
            return self.random_count._support()
        return (1, 1) if self.count is None else (self.count, self.count)

    def _support(self) -> Pair:
        ends = (
            sum(jnp.asarray(end, self._real) for end in side)
            for side in zip(*(t._support() for t in self.terms), strict=True)
        )
        counts = [trailing(jnp.asarray(n, self._real), len(self.event_shape)) for n in self._count_range()]
        low, high = ([jnp.where((n == 0) | (end == 0), 0, n * end) for n in counts] for end in ends)
        return jnp.minimum(*low), jnp.maximum(*high)

    def _draw(self, stream: Stream) -> Array:
        if self.count is None and self.random_count is None:
            total = _term(self.terms[0], stream.child(1), self._dtype)
            for k, term in enumerate(self.terms[1:], 2):
                total = add(total, _term(term, stream.child(k), self._dtype))
            return total
        count = self.count if self.random_count is None else self.random_count._draw(stream.child(0))
        allowed = (count >= 0) & (count <= MAX_COUNT)
        once = with_fields(self, count=None, random_count=None)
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
        assert count is not None
        fixed = jax.lax.stop_gradient(count)
        return with_fields(self, random_count=fixed), lambda stream: safe.log_density(
            count, fixed._draw(stream.child(0))
        )

    def _guard(self, x: Array) -> Array:
        return refuse_derivative(
            x, self.random_count, no_pathwise_gradient(f"the count of this {self._name} is random")
        )


def _by_position(function: Any, arguments: tuple) -> Array:
    ranks = event_ranks(arguments[0]) + [0] * len(jax.tree.leaves(arguments[1:]))
    return pointwise(function, *arguments, event_ranks=ranks)
