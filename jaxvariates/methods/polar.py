"""The polar method. `algorithms/polar.py` has its cost and source."""

from __future__ import annotations

from typing import Any

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core import sampling
from jaxvariates.core.conversion import dtype_for
from jaxvariates.distributions.continuous.paired_normal import Polar
from jaxvariates.distributions.custom.accept_reject import rejection_info
from jaxvariates.jaxtools.arrays import ShapeLike, ShardingLike


def polar(
    key: Array,
    shape: ShapeLike = (),
    *,
    return_info: bool = False,
    dtype: DTypeLike | None = None,
    offset: ArrayLike = 0,
    out_sharding: ShardingLike | None = None,
) -> Any:
    """Draw standard normals by the polar method.

    Flat positions 2i and 2i + 1 come from one accepted point.

    Args:
        key: A PRNG key.
        shape: The shape of the sample, in front of any batch and event axes.
        return_info: Whether to return a `RejectionInfo` too, which reports faults instead of raising.
        dtype: A floating type; by default JAX's.
        offset: Give the rows from this one on of a longer sample. It may be traced.
        out_sharding: A `NamedSharding` or `PartitionSpec`. Each device then makes its own part.

    Returns:
        An array of shape `shape`. With `return_info`, a pair of that and a `RejectionInfo`.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.polar(jax.random.key(0), 5).shape
        (5,)
    """
    result = sampling.sample(
        Polar(dtype_for(dtype)),
        key,
        shape,
        dtype,
        offset=offset,
        out_sharding=out_sharding,
        extra=Polar._draw_recorded if return_info else None,
    )
    return (result[0], rejection_info(result[1], 1)) if return_info else result
