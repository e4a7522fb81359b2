"""The gamma distribution and the laws of functions of one gamma variate."""

import math
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import digamma, polygamma

from jaxvariates.core.constraints import (
    count,
    degrees_of_freedom,
    positive,
    positive_or_infinite,
    positive_or_zero,
    real,
)
from jaxvariates.core.family import Family, PositiveFamily, Symmetric, scale_edge
from jaxvariates.core.limits import Edge, is_zero
from jaxvariates.core.stream import Stream
from jaxvariates.methods.marsaglia_tsang import standard_gamma
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, is_float, tiny
from jaxvariates.special.elementary import LOG_2, bounded_exp, log, scaled_log
from jaxvariates.special.incomplete import gamma_tails
from jaxvariates.special.level import Level, Tails
from jaxvariates.special.log_gamma import log_factorial, log_poisson


def _tails(a: Array, y: Array, log_y: Array) -> Tails:
    """The standard gamma's tails. `log_y` serves where y underflows."""
    return gamma_tails(a, y, jnp.where(y > tiny(y), log(y), log_y), a - y)


def log_gamma_density(a: Array, y: Array, log_y: Array) -> Array:
    """The log-density of log Y at log y, for a standard gamma Y."""
    return jnp.where(jnp.isposinf(y), -jnp.inf, log_poisson(a, y, a - y, log_y) + log(a))


def rough_log_quantile(a: Array, level: Level) -> Array:
    """Wilson and Hilferty's cube, or the leading term of either tail where that is better."""
    cube = 1 - 1 / (9 * a) + normal.deep_quantile(level) / (3 * jnp.sqrt(a))
    lower = (level.log_p + log_factorial(a)) / a
    depth = -level.log_q - log_factorial(a) + log(a)
    upper = log(depth + (a - 1) * log(jnp.maximum(depth, 1) + 1))
    central = jnp.fmax(log(a) + 3 * log(cube), lower)
    return jnp.where(a < 1, jnp.where(depth > 1, upper, lower), central)


class _GammaLike(PositiveFamily):
    """A standard gamma variate over a rate."""

    def _shape_and_rate(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _edges(self) -> list[Edge]:
        (name, shape), *others = self._declared().items()
        vanishing = Edge(is_zero(shape), 0.0, {name: 1}, (shape,) if is_float(shape) else ())
        return [vanishing, *(Edge(rate == math.inf, 0.0, {name: 1}) for name, rate in others)]

    def _log_prob(self, x: Array) -> Array:
        a, rate = self._shape_and_rate()
        at_zero = scaled_log(a - 1, -jnp.inf) + log(rate)
        return jnp.where(x > 0, log_gamma_density(a, rate * x, log(rate) + log(x)) - log(x), at_zero)

    def _log_tails(self, x: Array) -> Tails:
        a, rate = self._shape_and_rate()
        return _tails(a, rate * x, log(rate) + log(x))

    def _guess(self, level: Level) -> Array:
        a, rate = self._shape_and_rate()
        return jnp.maximum(jnp.exp(rough_log_quantile(a, level)) / rate, tiny(a))

    def _draw(self, stream: Stream) -> Array:
        a, rate = self._shape_and_rate()
        return standard_gamma(stream, a).value * (1 / rate)

    def _moments(self) -> tuple[Array, Array]:
        a, rate = self._shape_and_rate()
        return a / rate, a / rate / rate


class Gamma(_GammaLike):
    """Density proportional to x^(concentration - 1) exp(-rate x) on x > 0."""

    _constraints = {"concentration": positive_or_zero, "rate": positive_or_infinite}

    def __init__(self, concentration: Any, rate: Any = 1) -> None:
        self._set(concentration=concentration, rate=rate)

    def _shape_and_rate(self) -> tuple[Array, Array]:
        return self.concentration, self.rate


class Erlang(_GammaLike):
    """The sum of k exponentials with this rate, drawn as one gamma variate."""

    _constraints = {"k": count, "rate": positive_or_infinite}

    def __init__(self, k: Any, rate: Any = 1) -> None:
        self._set(k=k, rate=rate)

    def _shape_and_rate(self) -> tuple[Array, Array]:
        return self.k.astype(self.rate.dtype), self.rate


class ChiSquared(_GammaLike):
    """The sum of df squared standard normals; df need not be whole."""

    _constraints = {"df": positive_or_zero}

    def __init__(self, df: Any) -> None:
        self._set(df=df)

    def _shape_and_rate(self) -> tuple[Array, Array]:
        return 0.5 * self.df, jnp.asarray(0.5, self.df.dtype)


class LogGamma(Family):
    """The logarithm of a Gamma variate, which stays finite where the variate underflows."""

    _constraints = {"concentration": positive, "rate": positive}

    def __init__(self, concentration: Any, rate: Any = 1) -> None:
        self._set(concentration=concentration, rate=rate)

    def _log_prob(self, x: Array) -> Array:
        log_y = x + log(self.rate)
        return log_gamma_density(self.concentration, jnp.exp(log_y), log_y)

    def _log_tails(self, x: Array) -> Tails:
        log_y = x + log(self.rate)
        return _tails(self.concentration, jnp.exp(log_y), log_y)

    def _guess(self, level: Level) -> Array:
        return rough_log_quantile(self.concentration, level) - log(self.rate)

    def _draw(self, stream: Stream) -> Array:
        return standard_gamma(stream, self.concentration).log - log(self.rate)

    def _moments(self) -> tuple[Array, Array]:
        return digamma(self.concentration) - log(self.rate), polygamma(1, self.concentration)


class InverseGamma(PositiveFamily):
    """scale / Y, for a standard gamma Y with this concentration."""

    _constraints = {"concentration": positive, "scale": positive_or_zero}

    def __init__(self, concentration: Any, scale: Any = 1) -> None:
        self._set(concentration=concentration, scale=scale)

    def _edges(self) -> list[Edge]:
        return [scale_edge(self.scale)]

    def _log_prob(self, x: Array) -> Array:
        value = log_gamma_density(self.concentration, self.scale / x, log(self.scale) - log(x)) - log(x)
        return jnp.where(x > 0, value, -jnp.inf)

    def _log_tails(self, x: Array) -> Tails:
        return _tails(self.concentration, self.scale / x, log(self.scale) - log(x))[::-1]

    def _guess(self, level: Level) -> Array:
        return self.scale * jnp.exp(-rough_log_quantile(self.concentration, level.flipped()))

    def _draw(self, stream: Stream) -> Array:
        y = standard_gamma(stream, self.concentration)
        return self.scale / y.core * bounded_exp(-y.log_factor)

    def _moments(self) -> tuple[Array, Array]:
        a, mean = self.concentration, self.scale / (self.concentration - 1)
        return jnp.where(a > 1, mean, jnp.inf), jnp.where(a > 2, mean**2 / (a - 2), jnp.inf)


class Maxwell(PositiveFamily):
    """The length of a vector of three independent centred normals with this scale."""

    _constraints = {"scale": positive_or_zero}

    def __init__(self, scale: Any = 1) -> None:
        self._set(scale=scale)

    def _edges(self) -> list[Edge]:
        return [scale_edge(self.scale)]

    def _log_prob(self, x: Array) -> Array:
        z = x / self.scale
        return normal.log_density(z) + 2 * log(z) + LOG_2 - log(self.scale)

    def _log_tails(self, x: Array) -> Tails:
        z = x / self.scale
        return _tails(jnp.full_like(z, 1.5), 0.5 * z * z, 2 * log(z) - LOG_2)

    def _guess(self, level: Level) -> Array:
        return self.scale * jnp.exp(0.5 * (rough_log_quantile(jnp.full_like(self.scale, 1.5), level) + LOG_2))

    def _draw(self, stream: Stream) -> Array:
        one, other_two = stream.child(0).level(self._real), stream.child(1).level(self._real)
        return self.scale * jnp.sqrt(normal.quantile(one) ** 2 - 2 * other_two.log_p)

    def _moments(self) -> tuple[Array, Array]:
        return self.scale * math.sqrt(8 / math.pi), self.scale**2 * (3 - 8 / math.pi)


class GeneralizedNormal(Symmetric):
    """Density proportional to exp(-|z|^power) in z = (x - loc) / scale."""

    _constraints = {"power": degrees_of_freedom, "loc": real, "scale": positive_or_zero}

    def __init__(self, power: Any, loc: Any = 0, scale: Any = 1) -> None:
        self._set(power=power, loc=loc, scale=scale)

    def _magnitude_log_prob(self, z: Array) -> Array:
        return -jnp.where(z > 0, z**self.power, 0) - log_factorial(1 / self.power)

    def _magnitude_tails(self, z: Array) -> Tails:
        return _tails(1 / self.power, z**self.power, self.power * log(z))

    def _magnitude_guess(self, level: Level) -> Array:
        return jnp.exp(rough_log_quantile(1 / self.power, level) / self.power)

    def _draw(self, stream: Stream) -> Array:
        """A uniform on (-1, 1) times a gamma root: unlike Gamma(1 / power), this cannot underflow."""
        u = stream.child(0).level(self._real)
        radius = jnp.exp(standard_gamma(stream.child(1), 1 + 1 / self.power).log / self.power)
        return self.loc + self.scale * (u.p - u.q) * radius

    def _standard_moments(self) -> tuple[Array, Array]:
        return 0.0, jnp.exp(log_factorial(3 / self.power) - log_factorial(1 / self.power)) / 3
