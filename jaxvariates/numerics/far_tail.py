"""Masses in a far tail, from the slope of the log-density alone.

Far out, a log-density is so large that the difference of two of its values has no digits left. Its slope
has all of them, and varies slowly over the stretch that holds the mass. So the slope is integrated instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.jaxtools.control import scan
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics.elementary import exp, masked_log, polynomial
from jaxvariates.numerics.quadrature import gauss_legendre, integrate, scaled_nodes

# How fast the log-density falls, at some offsets from a starting point.
Decay = Callable[[Array], Array]

# Up to this many counts are added one by one. A longer run decays so slowly that an integral serves.
_TERMS_ADDED = 128


def reach(rate: Array) -> Array:
    """The offset beyond which nothing is left, at this rate of decay and somewhat less."""
    return by_width(rate, 26.0, 56.0) / rate


class FittedDecay(NamedTuple):
    """A polynomial for the decay at offsets in [0, length]: `first`, plus powers of a variable in [-1, 1]."""

    first: Array
    powers: Array
    # Those of the decay's mean from 0 to an offset, so that the fall keeps its precision near 0.
    mean_powers: Array
    unit: Array

    @classmethod
    def of(cls, decay: Decay, length: Array, count: int) -> "FittedDecay":
        nodes = gauss_legendre(count)[0]
        rates = decay(scaled_nodes(nodes, length))
        to_powers = np.linalg.inv(np.vander(2 * nodes - 1, increasing=True))
        # The mean of t^k from -1 on is the sum of (-1)^(k - j) t^j / (k + 1) over j <= k.
        j, k = np.indices((count, count))
        to_mean = np.triu((-1.0) ** (k - j) / (k + 1)) @ to_powers
        powers, mean_powers = (
            jnp.tensordot(matrix.astype(rates.dtype), rates - rates[0], 1, precision="highest")
            for matrix in (to_powers, to_mean)
        )
        return cls(rates[0], powers, mean_powers, 2 / jnp.where(length > 0, length, 1))

    def at(self, s: Array) -> Array:
        return self.first + polynomial(list(self.powers), s * self.unit - 1)

    def fall(self, s: Array) -> Array:
        """The integral of the decay from 0."""
        return s * (self.first + polynomial(list(self.mean_powers), s * self.unit - 1))

    @property
    def misfit(self) -> Array:
        """About the greatest error of the decay: the size of its last two terms in Chebyshev's series."""
        count, last = len(self.mean_powers), jnp.abs(self.mean_powers[-1])
        before = jnp.abs(self.mean_powers[-2] + self.mean_powers[-1])
        return (count * last + 2 * (count - 1) * before) * 2.0 ** (2 - count)


def log_mass_and_fall(decay: Decay, width: Array, longest: Array, counts: bool) -> tuple[Array, Array]:
    """The log of the mass within `width` of the start, over the density there, and the log-density's fall.

    Nothing beyond `longest` is counted. For counts, `width` is their number.
    """
    longest = jnp.ceil(longest) + 1 if counts else longest
    width = jnp.where(width < longest, width, longest)
    length, nodes = jnp.maximum(width - 1, 0) if counts else width, by_width(width, 20, 40)
    fitted = FittedDecay.of(decay, length, by_width(length, 6, 10))
    decay_at, fall = fitted.at, fitted.fall
    if not counts:
        return masked_log(integrate(lambda s: exp(-fall(s)), width, nodes)), fall(length)

    def add_term(total: Array, k: Array) -> tuple[Array, None]:
        return total + jnp.where(k < width, exp(-fall(jnp.where(k < width, k, 0))), 0), None

    def smoothed(s: Array) -> Array:
        """The midpoint form of Euler and Maclaurin's formula, with its corrections inside the integral."""
        half, bend = 0.5 * decay_at(s - 0.5), decay_at(s) - decay_at(s - 1)
        return exp(-fall(s - 0.5)) * (1 - half**2 * (1 / 6 - 7 / 360 * half**2) + bend / 24)

    added = scan(add_term, jnp.zeros_like(width), jnp.arange(_TERMS_ADDED, dtype=width.dtype))[0]
    long = width > _TERMS_ADDED
    return masked_log(jnp.where(long, integrate(smoothed, jnp.where(long, width, 0), nodes), added)), fall(
        length
    )
