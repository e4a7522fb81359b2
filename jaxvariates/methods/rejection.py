"""Acceptance-rejection. `algorithms/accept_test.py` has its cost and source."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core import checks
from jaxvariates.core.conversion import dtype_for
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.distributions.custom.accept_reject import draw_or_explain
from jaxvariates.distributions.custom.rejection import Rejection
from jaxvariates.jaxtools.arrays import ShapeLike, ShardingLike
from jaxvariates.jaxtools.nodes import with_precision


def rejection(
    key: Array,
    log_target: Callable,
    proposal: Distribution,
    log_bound: ArrayLike,
    shape: ShapeLike = (),
    *,
    log_squeeze: Callable | None = None,
    max_rounds: int = 100_000,
    return_info: bool = False,
    dtype: DTypeLike | None = None,
    offset: ArrayLike = 0,
    out_sharding: ShardingLike | None = None,
) -> Any:
    """Draw by acceptance-rejection from any proposal.

    A proposal x is accepted when `log u <= log_target(x) - proposal.log_prob(x) - log_bound`. The target
    may be discrete or vector-valued. A violated bound or an exhausted `max_rounds` raises; under `jit`
    those draws are NaN.

    Args:
        key: A PRNG key.
        log_target: The log of an unnormalised density, as a function of one point.
        proposal: The distribution to propose from.
        log_bound: At least the greatest log of target over proposal. See `find_log_bound`.
        shape: The shape of the sample, in front of any batch and event axes.
        log_squeeze: A cheap function under `log_target`. It spares evaluations and changes no draw.
        max_rounds: The most proposals to try for each variate.
        return_info: Whether to return a `RejectionInfo` too, which reports faults instead of raising.
        dtype: The type of the result. By default it follows the parameters.
        offset: Give the rows from this one on of a longer sample. It may be traced.
        out_sharding: A `NamedSharding` or `PartitionSpec`. Each device then makes its own part.

    Returns:
        An array of shape `shape + batch_shape + event_shape`. With `return_info`, a pair of that and a
        `RejectionInfo`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> log_beta = lambda x: 3 * jnp.log(x) + 2 * jnp.log1p(-x)
        >>> jv.rejection(jax.random.key(0), log_beta, jv.Uniform(), jnp.log(0.03456), 5).shape
        (5,)
    """
    checks.check_key(key)
    proposal = check_distribution(proposal, "rejection", "proposal")
    if dtype is not None:
        proposal = with_precision(proposal, dtype_for(dtype))
    law = Rejection(log_target, proposal, log_bound, log_squeeze, max_rounds)
    return draw_or_explain(law, key, shape, dtype, return_info, offset=offset, out_sharding=out_sharding)
