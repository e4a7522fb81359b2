"""The Laplace distribution."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxvariates.extend import LocationScale, TailProbability, register_kl
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics.elementary import LOG_2, expm1_excess, log, log_ratio
from jaxvariates.numerics.tail_probability import Tails, both_tails


class Laplace(LocationScale):
    """The Laplace distribution, with density `exp(-|z|) / 2` in `z = (x - loc) / scale`.

    Drawn by inversion.

    Args:
        loc: The location; finite.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Laplace(0, 3).variance()), 4)
        18.0
    """

    def _standard_log_prob(self, z: Array) -> Array:
        return -jnp.abs(z) - LOG_2

    def _standard_tails(self, z: Array) -> Tails:
        return both_tails(jnp.where(z > 0, -z, z) - LOG_2, z > 0)

    def _standard_quantile(self, u: TailProbability) -> Array:
        return jnp.where(u.upper, -1, 1) * u.log_both_tails

    def _standard_draw(self, u: TailProbability) -> Array:
        return jnp.where(u.upper, -1, 1) * log(2 * u.tail)

    def _standard_moments(self) -> Pair:
        return 0.0, 2.0

    def _standard_entropy(self) -> Real:
        return 1 + LOG_2

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [self.loc]


@register_kl(Laplace, Laplace)
def _divergence(p: Laplace, q: Laplace) -> Array:
    shift = expm1_excess(-jnp.abs(p.loc - q.loc) / p.scale)
    return expm1_excess(log_ratio(p.scale, q.scale)) + p.scale / q.scale * shift
