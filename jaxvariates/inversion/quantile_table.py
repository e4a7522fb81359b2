"""Polynomial pieces of a quantile function, found from a uniform with no search.

Each half of (0, 1) is cut evenly in the square root of the tail probability. A piece that misses
its accuracy (at a gap, a kink or the far tail) holds inf, and the caller solves there instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.inversion.density_mesh import LogPdf, rough_integral, tolerance
from jaxvariates.inversion.polynomial_table import PolynomialTable
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.control import first_true, fori_loop
from jaxvariates.jaxtools.dtypes import by_width, eps
from jaxvariates.jaxtools.xla.fusion import across_few
from jaxvariates.jaxtools.xla.reductions import at_highest
from jaxvariates.numerics.elementary import exp, log, polynomial
from jaxvariates.numerics.tail_probability import TailProbability

_PIECES = 256
_UPPER = np.arange(2 * _PIECES) >= _PIECES
# A piece's u-error may be this share of the tolerance, the rest being the mesh's,
_SHARE_OF_TOLERANCE = 0.3
# and, in float32 and float64, this share of its own tail probability.
_RELATIVE_ERROR = 2e-5, 1e-9


def _tails(fractions: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Shape (fractions, pieces): the tail probabilities at these fractions of every piece."""
    tail = 0.5 * ((np.arange(_PIECES) + fractions[:, None]) / _PIECES) ** 2
    return np.tile(tail, 2).astype(dtype)


class _Spans(NamedTuple):
    """The cells that hold some quantiles: their outer and inner edges, and the tail beyond each."""

    outer: Array
    inner: Array
    start: Array
    end: Array

    def solve(self, log_pdf: LogPdf, tail: np.ndarray) -> Array:
        """A few steps of Newton's method on the log of the tail, which may not be enough."""
        a, b = jnp.minimum(self.outer, self.inner), jnp.maximum(self.outer, self.inner)

        def improve(_: Array, x: Array) -> Array:
            reached = self.start + rough_integral(log_pdf, self.outer, x)
            step = log(reached / tail) * reached * exp(-log_pdf(x))
            moved = x + jnp.where(_UPPER, step, -step)
            return jnp.where((moved >= a) & (moved <= b), moved, 0.5 * (x + jnp.where(moved < a, a, b)))

        guess = self.outer + (self.inner - self.outer) * ((tail - self.start) / (self.end - self.start))
        return fori_loop(by_width(a, 4, 6), improve, guess)

    def tail(self, log_pdf: LogPdf, x: Array) -> Array:
        """The tail at x, which may lie a little outside its cell."""
        part = rough_integral(log_pdf, self.outer, x)
        return self.start + jnp.where((x < self.outer) == _UPPER, part, -part)


def fit(log_pdf: LogPdf, edges: Array, below: Array, above: Array, capped: Array) -> tuple[Array, Array]:
    """The coefficients, and the greatest u-error measured on the pieces kept, beyond x's rounding.

    The density and the masses beyond each edge are normalised. No piece is kept in a capped cell.
    """
    degree, size = by_width(edges, 3, 5), edges.size
    angles = np.linspace(0, np.pi, 2 * degree + 1)
    nodes, checks = (1 - np.cos(angles[::2])) / 2, (1 - np.cos(angles[1::2])) / 2
    tails = _tails(np.append(nodes[1:], checks), edges.dtype)
    # Both halves run inward from their end of the line.
    inward = jnp.concatenate([edges, edges[::-1], below, above[::-1]])
    half = np.where(_UPPER, size, 0).astype(np.int32)
    steps = first_true(lambda i: lookup(inward, 2 * size + half + i + 1) >= tails, size - 1, tails.shape)
    spans = lookup(inward, half + steps + np.array([0, 1, 2 * size, 2 * size + 1], np.int32)[:, None, None])

    x = _Spans(*spans[:, :degree]).solve(log_pdf, tails[:degree])
    first = jnp.roll(x[-1], 1)  # A piece starts where the one before it ends.
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True))[:, 1:].astype(x.dtype)
    rises = across_few(jnp.add, to_powers.T[:, :, None] * (x - first)[:, None])
    coefficients = jnp.where(np.arange(degree + 1)[:, None] == 0, first, rises)

    fitted, wanted = polynomial(list(coefficients), checks.astype(x.dtype)[:, None]), tails[degree:]
    density = np.diff(_tails(np.array([0, 1]), x.dtype), axis=0)[0] / jnp.abs(x[-1] - first)
    error = jnp.abs(_Spans(*spans[:, degree:]).tail(log_pdf, fitted) - wanted)
    error -= 1.5 * eps(x) * jnp.abs(fitted) * density
    allowed = np.minimum(_SHARE_OF_TOLERANCE * tolerance(x.dtype), by_width(x, *_RELATIVE_ERROR) * wanted)
    usable = ~lookup(capped, jnp.where(_UPPER, size - 2 - steps, steps)[degree:]) & jnp.isfinite(density)
    usable &= np.arange(2 * _PIECES) % _PIECES > 0
    worst = jnp.max(jnp.where(usable & (error <= allowed), error, jnp.inf), axis=0)
    good = worst < jnp.inf
    kept = jnp.where(good, jnp.maximum(worst, 0), 0)
    return jnp.where(good, coefficients, jnp.inf), at_highest(kept, kept)[0]


def evaluate(coefficients: Array, u: TailProbability) -> Array:
    place = jnp.sqrt(2 * u.tail) * _PIECES
    piece = jnp.minimum(place.astype(jnp.int32), _PIECES - 1)
    index = piece + jnp.where(u.upper, _PIECES, 0)
    return PolynomialTable(coefficients).at(index, place - piece.astype(place.dtype))
