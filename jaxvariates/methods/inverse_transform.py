"""The inverse transform: a quantile function of a uniform.

No set-up. A variate costs one hash and one call of the function.

Devroye, Non-Uniform Random Variate Generation, Springer, 1986, chapter II.
"""

from __future__ import annotations

from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core import checks
from jaxvariates.distributions.custom.from_quantile import UniformImage
from jaxvariates.jaxtools.arrays import ShapeLike, ShardingLike


def inverse_transform(
    key: Array,
    quantile: Callable,
    shape: ShapeLike = (),
    *,
    isf: Callable | None = None,
    dtype: DTypeLike | None = None,
    scheme: str = "independent",
    offset: ArrayLike = 0,
    out_sharding: ShardingLike | None = None,
) -> Array:
    """Draw `quantile(U)`, for a uniform U.

    Args:
        key: A PRNG key.
        quantile: A non-decreasing function of one probability. It may return integers.
        shape: The shape of the sample, in front of any batch and event axes.
        isf: The quantile at 1 - q. Floats near 1 are coarse, so this keeps the upper tail whole.
        dtype: The type of the result. A floating one is also that of U.
        scheme: "independent", "inversion", "antithetic", "latin_hypercube" or "sobol".
        offset: Give the rows from this one on of a longer sample. It may be traced.
        out_sharding: A `NamedSharding` or `PartitionSpec`. Each device then makes its own part.

    Returns:
        An array of shape `shape`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> jv.inverse_transform(jax.random.key(0), lambda u: -jnp.log1p(-u), 3).shape
        (3,)
    """
    checks.check_key(key)
    return UniformImage(quantile, isf, dtype).sample(
        key, shape, dtype, scheme=scheme, offset=offset, out_sharding=out_sharding
    )
