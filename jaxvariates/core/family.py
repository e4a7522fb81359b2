"""Base classes of the named families, whose parameters are all scalars at each position."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import lax

from jaxvariates.core import layout
from jaxvariates.core.constraints import positive_or_zero, real
from jaxvariates.core.limits import Collapsible, Edge, is_zero
from jaxvariates.core.stream import Stream
from jaxvariates.special import normal, roots
from jaxvariates.special.arrays import Array
from jaxvariates.special.derivatives import implicit, pointwise
from jaxvariates.special.elementary import LOG_2
from jaxvariates.special.level import Level, Tails, both_tails


def scale_edge(scale: Array) -> Edge:
    """Of a law whose draws are proportional to its parameter `scale`."""
    return Edge(is_zero(scale), lambda z: scale * z, {"scale": 1})


class Family(Collapsible):
    """Its formulas are differentiated position by position, so they need no guards against NaN."""

    _kind = "continuous"
    _smooth = True

    if TYPE_CHECKING:

        def __getattr__(self, parameter: str) -> Array: ...

    def _evaluate(self, function: Callable, *arguments: Any) -> Any:
        return pointwise(function, self, *arguments)

    def _draw(self, stream: Stream) -> Array:
        return self._from_levels(layout.level(stream, self._real))


class PositiveFamily(Family):
    def _support(self) -> tuple[Array, Array]:
        return 0.0, math.inf


class CountFamily(Family):
    """The formulas receive k as an integer, or as a whole float where the caller gave a float."""

    _kind = "counts"

    def _support(self) -> tuple[Array, Array]:
        return 0, math.inf

    def _smooth_log_density(self, k: Array) -> Array:
        return self._evaluate(type(self)._log_prob, self._point(k))

    def _guess(self, level: Level) -> Array:
        mean, variance = self._moments()
        return mean + jnp.sqrt(variance) * normal.deep_quantile(level)


class Standardized(Family):
    """loc + scale * Z. A subclass gives the formulas of Z; `loc` may be absent."""

    loc: Array = 0.0

    def _edges(self) -> list[Edge]:
        if "loc" in self._constraints:
            return [Edge(is_zero(self.scale), lambda z: self.loc + self.scale * z, {"loc": 0, "scale": 1})]
        return [scale_edge(self.scale)]

    def _standard_log_prob(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_tails(self, z: Array) -> Tails:
        raise NotImplementedError

    def _standard_quantile(self, level: Level) -> Array:
        raise NotImplementedError

    def _standard_draw(self, level: Level) -> Array:
        """The quantile at a level from the stream, which needs no guard against underflow."""
        return self._standard_quantile(level)

    def _standard_moments(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        return self._standard_log_prob((x - self.loc) / self.scale) - jnp.log(self.scale)

    def _log_tails(self, x: Array) -> Tails:
        return self._standard_tails((x - self.loc) / self.scale)

    def _invert(self, level: Level) -> Array:
        return self.loc + self.scale * self._standard_quantile(level)

    def _from_levels(self, level: Level) -> Array:
        return self.loc + self.scale * self._standard_draw(level)

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self._standard_moments()
        return self.loc + self.scale * mean, self.scale**2 * variance


class LocationScale(Standardized):
    _constraints = {"loc": real, "scale": positive_or_zero}
    _cheap = True

    def __init__(self, loc: Any = 0, scale: Any = 1) -> None:
        self._set(loc=loc, scale=scale)


class Symmetric(Standardized):
    """A subclass gives the formulas of |Z|. Solving for that keeps quantiles near loc precise."""

    def _magnitude_log_prob(self, z: Array) -> Array:
        raise NotImplementedError

    def _magnitude_tails(self, z: Array) -> Tails:
        raise NotImplementedError

    def _magnitude_guess(self, level: Level) -> Array:
        raise NotImplementedError

    def _standard_log_prob(self, z: Array) -> Array:
        return self._magnitude_log_prob(jnp.abs(z)) - LOG_2

    def _standard_tails(self, z: Array) -> Tails:
        beyond = self._magnitude_tails(jnp.abs(z))[1]
        # At the centre the magnitude's formulas have no derivative, but this line does.
        at_center = jnp.log1p(z * jnp.exp(self._magnitude_log_prob(jnp.zeros_like(z))))
        return both_tails(jnp.where(z == 0, at_center, beyond) - LOG_2, z > 0)

    def _invert(self, level: Level) -> Array:
        law, target = lax.stop_gradient((self, level.doubled()))
        guess = law._magnitude_guess(target)
        size = roots.solve_real(
            law._magnitude_tails, law._magnitude_log_prob, target, guess, 0 * target.p, jnp.inf + target.p
        )
        return implicit(self, law.loc + law.scale * jnp.where(level.upper, size, -size), level)

    def _from_levels(self, level: Level) -> Array:
        return self._quantile(level)
