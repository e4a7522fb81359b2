"""The Pareto distribution."""

import math

from jax import Array

from jaxvariates.distributions.continuous.lomax import Lomax
from jaxvariates.jaxtools.arrays import Pair


class Pareto(Lomax):
    """The Pareto distribution, with sf `(x / scale)^-alpha` on x > scale.

    Drawn by inversion.

    Args:
        alpha: The tail index; positive. Moments of this order and above are infinite.
        scale: The lower end of the support, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Pareto(3).mean()), 4)
        1.5
    """

    @property
    def loc(self) -> Array:
        return self.scale

    def _support(self) -> Pair:
        return self.scale, math.inf

    def _slopes(self, x: Array) -> dict[str, Array]:
        return {"scale": self.alpha / self.scale}
