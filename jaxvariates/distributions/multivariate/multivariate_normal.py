"""The Gaussian vector, from its covariance or from a factor of that."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import lacks
from jaxvariates.distributions.combinators.independent import Independent
from jaxvariates.distributions.continuous.normal import Normal
from jaxvariates.distributions.multivariate.correlated_normals import (
    NormalScores,
    centred_normal_log_prob,
    check_length,
    explain_singular,
    log_prob_by_triangle,
    normals_through,
    semidefinite,
    square_matrix,
)
from jaxvariates.extend import (
    CONTINUOUS,
    TailProbability,
    Traits,
    as_array,
    check_parameters,
    constraints,
    register_kl,
)
from jaxvariates.extend.edges import WithLimits
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape
from jaxvariates.jaxtools.dtypes import eps, fail_unless
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.numerics import normal
from jaxvariates.numerics.covariance_root import (
    definite_factor,
    diagonal_of,
    log_determinant,
    square_root,
    times_vector,
)
from jaxvariates.numerics.divergences import triangle_excess
from jaxvariates.numerics.elementary import LOG_SQRT_2PI, expm1_excess, log, log_ratio, rsqrt
from jaxvariates.numerics.triangle_inverse import inverse_without_lapack
from jaxvariates.numerics.triangles import cholesky, lower_inverse, qr, solve_lower


class Ridge(NamedTuple):
    """Woodbury's identity for factor factor^T + diag(diagonal), as a ridge regression on the factor.

    It is solved by QR, so that nothing is squared.
    """

    scale: Array
    loadings: Array
    basis: Array
    triangle: Array

    @classmethod
    def of(cls, factor: Array, diagonal: Array) -> Ridge:
        scale, (size, rank) = rsqrt(diagonal), factor.shape[-2:]
        loadings = scale[..., None] * factor
        identity = jnp.broadcast_to(jnp.eye(rank, dtype=scale.dtype), (*loadings.shape[:-2], rank, rank))
        basis, triangle = qr(jnp.concatenate([loadings, identity], axis=-2))
        return cls(scale, loadings, basis[..., :size, :], triangle)

    def square(self, x: Array) -> Array:
        """The squared Mahalanobis length."""
        away = self.scale * x
        scores = times_vector(lower_inverse(self.triangle.mT).mT, times_vector(self.basis.mT, away))
        return jnp.sum((away - times_vector(self.loadings, scores)) ** 2, axis=-1) + jnp.sum(
            scores**2, axis=-1
        )


class MultivariateNormal(NormalScores):
    """The multivariate normal distribution.

    Drawn as a square root of the covariance times independent normals. A singular covariance has draws
    but no `log_prob`. One that is symmetric only to rounding is symmetrised.

    Args:
        loc: The mean, along the last axis.
        covariance: A positive semidefinite matrix, along the last two axes.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.MultivariateNormal([0, 1], [[2, 1], [1, 3]]).sample(jax.random.key(0), 5).shape
        (5, 2)
    """

    _constraints = {"loc": constraints.real.but(rank=1), "covariance": square_matrix}
    _kind = CONTINUOUS
    loc: Array
    covariance: Array

    def __init__(self, loc: ArrayLike | Nested, covariance: ArrayLike | Nested) -> None:
        self.loc, self.covariance = check_parameters(self, loc=loc, covariance=covariance)
        check_length(self, "covariance")

    @classmethod
    def from_factor(
        cls, loc: ArrayLike | Nested, factor: ArrayLike | Nested, diagonal: ArrayLike | Nested | None = None
    ) -> MultivariateNormal:
        """The normal with covariance `factor @ factor.T + diag(diagonal)`, which is never formed.

        A draw costs O(d k). `log_prob` costs O(d k^2) once and O(d k) for each point.

        Args:
            loc: The mean, of length d.
            factor: A d-by-k matrix.
            diagonal: At least 0: d numbers, or one for all. If k < d, `log_prob` needs it positive.

        Returns:
            The distribution.

        Example:
            >>> import jaxvariates as jv
            >>> jv.MultivariateNormal.from_factor([0, 0], [[1], [2]], [1, 1]).variance().tolist()
            [2.0, 5.0]
        """
        return _FromFactor(loc, factor, diagonal)

    @classmethod
    def from_precision(cls, loc: ArrayLike | Nested, precision: ArrayLike | Nested) -> MultivariateNormal:
        """The normal whose covariance is the inverse of `precision`, which is factorised but not inverted.

        Args:
            loc: The mean, along the last axis.
            precision: A positive definite matrix, along the last two axes.

        Returns:
            The distribution.

        Example:
            >>> import jaxvariates as jv
            >>> jv.MultivariateNormal.from_precision([0, 0], [[4, 0], [0, 1]]).variance().tolist()
            [0.25, 1.0]
        """
        return _FromPrecision(loc, precision)

    def _relations(self) -> list[Relation]:
        return semidefinite(self.covariance, "covariance")

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    def _log_prob(self, x: Array) -> Array:
        return centred_normal_log_prob(self.covariance, x - self.loc)

    def _triangle(self) -> Array:
        """The Cholesky factor of the covariance, which is NaN if that is singular."""
        factor, definite = definite_factor(self.covariance)
        return fail_unless(definite, factor, 2)

    def _from_uniforms(self, u: TailProbability) -> Array:
        return self.loc + normals_through(square_root(self.covariance), normal.quantile(u))

    def _moments(self) -> Pair:
        return self.loc, diagonal_of(self.covariance)

    def _explain(self) -> str | None:
        return explain_singular(self.covariance, "covariance")

    def _entropy(self) -> Array:
        return 0.5 * self.event_shape[0] - self._log_prob(self.loc)

    def _most_likely(self) -> Array:
        return self.loc


class _FromFactor(MultivariateNormal):
    _constraints = {
        "loc": constraints.real.but(rank=1),
        "factor": constraints.real.but(rank=2),
        "diagonal": constraints.non_negative.but(rank=1),
    }
    _name = "MultivariateNormal.from_factor"
    factor: Array
    diagonal: Array

    def __init__(
        self, loc: ArrayLike | Nested, factor: ArrayLike | Nested, diagonal: ArrayLike | Nested | None = None
    ) -> None:
        if diagonal is not None and (shared := as_array(diagonal, self._name, "diagonal")).ndim == 0:
            diagonal = shared * np.ones(as_array(factor, self._name, "factor").shape[-2:-1], shared.dtype)
        self.loc, self.factor, self.diagonal = check_parameters(
            self, loc=loc, factor=factor, diagonal=diagonal
        )
        check_length(self, "factor", -2)
        if diagonal is not None:
            check_length(self, "diagonal")

    def _relations(self) -> list[Relation]:
        return []

    @property
    def covariance(self) -> Array:  # type: ignore[override]
        """The d-by-d matrix, which nothing else forms."""
        root = self._whole_factor()
        return jnp.matmul(root, root.mT, precision="highest")

    def _whole_factor(self) -> Array:
        if self.diagonal is None:
            return jnp.asarray(self.factor)
        batch, size = self.batch_shape, self.event_shape[0]
        own = jnp.vectorize(jnp.diag, signature="(d)->(d,d)")(jnp.sqrt(self.diagonal))
        blocks = [jnp.broadcast_to(x, (*batch, size, x.shape[-1])) for x in (self.factor, own)]
        return jnp.concatenate(blocks, axis=-1)

    @property
    def _traits(self) -> Traits:
        return Traits(uniforms=self.factor.shape[-1] + (0 if self.diagonal is None else self.event_shape[0]))

    def _from_uniforms(self, u: TailProbability) -> Array:
        z, rank = normal.quantile(u), self.factor.shape[-1]
        x = self.loc + normals_through(self.factor, z[:rank])
        return x if self.diagonal is None else x + jnp.sqrt(self.diagonal) * jnp.moveaxis(z[rank:], 0, -1)

    def _triangle_by_qr(self) -> tuple[Array, Array]:
        """A lower triangular factor, found without squaring, and whether it is regular."""
        whole = self._whole_factor()
        triangle = qr(whole.mT)[1].mT
        lost = 4 * eps(whole) * jnp.linalg.norm(lax.stop_gradient(whole), axis=-1)
        return triangle, jnp.all(jnp.abs(diagonal_of(triangle)) > lost, axis=-1)

    def _triangle(self) -> Array:
        if self.diagonal is None and self.factor.shape[-1] < self.event_shape[0]:
            return super()._triangle()
        triangle, regular = self._triangle_by_qr()
        return fail_unless(regular, triangle * jnp.sign(diagonal_of(triangle))[..., None, :], 2)

    def _log_prob(self, x: Array) -> Array:
        size, rank = self.factor.shape[-2:]
        if rank >= size:
            triangle, regular = self._triangle_by_qr()
            return fail_unless(regular, log_prob_by_triangle(triangle, x - self.loc))
        if self.diagonal is None:
            raise lacks(self, "log_prob", f"a {size}-by-{rank} factor with no diagonal is singular")
        ridge = Ridge.of(self.factor, self.diagonal)
        squares = ridge.square(x - self.loc)
        log_scale = jnp.sum(log(ridge.scale), axis=-1) - jnp.sum(
            log(jnp.abs(diagonal_of(ridge.triangle))), axis=-1
        )
        return fail_unless(
            jnp.all(self.diagonal > 0, axis=-1), log_scale - 0.5 * squares - size * LOG_SQRT_2PI
        )

    def _moments(self) -> Pair:
        return self.loc, jnp.sum(self.factor**2, axis=-1) + (0 if self.diagonal is None else self.diagonal)

    def _explain(self) -> str | None:
        size, rank = self.factor.shape[-2:]
        if rank < size:
            return (
                f"log_prob needs a positive diagonal, or it may be singular, but got {np.min(self.diagonal)}."
            )
        found = np.min(np.linalg.matrix_rank(np.asarray(self._whole_factor())))
        return f"the covariance is singular (of rank {found} in {size} dimensions), so there is no density."


class _FromPrecision(MultivariateNormal):
    _constraints = {"loc": constraints.real.but(rank=1), "precision": square_matrix}
    _name = "MultivariateNormal.from_precision"
    precision: Array

    def __init__(self, loc: ArrayLike | Nested, precision: ArrayLike | Nested) -> None:
        self.loc, self.precision = check_parameters(self, loc=loc, precision=precision)
        check_length(self, "precision")

    def _relations(self) -> list[Relation]:
        return semidefinite(self.precision, "precision", strictly=True)

    @property
    def covariance(self) -> Array:  # type: ignore[override]
        """The inverse, which neither a draw nor `log_prob` forms."""
        root = lower_inverse(cholesky(self.precision))
        return jnp.matmul(root.mT, root, precision="highest")

    def _from_uniforms(self, u: TailProbability) -> Array:
        factor, z = cholesky(self.precision), normal.quantile(u)
        if not is_symbolic(z.shape) and z.size > 4 * factor.size:  # Many draws share one solve for each axis.
            return self.loc + normals_through(inverse_without_lapack(factor).mT, z)
        return self.loc + solve_lower(factor, jnp.moveaxis(z, 0, -1)[..., None], transposed=True)[..., 0]

    def _log_prob(self, x: Array) -> Array:
        factor = cholesky(self.precision)
        return jnp.sum(normal.log_density(times_vector(factor.mT, x - self.loc)), axis=-1) + log_determinant(
            factor
        )

    def _triangle(self) -> Array:
        return lower_inverse(cholesky(self.precision[..., ::-1, ::-1])).mT[..., ::-1, ::-1]

    def _explain(self) -> str | None:
        return None


def _is_diagonal(law: Independent) -> bool:
    """Whether it is a vector of independent normals."""
    return law.axes == 1 and isinstance(law.base, WithLimits) and isinstance(law.base.law, Normal)


def _mean_and_variance(law: Distribution) -> list[Array]:
    return [jnp.broadcast_to(m, law.batch_shape + law.event_shape) for m in law._moments()]


def _triangle(law: Any) -> Array:
    """The Cholesky factor of a Gaussian vector's covariance, which is NaN if that is singular."""
    if isinstance(law, MultivariateNormal):
        return law._triangle()
    return jnp.sqrt(_mean_and_variance(law)[1])[..., None] * jnp.eye(law.event_shape[0], dtype=law._real)


def _low_rank(law: Any) -> tuple[Array, Array] | None:
    """The factor and the diagonal, if the covariance has that form."""
    if isinstance(law, Independent):
        variance = _mean_and_variance(law)[1]
        return jnp.zeros_like(variance)[..., None], variance
    if (
        isinstance(law, _FromFactor)
        and law.diagonal is not None
        and law.factor.shape[-1] < law.event_shape[0]
    ):
        return law.factor, law.diagonal
    return None


def _between_low_ranks(
    gap: Array, factor: Array, diagonal: Array, other_factor: Array, other: Array
) -> Array:
    """For one pair, in O(d k^2) time."""
    own, ridge = Ridge.of(factor, diagonal), Ridge.of(other_factor, other)
    ratio, leverage = diagonal / other, jnp.sum(ridge.basis**2, axis=-1)
    # At most 2k leverages are over 1/2. There 1 - leverage has lost digits, and is found as a square.
    heavy = lax.top_k(lax.stop_gradient(leverage), min(len(gap), 2 * other_factor.shape[-1]))[1]
    axes = jax.nn.one_hot(heavy, len(gap), dtype=gap.dtype)
    squares = jnp.sum(ridge.square(jnp.concatenate([gap[None], factor.T, axes * jnp.sqrt(diagonal)])))
    t = log_ratio(diagonal, other)
    each = jnp.where(jnp.any(axes > 0, axis=0), -1 - t, expm1_excess(t) - ratio * leverage)
    value = 0.5 * (squares + jnp.sum(each)) + log_determinant(ridge.triangle)
    value -= log_determinant(own.triangle)
    return fail_unless(jnp.all((diagonal > 0) & (other > 0)), value)


@register_kl(MultivariateNormal, MultivariateNormal)
@register_kl(MultivariateNormal, Independent, when=lambda _, q: _is_diagonal(q))
@register_kl(Independent, MultivariateNormal, when=lambda p, _: _is_diagonal(p))
def _divergence(p: Distribution, q: Distribution) -> Array:
    gap = _mean_and_variance(p)[0] - _mean_and_variance(q)[0]
    if (first := _low_rank(p)) and (second := _low_rank(q)):
        return jnp.vectorize(_between_low_ranks, signature="(d),(d,j),(d),(d,k),(d)->()")(
            gap, *first, *second
        )
    whiten, below, t = triangle_excess(_triangle(p), _triangle(q))
    return 0.5 * (jnp.sum(times_vector(whiten, gap) ** 2, -1) + below + jnp.sum(expm1_excess(t), -1))
