"""A density that runs in straight lines through given points."""

from __future__ import annotations

from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import Relation
from jaxvariates.distributions.custom.piecewise import Piecewise, sorted_points
from jaxvariates.extend import check_parameters, constraints
from jaxvariates.jaxtools.arrays import Nested


class PiecewiseLinear(Piecewise):
    """A density that runs in straight lines through given points.

    Drawn by inversion.

    Args:
        xs: Sorted, along the last axis. A repeated one is a jump.
        densities: The height at each, at least 0. They need not be normalised.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.PiecewiseLinear([0, 1, 1, 2], [0, 1, 0.5, 0.5]).mean()), 4)
        1.0833
    """

    _constraints = {"xs": sorted_points, "densities": constraints.weights}
    xs: Array
    densities: Array

    def __init__(self, xs: ArrayLike | Nested, densities: ArrayLike | Nested) -> None:
        self.xs, self.densities = check_parameters(self, xs=xs, densities=densities)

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
