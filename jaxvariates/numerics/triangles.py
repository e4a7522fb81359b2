"""Triangular factors and solves, whose derivatives of every order also give LAPACK small batches.

For the derivative of Cholesky's factor see Murray, "Differentiation of the Cholesky decomposition", 2016.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.control import vary_like
from jaxvariates.jaxtools.tracing import numpy_promotion
from jaxvariates.jaxtools.xla.lapack import in_small_batches


def matrix_product(*matrices: Array) -> Array:
    first, *rest = matrices
    return jnp.matmul(first, matrix_product(*rest), precision="highest") if rest else first


def solve_lower(factor: Array, right: Array, transposed: bool = False) -> Array:
    """factor^-1 right, or factor^-T right, for matrices whose batches broadcast."""
    batch = jnp.broadcast_shapes(factor.shape[:-2], right.shape[:-2])

    @numpy_promotion
    def solve(transposed: bool, _: object, right: Array) -> Array:
        one = partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed)
        return in_small_batches(jnp.vectorize(one, signature="(d,d),(d,k)->(d,k)"), factor, right)

    triangle = jnp.tril(factor).mT if transposed else jnp.tril(factor)
    return lax.custom_linear_solve(
        numpy_promotion(partial(matrix_product, triangle)),
        vary_like(jnp.broadcast_to(right, batch + right.shape[-2:]), factor),
        partial(solve, transposed),
        partial(solve, not transposed),
    )


def lower_inverse(factor: Array) -> Array:
    return solve_lower(factor, jnp.eye(factor.shape[-1], dtype=factor.dtype))


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """Of the symmetrised matrix."""
    return in_small_batches(jnp.linalg.cholesky, matrix)


@cholesky.defjvp
@numpy_promotion
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    factor, change = cholesky(*primals), 0.5 * (tangents[0] + tangents[0].mT)
    whitened = solve_lower(factor, solve_lower(factor, change).mT)
    return factor, matrix_product(factor, 0.5 * (jnp.tril(whitened) + jnp.tril(whitened, -1)))


@jax.custom_jvp
def qr(matrix: Array) -> tuple[Array, Array]:
    """An orthonormal basis and an upper triangle, for a matrix that is at least as tall as it is wide."""
    return tuple(in_small_batches(jnp.linalg.qr, matrix))


@qr.defjvp
@numpy_promotion
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Within the basis, the change splits into a rotation and an upper triangle."""
    basis, triangle = qr(*primals)
    change = solve_lower(triangle.mT, tangents[0].mT).mT
    within = matrix_product(basis.mT, change)
    upper = jnp.triu(within) + jnp.tril(within, -1).mT
    return (basis, triangle), (change - matrix_product(basis, upper), matrix_product(upper, triangle))
