"""The chi-squared distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.constraints import positive_or_zero
from jaxvariates.distributions.continuous.gamma import GammaLike
from jaxvariates.extend import check_parameters


class ChiSquared(GammaLike):
    """The chi-squared distribution: the sum of df squared standard normals.

    Drawn as one gamma variate.

    Args:
        df: The degrees of freedom, at least 0. It need not be whole.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.ChiSquared(5).variance()), 4)
        10.0
    """

    _constraints = {"df": positive_or_zero}

    def __init__(self, df: ArrayLike) -> None:
        [self.df] = check_parameters(self, df=df)

    def _shape_and_rate(self) -> tuple[Array, Array]:
        return 0.5 * self.df, jnp.asarray(0.5, self.df.dtype)
