"""Composition: choose a component by its weight, then draw from it.

The set-up is a running sum of the weights. A variate costs one search and the chosen component's draw.

Devroye, Non-Uniform Random Variate Generation, Springer, 1986, chapter II.
"""

from __future__ import annotations

from collections.abc import Sequence

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core import checks
from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.combinators.mixture.mixture import Composition
from jaxvariates.distributions.combinators.mixture.operands import Operand
from jaxvariates.jaxtools.arrays import Nested, ShapeLike, ShardingLike


def composition(
    key: Array,
    weights: ArrayLike | Nested,
    components: Sequence[Operand] | Distribution,
    shape: ShapeLike = (),
    *,
    dtype: DTypeLike | None = None,
    offset: ArrayLike = 0,
    out_sharding: ShardingLike | None = None,
) -> Array:
    """Draw from a mixture: choose a component by its weight, then draw from it.

    Args:
        key: A PRNG key.
        weights: Non-negative and not all zero, along the last axis. They may be traced.
        components: A list of distributions, numbers or samplers `(key, shape) -> array`, or one batched law.
        shape: The shape of the sample, in front of any batch and event axes.
        dtype: The type of the result. By default it follows the parameters.
        offset: Give the rows from this one on of a longer sample. It may be traced.
        out_sharding: A `NamedSharding` or `PartitionSpec`. Each device then makes its own part.

    Returns:
        An array of shape `shape + batch_shape + event_shape`.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.composition(jax.random.key(0), [1, 3], [jv.Normal(), jv.Exponential()], 4).shape
        (4,)
    """
    checks.check_key(key)
    return Composition(weights, components).sample(
        key, shape, dtype, offset=offset, out_sharding=out_sharding
    )
