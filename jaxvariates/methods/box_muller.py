"""The Box-Muller transform. `algorithms/box_muller.py` has its cost and source."""

from __future__ import annotations

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core.conversion import dtype_for
from jaxvariates.distributions.continuous.paired_normal import BoxMuller
from jaxvariates.jaxtools.arrays import ShapeLike, ShardingLike


def box_muller(
    key: Array,
    shape: ShapeLike = (),
    *,
    dtype: DTypeLike | None = None,
    offset: ArrayLike = 0,
    out_sharding: ShardingLike | None = None,
) -> Array:
    """Draw standard normals by the Box-Muller transform.

    Flat positions 2i and 2i + 1 are the cosine and sine of one pair.

    Args:
        key: A PRNG key.
        shape: The shape of the sample, in front of any batch and event axes.
        dtype: A floating type; by default JAX's.
        offset: Give the rows from this one on of a longer sample. It may be traced.
        out_sharding: A `NamedSharding` or `PartitionSpec`. Each device then makes its own part.

    Returns:
        An array of shape `shape`.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.box_muller(jax.random.key(0), (2, 3)).shape
        (2, 3)
    """
    return BoxMuller(dtype_for(dtype)).sample(key, shape, dtype, offset=offset, out_sharding=out_sharding)
