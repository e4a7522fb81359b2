"""Square roots of covariance matrices, singular ones included.

A positive definite matrix has its Cholesky factor. Any other has the symmetric root of its correlation
matrix, which does not depend on the eigenvectors that a platform happens to choose.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.compiled import compiled, like_rows
from jaxvariates.jaxtools.control import where_needed, while_loop
from jaxvariates.jaxtools.dtypes import eps
from jaxvariates.jaxtools.tracing import numpy_promotion
from jaxvariates.jaxtools.xla.lapack import in_small_batches
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.triangles import cholesky, matrix_product

# A product such as F P F^T is lopsided by a few units of 2^-8 when it is made from bfloat16 operands.
ASYMMETRY_ALLOWED = 0.03


def diagonal_of(matrix: Array) -> Array:
    return matrix.diagonal(axis1=-2, axis2=-1)


def outer_square(vector: Array) -> Array:
    return vector[..., None] * vector[..., None, :]


@partial(compiled, like=like_rows(2))
def is_definite(matrix: Array) -> Array:
    return jnp.all(diagonal_of(cholesky(lax.stop_gradient(matrix))) > 0, axis=-1)


def _correlation(matrix: Array) -> tuple[Array, Array]:
    scale = jnp.sqrt(jnp.where(diagonal_of(matrix) > 0, diagonal_of(matrix), 1))
    return matrix / outer_square(scale), scale


def _spectrum(matrix: Array, needed: Array) -> tuple[Array, Array]:
    """`eigh`, in a loop that runs once or not at all: unlike a branch, that is skipped under vmap too."""
    blank = jnp.ones_like(diagonal_of(matrix)), jnp.zeros_like(matrix)

    def decompose(state: tuple[Array, tuple]) -> tuple[Array, tuple]:
        """It reads the state, or XLA would move it out of the loop."""
        return ~state[0], tuple(in_small_batches(jnp.linalg.eigh, jnp.where(state[0], matrix, 0)))

    return while_loop(lambda state: state[0], decompose, (jnp.any(needed), blank))[1]


@partial(compiled, like=like_rows(2))
def is_semidefinite(matrix: Array) -> Array:
    """To within rounding, and whatever noise the matrix's own asymmetry shows."""
    matrix = lax.stop_gradient(matrix)
    definite, correlation = is_definite(matrix), _correlation(matrix)[0]
    values = _spectrum(correlation, ~definite)[0]
    noise = 2 * jnp.linalg.norm(correlation - correlation.mT, axis=(-2, -1))
    noise += eps(matrix) * (16 * values[..., -1] + 2 * matrix.shape[-1])
    return definite | ((values[..., 0] >= -noise) & jnp.all(diagonal_of(matrix) >= 0, axis=-1))


def _rounding(values: Array) -> Array:
    """The eigenvalues up to this size are noise."""
    return jnp.maximum(4 * eps(values) * jnp.maximum(values[..., -1:], 1), -2 * values[..., :1])


def _root_from(roots: Array, vectors: Array) -> Array:
    return matrix_product(vectors * roots[..., None, :], vectors.mT)


@jax.custom_jvp
@numpy_promotion
def _symmetric_root(matrix: Array, values: Array, vectors: Array) -> Array:
    return _root_from(jnp.sqrt(jnp.where(values > _rounding(values), values, 0)), vectors)


@jax.custom_jvp
@numpy_promotion
def _lifted_root(matrix: Array, values: Array, vectors: Array) -> Array:
    """The root with its zero eigenvalues raised to the size of rounding.

    Draws need some spread in every direction, or a derivative that raises the rank would be biased.
    """
    return _root_from(jnp.sqrt(jnp.maximum(values, _rounding(values))), vectors)


@numpy_promotion
def _root_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Solve root dR + dR root = dC in the basis of the eigenvectors."""
    (_, values, vectors), root = primals, _lifted_root(*primals)
    roots = jnp.sqrt(jnp.maximum(values, _rounding(values)))

    def solve(_: object, change: Array) -> Array:
        rotated = matrix_product(vectors.mT, change, vectors) / (roots[..., None] + roots[..., None, :])
        return matrix_product(vectors, rotated, vectors.mT)

    change = 0.5 * (tangents[0] + tangents[0].mT)
    return root, lax.custom_linear_solve(
        lambda x: matrix_product(root, x) + matrix_product(x, root),
        change,
        numpy_promotion(solve),
        symmetric=True,
    )


_symmetric_root.defjvp(_root_rule)
_lifted_root.defjvp(_root_rule)


def definite_factor(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor, or the identity where there is none, and where there is one."""
    definite = is_definite(matrix)
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    return cholesky(jnp.where(trailing(definite, 2), matrix, identity)), definite


def times_vector(matrix: Array, z: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, z, precision="highest")


def correlated(covariance: Array, z: Array, method: str | None = None) -> Array:
    """Independent standard normals along the last axis, given this covariance by a square root of it.

    `method` asks for the root that `jax.random.multivariate_normal` has under that name.
    """
    if method is None:
        return times_vector(square_root(covariance), z)
    if method == "cholesky":
        return times_vector(cholesky(covariance), z)
    values, vectors = jnp.linalg.eigh(covariance) if method == "eigh" else jnp.linalg.svd(covariance)[1::-1]
    # Singular values have no sign to show that a matrix is indefinite.
    values = jnp.where(is_semidefinite(covariance)[..., None], jnp.maximum(values, 0), jnp.nan)
    return times_vector(vectors * jnp.sqrt(values)[..., None, :], z)


def square_root(matrix: Array) -> Array:
    """A factor F with F F^T equal to a positive semidefinite matrix, once that is symmetrised."""
    factor, definite = definite_factor(matrix)

    def of_singular() -> Array:
        correlation, scale = _correlation(matrix)
        root = _symmetric_root(correlation, *_spectrum(lax.stop_gradient(correlation), ~definite))
        return scale[..., None] * root

    return where_needed(trailing(~definite, 2), of_singular, factor, costly=True)


def log_determinant(triangle: Array) -> Array:
    return jnp.sum(log(jnp.abs(diagonal_of(triangle))), axis=-1)
