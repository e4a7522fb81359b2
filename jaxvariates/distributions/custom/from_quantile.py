"""A distribution from its quantile function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jax.typing import DTypeLike

from jaxvariates.core import failures
from jaxvariates.core.conversion import dtype_for
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.failures import MustRise
from jaxvariates.core.kind import MIXED, Kind
from jaxvariates.core.protocol import EVERY_FUNCTION, Limits
from jaxvariates.core.resolution import EVERY_UPPER_FUNCTION
from jaxvariates.distributions.custom.quantile_law import QuantileLaw
from jaxvariates.extend import COUNTS, Traits, safe
from jaxvariates.jaxtools.dtypes import has_failed, is_integer
from jaxvariates.programs.function import Function


class Inversion(MustRise, QuantileLaw):
    """The law of quantile(U)."""

    _name = "from_quantile"
    _traits = Traits(cheap=True)

    def __init__(
        self, quantile: Callable, isf: Callable | None = None, dtype: DTypeLike | None = None
    ) -> None:
        dtype = dtype_for(dtype)
        self.lower = Function.scalar(quantile, "quantile", dtype)
        self.upper = None if isf is None else Function.scalar(isf, "isf", dtype)

    @property
    def _limits(self) -> Limits:
        coarse = EVERY_UPPER_FUNCTION if self.upper is None else ()
        return Limits(EVERY_FUNCTION, "the quantile function returned NaN", coarse_in=coarse)

    @property
    def _real(self) -> np.dtype:
        return self.lower.dtype

    @property
    def _kind(self) -> Kind:
        return COUNTS if is_integer(self.lower.result) else MIXED

    def _functions(self) -> tuple[Callable, Callable | None]:
        return self.lower, self.upper

    def _explain(self) -> str | None:
        return super()._explain() or self._explain_nan()

    def _explain_nan(self) -> str | None:
        u = failures.trial_uniforms(self)
        p = failures.first_where(has_failed(safe.quantile(self, u)), u.p)
        return None if p is None else f"the quantile function returned NaN for the probability {p:.6g}."


class UniformImage(Inversion):
    """The same, when only draws are wanted. They are right whether or not the function rises."""

    _own_valid = Distribution._own_valid
    _explain = Inversion._explain_nan


def from_quantile(quantile: Callable, *, isf: Callable | None = None) -> Distribution:
    """The distribution of `quantile(U)`, for a uniform U.

    Args:
        quantile: A non-decreasing function of one probability. It may return integers.
        isf: The quantile at 1 - q. Floats near 1 are coarse, so this keeps the upper tail whole.

    Returns:
        The distribution. Its cdf comes from bisection, and its density from autodiff.

    Example:
        >>> import jax.numpy as jnp, jaxvariates as jv
        >>> round(float(jv.from_quantile(jnp.sqrt).cdf(0.5)), 4)
        0.25
    """
    return Inversion(quantile, isf)
