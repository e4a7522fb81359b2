"""The Box-Muller transform (1958): two normals from a radius and an angle.

No set-up. A pair costs a logarithm, a square root and two short polynomials.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.function import dtype_for
from jaxvariates.core.stream import Stream
from jaxvariates.methods.normal_pairs import interleave
from jaxvariates.special.arrays import Array, Shape
from jaxvariates.special.elementary import quarter_sine
from jaxvariates.special.level import Level


def cosine_of_turn(turn: Level) -> Array:
    """cos(2 pi u)."""
    return quarter_sine(1 - 4 * turn.tail)


class BoxMuller(Distribution):
    _kind = "continuous"

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype

    @property
    def _real(self) -> Any:
        return self.dtype

    def _draw(self, stream: Stream) -> Array:
        def pairs(stream: Stream) -> list[tuple[Array, Array]]:
            size, turn = stream.pair(self.dtype)
            radius = jnp.sqrt(-2 * size.log_p)
            sine = quarter_sine(jnp.minimum(4 * turn.tail, 2 - 4 * turn.tail))
            return [(radius * cosine_of_turn(turn), radius * jnp.where(turn.upper, -sine, sine))]

        return interleave(stream, pairs)[0]


def box_muller(key: Array, shape: int | Shape = (), *, dtype: Any = None, offset: Any = 0, out_sharding: Any = None) -> jax.Array:
    """Draw standard normals. Flat positions 2i and 2i + 1 are the cosine and sine of one pair.

    >>> box_muller(jax.random.key(0), (2, 3)).shape
    (2, 3)
    """
    return BoxMuller(dtype_for(dtype)).sample(key, shape, dtype, offset=offset, out_sharding=out_sharding)
