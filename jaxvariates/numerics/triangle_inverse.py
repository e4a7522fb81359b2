"""Invert lower triangles on a CPU by halving them, with the batch on the last axes."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.control import by_platform, fori_loop
from jaxvariates.jaxtools.tracing import is_symbolic, numpy_promotion
from jaxvariates.jaxtools.xla.fusion import materialize
from jaxvariates.numerics.triangles import lower_inverse, matrix_product

# Up to the first size, substitution is quicker than halving. Up to the second, a sum of outer products is
# quicker than a batch of small matrix products.
_SUBSTITUTED, _UNROLLED = 8, 32


def _product(left: Array, right: Array) -> Array:
    """Of matrices on the first two axes."""
    if (terms := len(right)) > _UNROLLED:
        return jnp.einsum("ik...,kj...->ij...", left, right, precision="highest")
    return materialize(lambda: sum(left[:, k, None] * right[None, k] for k in range(terms)))


def _by_substitution(entries: Array) -> Array:
    size = len(entries)

    def solve_row(i: Array, inverse: Array) -> Array:
        unit = trailing(jnp.arange(size, dtype=i.dtype) == i, entries.ndim - 2).astype(entries.dtype)
        known = _product(entries[i][None], inverse)[0]
        return lax.dynamic_update_index_in_dim(inverse, (unit - known) / entries[i, i], i, 0)

    return fori_loop(size, solve_row, jnp.zeros_like(entries))


def _by_halves(entries: Array) -> Array:
    """Invert triangles that lie on the first two axes."""
    size = len(entries)
    if size <= _SUBSTITUTED:
        return _by_substitution(entries)
    # In an odd size the two halves overlap, so that they are alike and one call inverts both.
    half, rest = (size + 1) // 2, size // 2
    both = _by_halves(jnp.stack([entries[:half, :half], entries[rest:, rest:]], axis=2))
    first, last = both[:, :, 0], both[-rest:, -rest:, 1]
    corner = -_product(last, _product(entries[half:, :half], first))
    upper = jnp.concatenate([first, jnp.zeros_like(corner).swapaxes(0, 1)], axis=1)
    return jnp.concatenate([upper, jnp.concatenate([corner, last], axis=1)])


@jax.custom_batching.custom_vmap
@numpy_promotion
def _along_the_batch(factor: Array) -> Array:
    """With the batch on the last axes, even one that `vmap` makes, every loop vectorises along it."""
    return jnp.moveaxis(_by_halves(jnp.moveaxis(factor, (-2, -1), (0, 1))), (0, 1), (-2, -1))


_along_the_batch.def_vmap(lambda size, batched, factor: (_along_the_batch(factor), True))


@jax.custom_jvp
@numpy_promotion
def inverse_without_lapack(factor: Array) -> Array:
    """`lower_inverse`, which on a CPU is then quicker for a batch, and slower to compile.

    It also keeps OpenBLAS from starting its threads, which spin for a while on the cores that XLA needs.
    """
    if is_symbolic(factor.shape[-1:]):
        return lower_inverse(factor)
    return by_platform(lambda: _along_the_batch(factor), lambda: lower_inverse(factor))


@inverse_without_lapack.defjvp
@numpy_promotion
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = inverse_without_lapack(*primals)
    return inverse, -matrix_product(inverse, jnp.tril(tangents[0]), inverse)
