"""A multivariate normal, conditioned on a box."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.algorithms.minimax_tilting import Tilt, find_tilt, propose
from jaxvariates.core import schemes
from jaxvariates.core.constraints import Relation
from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.parameters import is_valid
from jaxvariates.core.parts import with_hooks
from jaxvariates.core.protocol import Limits
from jaxvariates.core.schemes import Design
from jaxvariates.distributions.multivariate.correlated_normals import explain_singular
from jaxvariates.distributions.multivariate.multivariate_normal import MultivariateNormal
from jaxvariates.engine import sobol
from jaxvariates.engine.rejection_loop import retry_adaptively
from jaxvariates.extend import (
    CONTINUOUS,
    Stream,
    Traits,
    as_array,
    check_parameters,
    common_real,
    constraints,
    first_order_only,
    refuse_derivative,
)
from jaxvariates.jaxtools.arrays import Pair, Shape, trailing
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.control import scan
from jaxvariates.jaxtools.dtypes import eps, fail_unless
from jaxvariates.jaxtools.nodes import batch_placement, for_each, take_positions
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics.elementary import exp, log

# Below this acceptance rate, as a pilot of at most so many proposals finds it, drawing is given up at once.
_LEAST_ACCEPTANCE, _MOST_PILOTS = 1e-4, 256
_MAX_ROUNDS = 2**20
# The most that rounding may move the log of a chance of acceptance.
_MOST_ROUNDING = 1e-3
# The probability of the box, and the moments, come from this many scrambles of Sobol' points. Few dimensions
# need few points.
_SCRAMBLES, _POINTS_A_DIMENSION, _MOST_POINTS = 8, 128, 2048
# `log_prob` fails if its standard error is above this.
_MOST_ERROR = 0.05


class NormalInABox(Distribution):
    """What `Truncated` gives for a `MultivariateNormal`: exact independent draws, by minimax tilting."""

    _name = "Truncated"
    _constraints = {
        "low": constraints.bound.but(rank=1, safe=0),
        "high": constraints.bound.but(rank=1, safe=1),
    }
    _kind = CONTINUOUS
    _traits = Traits(row_blocks=4, has_parts=False)
    _limits = Limits(("sample", "log_prob"), "its acceptance rate was hopeless")
    low: Array
    high: Array

    def __init__(self, base: MultivariateNormal, low: Any, high: Any) -> None:
        self.base, ends = base, {}
        for name, end in {"low": low, "high": high}.items():
            end, dtype = as_array(end, self._name, name), common_real((base, end))
            if end.shape[-1:] not in ((), (1,), base.event_shape):
                raise ValueError(
                    f"{self._name}: {name} has shape {end.shape}, but a draw has {base.event_shape}."
                )
            ends[name] = (np if isinstance(end, np.ndarray) else jnp).broadcast_to(
                end.astype(dtype), end.shape[:-1] + base.event_shape
            )
        self.low, self.high = check_parameters(self, base, **ends)

    def _relations(self) -> list[Relation]:
        return [
            Relation((self.low < self.high).all(axis=-1), "the box must not be empty: low must be under high")
        ]

    @property
    def event_shape(self) -> Shape:
        return self.base.event_shape

    def _support(self) -> Pair:
        return self.low, self.high

    def _tilt(self) -> Tilt:
        """Of one batch element, as are the next two."""
        return find_tilt(self.base.covariance, self.low - self.base.loc, self.high - self.base.loc)

    def _prospects(self) -> tuple[Tilt, Array, Array]:
        """The tilt, whether the precision can serve it, and an estimate of the acceptance rate."""
        tilt, size = self._tilt(), self.event_shape[0]
        pilot = Stream.fixed().replace(shape=(size, min(4 * size, _MOST_PILOTS))).uniform(self._real)
        resolved = -jnp.sum(tilt.log_mass[1:]) * eps(tilt.low) < _MOST_ROUNDING
        return tilt, resolved, jnp.mean(exp(propose(tilt, pilot)[1]))

    def _estimates(self) -> tuple[Array, Array, Array, Array]:
        """The log of the box's probability, its standard error, the mean and the variance."""
        tilt, size = self._tilt(), self.event_shape[0]
        points = min(_MOST_POINTS, _POINTS_A_DIMENSION << (size - 1).bit_length())
        design = Design("sobol" if size <= sobol.MAX_DIMENSIONS else "latin_hypercube", points)
        centre = lax.stop_gradient(tilt.point(tilt.shift + tilt.mean))

        def sums(_: None, number: Array) -> tuple[None, tuple]:
            root = Stream.fixed().fold(number)
            sample = schemes.Sample(design, root, None, (points,))
            u = schemes.uniforms(sample, root.replace(shape=sample.shape), None, size, self._real)
            z, log_chance = propose(tilt, u)
            weight, away = trailing(exp(log_chance)), tilt.point(z) - centre
            return None, (
                jnp.mean(weight),
                *(jnp.mean(keep_fused(weight * x), axis=0) for x in (away, away * away)),
            )

        rates, first, second = scan(jax.checkpoint(sums), None, jnp.arange(_SCRAMBLES))[1]
        rate, first, second = (jnp.mean(x, axis=0) for x in (rates, first, second))
        error = lax.stop_gradient(jnp.std(rates / rate, ddof=1) / math.sqrt(_SCRAMBLES))
        values = (
            tilt.log_bound() + log(rate),
            self.base.loc + centre + first / rate,
            second / rate - (first / rate) ** 2,
        )
        cause = "the probability of a box is estimated"
        log_mass, mean, variance = (
            first_order_only(jnp.where(error < _MOST_ERROR, x, jnp.nan), self, cause) for x in values
        )
        return log_mass, error, mean, variance

    def log_prob_error(self) -> Array:
        """The standard error of `log_prob`, which is the same at every point.

        Returns:
            An array of shape `batch_shape`.
        """
        return _log_prob_error(self)

    def _draw(self, stream: Stream) -> Array:
        tilt, resolved, rate = for_each(lax.stop_gradient(self), NormalInABox._prospects)
        hopeful = resolved & (rate >= _LEAST_ACCEPTANCE)

        def proposed(stream: Stream, tilt: Tilt) -> tuple[Array, Array]:
            return propose(tilt, stream.child(0).spread(self.event_shape[0]).uniform(self._real))

        def attempt(stream: Stream, number: Array, tilt: Tilt) -> Array:
            accepted = stream.child(1).uniform(self._real).log_p < proposed(stream, tilt)[1]
            return fail_unless(accepted, jnp.broadcast_to(number, stream.shape).astype(jnp.int32))

        start = fail_unless(~jnp.broadcast_to(hopeful, stream.shape), jnp.zeros(stream.shape, jnp.int32))
        rounds = retry_adaptively(
            attempt,
            stream,
            tilt,
            start,
            _MAX_ROUNDS,
            lambda own, index: take_positions(own, stream.shape, index),
        )
        x = self.base.loc + tilt.point(proposed(stream.fold(rounds), tilt)[0])
        return fail_unless(hopeful & (rounds >= 0), x, 1)

    def _log_prob(self, x: Array) -> Array:
        outside = jnp.any((x < self.low) | (x > self.high), axis=-1)
        return jnp.where(
            outside, -jnp.inf, self.base._log_prob(x) - for_each(self, NormalInABox._estimates)[0]
        )

    def _moments(self) -> Pair:
        return for_each(self, NormalInABox._estimates)[2:]

    def _guard(self, x: Array) -> Array:
        return refuse_derivative(
            x, self, no_pathwise_gradient("a normal vector in a box is drawn by rejection")
        )

    def _explain(self) -> str | None:
        if cause := explain_singular(self.base.covariance, "covariance"):
            return cause
        _, resolved, rate = _prospects(self)
        if not np.all(resolved):
            return f"the box is too far out for {self._real}. Use float64."
        return f"the acceptance rate, about {np.min(rate):.1e}, is hopeless. Try Gibbs sampling."


_prospects = compiled(lambda law: for_each(law, NormalInABox._prospects))
_log_prob_error = compiled(
    lambda law: fail_unless(is_valid(law), for_each(law._sanitized(), NormalInABox._estimates)[1]),
    like=batch_placement,
)


# It reads its base's parameters, and calls none of its methods.
with_hooks.register(NormalInABox, lambda law, inherited=False: law)
