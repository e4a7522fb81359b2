"""Convolution: add independent terms.

No set-up. A variate costs a draw of each term, and no memory for each.

Devroye, Non-Uniform Random Variate Generation, Springer, 1986.
"""

from __future__ import annotations

from collections.abc import Sequence

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core import checks
from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.combinators.mixture.operands import Operand
from jaxvariates.distributions.combinators.sum.convolution import Convolution
from jaxvariates.jaxtools.arrays import ShapeLike, ShardingLike


def convolution(
    key: Array,
    terms: Sequence[Operand] | Operand,
    shape: ShapeLike = (),
    *,
    count: ArrayLike | Distribution | None = None,
    dtype: DTypeLike | None = None,
    offset: ArrayLike = 0,
    out_sharding: ShardingLike | None = None,
) -> Array:
    """Draw a sum of independent terms.

    An array of counts is a batch parameter, and may be traced.

    Args:
        key: A PRNG key.
        terms: One term, or a list. Terms are distributions, numbers or samplers `(key, shape) -> array`.
        shape: The shape of the sample, in front of any batch and event axes.
        count: How many times to add them: an integer, an array of them, or a distribution of them.
        dtype: The type of the result. By default it follows the parameters.
        offset: Give the rows from this one on of a longer sample. It may be traced.
        out_sharding: A `NamedSharding` or `PartitionSpec`. Each device then makes its own part.

    Returns:
        An array of shape `shape + batch_shape + event_shape`.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.convolution(jax.random.key(0), jv.Bernoulli(1.0), 2, count=6).tolist()
        [6, 6]
    """
    checks.check_key(key)
    return Convolution(terms, count=count).sample(key, shape, dtype, offset=offset, out_sharding=out_sharding)
