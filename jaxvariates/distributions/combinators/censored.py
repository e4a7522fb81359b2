"""Any scalar distribution, with its tails moved onto two bounds."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.kind import Kind
from jaxvariates.core.origins import moved, moves_exactly
from jaxvariates.distributions.combinators.bounded import Bounded
from jaxvariates.distributions.combinators.truncated.truncated import Truncated
from jaxvariates.extend import COUNTS, Stream, TailProbability, as_array, first_order_only, safe
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import convert, fail_unless, has_failed, is_float
from jaxvariates.jaxtools.nodes import unchecked
from jaxvariates.numerics.elementary import exp
from jaxvariates.numerics.tail_probability import Tails


def _keeps_counts(bound: Any) -> bool:
    if isinstance(bound, float):
        return math.isinf(bound)
    return not is_float(as_array(bound, "Censored", "a bound"))


class Censored(Bounded):
    """A distribution with its tails moved onto two bounds: `clip(X, low, high)`.

    `log_prob` is the log of the mass at a bound, and of the density in between.

    Args:
        d: A scalar distribution.
        low: Smaller values become this.
        high: Greater values become this.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Censored(jv.Exponential(), high=2).log_prob(2)), 4)
        -2.0
    """

    def __init__(self, d: Distribution, low: ArrayLike = -math.inf, high: ArrayLike = math.inf) -> None:
        counts = not is_float(check_distribution(d, self._name, "d")._dtype)
        self._bound(d, low, high, counts and _keeps_counts(low) and _keeps_counts(high))

    @property
    def _kind(self) -> Kind:
        return COUNTS if self._whole else self.base._kind._replace(is_integer=False, has_atoms=True)

    @property
    def _dtype(self) -> np.dtype:
        return self.low.dtype

    def _censor(self, x: Array) -> Array:
        x = convert(x, self.low.dtype)
        return fail_unless(~has_failed(x), self._clip(x))

    def _draw(self, stream: Stream) -> Array:
        return self._censor(self.base._draw(stream))

    def _invert(self, u: TailProbability) -> Array:
        return self._censor(safe.quantile(self.base, u))

    def _at_bounds(self) -> tuple[Array, Array]:
        return safe.tails(self.base, self.low)[0], safe.tails_before(self.base, self.high)[1]

    def _with_atoms(self, x: Array, inside: Array) -> Array:
        at_low, at_high = self._at_bounds()
        value = jnp.where(
            (x == self.low) & (at_low > -jnp.inf),
            at_low,
            jnp.where((x == self.high) & (at_high > -jnp.inf), at_high, inside),
        )
        return jnp.where(
            (x < self.low) | (x > self.high), -jnp.inf, jnp.where(self.low == self.high, 0, value)
        )

    def _log_atom(self, x: Array) -> Array:
        return self._with_atoms(x, self.base._log_atom(x))

    def _log_prob(self, x: Array) -> Array:
        return self._with_atoms(x, safe.log_density(self.base, x))

    def _log_tails(self, x: Array) -> Tails:
        return safe.tails(self.base, x)

    def _inner(self) -> Truncated:
        whole = self.base._kind.is_integer
        bounds = (
            (self.low, self.high)
            if self._whole or not whole
            else (
                convert(jnp.ceil(self.low), self.base._dtype),
                convert(jnp.floor(self.high), self.base._dtype),
            )
        )
        return unchecked(Truncated, base=self.base, low=bounds[0], high=bounds[1], _whole=whole)

    def _guard_function(self, value: Array, function: str) -> Array:
        return self._inner()._guard_function(value, function)

    def _moments(self) -> Pair:
        if not moves_exactly(self.base):
            return self._moments_of_parts()
        half = TailProbability.from_probability(jnp.full((), 0.5, self._real))
        median = safe.quantile(lax.stop_gradient(self), half)
        mean, variance = moved(self, median)._moments_of_parts()
        return median + mean, variance

    def _moments_of_parts(self) -> Pair:
        """The two atoms, and the truncated law between them."""
        inner = self._inner()
        outside = (exp(safe.tails_before(self.base, self.low)[0]), exp(safe.tails(self.base, self.high)[1]))
        shares = (*outside, jnp.nan_to_num(exp(inner._log_total())))
        mean, variance = inner._moments()
        means = [
            jnp.where(share > 0, m, 0) for share, m in zip(shares, (self.low, self.high, mean), strict=True)
        ]
        overall = sum(share * m for share, m in zip(shares, means, strict=True))
        between = sum(share * (m - overall) ** 2 for share, m in zip(shares, means, strict=True))
        return overall, jnp.where(
            jnp.isinf(overall), jnp.inf, between + shares[2] * jnp.where(shares[2] > 0, variance, 0)
        )

    def _guard(self, x: Array) -> Array:
        return first_order_only(x, self, "censoring puts a kink in them")
