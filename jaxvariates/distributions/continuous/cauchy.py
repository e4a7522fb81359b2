"""The Cauchy distribution."""

import math

import jax.numpy as jnp
from jax import Array

from jaxvariates.extend import LocationScale, TailProbability, register_kl
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics.elementary import arctan, log, log1p, quarter_sine
from jaxvariates.numerics.tail_probability import Tails, both_tails


class Cauchy(LocationScale):
    """The Cauchy distribution, with density `1 / (pi (1 + z^2))` in `z = (x - loc) / scale`.

    Drawn by inversion. It has no mean.

    Args:
        loc: The location; finite.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Cauchy().cdf(1)), 4)
        0.75
    """

    def _standard_log_prob(self, z: Array) -> Array:
        return -2 * log(jnp.hypot(1, z)) - math.log(math.pi)

    def _standard_tails(self, z: Array) -> Tails:
        size = jnp.where(z > 0, z, -z)
        return both_tails(
            log(jnp.where(size > 1, arctan(1 / size) / math.pi, 0.5 - arctan(size) / math.pi)), z > 0
        )

    def _standard_quantile(self, u: TailProbability) -> Array:
        return quarter_sine(jnp.where(u.upper, 1 - 2 * u.q, 2 * u.p - 1)) / quarter_sine(2 * u.tail)

    def _standard_moments(self) -> Pair:
        return math.nan, math.nan

    def _standard_entropy(self) -> Real:
        return math.log(4 * math.pi)


@register_kl(Cauchy, Cauchy)
def _divergence(p: Cauchy, q: Cauchy) -> Array:
    gaps = p.scale - q.scale, p.loc - q.loc
    return log1p(0.25 * sum((gap / p.scale) * (gap / q.scale) for gap in gaps))
