"""Brownian motion at given times.

Independent draws add up increments. Under a scheme, the first uniforms settle the path's broad shape, by
the bridge of Caflisch, Morokoff and Owen, "Valuation of mortgage-backed securities using Brownian bridges
to reduce effective dimension", Journal of Computational Finance 1 (1997). Both cost O(times).
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.multivariate.correlated_normals import standard_normals
from jaxvariates.extend import (
    CONTINUOUS,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    constraints,
    is_zero,
)
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, trailing
from jaxvariates.jaxtools.dtypes import eps
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import LOG_SQRT_2PI, log


def _increments(x: Array) -> Array:
    return jnp.diff(x, prepend=0)


def _root(x: Array) -> Array:
    """A first time of 0 is the origin, which does not move."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _bridge(times: Array, z: Array) -> Array:
    """The standard path from normals: its end first, and then the middle of each gap that is left."""
    count = times.shape[-1]
    t = jnp.concatenate([jnp.zeros_like(times[..., :1]), times], axis=-1)
    end = _root(times[..., -1:]) * z[..., :1]
    known, path = np.array([0, count]), jnp.concatenate([jnp.zeros_like(end), end], axis=-1)
    while len(known) <= count:
        gaps = np.flatnonzero(np.diff(known) > 1)
        left, right = known[gaps], known[gaps + 1]
        middle = (left + right) // 2
        share = (t[..., middle] - t[..., left]) / (t[..., right] - t[..., left])
        noise = _root(share * (t[..., right] - t[..., middle])) * z[..., len(known) - 1 :][..., : len(gaps)]
        added = path[..., gaps] + share * (path[..., gaps + 1] - path[..., gaps]) + noise
        order = np.argsort(known := np.concatenate([known, middle]))
        known, path = known[order], jnp.concatenate([path, added], axis=-1)[..., order]
    return path[..., 1:]


class BrownianMotion(Distribution):
    """The values at some times of `drift * t + volatility * W(t)`, where W is a Wiener process from 0.

    Draws are differentiable. Under Sobol' points and the other schemes, the path is built as a bridge.

    Args:
        times: At least 0 and strictly increasing, along the last axis.
        drift: The mean change in a unit of time.
        volatility: Its standard deviation; at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> jv.BrownianMotion([0, 1, 4], volatility=2).variance().tolist()
        [0.0, 4.0, 16.0]
    """

    _constraints = {
        "times": constraints.non_negative.but(rank=1, safe=lambda x: np.arange(x.shape[-1]) + 1),
        "drift": constraints.real,
        "volatility": constraints.positive_or_zero,
    }
    _kind = CONTINUOUS
    times: Array
    drift: Array
    volatility: Array

    def __init__(self, times: ArrayLike | Nested, drift: ArrayLike = 0, volatility: ArrayLike = 1) -> None:
        self.times, self.drift, self.volatility = check_parameters(
            self, times=times, drift=drift, volatility=volatility
        )

    def _relations(self) -> list[Relation]:
        rising = (self.times[..., 1:] > self.times[..., :-1]).all(axis=-1)
        return [Relation(rising, "times must be strictly increasing")]

    @property
    def event_shape(self) -> Shape:
        return self.times.shape[-1:]

    @property
    def _traits(self) -> Traits:
        return Traits(uniforms=self.event_shape[0], row_blocks=4, scheme_blocks=4)

    def _has_atom(self) -> Array:
        return is_zero(self.volatility)

    def _scaled(self, path: Array) -> Array:
        return trailing(self.drift) * self.times + trailing(self.volatility) * path

    def _draw(self, stream: Stream) -> Array:
        z = normal.quantile(stream.subdivided(self.event_shape).uniform(self._real))
        return self._scaled(jnp.cumsum(_root(_increments(self.times)) * z, axis=-1))

    def _from_uniforms(self, u: TailProbability) -> Array:
        return self._scaled(_bridge(self.times, standard_normals(u)))

    def _step_scales(self) -> tuple[Array, Array]:
        """The standard deviation of each increment, or 1 where it has none, and where it has one."""
        scale = trailing(self.volatility) * _root(_increments(self.times))
        return jnp.where(scale > 0, scale, 1), scale > 0

    def _log_prob(self, x: Array) -> Array:
        scale, is_random = self._step_scales()
        away = x - self._scaled(jnp.zeros((), self._real))
        fixed = jnp.where(jnp.abs(away) > 4 * eps(scale) * jnp.abs(x), -jnp.inf, 0 * away)
        return jnp.sum(
            jnp.where(is_random, normal.log_density(_increments(away) / scale) - log(scale), fixed), axis=-1
        )

    def _moments(self) -> Pair:
        return trailing(self.drift) * self.times, trailing(self.volatility**2) * self.times

    def _entropy(self) -> Array:
        scale, is_random = self._step_scales()
        return jnp.sum(jnp.where(is_random, 0.5 + LOG_SQRT_2PI + log(scale), 0), axis=-1)

    def _most_likely(self) -> Array:
        return jnp.asarray(self._moments()[0])
