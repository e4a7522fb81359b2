"""A continuous distribution, rounded to the nearest integer."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core import safe
from jaxvariates.core.averages import moments_by_density
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.support_ends import beyond_own_ends
from jaxvariates.distributions.combinators.bounded import Bounded
from jaxvariates.distributions.combinators.truncated.interval_mass import log_shares
from jaxvariates.extend import COUNTS, Stream, TailProbability, Traits
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import count_dtype, fail_unless, saturate
from jaxvariates.numerics.tail_probability import Tails


class Discretized(Bounded):
    """A continuous distribution, rounded to the nearest integer. The two ends take the tails beyond them.

    The mass of k is that of the interval from k - 1/2 to k + 1/2, which keeps its precision in both tails.

    Args:
        d: A continuous scalar distribution.
        low: The least integer, or None for no bound.
        high: The greatest integer, or None for no bound.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Discretized(jv.Logistic(100, 2), 0, 255).log_prob(255)), 2)
        -77.25
    """

    _kind = COUNTS
    _traits = Traits(may_overflow=True)
    _locations = ()
    _moments = moments_by_density

    def __init__(self, d: Distribution, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        if not check_distribution(d, self._name, "d")._kind.is_continuous:
            raise ValueError(f"{self._name} needs a distribution with a density and no atoms, but got {d!r}.")
        self._bound(d, -math.inf if low is None else low, math.inf if high is None else high, whole=True)

    def _rounded(self, x: Array) -> Array:
        """A tie goes down, as it does in the cdf. Subtracting 1/2 first would round."""
        x = lax.stop_gradient(jnp.asarray(x, self._real))
        whole = jnp.round(x)
        return fail_unless(~jnp.isnan(x), self._clip(saturate(whole - (whole - x == 0.5), count_dtype())))

    def _support(self) -> Pair:
        low, high = map(self._rounded, safe.ends(self.base))
        return low, high

    def _log_prob(self, k: Array) -> Array:
        x = k.astype(self._real)
        low, high = jnp.where(k <= self.low, -jnp.inf, x - 0.5), jnp.where(k >= self.high, jnp.inf, x + 0.5)
        # Where floats are too sparse to hold the halves, the density stands for the mass.
        is_sparse = (high - low != 1) & jnp.isfinite(high - low)
        mass = log_shares(self.base, low, jnp.where(is_sparse, jnp.inf, high), "refine")[2]
        return where_needed(is_sparse, lambda: safe.log_density(self.base, x), mass)

    def _log_tails(self, k: Array) -> Tails:
        return safe.tails(self.base, k.astype(self._real) + 0.5)

    def _invert(self, u: TailProbability) -> Array:
        return self._rounded(safe.quantile(lax.stop_gradient(self.base), u))

    def _draw(self, stream: Stream) -> Array:
        return self._rounded(lax.stop_gradient(self.base)._draw(stream))

    def _beyond_ends(self, x: Array) -> Array:
        return beyond_own_ends(self, x)

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [self._rounded(points_of(self.base))]
