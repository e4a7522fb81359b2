"""The Gumbel distribution."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.extend import LocationScale, TailProbability, register_kl
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.numerics.elementary import exp, expm1_excess, log, log_ratio
from jaxvariates.numerics.gamma_information import gamma_rest_divergence
from jaxvariates.numerics.tail_probability import Tails, from_hazard, log_hazard


class Gumbel(LocationScale):
    """The Gumbel distribution of maxima, with cdf `exp(-exp(-z))` in `z = (x - loc) / scale`.

    Drawn by inversion.

    Args:
        loc: The location; finite.
        scale: The scale, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Gumbel().mean()), 4)
        0.5772
    """

    def _standard_log_prob(self, z: Array) -> Array:
        return -z - exp(-z)

    def _standard_tails(self, z: Array) -> Tails:
        return from_hazard(exp(-z), -z)[::-1]

    def _standard_quantile(self, u: TailProbability) -> Array:
        return -log_hazard(u.flipped())

    def _standard_draw(self, u: TailProbability) -> Array:
        return -log(-u.log_p)

    def _standard_moments(self) -> Pair:
        return np.euler_gamma, math.pi**2 / 6

    def _standard_entropy(self) -> Real:
        return 1 + np.euler_gamma


@register_kl(Gumbel, Gumbel)
def _divergence(p: Gumbel, q: Gumbel) -> Array:
    ratio, gap, t = p.scale / q.scale, (p.scale - q.scale) / q.scale, log_ratio(p.scale, q.scale)
    bend = gamma_rest_divergence(jnp.ones_like(gap), ratio, gap) + ratio * expm1_excess(-t)
    return bend + expm1_excess(bend - np.euler_gamma * gap + t - (p.loc - q.loc) / q.scale)
