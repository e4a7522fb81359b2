"""Transformed density rejection (Hoermann, 1995), with T(f) = -1 / sqrt(f).

Needs a density for which T(f) is concave: every log-concave one, and tails as heavy as Cauchy's.
The set-up puts tangents at 64 quantiles, by autodiff, and checks the class on the whole mesh.
Draws are exact, and the squeeze settles most of them without the density.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import engine
from jaxvariates.core.stream import Stream
from jaxvariates.methods.alias import AliasTable
from jaxvariates.methods.density_masses import Source
from jaxvariates.methods.numerical_inversion import InvertedDensity
from jaxvariates.methods.screening import Proposal, is_squeezed, judge, kept, rounding_slack
from jaxvariates.special import level as levels
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, confine, fail_unless, lookup, neighbour
from jaxvariates.special.cells import cell_of
from jaxvariates.special.derivatives import implicit
from jaxvariates.special.elementary import divide, log, masked_log

LEAST_ACCEPTANCE = 0.95


class _Pieces(NamedTuple):
    """From each tangent point a piece runs left and one right, to where the next tangent is lower."""

    start: Array
    log_height: Array
    slope: Array
    length: Array
    log_squeeze_ratio: Array

    def at(self, index: Array) -> "_Pieces":
        return _Pieces(*(lookup(column, index) for column in self))

    def log_envelope(self, x: Array) -> Array:
        return self.log_height - 2 * masked_log(1 - 0.5 * self.slope * (x - self.start))


def _tangents(law: InvertedDensity, x: Array) -> tuple[Array, Array, Array]:
    """Points, log-densities and slopes. Where autodiff gives no slope, a point just beside x serves."""
    points = jnp.stack([x, neighbour(x + 1e-3 * jnp.diff(x, append=x[-1:]), 1)])
    log_f, slope = jax.jvp(law._log_prob, (points,), (jnp.ones_like(points),))
    x, log_f, slope = (jnp.where(jnp.isfinite(slope[0]), *pair) for pair in (points, log_f, slope))
    return x, log_f, slope


class EnvelopedDensity(InvertedDensity):
    """Drawn by rejection; `acceptance_rate` is the density's area over the envelope's."""

    def __init__(self, source: Source, center: Array, with_knots: bool) -> None:
        super().__init__(source, center, with_knots)
        law = self._replace(_source=lax.stop_gradient(source))
        law._freeze()
        edges, below, above = law._stored[:3]
        scores = jnp.linspace(-4.2, 4.2, 64, dtype=edges.dtype)
        x, log_f, slope = _tangents(law, law._solve(levels.from_logs(*normal.log_tails(scores))))
        ends = edges[jnp.sum(below <= 0) - 1], edges[jnp.sum(above > 0)]

        # In units of T(f) at the left point, the right point's is `ratio`.
        gap, ratio = jnp.diff(x), jnp.exp(-0.5 * jnp.diff(log_f))
        crossing = (1 - ratio - 0.5 * ratio * slope[1:] * gap) / (0.5 * (slope[:-1] - ratio * slope[1:]))
        crossing = jnp.where((crossing > 0) & (crossing < gap), crossing, 0.5 * gap)
        borders = jnp.concatenate([ends[0][None], x[:-1] + crossing, ends[1][None]])
        crossing = borders[1:-1] - x[:-1]  # As rounded.
        start, log_height, tangent = (jnp.repeat(y, 2) for y in (x, log_f, slope))
        pieces = _Pieces(start, log_height, tangent, jnp.repeat(borders, 2)[1:-1] - start, 0)
        secant = log_f[:-1] - 2 * log(1 + (ratio - 1) * jnp.where(gap > 0, crossing / gap, 0))
        secant = jnp.pad(jnp.repeat(secant, 2), 1, constant_values=-jnp.inf)
        roof = pieces.log_envelope(pieces.start + pieces.length)
        # The ratio of secant to tangent is least at a piece's far end.
        self._envelope = pieces._replace(log_squeeze_ratio=jnp.minimum(secant - roof, 0) - 1e-4)
        areas = jnp.abs(pieces.length) * jnp.exp(0.5 * (pieces.log_height + roof))
        self._chooser = AliasTable(areas)

        points = jnp.clip(0.5 * (edges[1:] + edges[:-1]), neighbour(ends[0], 1), neighbour(ends[1], -1))
        piece = self._envelope.at(
            cell_of(jnp.append(jnp.stack([borders[:-1], x], axis=1).ravel(), ends[1]), points)
        )
        target, envelope = law._log_prob(points), piece.log_envelope(points)
        slack = rounding_slack(target, envelope)
        bounded = (target <= envelope + slack) & (envelope + piece.log_squeeze_ratio <= target + slack)
        self.acceptance_rate = fail_unless(jnp.all(bounded), jnp.minimum(1 / jnp.sum(areas), 1))

    def _own_valid(self) -> Array:
        return super()._own_valid() & (self.acceptance_rate >= LEAST_ACCEPTANCE)

    def _propose(self, stream: Stream) -> tuple[Array, Array, Array, Array]:
        """A point, the log of a uniform, the log-envelope, and the log of the squeeze's share of it."""
        piece = self._envelope.at(self._chooser._draw(stream.child(0)))
        along, height = stream.child(1).pair(piece.start.dtype)
        shrink = divide(1, 1 - 0.5 * piece.slope * piece.length)
        x = piece.start + divide(along.p * piece.length * shrink, along.q + along.p * shrink)
        low, high = self._support()
        x = confine(x, neighbour(low, 1), neighbour(high, -1))
        return x, height.log_p, piece.log_envelope(x), piece.log_squeeze_ratio

    def _draw_one_law(self, stream: Stream) -> Array:
        ready = self._own_valid()

        def squeeze(stream: Stream, *_: Any) -> Array:
            x, log_u, _, log_ratio = self._propose(stream)
            return jnp.where(ready, fail_unless(is_squeezed(log_u, log_ratio), x), jnp.inf)

        def attempt(stream: Stream, *_: Any) -> Array:
            x, log_u, envelope, log_ratio = self._propose(stream)
            verdict = judge(Proposal(x, log_u, envelope, envelope + log_ratio), self._log_prob(x))
            return jnp.where(ready, kept(x, verdict), jnp.inf)

        x = engine.retry(attempt, stream, (), squeeze)
        return fail_unless(x < jnp.inf, x)

    def _draw(self, stream: Stream) -> Array:
        def draw(law: EnvelopedDensity, index: Array | None) -> Array:
            return law._draw_one_law(stream if index is None else stream.take(index))

        fixed = lax.stop_gradient(self)
        positions = (
            jnp.arange(stream.size, dtype=np.int32).reshape(stream.shape) if self.batch_shape else None
        )
        return implicit(self, fixed._over_batch(draw, positions))
