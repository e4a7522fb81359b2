"""The Cholesky factor of a random correlation matrix.

Lewandowski, Kurowicka and Joe, "Generating random correlation matrices based on vines and extended onion
method", Journal of Multivariate Analysis 100(9), 1989-2001, 2009.
"""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.bartlett import bartlett_factor
from jaxvariates.core.conversion import static_count
from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.multivariate.polar_angle import has_unit_length
from jaxvariates.extend import CONTINUOUS, Stream, Traits, check_parameters, constraints
from jaxvariates.jaxtools.arrays import Pair, Shape, trailing
from jaxvariates.jaxtools.dtypes import by_width, fail_unless, tiny
from jaxvariates.numerics.covariance_root import diagonal_of
from jaxvariates.numerics.elementary import exp, expm1, log, log1p, rsqrt
from jaxvariates.numerics.gamma_information import gamma_rest_slope, log_gamma_growth

# log_gamma_growth(a, 1/2) as a series in 1 / a, and from what a it is accurate in float32 and float64.
_HALF_STEP_SERIES, _SERIES_FROM = (-1 / 8, 0, 1 / 192, 0, -1 / 640, 0, 17 / 14336, 0, -31 / 18432), (3, 20)


def _half_step_change(a: Array, step: Array) -> Array:
    """log_gamma_growth(., 1/2) at a, less that at a + step, with relative accuracy."""
    large = a > by_width(a, *_SERIES_FROM)
    u, v = 1 / jnp.where(large, a, 1), 1 / (a + step)
    value = slope = jnp.zeros_like(u)
    for coefficient in _HALF_STEP_SERIES[::-1]:
        value = value * u + coefficient
        slope = slope * v + value
    return jnp.where(
        large | (step == 0), step * u * v * slope, log_gamma_growth(a, 0.5) - log_gamma_growth(a + step, 0.5)
    )


class LKJCholesky(Distribution):
    """The Cholesky factor of a correlation matrix C with density proportional to `det(C)^(concentration-1)`.

    Drawn by scaling each row of Bartlett's factor to length 1. Draws are differentiable. `log_prob` is the
    density of the entries below the diagonal, as in NumPyro and Stan.

    Args:
        dimension: The number of rows; static.
        concentration: Positive. At 1 all correlation matrices are equally likely.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.LKJCholesky(3, 1).variance()[2, 0]), 4)
        0.25
    """

    _constraints = {"concentration": constraints.degrees_of_freedom}
    _kind = CONTINUOUS
    _traits = Traits(row_blocks=8)
    concentration: Array

    def __init__(self, dimension: int, concentration: ArrayLike = 1) -> None:
        self.dimension = static_count(dimension, self._name, "dimension")
        [self.concentration] = check_parameters(self, concentration=concentration)

    @property
    def event_shape(self) -> Shape:
        return self.dimension, self.dimension

    def _support(self) -> Pair:
        high = jnp.tri(self.dimension, dtype=self._real)
        return (-jnp.tril(high, -1)).at[0, 0].set(1), high

    def _beta_shapes(self) -> tuple[Array, Any]:
        """Of the beta law of the square of each diagonal entry."""
        halves = 0.5 * np.arange(self.dimension, dtype=self._real)
        return trailing(self.concentration) + halves[::-1], halves

    def _log_prob_of(self, x: Array, log_diagonal: Array) -> Array:
        a, b = self._beta_shapes()
        rest = jnp.sum(jnp.tril(x, -1) ** 2, axis=-1)
        # A diagonal entry near 1 has lost the digits that a large concentration needs.
        log_square = jnp.where(rest < 0.5, log1p(-jnp.minimum(rest, 0.5)), 2 * log_diagonal)
        return jnp.sum((a - 1) * log_square + log_gamma_growth(a, b) + b * log(a / math.pi), axis=-1)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        factor, log_diagonal = bartlett_factor(stream, self._beta_shapes()[0])
        # The first row is fixed, and its one entry may have underflowed.
        is_corner = np.arange(self.dimension**2).reshape(self.event_shape) == 0
        factor = jnp.where(is_corner, 1, factor)
        scale = rsqrt(jnp.maximum(jnp.sum(factor**2, axis=-1), tiny(factor)))
        x = factor * trailing(scale)
        return x, self._log_prob_of(x, log_diagonal + log(scale))

    def _draw(self, stream: Stream) -> Array:
        return self._draw_with_log_prob(stream)[0]

    def _log_prob(self, x: Array) -> Array:
        x = x.astype(self._real)
        positive = diagonal_of(x) > 0
        inside = jnp.all(positive & has_unit_length(x) & jnp.all(jnp.triu(x, 1) == 0, axis=-1), axis=-1)
        value = jnp.where(inside, self._log_prob_of(x, log(jnp.where(positive, diagonal_of(x), 1))), -jnp.inf)
        return fail_unless(~jnp.any(jnp.isnan(x), axis=(-2, -1)), value)

    def _moments(self) -> Pair:
        (a, b), on_diagonal = self._beta_shapes(), np.eye(self.dimension, dtype=bool)
        change, square = trailing(_half_step_change(a, b)), trailing(a / (a + b))
        below = np.tri(self.dimension, dtype=self._real) * trailing(0.5 / (a + b))
        return jnp.where(on_diagonal, jnp.sqrt(square) * exp(change), 0), jnp.where(
            on_diagonal, -square * expm1(2 * change), below
        )

    def _entropy(self) -> Array:
        a, b = self._beta_shapes()
        mean_log_square = gamma_rest_slope(a) - gamma_rest_slope(a + b) - log1p(b / a)
        return -jnp.sum((a - 1) * mean_log_square + log_gamma_growth(a, b) + b * log(a / math.pi), axis=-1)

    def _most_likely(self) -> Array:
        return fail_unless(self.concentration > 1, jnp.eye(self.event_shape[0], dtype=self._real), 2)
