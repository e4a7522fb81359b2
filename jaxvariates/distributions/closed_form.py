"""Families whose quantile has a formula. Each is drawn by inversion."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvariates.core.constraints import (
    Relation,
    positive_or_edge,
    positive_or_infinite,
    positive_or_zero,
    real,
)
from jaxvariates.core.family import Family, LocationScale, Standardized
from jaxvariates.core.limits import Edge, is_zero
from jaxvariates.special.arrays import Array, tiny
from jaxvariates.special.derivatives import pointwise
from jaxvariates.special.elementary import (
    LOG_2,
    arctan,
    bounded_exp,
    divide,
    expm1,
    log,
    log1mexp,
    log1p,
    quarter_sine,
    scaled_log,
    shared,
)
from jaxvariates.special.level import Level, Tails, both_tails, reconciled
from jaxvariates.special.log_gamma import log_central_binomial, log_factorial


def _from_hazard(hazard: Array, log_hazard: Array) -> Tails:
    """The tails when sf = exp(-hazard), with a cdf that outlives the hazard's underflow."""
    return jnp.where(log_hazard < -40, log_hazard, log1mexp(-hazard)), -hazard


def _log_hazard(level: Level) -> Array:
    """log(-log q), even where p underflows."""
    far = level.log_p < -40
    return jnp.where(far, level.log_p, log(jnp.where(far, 1, -level.log_q)))


class Uniform(Family):
    """Constant density on (low, high)."""

    _constraints = {"low": real, "high": real.but(safe=1)}
    _cheap = True

    def __init__(self, low: Any = 0, high: Any = 1) -> None:
        self._set(low=low, high=high)

    def _edges(self) -> list[Edge]:
        width = self.high - self.low
        return [Edge(is_zero(width), lambda u: self.low + width * u, {"low": 0, "high": 1})]

    def _relations(self) -> list[Relation]:
        return [
            Relation(self.high - self.low > -tiny(self.low), "low must be less than high, or equal to it"),
            Relation(self.high - self.low < math.inf, "high - low must be finite"),
        ]

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _log_prob(self, x: Array) -> Array:
        return -log(self.high - self.low)

    def _log_tails(self, x: Array) -> Tails:
        width = self.high - self.low
        return reconciled(log((x - self.low) / width), log((self.high - x) / width))

    def _invert(self, level: Level) -> Array:
        width = self.high - self.low
        return jnp.where(level.upper, self.high - width * level.q, self.low + width * level.p)

    def _moments(self) -> tuple[Array, Array]:
        return 0.5 * self.low + 0.5 * self.high, (self.high - self.low) ** 2 / 12


class Exponential(Family):
    """Density rate * exp(-rate x) on x > 0."""

    _constraints = {"rate": positive_or_infinite}
    _cheap = True

    def __init__(self, rate: Any = 1) -> None:
        self._set(rate=rate)

    def _edges(self) -> list[Edge]:
        return [Edge(self.rate == math.inf, 0.0, {"rate": 1})]

    def _support(self) -> tuple[Array, Array]:
        return 0.0, math.inf

    def _log_prob(self, x: Array) -> Array:
        return log(self.rate) - self.rate * x

    def _log_tails(self, x: Array) -> Tails:
        return _from_hazard(self.rate * x, log(self.rate) + log(x))

    def _invert(self, level: Level) -> Array:
        return level.log_q * (-1 / self.rate)

    def _moments(self) -> tuple[Array, Array]:
        return 1 / self.rate, self.rate**-2


class Laplace(LocationScale):
    """Density exp(-|z|) / 2 in z = (x - loc) / scale."""

    def _standard_log_prob(self, z: Array) -> Array:
        return -jnp.abs(z) - LOG_2

    def _standard_tails(self, z: Array) -> Tails:
        return both_tails(jnp.where(z > 0, -z, z) - LOG_2, z > 0)

    def _standard_quantile(self, level: Level) -> Array:
        return jnp.where(level.upper, -1, 1) * level.log_both_tails

    def _standard_draw(self, level: Level) -> Array:
        return jnp.where(level.upper, -1, 1) * log(2 * level.tail)

    def _standard_moments(self) -> tuple[Array, Array]:
        return 0.0, 2.0


class Logistic(LocationScale):
    """Cdf 1 / (1 + exp(-z)) in z = (x - loc) / scale."""

    def _standard_log_prob(self, z: Array) -> Array:
        return sum(self._standard_tails(z))

    def _standard_tails(self, z: Array) -> Tails:
        return -jnp.logaddexp(0, -z), -jnp.logaddexp(0, z)

    def _standard_quantile(self, level: Level) -> Array:
        central = level.tail > 0.25
        return jnp.where(
            central, log1p((level.p - level.q) / jnp.maximum(level.q, 0.2)), level.log_p - level.log_q
        )

    def _standard_draw(self, level: Level) -> Array:
        return log(level.p / level.q)

    def _standard_moments(self) -> tuple[Array, Array]:
        return 0.0, math.pi**2 / 3


class Cauchy(LocationScale):
    """Density 1 / (pi (1 + z^2)) in z = (x - loc) / scale. It has no mean."""

    def _standard_log_prob(self, z: Array) -> Array:
        return -2 * log(jnp.hypot(1, z)) - math.log(math.pi)

    def _standard_tails(self, z: Array) -> Tails:
        size = jnp.where(z > 0, z, -z)
        return both_tails(
            log(jnp.where(size > 1, arctan(1 / size) / math.pi, 0.5 - arctan(size) / math.pi)), z > 0
        )

    def _standard_quantile(self, level: Level) -> Array:
        return quarter_sine(jnp.where(level.upper, 1 - 2 * level.q, 2 * level.p - 1)) / quarter_sine(
            2 * level.tail
        )

    def _standard_moments(self) -> tuple[Array, Array]:
        return math.nan, math.nan


class Gumbel(LocationScale):
    """Cdf exp(-exp(-z)) in z = (x - loc) / scale."""

    def _standard_log_prob(self, z: Array) -> Array:
        return -z - jnp.exp(-z)

    def _standard_tails(self, z: Array) -> Tails:
        return _from_hazard(jnp.exp(-z), -z)[::-1]

    def _standard_quantile(self, level: Level) -> Array:
        return -_log_hazard(level.flipped())

    def _standard_draw(self, level: Level) -> Array:
        return -log(-level.log_p)

    def _standard_moments(self) -> tuple[Array, Array]:
        return np.euler_gamma, math.pi**2 / 6


class Weibull(Standardized):
    """Survival function exp(-z^concentration) in z = (x - loc) / scale > 0."""

    _constraints = {"concentration": positive_or_infinite, "scale": positive_or_zero, "loc": real}
    _cheap = True

    def __init__(self, concentration: Any, scale: Any = 1, loc: Any = 0) -> None:
        self._set(concentration=concentration, scale=scale, loc=loc)

    def _edges(self) -> list[Edge]:
        sharp = Edge(self.concentration == math.inf, self.loc + self.scale, {"concentration": 1})
        return [*super()._edges(), sharp]

    def _support(self) -> tuple[Array, Array]:
        return self.loc, math.inf

    def _standard_log_prob(self, z: Array) -> Array:
        return log(self.concentration) + scaled_log(self.concentration - 1, log(z)) - z**self.concentration

    def _standard_tails(self, z: Array) -> Tails:
        return _from_hazard(z**self.concentration, self.concentration * log(z))

    def _standard_quantile(self, level: Level) -> Array:
        return jnp.exp(_log_hazard(level) / self.concentration)

    def _standard_draw(self, level: Level) -> Array:
        return jnp.exp(log(-level.log_q) * (1 / self.concentration))

    def _standard_moments(self) -> tuple[Array, Array]:
        t = 1 / self.concentration
        return jnp.exp(log_factorial(t)), jnp.exp(2 * log_factorial(t)) * expm1(log_central_binomial(t))


class Rayleigh(Standardized):
    """Survival function exp(-z^2 / 2) in z = x / scale > 0."""

    _constraints = {"scale": positive_or_zero}
    _cheap = True

    def __init__(self, scale: Any = 1) -> None:
        self._set(scale=scale)

    def _support(self) -> tuple[Array, Array]:
        return 0.0, math.inf

    def _standard_log_prob(self, z: Array) -> Array:
        return log(z) - 0.5 * z * z

    def _standard_tails(self, z: Array) -> Tails:
        return _from_hazard(0.5 * z * z, 2 * log(z) - LOG_2)

    def _standard_quantile(self, level: Level) -> Array:
        return jnp.sqrt(-2 * level.log_q)

    def _standard_moments(self) -> tuple[Array, Array]:
        return math.sqrt(math.pi / 2), 2 - math.pi / 2


class Lomax(Standardized):
    """Survival function (1 + x / scale)^-alpha on x > 0. NumPy calls it `pareto`."""

    _constraints = {"alpha": positive_or_infinite, "scale": positive_or_zero}
    _cheap = True

    def __init__(self, alpha: Any, scale: Any = 1) -> None:
        self._set(alpha=alpha, scale=scale)

    def _edges(self) -> list[Edge]:
        return [*super()._edges(), Edge(self.alpha == math.inf, self.loc, {"alpha": 1})]

    def _support(self) -> tuple[Array, Array]:
        return 0.0, math.inf

    def _log_growth(self, x: Array) -> Array:
        """log(1 + z), even where z overflows and x does not."""
        z = (x - self.loc) / self.scale
        return jnp.where(z < 1e30, log1p(z), log(x) - log(self.scale))

    def _log_prob(self, x: Array) -> Array:
        return log(self.alpha) - log(self.scale) - (self.alpha + 1) * self._log_growth(x)

    def _log_tails(self, x: Array) -> Tails:
        return both_tails(-self.alpha * self._log_growth(x), True)

    def _invert(self, level: Level) -> Array:
        growth = level.log_q * (-1 / self.alpha)
        far = growth > 60
        grown = bounded_exp(growth + jnp.where(far, log(self.scale), 0))
        return jnp.where(far, grown, self.loc + self.scale * expm1(jnp.where(far, 0, growth)))

    def _from_levels(self, level: Level) -> Array:
        return self._quantile(level)

    def _standard_moments(self) -> tuple[Array, Array]:
        a = self.alpha
        return jnp.where(a > 1, 1 / (a - 1), jnp.inf), jnp.where(a > 2, a / ((a - 1) ** 2 * (a - 2)), jnp.inf)


class Pareto(Lomax):
    """Survival function (x / scale)^-alpha on x > scale."""

    @property
    def loc(self) -> Array:
        return self.scale

    def _support(self) -> tuple[Array, Array]:
        return self.scale, math.inf


class Power(Family):
    """Cdf x^a on (0, 1)."""

    _constraints = {"a": positive_or_edge}
    _cheap = True

    def __init__(self, a: Any) -> None:
        self._set(a=a)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.a), 0.0, {"a": 1}, (self.a,)), Edge(self.a == math.inf, 1.0, {"a": 1})]

    def _support(self) -> tuple[Array, Array]:
        return 0.0, 1.0

    def _log_prob(self, x: Array) -> Array:
        return log(self.a) + scaled_log(self.a - 1, log(x))

    def _log_tails(self, x: Array) -> Tails:
        return both_tails(self.a * log(x), False)

    def _invert(self, level: Level) -> Array:
        return jnp.exp(level.log_p * (1 / self.a))

    def _moments(self) -> tuple[Array, Array]:
        return self.a / (self.a + 1), self.a / (self.a + 2) / (self.a + 1) ** 2


class Triangular(Family):
    """A density that rises in a line from low to mode and falls in a line to high."""

    _constraints = {"low": real, "mode": real.but(safe=0.5), "high": real.but(safe=1)}
    _cheap = True

    def __init__(self, low: Any, mode: Any, high: Any) -> None:
        self._set(low=low, mode=mode, high=high)

    def _edges(self) -> list[Edge]:
        stand_in = {"low": 0, "mode": 0.5, "high": 1}
        return [Edge(is_zero(self.high - self.low), self.mode, stand_in, (self.low, self.mode, self.high))]

    def _relations(self) -> list[Relation]:
        ordered = (self.low <= self.mode) & (self.mode <= self.high)
        return [Relation(ordered, "the parameters must satisfy low <= mode <= high")]

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _shares(self) -> tuple[Array, Array, Array]:
        width = self.high - self.low
        return width, (self.mode - self.low) / width, (self.high - self.mode) / width

    def _log_prob(self, x: Array) -> Array:
        rising = (x < self.mode) | (self.mode == self.high)
        height = jnp.where(
            rising, (x - self.low) / (self.mode - self.low), (self.high - x) / (self.high - self.mode)
        )
        return log(2 * height / (self.high - self.low))

    def _log_tails(self, x: Array) -> Tails:
        width, left, right = self._shares()
        rising = x < self.mode
        side, other = jnp.where(rising, left, right), jnp.where(rising, right, left)
        outer, inner = (
            jnp.where(rising, x - self.low, self.high - x) / width,
            jnp.where(rising, self.mode - x, x - self.mode) / width,
        )
        near, far = 2 * log(outer) - log(side), log(other + inner * (1 + outer / side))
        return reconciled(jnp.where(rising, near, far), jnp.where(rising, far, near))

    def _invert(self, level: Level) -> Array:
        def quantile(law: Triangular, p: Array, q: Array) -> Array:
            width, left, right = law._shares()
            rising = jnp.where(p < q, p < left, q > right)
            # The distances to both ends, each in a form that does not cancel.
            near = shared(jnp.sqrt(jnp.where(rising, p * left, q * right)))
            far = divide(jnp.where(rising, right + left * q, left + right * p), 1 + near)
            step = width * jnp.where(near < far, near, far)
            return jnp.where(rising == (near < far), law.low + step, law.high - step)

        return pointwise(quantile, self, level.p, level.q)

    def _moments(self) -> tuple[Array, Array]:
        width, left, right = self._shares()
        return (self.low + self.mode + self.high) / 3, width**2 * (1 - left * right) / 18
