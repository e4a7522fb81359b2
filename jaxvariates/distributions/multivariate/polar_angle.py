"""The angle between a von Mises-Fisher vector and its direction. Its integrals stand for Bessel functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.algorithms.wood import typical_tangent
from jaxvariates.extend import Family
from jaxvariates.jaxtools.arrays import Pair, Real, leading
from jaxvariates.jaxtools.dtypes import by_width, tiny
from jaxvariates.numerics.elementary import LOG_2, arctan, exp, log, log_ratio, quarter_sine, rsqrt
from jaxvariates.numerics.quadrature import integrate
from jaxvariates.numerics.tail_probability import Tails, both_tails

# In float32 and float64: how many times 1 / sqrt(concentration + dimension) an integral spans, and its nodes.
_SPAN, _NODES = (8.0, 12.0), (24, 56)
# How far from 1 a squared length may be, beyond its rounding: data often have five decimals.
_LENGTH_SLACK = 1e-4


def has_unit_length(x: Array) -> Array:
    return jnp.abs(jnp.sum(x * x, axis=-1) - 1) <= _LENGTH_SLACK


def _sine(angle: Array) -> Array:
    """On [-pi / 2, pi]."""
    return quarter_sine(jnp.where(angle < math.pi / 2, angle, math.pi - angle) * (2 / math.pi))


def cosine_fall(start: Real, step: Array) -> Array:
    """cos(start) - cos(start + step)."""
    return 2 * _sine(start + 0.5 * step) * _sine(0.5 * step)


class PolarAngle(Family):
    """Its density on [0, pi] is proportional to `exp(concentration cos x) sin(x)^(dimension - 2)`."""

    concentration: Array
    dimension: int

    def _support(self) -> Pair:
        return 0.0, math.pi

    def centre(self) -> Array:
        return 2 * arctan(typical_tangent(lax.stop_gradient(self.concentration), self.dimension))

    def _rise(self, start: Array, step: Array) -> Array:
        """Of the log-density, from start to start + step."""
        fall = self.concentration * cosine_fall(start, step)
        if self.dimension == 2:
            return -fall
        sine, gap = _sine(start), 2 * _sine(math.pi / 2 - start - 0.5 * step) * _sine(0.5 * step)
        return (self.dimension - 2) * log_ratio(
            jnp.maximum(_sine(start + step), tiny(sine)), sine, gap
        ) - fall

    def _beyond(self, start: Array, upper: Any, weight: Callable = jnp.ones_like) -> Array:
        """The integral to one side of weight(step) times the density, over the density at `start`."""
        span = by_width(start, *_SPAN) * rsqrt(lax.stop_gradient(self.concentration) + self.dimension)
        width, sign = jnp.minimum(span, jnp.where(upper, math.pi - start, start)), jnp.where(upper, 1, -1)
        return integrate(
            lambda s: weight(sign * s) * exp(self._rise(start, sign * s)), width, by_width(start, *_NODES)
        )

    def _total(self, weight: Callable = jnp.ones_like) -> Array:
        centre = self.centre()
        return jnp.sum(self._beyond(centre, leading(np.array([False, True]), centre), weight), axis=0)

    def average(self, function: Callable) -> Array:
        """Of a function of the distance from the centre."""
        return self._total(function) / self._total()

    def mean_square_sine(self) -> Array:
        return self.average(lambda step: _sine(self.centre() + step) ** 2)

    def log_normaliser(self) -> Array:
        """The log of the integral of exp(concentration (cos x - 1)) over the sphere."""
        centre, half = self.centre(), 0.5 * (self.dimension - 1)
        at_centre = (self.dimension - 2) * log(_sine(centre)) - self.concentration * cosine_fall(0.0, centre)
        return (LOG_2 + half * math.log(math.pi) - math.lgamma(half)) + at_centre + log(self._total())

    def _log_prob(self, x: Array) -> Array:
        return self._rise(self.centre(), x - self.centre()) - log(self._total())

    def _log_tails(self, x: Array) -> Tails:
        upper = x > self.centre()
        return both_tails(self._log_prob(x) + log(self._beyond(x, upper)), upper)
