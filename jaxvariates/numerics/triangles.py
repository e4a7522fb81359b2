"""Solve with lower triangles, and invert them."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.control import by_platform, fori_loop
from jaxvariates.jaxtools.lapack import in_small_batches
from jaxvariates.jaxtools.tracing import is_symbolic, numpy_promotion
from jaxvariates.numerics.covariance_root import matrix_product

# Up to this size, substitution is quicker than a batch of small matrix products.
_SUBSTITUTED = 16
# OpenBLAS inverts a triangle of up to this size without starting threads of its own.
UNTHREADED = 31


def solve_lower(factor: Array, right: Array, transposed: bool = False) -> Array:
    """factor^-1 right, or factor^-T right, for matrices whose batches broadcast."""
    solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed)
    return in_small_batches(jnp.vectorize(solve, signature="(d,d),(d,k)->(d,k)"), factor, right)


def lower_inverse(factor: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    return in_small_batches(
        partial(lax.linalg.triangular_solve, left_side=True, lower=True), factor, identity
    )


def _by_substitution(factor: Array) -> Array:
    """A row at a time, with the batch on the last axes so that the loop vectorises along it."""
    size, entries = factor.shape[-1], jnp.moveaxis(factor, (-2, -1), (0, 1))

    def solve_row(i: Array, inverse: Array) -> Array:
        unit = trailing(jnp.arange(size, dtype=i.dtype) == i, factor.ndim - 2).astype(factor.dtype)
        own = entries[i][:, None]
        known = sum(own[k] * inverse[k] for k in range(size - 1))
        return lax.dynamic_update_index_in_dim(inverse, (unit - known) / own[i], i, 0)

    return jnp.moveaxis(fori_loop(size, solve_row, jnp.zeros_like(entries)), (0, 1), (-2, -1))


def _by_halves(factor: Array) -> Array:
    size = factor.shape[-1]
    if size <= _SUBSTITUTED:
        return _by_substitution(factor)
    # In an odd size the two halves overlap, so that they are alike and one call inverts both.
    half, rest = (size + 1) // 2, size // 2
    first, last = _by_halves(jnp.stack([factor[..., :half, :half], factor[..., rest:, rest:]]))
    last = last[..., -rest:, -rest:]
    corner = -matrix_product(last, factor[..., half:, :half], first)
    return jnp.block([[first, jnp.zeros_like(corner.mT)], [corner, last]])


@jax.custom_jvp
@numpy_promotion
def inverse_without_lapack(factor: Array) -> Array:
    """`lower_inverse`, by matrix products on a CPU. It takes longer to compile.

    Once OpenBLAS has started its threads, they spin for a while on the cores that XLA needs. And under
    `vmap`, nothing else could prevent the deadlock that `jaxtools/lapack.py` describes.
    """
    if is_symbolic(factor.shape[-1:]):
        return lower_inverse(factor)
    return by_platform(lambda: _by_halves(factor), lambda: lower_inverse(factor))


@inverse_without_lapack.defjvp
@numpy_promotion
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = inverse_without_lapack(*primals)
    return inverse, -matrix_product(inverse, jnp.tril(tangents[0]), inverse)
