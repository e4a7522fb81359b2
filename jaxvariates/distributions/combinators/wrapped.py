"""An angle, shifted, scaled and wrapped round the circle."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.constraints import positive, real
from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.combinators.truncated.interval_mass import log_masses
from jaxvariates.extend import CONTINUOUS, Stream, Traits, check_parameters, implicit_gradient, safe
from jaxvariates.jaxtools.arrays import Pair, leading
from jaxvariates.numerics.elementary import log, log_sum
from jaxvariates.numerics.tail_probability import Tails, reconciled


def _wrap(x: Array) -> Array:
    return x - 2 * math.pi * jnp.round(x / (2 * math.pi))


class Wrapped(Distribution):
    """loc + scale * X for an angle X in [-pi, pi] and a concrete positive scale, wrapped into [-pi, pi]."""

    _constraints = {"loc": real, "scale": positive}
    _kind = CONTINUOUS
    _traits = Traits(tabulates_slopes=True)
    base: Distribution
    loc: Array
    scale: Array

    def __init__(self, base: Distribution, loc: ArrayLike, scale: ArrayLike) -> None:
        self._turns = math.ceil(np.max(scale) / 2)
        self.base = base
        self.loc, self.scale = check_parameters(self, base, loc=loc, scale=scale)

    def _support(self) -> Pair:
        return -math.pi, math.pi

    def _preimages(self, x: Array) -> Array:
        """The angles that wrap to x, along a new leading axis."""
        turns = leading(2 * math.pi * np.arange(-self._turns, self._turns + 1), x).astype(x.dtype)
        return (x - _wrap(self.loc) + turns) / self.scale

    def _log_prob(self, x: Array) -> Array:
        angles = self._preimages(x)
        return log_sum(jnp.where(angles > -math.pi, safe.log_density(self.base, angles), -jnp.inf)) - log(
            self.scale
        )

    def _log_tails(self, x: Array) -> Tails:
        low, x, high = (self._preimages(y) for y in jnp.broadcast_arrays(-math.pi, x, math.pi))
        return reconciled(*log_sum(log_masses(self.base, low, x, high), axis=1))

    def _draw(self, stream: Stream) -> Array:
        """A draw that crosses an end would jump, so its derivative is that of the quantile."""
        law = lax.stop_gradient(self)
        return implicit_gradient(self, _wrap(law.loc + law.scale * safe.variate(law.base, stream)))
