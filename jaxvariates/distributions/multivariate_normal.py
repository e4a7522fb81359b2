"""The Gaussian vector, from its covariance or from a factor of that."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import constraints
from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.stream import Stream
from jaxvariates.special import covariance as covariances
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, Shape, eps, fail_unless, is_traced, known
from jaxvariates.special.elementary import LOG_SQRT_2PI, log
from jaxvariates.special.level import Level

matrix = constraints.real.but(rank=2, safe=lambda x: np.eye(x.shape[-1]))


def semidefinite(value: Array, name: str) -> list[Relation]:
    if value.shape[-1] != value.shape[-2]:
        raise ValueError(f"{name} must be a square matrix, but has shape {value.shape}.")
    allowed = covariances.ASYMMETRY_ALLOWED * covariances.outer(abs(covariances.diagonal(value)) ** 0.5)
    symmetric = (abs(value - value.swapaxes(-1, -2)) <= allowed).all(axis=(-2, -1))
    if is_traced(value):
        definite = covariances.is_semidefinite(value)
    else:
        with jax.core.eval_context():  # So that a concrete matrix is refused under jit too.
            definite = covariances.is_semidefinite(value)
    return [
        Relation(symmetric, f"{name} must be symmetric"),
        Relation(definite, f"{name} must be positive definite or semidefinite"),
    ]


def explain_singular(value: Array, name: str) -> str | None:
    if known(covariances.is_definite(value)).all():  # type: ignore[union-attr]
        return None
    least = np.min(np.linalg.eigvalsh(np.asarray(value, np.float64)))
    return f"the {name} is singular (its least eigenvalue is {least:.2g}), so there is no density."


def _times(factor: Array, z: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", factor, z, precision="highest")


def _normals(level: Level) -> Array:
    return jnp.moveaxis(normal.quantile(level), 0, -1)


def correlate(covariance: Array, level: Level) -> Array:
    """Normals with this covariance, from uniforms along a leading axis."""
    return _times(covariances.square_root(covariance), _normals(level))


def _lower_inverse(factor: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _log_prob_by_triangle(factor: Array, x: Array) -> Array:
    z = _times(_lower_inverse(factor), x)
    return jnp.sum(normal.log_density(z) - log(jnp.abs(covariances.diagonal(factor))), axis=-1)


def centred_normal_log_prob(covariance: Array, x: Array) -> Array:
    factor, definite = covariances.definite_factor(covariance)
    return fail_unless(definite, _log_prob_by_triangle(factor, x))


class NormalScores(Distribution):
    """A vector made from a fixed number of normals, so that it can follow any scheme."""

    @property
    def _level_count(self) -> int:
        return self.event_shape[0]

    def _draw(self, stream: Stream) -> Array:
        return self._from_levels(stream.spread(self._level_count).level(self._real))


class MultivariateNormal(NormalScores):
    """The Gaussian vector with mean `loc` and a positive semidefinite covariance.

    A singular one has draws but no `log_prob`. One that is symmetric only to rounding is symmetrised.
    """

    _constraints = {"loc": constraints.real.but(rank=1), "covariance": matrix}
    _kind = "continuous"
    _fails_in = ("log_prob",)
    loc: Array
    covariance: Array

    def __init__(self, loc: Any, covariance: Any) -> None:
        self._set(loc=loc, covariance=covariance)
        self._check_length("covariance", -1)

    @classmethod
    def from_factor(cls, loc: Any, factor: Any, diagonal: Any = None) -> "MultivariateNormal":
        """The covariance is factor @ factor.T + diag(diagonal), for a d-by-k factor, and is never formed.

        A draw costs O(d k). `log_prob` costs O(d k^2) once and O(d k) for each point. With k < d it needs
        a positive diagonal.

        >>> MultivariateNormal.from_factor([0, 0], [[1], [2]], [1, 1]).variance().tolist()
        [2.0, 5.0]
        """
        return _FromFactor(loc, factor, diagonal)

    def _check_length(self, name: str, axis: int) -> None:
        if (shape := self.__dict__[name].shape)[axis] != self.loc.shape[-1]:
            raise ValueError(f"{self._name}: loc has shape {self.loc.shape} but {name} has shape {shape}.")

    def _relations(self) -> list[Relation]:
        return semidefinite(self.covariance, "covariance")

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    def _log_prob(self, x: Array) -> Array:
        return centred_normal_log_prob(self.covariance, x - self.loc)

    def _from_levels(self, level: Level) -> Array:
        return self.loc + correlate(self.covariance, level)

    def _moments(self) -> tuple[Array, Array]:
        return self.loc, covariances.diagonal(self.covariance)

    def _explain(self) -> str | None:
        return explain_singular(self.covariance, "covariance")


class _FromFactor(MultivariateNormal):
    _constraints = {
        "loc": constraints.real.but(rank=1),
        "factor": constraints.real.but(rank=2),
        "diagonal": constraints.non_negative.but(rank=1),
    }
    _name = "MultivariateNormal.from_factor"
    factor: Array
    diagonal: Array

    def __init__(self, loc: Any, factor: Any, diagonal: Any = None) -> None:
        if (
            diagonal is not None
            and np.ndim(diagonal := constraints.as_array(diagonal, self._name, "diagonal")) == 0
        ):
            diagonal = diagonal * np.ones(np.shape(factor)[-2:-1], diagonal.dtype)
        self._set(loc=loc, factor=factor, diagonal=diagonal)
        self._check_length("factor", -2)
        if diagonal is not None:
            self._check_length("diagonal", -1)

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
    def _level_count(self) -> int:
        return self.factor.shape[-1] + (0 if self.diagonal is None else self.event_shape[0])

    def _from_levels(self, level: Level) -> Array:
        z, rank = _normals(level), self.factor.shape[-1]
        x = self.loc + _times(self.factor, z[..., :rank])
        return x if self.diagonal is None else x + jnp.sqrt(self.diagonal) * z[..., rank:]

    def _log_prob(self, x: Array) -> Array:
        size, rank = self.factor.shape[-2:]
        if rank >= size:
            whole = self._whole_factor()
            triangle = jnp.linalg.qr(whole.mT)[1].mT
            lost = 4 * eps(whole) * jnp.linalg.norm(lax.stop_gradient(whole), axis=-1)
            regular = jnp.all(jnp.abs(covariances.diagonal(triangle)) > lost, axis=-1)
            return fail_unless(regular, _log_prob_by_triangle(triangle, x - self.loc))
        if self.diagonal is None:
            raise self._lacks("log_prob", f"a {size}-by-{rank} factor with no diagonal is singular")
        # Woodbury's identity as a ridge regression on the factor, solved by QR so that nothing is squared.
        scale = lax.rsqrt(self.diagonal)
        loadings, away = scale[..., None] * self.factor, scale * (x - self.loc)
        identity = jnp.broadcast_to(jnp.eye(rank, dtype=scale.dtype), (*loadings.shape[:-2], rank, rank))
        basis, triangle = jnp.linalg.qr(jnp.concatenate([loadings, identity], axis=-2))
        scores = _times(_lower_inverse(triangle.mT).mT, _times(basis[..., :size, :].mT, away))
        squares = jnp.sum((away - _times(loadings, scores)) ** 2, axis=-1) + jnp.sum(scores**2, axis=-1)
        log_scale = jnp.sum(log(scale), axis=-1) - jnp.sum(
            log(jnp.abs(covariances.diagonal(triangle))), axis=-1
        )
        return fail_unless(
            jnp.all(self.diagonal > 0, axis=-1), log_scale - 0.5 * squares - size * LOG_SQRT_2PI
        )

    def _moments(self) -> tuple[Array, Array]:
        return self.loc, jnp.sum(self.factor**2, axis=-1) + (0 if self.diagonal is None else self.diagonal)

    def _explain(self) -> str | None:
        size, rank = self.factor.shape[-2:]
        if rank < size:
            return (
                f"log_prob needs a positive diagonal, or it may be singular, but got {np.min(self.diagonal)}."
            )
        found = np.min(np.linalg.matrix_rank(np.asarray(self._whole_factor())))
        return f"the covariance is singular (of rank {found} in {size} dimensions), so there is no density."
