"""A distribution from its cdf."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.conversion import check_support
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.kind import MIXED
from jaxvariates.core.parameters import is_valid
from jaxvariates.core.protocol import Limits
from jaxvariates.core.resolution import EVERY_UPPER_FUNCTION
from jaxvariates.distributions.custom.cdf_law import CDF_ROUNDING, CdfLaw
from jaxvariates.extend import Traits
from jaxvariates.inversion import peaks
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import real_dtype
from jaxvariates.jaxtools.nodes import for_each
from jaxvariates.jaxtools.tracing import concrete, numpy_promotion
from jaxvariates.numerics.elementary import log1p, masked_log
from jaxvariates.numerics.tail_probability import Tails
from jaxvariates.programs.function import Function


class InvertedCdf(CdfLaw):
    _traits = Traits(row_blocks=4)
    _kind = MIXED
    _name = "from_cdf"
    _limits = Limits(coarse_in=EVERY_UPPER_FUNCTION)

    def __init__(self, function: Function, low: Array, high: Array) -> None:
        self.function, self.low, self.high = function, low, high

    @property
    def _real(self) -> np.dtype:
        return self.function.dtype

    def _cdf(self, x: Array) -> Array:
        """The cdf. Far out, NaN is overflow within the user's formula."""
        value = self.function(x).astype(x.dtype)
        return jnp.where(jnp.isnan(value), x > 0, value)

    def _traced_cdf(self) -> Function:
        return self.function

    def _faults(self) -> tuple[Array, dict[str, Array]]:
        """Points across the support of one batch element, and at which of them each thing is wrong."""
        center = jnp.clip(jnp.zeros_like(self.low), self.low, self.high)
        grid = peaks.scan_grid(center, self.low, self.high)[::16]
        grid = jnp.append(grid, jnp.where(jnp.isinf(self.high), grid[-1], self.high))
        values, missing = self._cdf(grid), jnp.isnan(self.function(grid)).at[-1].set(False)
        rises = jnp.diff(values, prepend=values[:1])
        from_zero = (values[0] > -CDF_ROUNDING) & (jnp.isfinite(self.low) | (values[0] < CDF_ROUNDING))
        first, last = (np.arange(len(grid)) == i for i in (0, len(grid) - 1))
        return grid, {
            "is NaN": missing
            & (
                (abs(rises) > CDF_ROUNDING)
                | (jnp.roll(abs(rises), -1) > CDF_ROUNDING) & ~np.roll(last, -1)
                | jnp.all(missing[:-1])
            ),
            "falls": ~(rises > -CDF_ROUNDING),
            "starts": first & ~from_zero,
            "ends": last & ~(jnp.abs(values[-1] - 1) < CDF_ROUNDING),
        }

    def _own_valid(self) -> Array:
        return for_each(
            lax.stop_gradient(self), lambda law: ~jnp.any(jnp.stack(list(law._faults()[1].values())))
        )

    def _support(self) -> Pair:
        return self.low, self.high

    def _log_tails(self, x: Array) -> Tails:
        value = self._cdf(x)
        return masked_log(jnp.where(value > 1, 1, value)), jnp.where(
            value < 1, log1p(-jnp.where(value < 1, value, 0)), -jnp.inf
        )


_is_valid = compiled(lambda law: is_valid(law))


def from_cdf(cdf: Callable, support: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf)) -> Distribution:
    """The distribution with this cdf, which may have atoms and flat stretches.

    A draw is a bisection over the floats: about 32 calls in float32, and 64 in float64. The upper tail is
    as precise as `1 - cdf(x)` is, and `isf` and `log_sf` are refused where that leaves under two digits.

    Args:
        cdf: A function of one number, which rises from 0 to 1 over the support.
        support: The ends `(low, high)` of the range on which the function is defined.

    Returns:
        The distribution. Its density comes from autodiff.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.from_cdf(lambda x: x**2, (0, 1)).quantile(0.25)), 4)
        0.5
    """
    law = InvertedCdf(
        Function.scalar(cdf, "cdf", real_dtype()), *check_support(support, real_dtype(), "from_cdf")
    )
    if concrete(valid := _is_valid(law)) is not None and not valid:
        fixed = lax.stop_gradient(law)
        grid, faults = numpy_promotion(fixed._faults)()
        fault, x = next((fault, grid[np.argmax(found)]) for fault, found in faults.items() if found.any())
        value = "" if fault == "is NaN" else f" with the value {fixed.function(x):.6g}"
        raise ValueError(
            f"from_cdf: cdf must rise from 0 to 1 over `support`, but it {fault}{value} at x = {x:.6g}."
        )
    return law
