"""The ratio-of-uniforms method. `algorithms/ratio_of_uniforms.py` has its cost and source."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core import checks
from jaxvariates.core.conversion import check_support, dtype_for
from jaxvariates.distributions.custom.accept_reject import draw_or_explain
from jaxvariates.distributions.custom.ratio_of_uniforms import RatioOfUniforms
from jaxvariates.jaxtools.arrays import ShapeLike, ShardingLike
from jaxvariates.programs.function import Function


def ratio_of_uniforms(
    key: Array,
    log_target: Callable,
    shape: ShapeLike = (),
    *,
    support: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf),
    return_info: bool = False,
    dtype: DTypeLike | None = None,
    offset: ArrayLike = 0,
    out_sharding: ShardingLike | None = None,
) -> Any:
    """Draw from a density of one variable, with no proposal or bound to give.

    The density must be bounded, with tails no heavier than `1 / x^2`.

    Args:
        key: A PRNG key.
        log_target: The log of an unnormalised density, as a function of one point.
        shape: The shape of the sample, in front of any batch and event axes.
        support: The ends `(low, high)` of the range on which the function is defined.
        return_info: Whether to return a `RejectionInfo` too, which reports faults instead of raising.
        dtype: A floating type; by default JAX's.
        offset: Give the rows from this one on of a longer sample. It may be traced.
        out_sharding: A `NamedSharding` or `PartitionSpec`. Each device then makes its own part.

    Returns:
        An array of shape `shape`. With `return_info`, a pair of that and a `RejectionInfo`.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.ratio_of_uniforms(jax.random.key(0), lambda x: -(x**4), 5).shape
        (5,)
    """
    checks.check_key(key)
    real = dtype_for(dtype)
    target = Function.scalar(log_target, "log_target", real, keep_offset=False)
    law = RatioOfUniforms(target, *check_support(support, real, "ratio_of_uniforms"))
    return draw_or_explain(law, key, shape, dtype, return_info, offset=offset, out_sharding=out_sharding)
