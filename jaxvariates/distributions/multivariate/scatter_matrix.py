"""What the Wishart law and its inverse share: parameters, and a density in terms of Bartlett's factor."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.bartlett import Triangle, bartlett_factor
from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import Limits
from jaxvariates.distributions.multivariate.correlated_normals import (
    explain_singular,
    semidefinite,
    square_matrix,
)
from jaxvariates.extend import CONTINUOUS, Stream, check_parameters, constraints
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, trailing
from jaxvariates.jaxtools.autodiff import pointwise
from jaxvariates.jaxtools.dtypes import eps, fail_unless
from jaxvariates.numerics import normal
from jaxvariates.numerics.covariance_root import (
    definite_factor,
    diagonal_of,
    log_determinant,
    outer_square,
    square_root,
)
from jaxvariates.numerics.divergences import triangle_excess
from jaxvariates.numerics.elementary import LOG_2, LOG_SQRT_2PI, expm1_excess, log
from jaxvariates.numerics.gamma_information import gamma_divergence, gamma_entropy, mean_log_gamma
from jaxvariates.numerics.incomplete import log_gamma_density
from jaxvariates.numerics.triangles import matrix_product

# A matrix that is less symmetric than this, relative to its diagonal, is outside the support.
_ASYMMETRY = 1e-4


def gram(factor: Array) -> Array:
    """factor factor^T, exactly symmetric. A few roundings on the diagonal keep it positive definite."""
    # Or XLA folds a transposition into the product, whose kernel on a CPU is then slower.
    product = matrix_product(*lax.optimization_barrier((factor, factor.mT)))
    size = factor.shape[-1]
    lift = 1 + 2 * (1 + math.sqrt(size)) * eps(factor) * np.eye(size)
    return jnp.where(np.tri(size, dtype=bool), product, product.mT) * lift.astype(factor.dtype)


class ScatterMatrix(Distribution):
    """A function of a root of `scale_matrix`, and of the factor of a standard Wishart matrix."""

    _constraints = {"df": constraints.positive.but(safe=2**20), "scale_matrix": square_matrix}
    _kind = CONTINUOUS
    _limits = Limits(("log_prob",))
    df: Array
    scale_matrix: Array

    def __init__(self, df: ArrayLike, scale_matrix: ArrayLike | Nested) -> None:
        self.df, self.scale_matrix = check_parameters(self, df=df, scale_matrix=scale_matrix)

    def _relations(self) -> list[Relation]:
        least = self._size - 1
        return [
            *semidefinite(self.scale_matrix, "scale_matrix"),
            Relation(self.df > least, f"df must be above the dimension less 1, {least}"),
        ]

    @property
    def _size(self) -> int:
        return self.scale_matrix.shape[-1]

    @property
    def event_shape(self) -> Shape:
        return self.scale_matrix.shape[-2:]

    def _support(self) -> Pair:
        return jnp.where(np.eye(self._size, dtype=bool), 0, -jnp.inf), math.inf

    def _explain(self) -> str | None:
        return explain_singular(self.scale_matrix, "scale_matrix")

    def _matrix(self, root: Array, standard: Array) -> Array:
        """The draw for a standard factor."""
        raise NotImplementedError

    def _standard(self, root: Array, factor: Array) -> Array:
        """The standard factor, given the Cholesky factor of a draw."""
        raise NotImplementedError

    def _log_jacobian(self, log_diagonal: Array) -> Array:
        """Of the standard Wishart matrix in the draw, for a scale matrix of determinant 1."""
        return jnp.zeros((), self._real)

    def _concentrations(self) -> Array:
        return 0.5 * (trailing(self.df) - np.arange(self._size, dtype=self._real))

    def _log_volume(self, log_diagonal: Array) -> Array:
        """Of the draw for a unit of the normals and the gamma variates. It is linear in `log_diagonal`."""
        (root, definite), size = definite_factor(self.scale_matrix), self._size
        own = size * LOG_2 + jnp.sum(np.arange(size, dtype=self._real)[::-1] * log_diagonal, axis=-1)
        return fail_unless(
            definite, own + (size + 1) * log_determinant(root) - self._log_jacobian(log_diagonal)
        )

    def _log_prob_of(self, standard: Triangle) -> Array:
        log_gamma = 2 * standard.log_diagonal - LOG_2
        gammas = pointwise(
            log_gamma_density, self._concentrations(), 0.5 * diagonal_of(standard.matrix) ** 2, log_gamma
        )
        normals = jnp.sum(jnp.tril(normal.log_density(standard.matrix), -1), axis=(-2, -1))
        return jnp.sum(gammas - log_gamma, axis=-1) + normals - self._log_volume(standard.log_diagonal)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        standard = bartlett_factor(stream, self._concentrations())
        return self._matrix(square_root(self.scale_matrix), standard.matrix), self._log_prob_of(standard)

    def _draw(self, stream: Stream) -> Array:
        return self._matrix(
            square_root(self.scale_matrix), bartlett_factor(stream, self._concentrations()).matrix
        )

    def _log_prob(self, x: Array) -> Array:
        x = x.astype(self._real)
        factor, definite = definite_factor(x)
        allowed = _ASYMMETRY * outer_square(jnp.sqrt(lax.stop_gradient(diagonal_of(x))))
        inside = definite & jnp.all(jnp.abs(x - x.mT) <= allowed, axis=(-2, -1))
        standard = self._standard(definite_factor(self.scale_matrix)[0], factor)
        value = self._log_prob_of(Triangle(standard, log(diagonal_of(standard))))
        return fail_unless(
            ~jnp.any(jnp.isnan(x), axis=(-2, -1)), jnp.where(inside | jnp.isnan(value), value, -jnp.inf)
        )

    def _entropy(self) -> Array:
        a, normals = self._concentrations(), self._size * (self._size - 1) // 2
        own = jnp.sum(gamma_entropy(a), axis=-1) + normals * (0.5 + LOG_SQRT_2PI)
        return own + self._log_volume(0.5 * (LOG_2 + mean_log_gamma(a)))


def scatter_divergence(p: ScatterMatrix, q: ScatterMatrix, inverse: bool = False) -> Array:
    """Bartlett's factors have independent entries: a gamma on the diagonal, and normals below it."""
    roots = [fail_unless(*definite_factor(law.scale_matrix)[::-1], 2) for law in (p, q)]
    _, below, t = triangle_excess(*(roots[::-1] if inverse else roots))
    (a, b), n, m = (law._concentrations() for law in (p, q)), trailing(p.df), trailing(q.df)
    # Only the trace and the determinant of the ratio of the scales matter.
    scales = 0.5 * (n * expm1_excess(t) + (n - m) * t) - (a * expm1_excess(t) + (a - b) * t)
    return jnp.sum(gamma_divergence(a, b, t) + scales, axis=-1) + 0.5 * p.df * below
