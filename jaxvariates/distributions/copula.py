"""Dependent variates with any marginals."""

from typing import Any

import jax.numpy as jnp

from jaxvariates.core import smoothness
from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.family import Family
from jaxvariates.distributions.multivariate_normal import (
    NormalScores,
    centred_normal_log_prob,
    correlate,
    explain_singular,
    matrix,
    semidefinite,
)
from jaxvariates.methods.composition import any_gap
from jaxvariates.methods.parts import joint_dtype
from jaxvariates.special import covariance as covariances
from jaxvariates.special import level as levels
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, Shape, convert
from jaxvariates.special.derivatives import no_pathwise_gradient, pointwise, refuse
from jaxvariates.special.level import Level


class GaussianCopula(NormalScores):
    """Coordinate i is marginals[i].quantile(Phi(Z_i)), for normals Z with this correlation matrix."""

    _slabs = 2
    _fails_in = ("log_prob",)
    _constraints = {"correlation": matrix}
    marginals: tuple[Distribution, ...]
    correlation: Array

    def __init__(self, marginals: Any, correlation: Any) -> None:
        if not isinstance(marginals, list | tuple):
            raise TypeError(
                f"{self._name}: marginals must be a list of distributions, but got {marginals!r}."
            )
        marginals = tuple(check_distribution(m, self._name, "each marginal") for m in marginals)
        if any(m.event_shape for m in marginals):
            raise ValueError(f"{self._name}: each marginal must be scalar.")
        self._set(marginals=marginals, correlation=correlation)
        if self.correlation.shape[-1] != len(marginals):
            raise ValueError(
                f"{self._name}: got {len(marginals)} marginals for a correlation of shape "
                f"{self.correlation.shape}."
            )

    def _relations(self) -> list[Relation]:
        unit = (abs(self.correlation.diagonal(axis1=-2, axis2=-1) - 1) < covariances.ASYMMETRY_ALLOWED).all(
            axis=-1
        )
        return [
            *semidefinite(self.correlation, "correlation"),
            Relation(unit, "correlation must have ones on its diagonal"),
        ]

    @property
    def event_shape(self) -> Shape:
        return (len(self.marginals),)

    @property
    def _kind(self) -> str:
        kinds = {marginal._kind for marginal in self.marginals}
        return kinds.pop() if len(kinds) == 1 else "mixed"

    @property
    def _dtype(self) -> Any:
        return joint_dtype(self.marginals, self._real)

    def _unit_correlation(self) -> Array:
        """A diagonal that rounding has moved off 1 would stretch the marginals."""
        return self.correlation * covariances.outer(covariances.diagonal(self.correlation) ** -0.5)

    def _explain(self) -> str | None:
        return explain_singular(self.correlation, "correlation")

    def _columns(self, columns: Any) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)

    def _support(self) -> tuple[Array, Array]:
        low, high = zip(*(marginal._support() for marginal in self.marginals), strict=True)
        return self._columns(low), self._columns(high)

    def _from_levels(self, level: Level) -> Array:
        z = correlate(self._unit_correlation(), level)
        return self._columns(
            convert(
                marginal._quantile(levels.from_logs(*pointwise(normal.log_tails, z[..., i]))), self._dtype
            )
            for i, marginal in enumerate(self.marginals)
        )

    def _log_prob(self, x: Array) -> Array:
        if self._kind != "continuous":
            raise self._lacks(
                "log_prob", "with a marginal that is not continuous, it is a normal orthant probability"
            )
        own = self._columns(m._log_density(x[..., i]) for i, m in enumerate(self.marginals))
        tails = [
            self._columns(side)
            for side in zip(*(m._tails(x[..., i]) for i, m in enumerate(self.marginals)), strict=True)
        ]
        interior = jnp.minimum(*tails) > 0.5 * levels.UNRESOLVED
        z = normal.deep_quantile(levels.from_logs(*(jnp.where(interior, tail, -1) for tail in tails)))
        value = centred_normal_log_prob(self._unit_correlation(), z) + jnp.sum(
            own - normal.log_density(z), axis=-1
        )
        return jnp.where(jnp.all(interior | jnp.isnan(x), axis=-1), value, -jnp.inf)

    def _moments(self) -> tuple[Array, Array]:
        means, variances = zip(*(marginal._moments() for marginal in self.marginals), strict=True)
        return self._columns(means), self._columns(variances)

    def _guard(self, x: Array) -> Array:
        def jumps(inputs: Any, _: Any) -> Array:
            return any(m._kind in ("counts", "atoms") for m in self.marginals) or any_gap(inputs[1])

        for marginal in self.marginals:  # Each is drawn by inversion.
            x = x if isinstance(marginal, Family) else smoothness.refuse_moving_kinks(x, marginal)
        return refuse(
            x, self.correlation, no_pathwise_gradient("a marginal is discrete or has a gap"), jumps, self
        )
