"""The Box-Muller transform: two normals from a radius and an angle.

A variate costs a logarithm, a square root and a short polynomial.

Box and Muller, "A note on the generation of random normal deviates", Annals of Mathematical Statistics
29(2), 610-611, 1958.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.engine.stream import Stream
from jaxvariates.numerics.elementary import quarter_sine


def box_muller_normals(stream: Stream, dtype: np.dtype) -> Array:
    # Both positions of a pair compute it: in one fused loop, that beats interleaving two arrays.
    pairs, odd = stream.pairs()
    size, angle = pairs.pair(dtype)
    sine = jnp.where(angle.upper, -1, 1) * jnp.minimum(4 * angle.tail, 2 - 4 * angle.tail)
    return jnp.sqrt(-2 * size.log_p) * quarter_sine(jnp.where(odd, sine, 1 - 4 * angle.tail))
