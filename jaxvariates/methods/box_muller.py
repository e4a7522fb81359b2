"""The Box-Muller transform (1958): two normals from a radius and an angle.

No set-up. A variate costs a logarithm, a square root and a short polynomial.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.function import dtype_for
from jaxvariates.core.stream import Stream
from jaxvariates.special.arrays import Array, Shape
from jaxvariates.special.elementary import quarter_sine


class BoxMuller(Distribution):
    _kind = "continuous"
    _cheap = True

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype

    @property
    def _real(self) -> Any:
        return self.dtype

    def _draw(self, stream: Stream) -> Array:
        # Both positions of a pair compute it: in one fused loop, that beats interleaving two arrays.
        pairs, odd = stream.pairs()
        size, turn = pairs.pair(self.dtype)
        sine = jnp.where(turn.upper, -1, 1) * jnp.minimum(4 * turn.tail, 2 - 4 * turn.tail)
        return jnp.sqrt(-2 * size.log_p) * quarter_sine(jnp.where(odd, sine, 1 - 4 * turn.tail))


def box_muller(
    key: Array, shape: int | Shape = (), *, dtype: Any = None, offset: Any = 0, out_sharding: Any = None
) -> jax.Array:
    """Draw standard normals. Flat positions 2i and 2i + 1 are the cosine and sine of one pair.

    >>> box_muller(jax.random.key(0), (2, 3)).shape
    (2, 3)
    """
    return BoxMuller(dtype_for(dtype)).sample(key, shape, dtype, offset=offset, out_sharding=out_sharding)
