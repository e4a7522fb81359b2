"""A density that is constant on each cell of a grid."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.cutpoint import default_cutpoints
from jaxvariates.core.constraints import Relation
from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.custom.histogram import Histogram
from jaxvariates.distributions.custom.piecewise import sorted_points
from jaxvariates.distributions.discrete.cutpoint_table import CutpointTable
from jaxvariates.distributions.discrete.table import check_count
from jaxvariates.extend import (
    CONTINUOUS,
    Stream,
    TailProbability,
    Traits,
    as_array,
    check_parameters,
    constraints,
    refuse_derivative,
)
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, lookup
from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.jaxtools.control import first_true
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.jaxtools.nodes import unchecked
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.numerics import wide
from jaxvariates.numerics.cells import cell_of
from jaxvariates.numerics.cumulative_shares import cumulative_shares
from jaxvariates.numerics.elementary import log, masked_log, surprise
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.wide import Wide


class GridHistogram(Distribution):
    """A density that is given as an image, a cube, or a grid with any number of axes.

    It takes what `numpy.histogramdd` returns. Each call of `sample` sums the cells once, exactly. Under
    Sobol' points and the other schemes, each coordinate in turn is found by inversion, given those before it.
    Draws are differentiable in the edges. For the counts, use `expectation`.

    Args:
        counts: The mass of each cell, along the last axes. They need not be normalised, and may be 0.
        edges: For each axis, strictly increasing, and one more than its cells.

    Example:
        >>> import jaxvariates as jv
        >>> jv.GridHistogram([[1, 0], [0, 3]], edges=[[0, 1, 2], [0, 1, 5]]).mean().tolist()
        [1.25, 2.375]
    """

    _kind = CONTINUOUS
    # Gathering a position's grid would cost far more than a draw, and each block would sum it again.
    counts: Array

    def __init__(self, counts: ArrayLike | Nested, edges: Sequence[ArrayLike | Nested]) -> None:
        shapes = [as_array(row, self._name, "edges").shape for row in edges]
        if not shapes or not all(shapes):
            raise ValueError(
                f"{self._name}: edges must be a list with one vector for each axis, but got {edges!r}."
            )
        self._cells, shape = (
            tuple(own[-1] - 1 for own in shapes),
            as_array(counts, self._name, "counts").shape,
        )
        if shape[-len(shapes) :] != self._cells:
            raise ValueError(
                f"{self._name}: these edges need counts that end in shape {self._cells}, but got {shape}."
            )
        check_count(shape, self._name)
        given = dict(zip(self._constraints, (counts, *edges), strict=True))
        vars(self).update(zip(given, check_parameters(self, **given), strict=True))

    @property
    def edges(self) -> list[Array]:
        """Those of each axis."""
        return [vars(self)[f"edges_{axis}"] for axis in range(len(self._cells))]

    @property
    def _constraints(self) -> dict:  # type: ignore[override]
        edges = {f"edges_{axis}": sorted_points for axis in range(len(self._cells))}
        return {"counts": constraints.non_negative.but(rank=len(self._cells))} | edges

    def _relations(self) -> list[Relation]:
        rising = [
            Relation((row[..., 1:] > row[..., :-1]).all(axis=-1), "edges must be strictly increasing")
            for row in self.edges
        ]
        return [*rising, constraints.some_positive(self._weights(), "counts")]

    def _weights(self) -> Array:
        return self.counts.reshape((*self.counts.shape[: -len(self._cells)], math.prod(self._cells)))

    @property
    def _traits(self) -> Traits:
        return Traits(cheap=True, scheme_blocks=4, uniforms=len(self._cells))

    @property
    def event_shape(self) -> Shape:
        return (len(self._cells),)

    def _support(self) -> Pair:
        low, high = (
            jnp.stack(jnp.broadcast_arrays(*(row[..., end] for row in self.edges)), axis=-1)
            for end in (0, -1)
        )
        return low, high

    def _jumps(self) -> list[Array]:
        return self.edges

    def _point(self, axis: int, cell: Array, share: Array) -> Array:
        """Rounding must not carry it into the next cell, which may be empty."""
        low, high = (lookup(self.edges[axis], i) for i in (cell, cell + 1))
        return clip_straight_through(low + share * (high - low), low, neighbour(lax.stop_gradient(high), -1))

    def _draw(self, stream: Stream) -> Array:
        size = math.prod(self._cells)
        worth_a_table = not is_symbolic(stream.shape) and stream.size >= self.counts.size // 16
        table = CutpointTable(
            lax.stop_gradient(self._weights()), default_cutpoints(size) if worth_a_table else None
        )
        flat = table._draw(stream.child(0)).astype(jnp.int32)
        points = []
        for axis, cells in enumerate(self._cells):
            share = stream.child(axis + 1).uniform(self._real).p
            points.append(
                self._point(
                    axis,
                    lax.rem(lax.div(flat, np.int32(math.prod(self._cells[axis + 1 :]))), np.int32(cells)),
                    share,
                )
            )
        return jnp.stack(points, axis=-1)

    def _from_uniforms(self, u: TailProbability) -> Array:
        cumulative, first, points = (
            cumulative_shares(self._weights())[0],
            jnp.zeros(u.p.shape[1:], jnp.int32),
            [],
        )
        for axis, cells in enumerate(self._cells):
            stride, half = (
                math.prod(self._cells[axis + 1 :]),
                jax.tree.map(operator.itemgetter(axis), u).fixed_point(),
            )
            cell, share = _invert_slabs(cumulative, first, stride, cells, half.plus(half), self._real)
            first += cell * stride
            points.append(self._point(axis, cell, share))
        return jnp.stack(points, axis=-1)

    def _log_prob(self, x: Array) -> Array:
        flat: Any = 0
        value: Any = 0
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, (*self.batch_shape, 1))).astype(self._real)
        for axis, row in enumerate(self.edges):
            cell, inside = (
                cell_of(row, x[..., axis]),
                (x[..., axis] >= row[..., 0]) & (x[..., axis] <= row[..., -1]),
            )
            flat = flat * self._cells[axis] + cell
            value += jnp.where(inside, -log(lookup(jnp.diff(row), cell)), -jnp.inf)
        return fail_unless(~jnp.any(jnp.isnan(x), axis=-1), value + masked_log(lookup(self._masses(), flat)))

    def _masses(self) -> Array:
        scaled = self._weights() / lax.stop_gradient(jnp.max(self._weights(), axis=-1, keepdims=True))
        return scaled / jnp.sum(scaled, axis=-1, keepdims=True)

    def _marginals(self) -> list[Histogram]:
        masses, axes = self._masses().reshape(self.counts.shape), range(-len(self._cells), 0)
        return [
            unchecked(Histogram, counts=jnp.sum(masses, axis=[i for i in axes if i != axis]), edges=row)
            for axis, row in zip(axes, self.edges, strict=True)
        ]

    def _moments(self) -> Pair:
        means, variances = zip(*(marginal._moments() for marginal in self._marginals()), strict=True)
        mean, variance = (jnp.stack(jnp.broadcast_arrays(*x), axis=-1) for x in (means, variances))
        return mean, variance

    def _entropy(self) -> Array:
        widths = sum(jnp.sum(law.counts * log(jnp.diff(law.edges)), axis=-1) for law in self._marginals())
        return jnp.sum(surprise(masked_log(self._masses())), axis=-1) + widths

    def _guard(self, x: Array) -> Array:
        return refuse_derivative(
            x, self.counts, no_pathwise_gradient("a draw from a GridHistogram jumps between cells")
        )


def _invert_slabs(
    cumulative: Wide, first: Array, stride: int, count: int, u: Wide, dtype: np.dtype
) -> tuple[Array, Array]:
    """Which of `count` runs of `stride` cells from `first` holds the share u of their mass, and where."""

    def before(slab: Any) -> Wide:
        index = first + slab * stride
        return cumulative.at(index - 1).where(index > 0, wide.constant(0))

    target = before(0).plus(before(count).minus(before(0)).times_fraction(u))
    slab = first_true(lambda i: target.below(before(i + 1)), count, first.shape)
    passed, whole = (x.minus(before(slab)).to_float(dtype) for x in (target, before(slab + 1)))
    return slab, passed / whole
