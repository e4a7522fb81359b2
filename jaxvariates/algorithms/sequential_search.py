"""Inversion by sequential search, for Poisson and binomial counts with a mean under 10.

The masses follow p(j + 1) = p(j) (size - shrink j) odds / (j + 1), and a draw costs 22 such steps. A sum
from 0 cannot resolve the far upper tail, so the one draw in a thousand that lands there is made again,
summing only the tail.

Devroye, Non-Uniform Random Variate Generation, Springer, 1986, chapter III.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvariates.jaxtools.dtypes import count_dtype, fail_unless
from jaxvariates.numerics.tail_probability import TailProbability

MEAN_LIMIT = 10
_FAR_TAIL = 2.0**-10
_TERMS_FROM_BELOW = 22  # At a mean of 10, less than the far tail lies beyond.
_TERMS_FROM_ABOVE = 57  # And less than 2^-70 beyond this.


class Recurrence(NamedTuple):
    first_mass: Array
    size: Array
    shrink: int
    odds: Array

    def _next(self, mass: Array, j: int) -> Array:
        return mass * (self.odds * (self.size - self.shrink * j) * (1 / (j + 1)))

    def _masses(self, count: int) -> list[Array]:
        """Unrolled, so that a search is one fused loop."""
        masses = [self.first_mass]
        for j in range(count - 1):
            masses.append(self._next(masses[-1], j))
        return masses

    def from_below(self, u: TailProbability) -> Array:
        """The counts, and the failed value for a draw in the far tail."""
        k = sum(
            (below < u.p).astype(jnp.int32) for below in itertools.accumulate(self._masses(_TERMS_FROM_BELOW))
        )
        return fail_unless(u.q >= _FAR_TAIL, jnp.asarray(k, count_dtype()))

    def from_above(self, u: TailProbability) -> Array:
        """Counts in the far tail. There each mass is under half the last, so the count is the last one
        with a mass above q, or else the next.
        """
        q = _FAR_TAIL * u.q
        k, beyond = jnp.zeros(q.shape, count_dtype()), jnp.zeros_like(q)
        mass = self.first_mass
        for j in range(_TERMS_FROM_ABOVE):
            k, beyond = jnp.where(mass > q, j, k), jnp.where(mass > q, 0, beyond + mass)
            mass = self._next(mass, j)
        return jnp.where(beyond > q, k + 1, k)
