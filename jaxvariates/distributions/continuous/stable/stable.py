"""The stable distribution."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.chambers_mallows_stuck import stable_from
from jaxvariates.core.constraints import Constraint
from jaxvariates.distributions.continuous.stable.integrals import stable_functions
from jaxvariates.extend import (
    Edge,
    Family,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    constraints,
    is_zero,
    refuse_derivative,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import eps, tiny
from jaxvariates.numerics.elementary import LOG_2, log
from jaxvariates.numerics.tail_probability import Tails


class Stable(Family):
    """The stable law, in Nolan's S1 form, which is SciPy's default for `levy_stable`.

    Drawn by the method of Chambers, Mallows and Stuck. The density and the tails are integrals, with a
    relative error of about 1e-5 in float32 and 1e-11 in float64. Draws are differentiable, but not in alpha
    at 2 or in beta at -1 or 1, where a tail appears. With skew, the S1 form itself jumps at alpha = 1.

    Args:
        alpha: The tail index, in (0, 2]. At 2 the law is normal, with variance `2 scale^2`.
        beta: The skewness, in [-1, 1].
        loc: The location; finite.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Stable(1, 0).cdf(1)), 4)
        0.75
    """

    _constraints = {
        "alpha": Constraint("in (0, 2]", lambda x: (x >= tiny(x)) & (x <= 2), 1.5),
        "beta": Constraint("in [-1, 1]", lambda x: abs(x) <= 1, 0),
        "loc": constraints.real,
        "scale": constraints.positive_or_zero,
    }
    _traits = Traits(costly_tails=True)
    alpha: Array
    beta: Array
    loc: Array
    scale: Array

    def __init__(self, alpha: ArrayLike, beta: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> None:
        self.alpha, self.beta, self.loc, self.scale = check_parameters(
            self, alpha=alpha, beta=beta, loc=loc, scale=scale
        )

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.scale), lambda z: self.loc + self.scale * z, {"loc": 0, "scale": 1})]

    def _support(self) -> Pair:
        low, high = (
            jnp.where((self.alpha < 1) & (self.beta == -sign), self.loc, sign * math.inf) for sign in (-1, 1)
        )
        return low, high

    def _origin(self) -> Array:
        return self.loc + jnp.where(
            self.alpha == 1, (2 / math.pi) * self.beta * self.scale * log(self.scale), 0
        )

    def _tails_with_log_prob(self, x: Array) -> tuple[Tails, Array]:
        log_density, tails = stable_functions((x - self._origin()) / self.scale, self.alpha, self.beta)
        return tails, log_density - log(self.scale)

    def _log_prob(self, x: Array) -> Array:
        return self._tails_with_log_prob(x)[1]

    def _log_tails(self, x: Array) -> Tails:
        return self._tails_with_log_prob(x)[0]

    def _variate(self, u: TailProbability, exponential: Array) -> Array:
        return self._origin() + self.scale * stable_from(u, exponential, self.alpha, self.beta)

    def _guess(self, u: TailProbability) -> Array:
        return self._variate(u, jnp.full_like(u.p, LOG_2))

    def _draw(self, stream: Stream) -> Array:
        u, v = stream.pair(self._real)
        return self._variate(u, -v.log_p)

    def _moments(self) -> Pair:
        one_sided = jnp.abs(self.beta) == 1
        mean = jnp.where(self.alpha > 1, self.loc, jnp.where(one_sided, self.beta * jnp.inf, jnp.nan))
        return mean, jnp.where(
            self.alpha == 2, 2 * self.scale**2, jnp.where(jnp.isnan(mean), jnp.nan, jnp.inf)
        )

    def _refusing(self, value: Array, name: str, where: str, holds: Callable[[Any], Array]) -> Array:
        message = f"Stable has no reliable derivative in {name} {where}."
        return refuse_derivative(
            value, getattr(self, name), message, lambda inputs, _: jnp.any(holds(inputs[1])), self
        )

    def _guard(self, x: Array) -> Array:
        x = self._refusing(
            x, "alpha", "at 2, or at 1 with skew", lambda d: (d.alpha == 2) | (d.alpha == 1) & (d.beta != 0)
        )
        return self._refusing(x, "beta", "at -1 or 1", lambda d: (jnp.abs(d.beta) == 1) & (d.alpha < 2))

    def _guard_function(self, value: Array, function: str) -> Array:
        """The integrals' derivatives lose digits as the spike in them narrows."""
        if function == "moments":
            return value
        close = math.sqrt(eps(self._real))
        where = f"of a density, tail or quantile within {close:.0e} of alpha = 1"
        value = self._refusing(self._guard(value), "alpha", where, lambda d: jnp.abs(d.alpha - 1) < close)
        return self._refusing(
            value,
            "beta",
            f"{where}, without skew",
            lambda d: (jnp.abs(d.alpha - 1) < close) & (jnp.abs(d.beta) < close),
        )
