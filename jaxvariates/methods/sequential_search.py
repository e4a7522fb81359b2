"""Inversion by sequential search, for Poisson and binomial counts with a mean under 10.

The masses follow p(j + 1) = p(j) (size - shrink j) odds / (j + 1). A sum from 0 cannot resolve the
far upper tail, so the one draw in a thousand that lands there is gathered and summed from above.
"""

import jax.numpy as jnp

from jaxvariates.core.compaction import fill_where
from jaxvariates.core.stream import Stream, gather
from jaxvariates.special.arrays import Array, count_dtype, fail_unless
from jaxvariates.special.control import scan

MEAN_LIMIT = 10
_TERMS_FROM_BELOW = 22  # At a mean of 10, less than 2^-10 of the mass lies beyond.
_TERMS_FROM_ABOVE = 56  # And less than 2^-70 beyond this.


def search(stream: Stream, wanted: Array, first_mass: Array, size: Array, shrink: int, odds: Array) -> Array:
    """The counts where `wanted`, and the failed value elsewhere."""
    level = stream.level(odds.dtype)
    mass, total, k = first_mass, first_mass, jnp.zeros(stream.shape, jnp.int32)
    for j in range(_TERMS_FROM_BELOW):
        k += (total < level.p).astype(jnp.int32)
        mass = mass * (odds * (size - shrink * j) * (1 / (j + 1)))
        total = total + mass
    k = jnp.where(wanted & (level.q < 2.0**-10), -1, k)

    def from_above(index: Array) -> Array:
        start, n, ratio = (gather(x, stream.shape, index) for x in (first_mass, size, odds))
        q = stream.take(index).level(odds.dtype).q

        def following(mass: Array, j: Array) -> tuple[Array, Array]:
            mass = mass * ratio * jnp.maximum(n - shrink * j, 0) / (j + 1)
            return mass, mass

        def accumulate(state: tuple[Array, Array], mass: Array) -> tuple[tuple[Array, Array], None]:
            beyond = state[0] + mass
            return (beyond, state[1] + (beyond > q)), None

        masses = scan(following, start, jnp.arange(_TERMS_FROM_ABOVE, dtype=odds.dtype))[1]
        return scan(accumulate, (jnp.zeros_like(start), jnp.zeros_like(index)), masses[::-1])[0][1]

    return fail_unless(wanted, fill_where(k < 0, from_above, k).astype(count_dtype()))
