"""The normal distribution."""

from jax import Array

from jaxvariates.extend import LocationScale, TailProbability, register_kl
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics import normal
from jaxvariates.numerics.divergences import normal_divergence
from jaxvariates.numerics.elementary import LOG_SQRT_2PI
from jaxvariates.numerics.tail_probability import Tails


class Normal(LocationScale):
    """The normal distribution, with density `exp(-z^2 / 2) / sqrt(2 pi)` in `z = (x - loc) / scale`.

    Drawn by inversion, out to 9.1 standard deviations.

    Args:
        loc: The mean; finite.
        scale: The standard deviation, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Normal().quantile(0.975)), 4)
        1.96
    """

    def _standard_log_prob(self, z: Array) -> Array:
        return normal.log_density(z)

    def _standard_tails(self, z: Array) -> Tails:
        return normal.log_tails(z)

    def _standard_quantile(self, u: TailProbability) -> Array:
        return normal.deep_quantile(u)

    def _standard_draw(self, u: TailProbability) -> Array:
        return normal.quantile(u)

    def _standard_moments(self) -> Pair:
        return 0.0, 1.0

    def _standard_entropy(self) -> Real:
        return 0.5 + LOG_SQRT_2PI


@register_kl(Normal, Normal)
def _divergence(p: Normal, q: Normal) -> Array:
    return normal_divergence(p.loc - q.loc, p.scale, q.scale)
