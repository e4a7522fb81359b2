"""Any scalar distribution, with its tails moved onto two bounds."""

import math
from typing import Any

import jax.numpy as jnp

from jaxvariates.core import constraints
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.stream import Stream
from jaxvariates.distributions.intervals import Bounded
from jaxvariates.distributions.truncated import Truncated
from jaxvariates.special.arrays import Array, convert, fail_unless, has_failed, is_float
from jaxvariates.special.derivatives import first_order_only
from jaxvariates.special.level import Level, Tails


def _keeps_counts(bound: Any) -> bool:
    if isinstance(bound, float):
        return math.isinf(bound)
    return not is_float(constraints.as_array(bound, "Censored", "a bound"))


class Censored(Bounded):
    """clip(X, low, high). `log_prob` is the log of the mass at a bound, and of the density inside.

    >>> round(float(jnp.exp(Censored(jv.Weibull(0.55, 9.0), high=7.0).log_prob(7.0))), 4)
    0.4186
    """

    def __init__(self, d: Distribution, low: Any = -math.inf, high: Any = math.inf) -> None:
        counts = not is_float(check_distribution(d, self._name, "d")._dtype)
        self._bound(d, low, high, counts and _keeps_counts(low) and _keeps_counts(high))

    @property
    def _kind(self) -> str:
        return (
            "counts"
            if self._whole
            else {"continuous": "mixed", "counts": "atoms"}.get(self.base._kind, self.base._kind)
        )

    @property
    def _dtype(self) -> Any:
        return self.low.dtype

    def _censor(self, x: Array) -> Array:
        x = convert(x, self.low.dtype)
        return fail_unless(~has_failed(x), self._clip(x))

    def _draw(self, stream: Stream) -> Array:
        return self._censor(self.base._draw(stream))

    def _invert(self, level: Level) -> Array:
        return self._censor(self.base._quantile(level))

    def _at_bounds(self) -> tuple[Array, Array]:
        return self.base._tails(self.low)[0], self.base._tails_before(self.high)[1]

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
        return self._with_atoms(x, self.base._log_density(x))

    def _log_tails(self, x: Array) -> Tails:
        return self.base._tails(x)

    def _inner(self) -> Truncated:
        whole = self.base._kind == "counts"
        bounds = (
            (self.low, self.high)
            if self._whole or not whole
            else (
                convert(jnp.ceil(self.low), self.base._dtype),
                convert(jnp.floor(self.high), self.base._dtype),
            )
        )
        return Truncated._unchecked(base=self.base, low=bounds[0], high=bounds[1], _whole=whole)

    def _guard_function(self, value: Array, function: str) -> Array:
        return self._inner()._guard_function(value, function)

    def _moments(self) -> tuple[Array, Array]:
        """The two atoms, and the truncated law between them."""
        inner = self._inner()
        outside = (jnp.exp(self.base._tails_before(self.low)[0]), jnp.exp(self.base._tails(self.high)[1]))
        shares = (*outside, jnp.nan_to_num(jnp.exp(inner._log_total())))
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
