"""A density that is constant on each bin."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import Relation
from jaxvariates.distributions.custom.piecewise import Piecewise, sorted_points
from jaxvariates.extend import check_parameters, constraints
from jaxvariates.jaxtools.arrays import Nested


class Histogram(Piecewise):
    """A density that is constant on each bin.

    It takes what `numpy.histogram` returns: `Histogram(*np.histogram(data))`. Drawn by inversion.

    Args:
        counts: The mass of each bin, along the last axis. They need not be normalised.
        edges: Strictly increasing, and one more than the counts.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Histogram([1, 3], edges=[0, 1, 2]).mean()), 4)
        1.25
    """

    _constraints = {"counts": constraints.weights, "edges": sorted_points}
    counts: Array
    edges: Array

    def __init__(self, counts: ArrayLike | Nested, edges: ArrayLike | Nested) -> None:
        self.counts, self.edges = check_parameters(self, counts=counts, edges=edges)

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

    def _jumps(self) -> list[Array]:
        return [self.edges]

    def _mass_parameters(self) -> Any:
        return self.counts
