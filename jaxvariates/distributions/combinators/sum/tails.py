"""The law of a sum to relative accuracy, in light tails and heavy ones.

One FFT has an absolute error, and a window too short for heavy tails. So the line is cut into bands, and
each band that is asked for gets a lattice of its own:

- A term so large that it decides the matter alone is cut off, and that event is counted exactly.
- What is left is tilted exponentially until its mean lies in the band, which lifts the band above the
  transform's rounding (Gruebel and Hermesmeier, 1999, tilt an FFT against its wrap-around).

A second lattice, coarser and with other cuts, measures the error. A lower tail is the upper tail
of the negated sum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.distributions.combinators.sum.counts import CountLaw
from jaxvariates.extend import safe
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.control import fori_loop, while_loop
from jaxvariates.jaxtools.dtypes import count_dtype, saturate
from jaxvariates.numerics import moments, normal
from jaxvariates.numerics.elementary import exp, log, log_add, log_subtract, log_sum, masked_log

_POINTS = 2**15
# A term's mean is corrected from a finer lattice of this many points over its bulk.
_FINER_POINTS = 2**14
# Bands are about 0.8 scales wide in the bulk, and each ends a third further out than the last in the tails.
_BAND_UNIT, _BAND_GROWTH = 3.0, 0.28
# Terms are outlined by their quantiles at these normal scores, out to the least tail of a float32.
_SCORES = np.linspace(-12.5, 12.5, 1025)
_MEDIAN, _BULK = 512, np.array([512 - 100, 512 + 100], np.int32)
_LARGEST = 1e30
# The tilt is found to six digits, and a node with less than this share of the tilted term is left out.
_TILT_HALVINGS, _LEAST_SHARE = 20, 1e-11


class Estimate(NamedTuple):
    """The tail on the side of the centre that a point is on, the density, and their errors, as logarithms."""

    log_tail: Array
    log_density: Array
    log_tail_error: Array
    log_density_error: Array


def _log_weights(dtype: np.dtype) -> np.ndarray:
    return (np.log((_SCORES[1] - _SCORES[0]) / np.sqrt(2 * np.pi)) - 0.5 * _SCORES**2).astype(dtype)


class Outline(NamedTuple):
    """Each term's quantiles, and roughly where their sum lies."""

    nodes: Array
    center: Array
    scale: Array
    spreads: Array  # How far below and above its median a term may lie, once in 10^4 sums.
    ends: Array

    @classmethod
    def of(cls, law: Any) -> "Outline":
        real, counts = law._real, law._kind.is_integer
        u = normal.probability(jnp.asarray(_SCORES.astype(real)))
        nodes = jnp.clip(
            jnp.stack([safe.quantile(term, u).astype(real) for term in law.terms]), -_LARGEST, _LARGEST
        )
        _, typical, count_variance = CountLaw.of(law).tilted(jnp.zeros((), real))
        typical = jnp.maximum(typical, 1)

        def at_tail(tail: Array) -> Array:
            index = jnp.sum(u.p < tail)
            return jnp.stack([nodes[:, index], nodes[:, -1 - index]])

        # Moments of the terms with their rarest values clipped exist however heavy the tails are.
        clipped = jnp.clip(nodes, *at_tail(0.2 / typical)[..., None])
        mean, variance = map(
            jnp.sum, moments.weighted_moments(clipped.T, np.exp(_log_weights(real))[:, None])
        )
        spreads = jnp.sum(jnp.abs(at_tail(1e-4 / typical) - nodes[:, _MEDIAN]), axis=1)
        scale = jnp.sqrt(typical * variance + count_variance * mean**2)
        scale = jnp.maximum(scale, 1) if counts else jnp.where(scale > 0, scale, jnp.max(spreads))
        ends = jnp.stack(law._support()).astype(real) + np.array([-1, 1], real) * counts
        return cls(nodes, typical * mean, scale, spreads, ends)

    def end(self, sign: Array) -> Array:
        """The upper end of the reflected sum."""
        return jnp.where(sign > 0, self.ends[1], -self.ends[0])

    def _room(self, sign: Array) -> Array:
        return jnp.maximum(self.end(sign) - sign * self.center, 1e-3 * self.scale)

    def band_of(self, x: Array) -> Array:
        """1, 2, ... above the centre and -1, -2, ... below. They narrow towards an end of the support."""
        sign = jnp.where(x >= self.center, 1, -1).astype(jnp.int32)
        left = jnp.fmin(jnp.maximum((self.end(sign) - sign * x) / self._room(sign), 1e-12), 1)
        stretched = jnp.minimum(jnp.abs(x - self.center) / left, _LARGEST) / (_BAND_UNIT * self.scale)
        return sign * (1 + (jnp.arcsinh(stretched) / _BAND_GROWTH).astype(jnp.int32))

    def place(self, sign: Array, band: Array) -> Array:
        """Where a band, which may be fractional, ends in the reflected sum."""
        stretched, room = _BAND_UNIT * self.scale * jnp.sinh(_BAND_GROWTH * band), self._room(sign)
        shrink = 1 / (1 + stretched / room)
        return jnp.where(
            stretched > room, self.end(sign) - room * shrink, sign * self.center + stretched * shrink
        )


class _Plan(NamedTuple):
    """A band's lattice. `firsts` and `cuts` bound each reflected term."""

    sign: Array
    tilt: Array
    target: Array
    step: Array
    firsts: Array
    cuts: Array


def _plan(law: Any, outline: Outline, band: Array, coarse: Array) -> _Plan:
    real, count = law._real, CountLaw.of(law)
    sign, number = jnp.sign(band).astype(real), jnp.abs(band).astype(real)
    inner, target, outer = outline.place(sign, number - np.array([1, 0.5, 0], real))
    away = outer - sign * outline.center
    opposite, own = jnp.where(sign > 0, outline.spreads, outline.spreads[::-1]) + 4 * outline.scale
    # The other terms hardly ever pull the sum back by more than this, so a term beyond the cut decides alone.
    excess = 1.1 * away + (1 + coarse / 2) * jnp.minimum(opposite, 50 * outline.scale)
    medians = sign * outline.nodes[:, _MEDIAN]
    cuts, floors = medians + excess, medians - 1.5 * jnp.minimum(excess, own + away)
    cuts = jnp.minimum(cuts, jnp.max(sign * outline.nodes, axis=1))
    nodes = jnp.minimum(sign * outline.nodes, cuts[:, None])
    log_weights = jnp.where(nodes >= floors[:, None], _log_weights(real), -jnp.inf)

    def tilted(tilt: Array) -> tuple[Array, Array, Array]:
        """The nodes' shares, and the mean and standard deviation of the sum."""
        logs = log_weights + tilt * nodes
        shares = jax.nn.softmax(logs, axis=1)
        mean, variance = map(jnp.sum, moments.weighted_moments(nodes.T / excess, shares.T))
        _, count_mean, count_variance = count.tilted(jnp.sum(log_sum(logs, axis=1)))
        return (
            shares,
            excess * count_mean * mean,
            excess * jnp.sqrt(count_mean * variance + count_variance * mean**2),
        )

    def halve(_: Array, bracket: Array) -> Array:
        middle = jnp.mean(bracket)
        short = tilted(exp(middle))[1] < target
        return jnp.where(short == np.array([True, False]), middle, bracket)

    finest = jnp.clip(outline.end(sign) - target, 1e-13 * outline.scale, outline.scale)
    tilt = exp(fori_loop(_TILT_HALVINGS, halve, log(jnp.stack([1e-3 / excess, 1e3 / finest])))[0])
    shares, _, deviation = tilted(tilt)
    used = jnp.pad(shares > _LEAST_SHARE, ((0, 0), (1, 1)))
    used = used[:, :-2] | used[:, 1:-1] | used[:, 2:]
    firsts = jnp.maximum(jnp.min(jnp.where(used, nodes, jnp.inf), axis=1), floors)
    widths = jnp.max(jnp.where(used, nodes, -jnp.inf), axis=1) - firsts
    step = (1 + coarse / 2) * (16 * deviation + 1.5 * jnp.sum(widths) + 2 * (outer - inner)) / _POINTS
    if law._kind.is_integer:  # An odd step keeps the cells' edges between the integers.
        step = 2 * jnp.ceil(0.5 * step - 0.5) + 1
    return _Plan(sign, tilt, target, step, firsts, cuts)


def _term_lattice(law: Any, number: int, outline: Outline, plan: _Plan) -> tuple[Array, ...]:
    """The tilted term's transform, its log-normaliser, its chance of passing the cut, and its origin."""
    term, nodes, real, sign, step = law.terms[number], outline.nodes[number], law._real, plan.sign, plan.step
    # A cell's edge is put on the term's end, unless counts or a random count tie the lattice to 0.
    low, high = (jnp.asarray(end, real) for end in lax.stop_gradient(term)._support())
    anchor = jnp.where(jnp.isfinite(low), low, jnp.where(jnp.isfinite(high), high, nodes[_MEDIAN]))
    origin = 0 * step if law._kind.is_integer or law.random_count is not None else sign * anchor + 0.5 * step
    start = jnp.floor((plan.firsts[number] - origin) / step) - 1
    centres = origin + step * (start + np.arange(_POINTS, dtype=real))
    cut = origin + step * (jnp.ceil((plan.cuts[number] - origin) / step) + 0.5)

    bulk = (sign * nodes[_BULK] - origin) / step
    cells = jnp.clip(jnp.exp2(jnp.ceil(jnp.log2(2 * jnp.ptp(bulk)))).round(), 16, _FINER_POINTS // 16)
    middle = jnp.clip(
        jnp.mean(bulk), *((sign * nodes[_MEDIAN] - origin) / step + cells * np.array([-0.4, 0.4], real))
    )
    finer = np.arange(_FINER_POINTS + 1, dtype=real) * (cells / _FINER_POINTS)
    edges = [centres - 0.5 * step, cut[None], origin + step * (jnp.round(middle) - cells / 2 - 0.5 + finer)]
    log_cdf, log_sf = safe.tails(term, sign * jnp.minimum(jnp.concatenate(edges), cut))
    below, above = jnp.where(sign > 0, log_cdf, log_sf), jnp.where(sign > 0, log_sf, log_cdf)
    upper = above[:-1] < below[1:]
    logs = log_subtract(jnp.where(upper, above[:-1], below[1:]), jnp.where(upper, above[1:], below[:-1]))

    # Rounding to the lattice shifts a term's mean, and a long sum's by far more. Moving some mass undoes it.
    within = (0.5 * (finer[1:] + finer[:-1])) % 1 - 0.5
    shift = jnp.sum(exp(logs[_POINTS + 1 :]) * within) * ((not law._kind.is_integer) | (step > 1))
    logs = logs[:_POINTS] + plan.tilt * centres
    log_norm = log_sum(logs)
    masses, growth = exp(logs - log_norm), exp(jnp.minimum(plan.tilt * step, 10))
    masses += shift * jnp.where(
        shift > 0, jnp.roll(masses, 1) * growth - masses, masses - jnp.roll(masses, -1) / growth
    )
    transform = jnp.fft.rfft(jnp.roll(masses, saturate(start, count_dtype()) % _POINTS))
    total = transform[0].real
    return transform / total, log_norm + log(total), exp(above[_POINTS]), origin


def _on_lattice(law: Any, outline: Outline, band: Array, coarse: Array, x: Array) -> tuple[Array, ...]:
    """The logs of the tail and the density at x, and of the noise in each."""
    plan, count = _plan(lax.stop_gradient(law), outline, band, coarse), CountLaw.of(law)
    step, tilt, y = plan.step, plan.tilt, plan.sign * x
    lattices = (_term_lattice(law, number, outline, plan) for number in range(len(law.terms)))
    transforms, log_norms, passing, origins = map(jnp.stack, zip(*lattices, strict=True))
    log_norm, origin = jnp.sum(log_norms), jnp.sum(origins) * (1 if law.count is None else law.count)
    transform, noise = count.compounded(jnp.prod(transforms, axis=0), log_norm)
    start = jnp.round((plan.target - origin) / step) - _POINTS // 2
    masses = jnp.roll(jnp.fft.irfft(transform, _POINTS), -(saturate(start, count_dtype()) % _POINTS))
    masses *= exp(jnp.minimum(-tilt * step * np.arange(-_POINTS // 2, _POINTS // 2, dtype=x.dtype), 60))
    log_scale = count.tilted(log_norm)[0] - tilt * (origin + step * (start + _POINTS // 2))

    def interpolated(table: Array, place: Array) -> Array:
        index = jnp.floor(jnp.clip(place, 0, _POINTS))
        left, right = (lookup(jnp.pad(table, (0, 2)), index + k) for k in (0, 1))
        return log_scale + masked_log(left + (place - index) * (right - left))

    place = (y - origin) / step - start
    past = 0.5 * plan.sign / step if law._kind.is_integer else 0
    log_tail = interpolated(jnp.cumsum(masses[::-1])[::-1], place + past + 0.5)
    log_tail = log_add(log_tail, masked_log(count.chance_of_any(-jnp.expm1(jnp.sum(jnp.log1p(-passing))))))
    if law.random_count is not None:  # The empty sum is not on the lattice.
        log_tail = log_add(
            log_tail, jnp.where(jnp.where(plan.sign > 0, x < 0, x >= 0), count.log_zero, -jnp.inf)
        )
    log_noise = count.tilted(log_norm)[0] - tilt * y + masked_log(noise)
    log_noise += jnp.where(place > 0, 0, jnp.inf)
    return log_tail, interpolated(masses, place) - log(step), log_noise, log_noise - log(32 * step)


def _in_band(law: Any, outline: Outline, band: Array, x: Array) -> Estimate:
    both = lax.map(lambda coarse: _on_lattice(law, outline, band, coarse, x), np.array([0, 1], x.dtype))
    values, errors = both[:2], lax.stop_gradient(both)
    return Estimate(
        *(jnp.where(jnp.isnan(value[0]), -jnp.inf, value[0]) for value in values),
        *(
            log_add(log_subtract(jnp.max(v, 0), jnp.min(v, 0)), noise[0])
            for v, noise in zip(errors[:2], errors[2:], strict=True)
        ),
    )


def estimate(law: Any, outline: Outline, x: Array, needed: Array) -> Estimate:
    """At the needed points of one unbatched sum. Only the bands that hold one are computed."""
    bands = outline.band_of(lax.stop_gradient(x))

    def next_band(state: tuple[Array, Estimate]) -> tuple[Array, Estimate]:
        waiting, found = state
        band = bands.ravel()[jnp.argmax(waiting.ravel())]
        here = waiting & (bands == band)
        return waiting & ~here, jax.tree.map(
            lambda new, old: jnp.where(here, new, old), _in_band(law, outline, band, x), found
        )

    return while_loop(
        lambda state: jnp.any(state[0]), next_band, (needed, Estimate(*[jnp.zeros_like(x)] * 4))
    )[1]
