"""Polynomial pieces of a quantile function, found from a uniform with no search.

Each half of (0, 1) is cut evenly in the square root of the tail probability. A piece that misses
its accuracy (at a gap, a kink or the far tail) holds inf, and the caller solves there instead.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxvariates.special.arrays import Array, by_width, eps, lookup
from jaxvariates.special.elementary import polynomial
from jaxvariates.special.level import Level
from jaxvariates.special.mesh import tolerance

_PIECES = 256


def _levels(fractions: np.ndarray, dtype: np.dtype) -> Level:
    """Shape (fractions, pieces): the levels at these fractions of every piece."""
    tail = 0.5 * ((np.arange(_PIECES) + fractions[:, None]) / _PIECES) ** 2
    upper = np.arange(2 * _PIECES) >= _PIECES
    tail = np.tile(np.maximum(tail, 1e-12), 2)
    p, q = np.where(upper, 1 - tail, tail), np.where(upper, tail, 1 - tail)
    return Level(p.astype(dtype), q.astype(dtype), np.log(p).astype(dtype), np.log(q).astype(dtype))


def fit(
    quantile: Callable[[Level], Array], tail: Callable[[Array, Array], Array], dtype: np.dtype
) -> tuple[Array, Array]:
    """The coefficients, and the greatest u-error measured on the pieces kept, beyond x's rounding."""
    degree = by_width(dtype, 3, 5)
    angles = np.linspace(0, np.pi, 2 * degree + 1)
    nodes, checks = (1 - np.cos(angles[::2])) / 2, (1 - np.cos(angles[1::2])) / 2
    at_nodes = _levels(nodes, dtype)
    x = quantile(at_nodes)
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True))[1:, 1:].astype(dtype)
    rises = jnp.sum(to_powers[:, :, None] * (x[1:] - x[0]), axis=1)
    coefficients = jnp.concatenate([x[:1], rises])

    wanted = _levels(checks, dtype)
    fitted = polynomial(list(coefficients), checks.astype(dtype)[:, None])
    reached = tail(fitted, wanted.upper)
    density = (at_nodes.tail[-1] - at_nodes.tail[0]) / jnp.abs(x[-1] - x[0])
    error = jnp.abs(reached - wanted.tail) - 1.5 * eps(x) * jnp.abs(fitted) * density
    allowed = jnp.minimum(0.3 * tolerance(dtype), by_width(dtype, 2e-5, 1e-9) * wanted.tail)
    good = jnp.all((error <= allowed) & jnp.isfinite(density), axis=0) & (
        np.arange(2 * _PIECES) % _PIECES > 0
    )
    return jnp.where(good, coefficients, jnp.inf), jnp.max(jnp.where(good, error, 0))


def evaluate(coefficients: Array, level: Level) -> Array:
    place = jnp.sqrt(2 * level.tail) * _PIECES
    piece = jnp.minimum(place.astype(jnp.int32), _PIECES - 1)
    index = piece + jnp.where(level.upper, _PIECES, 0)
    return polynomial([lookup(row, index) for row in coefficients], place - piece.astype(place.dtype))
