"""Dependent variates with any marginals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import Relation
from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.irregular import any_gap, refuse_kinks_of_quantile
from jaxvariates.core.kind import Kind, kind_of_any
from jaxvariates.core.protocol import lacks
from jaxvariates.distributions.combinators.mixture.operands import joint_dtype
from jaxvariates.distributions.multivariate.correlated_normals import (
    NormalScores,
    centred_normal_log_prob,
    explain_singular,
    normals_through,
    semidefinite,
    square_matrix,
)
from jaxvariates.extend import TailProbability, Traits, check_parameters, refuse_derivative, safe
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape
from jaxvariates.jaxtools.autodiff import pointwise
from jaxvariates.jaxtools.dtypes import convert
from jaxvariates.numerics import normal
from jaxvariates.numerics.covariance_root import ASYMMETRY_ALLOWED, diagonal_of, outer_square, square_root
from jaxvariates.numerics.elementary import rsqrt
from jaxvariates.numerics.tail_probability import UNRESOLVED


class GaussianCopula(NormalScores):
    """Dependent variates with any marginals, joined by a Gaussian copula.

    Coordinate i is `marginals[i].quantile(Phi(Z[i]))`, for correlated standard normals Z. It has a
    `log_prob` if every marginal is continuous.

    Args:
        marginals: A list of scalar distributions.
        correlation: That of Z: positive semidefinite, with ones on its diagonal.

    Example:
        >>> import jaxvariates as jv
        >>> d = jv.GaussianCopula([jv.Exponential(), jv.Uniform()], [[1, 0.8], [0.8, 1]])
        >>> d.mean().tolist()
        [1.0, 0.5]
    """

    _constraints = {"correlation": square_matrix}
    marginals: tuple[Distribution, ...]
    correlation: Array

    def __init__(self, marginals: Sequence[Distribution], correlation: ArrayLike | Nested) -> None:
        if not isinstance(marginals, list | tuple):
            raise TypeError(
                f"{self._name}: marginals must be a list of distributions, but got {marginals!r}."
            )
        if any(check_distribution(m, self._name, "each marginal").event_shape for m in marginals):
            raise ValueError(f"{self._name}: each marginal must be scalar.")
        self.marginals = tuple(marginals)
        [self.correlation] = check_parameters(self, self.marginals, correlation=correlation)
        if self.correlation.shape[-1] != len(marginals):
            raise ValueError(
                f"{self._name}: got {len(marginals)} marginals for a correlation of shape "
                f"{self.correlation.shape}."
            )

    def _relations(self) -> list[Relation]:
        unit = (abs(self.correlation.diagonal(axis1=-2, axis2=-1) - 1) < ASYMMETRY_ALLOWED).all(axis=-1)
        return [
            *semidefinite(self.correlation, "correlation"),
            Relation(unit, "correlation must have ones on its diagonal"),
        ]

    @property
    def event_shape(self) -> Shape:
        return (len(self.marginals),)

    @property
    def _kind(self) -> Kind:
        return kind_of_any(marginal._kind for marginal in self.marginals)

    @property
    def _traits(self) -> Traits:
        return Traits(scheme_blocks=3, inverts_parts=True, uniforms=len(self.marginals))

    @property
    def _dtype(self) -> np.dtype:
        return joint_dtype(self.marginals, self._real)

    def _unit_correlation(self) -> Array:
        """A diagonal that rounding has moved off 1 would stretch the marginals."""
        return self.correlation * outer_square(rsqrt(diagonal_of(self.correlation)))

    def _explain(self) -> str | None:
        return explain_singular(self.correlation, "correlation")

    def _columns(self, columns: Any) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)

    def _support(self) -> Pair:
        low, high = zip(*(marginal._support() for marginal in self.marginals), strict=True)
        return self._columns(low), self._columns(high)

    def _from_uniforms(self, u: TailProbability) -> Array:
        z = normals_through(square_root(self._unit_correlation()), normal.quantile(u))
        return self._columns(
            convert(
                safe.quantile(marginal, TailProbability.from_logs(*pointwise(normal.log_tails, z[..., i]))),
                self._dtype,
            )
            for i, marginal in enumerate(self.marginals)
        )

    def _log_prob(self, x: Array) -> Array:
        if not self._kind.is_continuous:
            raise lacks(
                self, "log_prob", "with a marginal that is not continuous, it is a normal orthant probability"
            )
        own = self._columns(safe.log_density(m, x[..., i]) for i, m in enumerate(self.marginals))
        tails = [
            self._columns(side)
            for side in zip(*(safe.tails(m, x[..., i]) for i, m in enumerate(self.marginals)), strict=True)
        ]
        interior = jnp.minimum(*tails) > 0.5 * UNRESOLVED
        z = normal.deep_quantile(
            TailProbability.from_logs(*(jnp.where(interior, tail, -1) for tail in tails))
        )
        value = centred_normal_log_prob(self._unit_correlation(), z) + jnp.sum(
            own - normal.log_density(z), axis=-1
        )
        return jnp.where(jnp.all(interior | jnp.isnan(x), axis=-1), value, -jnp.inf)

    def _moments(self) -> Pair:
        means, variances = zip(*(marginal._moments() for marginal in self.marginals), strict=True)
        return self._columns(means), self._columns(variances)

    def _guard(self, x: Array) -> Array:
        def jumps(inputs: Any, _: Any) -> Array | bool:
            return any(m._kind.is_discrete for m in self.marginals) or any_gap(inputs[1])

        for marginal in self.marginals:  # Each is drawn by inversion.
            x = refuse_kinks_of_quantile(x, marginal)
        return refuse_derivative(
            x, self.correlation, no_pathwise_gradient("a marginal is discrete or has a gap"), jumps, self
        )
