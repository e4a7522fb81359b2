"""The triangular distribution."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import Relation, real
from jaxvariates.extend import Edge, Family, TailProbability, Traits, check_parameters, is_zero
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.autodiff import pointwise
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics.elementary import divide, log
from jaxvariates.numerics.tail_probability import Tails, reconciled


class _ModeMethod:
    """The parameter `mode` is stored under that name, where it would otherwise hide the method."""

    def __get__(self, law: Any, _: type) -> Any:
        return Family.mode if law is None else partial(Family.mode, law)

    def __set__(self, law: Any, value: Any) -> None:
        raise AttributeError("mode")


class Triangular(Family):
    """The triangular distribution, whose density is a line up to the mode and a line down from it.

    Drawn by inversion.

    Args:
        low: The lower end; finite.
        mode: The peak, from `low` to `high`.
        high: The upper end; finite.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Triangular(0, 1, 5).mean()), 4)
        2.0
    """

    _constraints = {"low": real, "mode": real.but(safe=0.5), "high": real.but(safe=1)}
    _traits = Traits(cheap=True)
    _locations = "low", "mode", "high"

    low: Array
    high: Array
    mode = _ModeMethod()  # type: ignore[assignment]
    _peak = property(lambda self: vars(self)["mode"])

    def __init__(self, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        vars(self).update(
            zip(self._constraints, check_parameters(self, low=low, mode=mode, high=high), strict=True)
        )

    def _edges(self) -> list[Edge]:
        stand_in = {"low": 0, "mode": 0.5, "high": 1}
        return [Edge(is_zero(self.high - self.low), self._peak, stand_in, (self.low, self._peak, self.high))]

    def _relations(self) -> list[Relation]:
        ordered = (self.low <= self._peak) & (self._peak <= self.high)
        return [Relation(ordered, "the parameters must satisfy low <= mode <= high")]

    def _support(self) -> Pair:
        return self.low, self.high

    def _shares(self) -> tuple[Array, Array, Array]:
        width = self.high - self.low
        return width, (self._peak - self.low) / width, (self.high - self._peak) / width

    def _log_prob(self, x: Array) -> Array:
        rising = (x < self._peak) | (self._peak == self.high)
        height = jnp.where(
            rising, (x - self.low) / (self._peak - self.low), (self.high - x) / (self.high - self._peak)
        )
        return log(2 * height / (self.high - self.low))

    def _log_tails(self, x: Array) -> Tails:
        width, left, right = self._shares()
        rising = x < self._peak
        side, other = jnp.where(rising, left, right), jnp.where(rising, right, left)
        outer, inner = (
            jnp.where(rising, x - self.low, self.high - x) / width,
            jnp.where(rising, self._peak - x, x - self._peak) / width,
        )
        near, far = 2 * log(outer) - log(side), log(other + inner * (1 + outer / side))
        return reconciled(jnp.where(rising, near, far), jnp.where(rising, far, near))

    def _invert(self, u: TailProbability) -> Array:
        def quantile(law: Triangular, p: Array, q: Array) -> Array:
            width, left, right = law._shares()
            rising = jnp.where(p < q, p < left, q > right)
            # The distances to both ends, each in a form that does not cancel.
            near = keep_fused(jnp.sqrt(jnp.where(rising, p * left, q * right)))
            far = divide(jnp.where(rising, right + left * q, left + right * p), 1 + near)
            step = width * jnp.where(near < far, near, far)
            return jnp.where(rising == (near < far), law.low + step, law.high - step)

        return pointwise(quantile, self, u.p, u.q)

    def _moments(self) -> Pair:
        width, left, right = self._shares()
        return (self.low + self._peak + self.high) / 3, width**2 * (1 - left * right) / 18

    def _entropy(self) -> Array:
        return 0.5 + log(0.5 * (self.high - self.low))

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [self._peak]

    def _most_likely(self) -> Array:
        return self._peak
