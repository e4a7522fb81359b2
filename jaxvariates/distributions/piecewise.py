"""Densities that are constant or linear between given points."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import constraints
from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.special.arrays import Array, confine, lookup
from jaxvariates.special.cells import cell_at, cell_of, tail_masses
from jaxvariates.special.derivatives import first_order_only, implicit, no_pathwise_gradient, refuse
from jaxvariates.special.elementary import masked_log
from jaxvariates.special.level import Level, Tails, reconciled

_points = constraints.real.but(rank=1, safe=lambda x: np.arange(x.shape[-1]))


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def _segment(cell: Array, edges: Array, left: Array, right: Array) -> tuple[Array, Array, Array, Array]:
    return lookup(edges, cell), lookup(edges, cell + 1), lookup(left, cell), lookup(right, cell)


class _Piecewise(Distribution):
    _kind = "continuous"

    def _segments(self) -> tuple[Array, Array, Array]:
        """The edges, and the unnormalised density at the left and right end of each cell."""
        raise NotImplementedError

    def _normalised(self) -> tuple[Array, ...]:
        """Edges, left and right densities, and the mass below and above each edge."""
        edges, left, right = self._segments()
        below, above = tail_masses(0.5 * (left + right) * jnp.diff(edges))
        total = below[..., -1:]
        return edges, left / total, right / total, below / total, above / above[..., :1]

    def _support(self) -> tuple[Array, Array]:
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

    def _invert(self, level: Level) -> Array:
        (edges, left, right, below, above), target = lax.stop_gradient((self._normalised(), level))
        cell, upper = cell_at(below, above, target), target.upper
        a, b, left, right = _segment(cell, edges, left, right)
        mass = jnp.where(upper, target.q - lookup(above, cell + 1), target.p - lookup(below, cell))
        near, far = (b - a) * jnp.where(upper, right, left), (b - a) * jnp.where(upper, left, right)
        # The quadratic's root in the form that does not cancel.
        step = (b - a) * _ratio(
            2 * mass, near + jnp.sqrt(jnp.maximum(near * near + 2 * (far - near) * mass, 0))
        )
        return implicit(self, confine(jnp.where(upper, b - step, a + step), a, b), level)

    def _moments(self) -> tuple[Array, Array]:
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
        x = refuse(
            x,
            self._mass_parameters(),
            no_pathwise_gradient(cause),
            lambda inputs, _: inputs[1]._has_gap(),
            self,
        )
        return first_order_only(
            x, self, f"this {self._name}'s density has a jump", lambda inputs, _: inputs[0]._has_jump()
        )


class PiecewiseLinear(_Piecewise):
    """The density through the points (xs, densities), unnormalised. A repeated x is a jump.

    >>> round(float(PiecewiseLinear([0, 1, 1, 2], [0, 1, 0.5, 0.5]).mean()), 5)
    1.08333
    """

    _constraints = {"xs": _points, "densities": constraints.weights}
    xs: Array
    densities: Array

    def __init__(self, xs: Any, densities: Any) -> None:
        self._set(xs=xs, densities=densities)

    def _relations(self) -> list[Relation]:
        if self.xs.shape[-1] != self.densities.shape[-1]:
            raise ValueError(
                f"{self._name}: got {self.xs.shape[-1]} xs for {self.densities.shape[-1]} densities."
            )
        widths = self.xs[..., 1:] - self.xs[..., :-1]
        area = (widths * (self.densities[..., 1:] + self.densities[..., :-1])).sum(axis=-1)
        return [
            Relation((widths >= 0).all(axis=-1), "xs must be sorted"),
            Relation(area > 0, "the densities must enclose a positive area, not all zero"),
        ]

    def _segments(self) -> tuple[Array, Array, Array]:
        return self.xs, self.densities[..., :-1], self.densities[..., 1:]


class Histogram(_Piecewise):
    """Bin i has mass proportional to counts[i], spread evenly on [edges[i], edges[i + 1]].

    It takes what `numpy.histogram` returns: `Histogram(*np.histogram(data))`.
    """

    _constraints = {"counts": constraints.weights, "edges": _points}
    counts: Array
    edges: Array

    def __init__(self, counts: Any, edges: Any) -> None:
        self._set(counts=counts, edges=edges)

    def _relations(self) -> list[Relation]:
        if self.edges.shape[-1] != self.counts.shape[-1] + 1:
            raise ValueError(
                f"{self._name}: needs one more edge than counts, but got {self.edges.shape[-1]} edges for "
                f"{self.counts.shape[-1]} counts."
            )
        rising = (self.edges[..., 1:] > self.edges[..., :-1]).all(axis=-1)
        return [
            Relation(rising, "edges must be strictly increasing"),
            constraints.some_positive(self.counts, "counts"),
        ]

    def _segments(self) -> tuple[Array, Array, Array]:
        density = self.counts / jnp.diff(self.edges)
        return self.edges, density, density

    def _mass_parameters(self) -> Any:
        return self.counts
