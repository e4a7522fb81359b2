"""Inversion by sequential search, for Poisson and binomial counts with a mean under 10.

The masses follow p(j + 1) = p(j) (size - shrink j) odds / (j + 1). A sum from 0 cannot resolve the
far upper tail, so the one draw in a thousand that lands there is made again, summing from above.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxvariates.core.stream import Stream
from jaxvariates.special.arrays import Array, count_dtype, fail_unless
from jaxvariates.special.control import scan

MEAN_LIMIT = 10
_FAR_TAIL = 2.0**-10
_TERMS_FROM_BELOW = 22  # At a mean of 10, less than the far tail lies beyond.
_TERMS_FROM_ABOVE = 56  # And less than 2^-70 beyond this.


class Recurrence(NamedTuple):
    first_mass: Array
    size: Array
    shrink: int
    odds: Array

    def from_below(self, stream: Stream) -> Array:
        """The counts, and the failed value for a draw in the far tail."""
        level = stream.level(self.odds.dtype)
        mass, total, k = self.first_mass, self.first_mass, jnp.zeros(stream.shape, jnp.int32)
        for j in range(_TERMS_FROM_BELOW):
            k += (total < level.p).astype(jnp.int32)
            mass = mass * (self.odds * (self.size - self.shrink * j) * (1 / (j + 1)))
            total = total + mass
        return fail_unless(level.q >= _FAR_TAIL, k.astype(count_dtype()))

    def from_above(self, stream: Stream) -> Array:
        """Counts in the far tail."""
        q = _FAR_TAIL * stream.level(self.odds.dtype).q

        def following(mass: Array, j: Array) -> tuple[Array, Array]:
            mass = mass * self.odds * jnp.maximum(self.size - self.shrink * j, 0) / (j + 1)
            return mass, mass

        def accumulate(state: tuple[Array, Array], mass: Array) -> tuple[tuple[Array, Array], None]:
            beyond = state[0] + mass
            return (beyond, state[1] + (beyond > q)), None

        masses = scan(following, self.first_mass, jnp.arange(_TERMS_FROM_ABOVE, dtype=q.dtype))[1]
        start = jnp.zeros_like(self.first_mass), jnp.zeros(stream.shape, count_dtype())
        return scan(accumulate, start, masses[::-1])[0][1]
