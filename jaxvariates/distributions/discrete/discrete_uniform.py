"""The discrete uniform distribution."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.uniform_integer import joined, unsigned_below
from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.extend import (
    COUNTS,
    CountFamily,
    Stream,
    TailProbability,
    Traits,
    as_array,
    check_parameters,
    constraints,
    lacks,
    safe,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import by_width, count_dtype, saturate
from jaxvariates.jaxtools.tracing import holds_if_known
from jaxvariates.numerics import wide
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.tail_probability import Tails, reconciled
from jaxvariates.numerics.wide import Wide

_ANY_INTEGER = constraints.integer.but(holds=lambda x: x == x)
_EXCLUDED_END = constraints.integer.but(safe=1, excluded_end=True)


class DiscreteUniform(CountFamily):
    """The discrete uniform distribution, with equal masses on low, ..., high - 1.

    Drawn by a double-width product, with no modulo bias.

    Args:
        low: The least value; an integer.
        high: One more than the greatest value; an integer above `low`.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.DiscreteUniform(1, 7).mean()), 4)
        3.5
    """

    _traits = Traits(cheap=True)
    # The least integer stands for a failed value, unless it was given outright.
    _starts_at_least_integer = False

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        given, least = as_array(low, self._name, "low"), float(np.iinfo(count_dtype()).min)
        if holds_if_known(lambda x: x != least, given) is False:
            self._starts_at_least_integer = True
        self.low, self.high = check_parameters(self, low=low, high=high)

    @property
    def _constraints(self) -> dict:  # type: ignore[override]
        low = _ANY_INTEGER if self._starts_at_least_integer else constraints.integer
        return {"low": low, "high": _EXCLUDED_END}

    def _relations(self) -> list[Relation]:
        fits = self.high.dtype == self.low.dtype or self._last >= 0
        return [Relation((self.low <= self._last) & fits, "low must be less than high")]

    @property
    def _last(self) -> Array:
        return (self.high - 1).astype(self.low.dtype)

    def _support(self) -> Pair:
        return self.low, self._last

    def _between(self, low: Array, high: Array) -> Array:
        """high - low, which may not fit a signed integer."""
        unsigned = by_width(self.low, np.uint32, np.uint64)
        return high.astype(unsigned) - low.astype(unsigned)

    def _log_prob(self, k: Array) -> Array:
        return -log(self._between(self.low, self.high).astype(self._real))

    def _log_tails(self, k: Array) -> Tails:
        following = saturate(k, self.low.dtype) + 1
        below, above = (
            self._between(*ends).astype(self._real)
            for ends in ((self.low, following), (following, self.high))
        )
        return reconciled(log(below / (below + above)), log(above / (below + above)))

    def _invert(self, u: TailProbability) -> Array:
        bits, span = u.fixed_point(), self._between(self.low, self.high)
        bits = bits.plus(bits)
        fraction = bits if span.dtype.itemsize == 4 else Wide(joined(bits), jnp.zeros((), span.dtype))
        return self.low + wide.scale(fraction, span).astype(self.low.dtype)

    def _draw(self, stream: Stream) -> Array:
        return self.low + unsigned_below(stream, self._between(self.low, self.high)).astype(self.low.dtype)

    def _moments(self) -> Pair:
        span = self._between(self.low, self.high).astype(self._real)
        halves, odd = (self.low >> 1) + (self._last >> 1), (self.low & 1) + (self._last & 1)
        return halves + 0.5 * odd.astype(span.dtype), (span * span - 1) / 12

    def _entropy(self) -> Array:
        return -safe.log_density(self, self.low)

    def _most_likely(self) -> Array:
        raise lacks(self, "mode", "all of its values are equally likely")


class UnsignedUniform(Distribution):
    """Uniform on 0, ..., last, for an unsigned `last` that may be the greatest value."""

    _kind = COUNTS

    def __init__(self, last: Array) -> None:
        self.last = last

    def _draw(self, stream: Stream) -> Array:
        whole_range = self.last == np.array(-1).astype(self.last.dtype)
        bits = stream.bits()
        raw = bits.high if self.last.dtype.itemsize == 4 else joined(bits)
        return jnp.where(whole_range, raw, unsigned_below(stream, self.last + 1))
