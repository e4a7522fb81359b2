"""Student's t variates from a radius and an angle.

The angle is drawn directly, so nothing is rejected. A variate costs two uniforms, a logarithm and two
exponentials.

Bailey, "Polar generation of random variates with the t-distribution", Mathematics of Computation 62,
779-781, 1994.
"""

import jax.numpy as jnp
from jax import Array

from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics.elementary import divide, exp, expm1, quarter_sine

# In float32 and float64. Beyond this the exponential would overflow.
_LARGEST_EXPONENT = 85, 700


def bailey_student_t(stream: Stream, df: Array) -> Array:
    size, angle = stream.pair(df.dtype)
    growth = divide(-size.log_p, df)
    return (
        exp(jnp.minimum(growth, by_width(df, *_LARGEST_EXPONENT)))
        * jnp.sqrt(-df * expm1(-2 * growth))
        * quarter_sine(1 - 4 * angle.tail)
    )
