"""Transformed density rejection, with T(f) = -1 / sqrt(f).

It needs a density for which T(f) is concave: every log-concave one, and tails as heavy as Cauchy's.
The set-up puts tangents at 64 quantiles, by autodiff, and checks the class on the whole mesh.
A variate costs under 1.05 proposals, and the squeeze settles most of them without the density.

Hoermann, "A rejection technique for sampling from T-concave distributions", ACM TOMS 21(2), 182-193, 1995.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.algorithms.accept_test import rounding_slack
from jaxvariates.engine.stream import Stream
from jaxvariates.inversion.density_mesh import LogPdf
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.numerics.cells import cell_of
from jaxvariates.numerics.elementary import divide, exp, log, masked_log
from jaxvariates.numerics.rounding import neighbour

# The tangents touch at the quantiles of these normal scores.
TANGENT_SCORES = -4.2, 4.2, 64
# The share of the way to the next tangent point that is moved where autodiff gives no slope.
_STEP_ASIDE = 1e-3
# The log of the squeeze is lowered by this, so that rounding cannot lift it over the density.
_SQUEEZE_MARGIN = 1e-4


class Envelope(NamedTuple):
    """From each tangent point a piece runs left and one right, to where the next tangent is lower."""

    start: Array
    log_height: Array
    slope: Array
    length: Array
    log_squeeze_ratio: Array

    def at(self, index: Array) -> "Envelope":
        return Envelope(*(lookup(column, index) for column in self))

    def propose(self, stream: Stream, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
        """A point under each piece, and the logs of a uniform, the envelope and the squeeze's share of it."""
        along, height = stream.pair(self.start.dtype)
        shrink = divide(1, 1 - 0.5 * self.slope * self.length)
        x = self.start + divide(along.p * self.length * shrink, along.q + along.p * shrink)
        x = clip_straight_through(x, neighbour(low, 1), neighbour(high, -1))
        return x, height.log_p, self.log_envelope(x), self.log_squeeze_ratio

    def log_envelope(self, x: Array) -> Array:
        return self.log_height - 2 * masked_log(1 - 0.5 * self.slope * (x - self.start))


def _tangents(log_pdf: LogPdf, x: Array) -> tuple[Array, Array, Array]:
    """Points, log-densities and slopes. Where autodiff gives no slope, a point just beside x serves."""
    points = jnp.stack([x, neighbour(x + _STEP_ASIDE * jnp.diff(x, append=x[-1:]), 1)])
    log_f, slope = jax.jvp(log_pdf, (points,), (jnp.ones_like(points),))
    x, log_f, slope = (jnp.where(jnp.isfinite(slope[0]), pair[0], pair[1]) for pair in (points, log_f, slope))
    return x, log_f, slope


def build_envelope(
    log_pdf: LogPdf, x: Array, edges: Array, ends: tuple[Array, Array]
) -> tuple[Envelope, Array, Array]:
    """The envelope with tangents at x, its pieces' areas, and whether it holds in each cell of `edges`."""
    x, log_f, slope = _tangents(log_pdf, x)
    # In units of T(f) at the left point, the right point's is `ratio`.
    gap, ratio = jnp.diff(x), exp(-0.5 * jnp.diff(log_f))
    crossing = (1 - ratio - 0.5 * ratio * slope[1:] * gap) / (0.5 * (slope[:-1] - ratio * slope[1:]))
    crossing = jnp.where((crossing > 0) & (crossing < gap), crossing, 0.5 * gap)
    borders = jnp.concatenate([ends[0][None], x[:-1] + crossing, ends[1][None]])
    crossing = borders[1:-1] - x[:-1]  # As rounded.
    start, log_height, tangent = (jnp.repeat(y, 2) for y in (x, log_f, slope))
    pieces = Envelope(start, log_height, tangent, jnp.repeat(borders, 2)[1:-1] - start, start)
    secant = log_f[:-1] - 2 * log(1 + (ratio - 1) * jnp.where(gap > 0, crossing / gap, 0))
    secant = jnp.pad(jnp.repeat(secant, 2), 1, constant_values=-jnp.inf)
    roof = pieces.log_envelope(pieces.start + pieces.length)
    # The ratio of secant to tangent is least at a piece's far end.
    envelope = pieces._replace(log_squeeze_ratio=jnp.minimum(secant - roof, 0) - _SQUEEZE_MARGIN)
    areas = jnp.abs(pieces.length) * exp(0.5 * (pieces.log_height + roof))

    points = jnp.clip(0.5 * (edges[1:] + edges[:-1]), neighbour(ends[0], 1), neighbour(ends[1], -1))
    piece = envelope.at(cell_of(jnp.append(jnp.stack([borders[:-1], x], axis=1).ravel(), ends[1]), points))
    target, roof = log_pdf(points), piece.log_envelope(points)
    slack = rounding_slack(target, roof)
    bounded = (target <= roof + slack) & (roof + piece.log_squeeze_ratio <= target + slack)
    return envelope, areas, bounded
