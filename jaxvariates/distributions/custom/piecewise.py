"""Densities that are constant or linear between given points."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.core.distribution import Distribution
from jaxvariates.extend import (
    CONTINUOUS,
    TailProbability,
    constraints,
    first_order_only,
    implicit_gradient,
    refuse_derivative,
)
from jaxvariates.jaxtools.arrays import Pair, lookup
from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.numerics.cells import cell_at, cell_of, tail_masses
from jaxvariates.numerics.elementary import masked_log
from jaxvariates.numerics.tail_probability import Tails, reconciled

sorted_points = constraints.real.but(rank=1, safe=lambda x: np.arange(x.shape[-1]))


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def _segment(cell: Array, edges: Array, left: Array, right: Array) -> tuple[Array, Array, Array, Array]:
    return lookup(edges, cell), lookup(edges, cell + 1), lookup(left, cell), lookup(right, cell)


class Piecewise(Distribution):
    _kind = CONTINUOUS

    def _segments(self) -> tuple[Array, Array, Array]:
        """The edges, and the unnormalised density at the left and right end of each cell."""
        raise NotImplementedError

    def _normalised(self) -> tuple[Array, ...]:
        """Edges, left and right densities, and the mass below and above each edge."""
        edges, left, right = self._segments()
        below, above = tail_masses(0.5 * (left + right) * jnp.diff(edges))
        total = below[..., -1:]
        return edges, left / total, right / total, below / total, above / above[..., :1]

    def _support(self) -> Pair:
        edges, left, right = self._segments()
        used = (left + right > 0) & (jnp.diff(edges) > 0)
        first, last = jnp.argmax(used, axis=-1), used.shape[-1] - jnp.argmax(used[..., ::-1], axis=-1)
        return lookup(edges, first), lookup(edges, last)

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        """The density at x, and the mass below and above it."""
        edges, left, right, below, above = self._normalised()
        cell = cell_of(edges, x)
        a, b, left, right = _segment(cell, edges, left, right)
        density = _ratio(left * (b - x) + right * (x - a), b - a)
        return (
            density,
            lookup(below, cell) + 0.5 * (x - a) * (left + density),
            lookup(above, cell + 1) + 0.5 * (b - x) * (right + density),
        )

    def _log_prob(self, x: Array) -> Array:
        return masked_log(self._locate(x)[0])

    def _log_tails(self, x: Array) -> Tails:
        return reconciled(*map(masked_log, self._locate(x)[1:]))

    def _invert(self, u: TailProbability) -> Array:
        (edges, left, right, below, above), target = lax.stop_gradient((self._normalised(), u))
        cell, upper = cell_at(below, above, target), target.upper
        a, b, left, right = _segment(cell, edges, left, right)
        mass = jnp.where(upper, target.q - lookup(above, cell + 1), target.p - lookup(below, cell))
        near, far = (b - a) * jnp.where(upper, right, left), (b - a) * jnp.where(upper, left, right)
        # The quadratic's root in the form that does not cancel.
        step = (b - a) * _ratio(
            2 * mass, near + jnp.sqrt(jnp.maximum(near * near + 2 * (far - near) * mass, 0))
        )
        return implicit_gradient(self, clip_straight_through(jnp.where(upper, b - step, a + step), a, b), u)

    def _moments(self) -> Pair:
        edges, left, right = self._normalised()[:3]
        width, middle = jnp.diff(edges), 0.5 * (edges[..., 1:] + edges[..., :-1])
        mass, tilt = 0.5 * (left + right) * width, (right - left) * width**2 / 12
        mean = jnp.sum(mass * middle + tilt, axis=-1)
        away = middle - mean[..., None]
        return mean, jnp.sum(mass * (away**2 + width**2 / 12) + 2 * away * tilt, axis=-1)

    def _has_gap(self) -> Array:
        edges, left, right, below, above = self._normalised()
        return jnp.any(
            (left + right == 0) & (jnp.diff(edges) > 0) & (below[..., 1:] > 0) & (above[..., 1:] > 0), axis=-1
        )

    def _mass_parameters(self) -> Any:
        return self

    def _has_jump(self) -> Array:
        edges, left, right = self._segments()
        return jnp.any(left[..., 1:] != right[..., :-1]) | jnp.any((jnp.diff(edges) == 0) & (left != right))

    def _guard(self, x: Array) -> Array:
        cause = f"this {self._name} has a gap, across which mass would move"
        x = refuse_derivative(
            x,
            self._mass_parameters(),
            no_pathwise_gradient(cause),
            lambda inputs, _: inputs[1]._has_gap(),
            self,
        )
        return first_order_only(
            x, self, f"this {self._name}'s density has a jump", lambda inputs, _: inputs[0]._has_jump()
        )

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [self._segments()[0]]
