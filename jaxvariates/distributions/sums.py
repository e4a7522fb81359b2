"""Sums of independent terms, with their law by numerical convolution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxvariates.distributions.counts import Poisson
from jaxvariates.distributions.piecewise import PiecewiseLinear
from jaxvariates.methods.convolution import Convolution
from jaxvariates.special import level as levels
from jaxvariates.special.arrays import (
    Array,
    by_width,
    confine,
    count_dtype,
    eps,
    fail_unless,
    lookup,
    relaxed,
    saturate,
    trailing,
)
from jaxvariates.special.cells import cell_at, tail_masses
from jaxvariates.special.control import scan
from jaxvariates.special.elementary import masked_log
from jaxvariates.special.level import Level, Tails, reconciled

_POINTS = 2**15
_COUNTS_SUMMED = 512
_WORST_ERROR = 1e-3


class _Lattice(NamedTuple):
    """Masses at start + step * (0, 1, ...), an atom at zero kept apart, and the mass left out."""

    start: Array
    step: Array
    masses: Array
    atom: Array
    lost: Array

    def density(self) -> PiecewiseLinear:
        xs = self.start + self.step * jnp.arange(-1, self.masses.size + 1, dtype=self.masses.dtype)
        return PiecewiseLinear._unchecked(xs=xs, densities=jnp.pad(self.masses, 1))


def _power(z: Array, n: Array) -> Array:
    alive = jnp.abs(z) > 1e-18
    return jnp.where(alive, jnp.exp(n * jnp.log(jnp.where(alive, z, 1))), n == 0)


class Sum(Convolution):
    """The sum of a list of independent terms, or of one term `count` times.

    `count` is an int, an array (a batch parameter) or a distribution, as in a compound Poisson sum.
    Draws are exact. The density, cdf and quantile come from an FFT on 32,768 points, whose absolute
    error in the cdf is `cdf_error`. For counts that is rounding alone.

    >>> round(float(Sum(jv.Bernoulli(0.5), count=3).cdf(1)), 5)
    0.5
    """

    _slabs = 2
    _failure = Convolution._failure + (
        " Sum's density, cdf and quantile need a cdf_error under 1e-3, which very heavy tails, or counts"
        " spread over more than 32,768 values, do not allow. Draws and Empirical still serve."
    )

    def _count_moments(self) -> tuple[Array, Array]:
        if self.random_count is not None:
            return self.random_count._moments()
        return (1.0 if self.count is None else self.count.astype(self._real)), 0.0

    def _term_moments(self) -> tuple[Array, Array]:
        means, variances = zip(*(term._moments() for term in self.terms), strict=True)
        return sum(means), sum(variances)

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self._term_moments()
        count, spread = (trailing(m, len(self.event_shape)) for m in self._count_moments())
        return count * mean, count * variance + (0 if self.random_count is None else spread * mean**2)

    def _window(self, low: Array, high: Array, tail: float) -> tuple[Array, Array]:
        """Where the sum lies, given where one round of the terms does."""
        if self.count is None and self.random_count is None:
            return low, high
        counts = self.count if self.random_count is None else self.random_count._outer_quantiles(tail)
        counts = jnp.asarray(counts, self._real)
        mean, variance = lax.stop_gradient(self)._term_moments()
        spread = by_width(low, 6, 8) * jnp.sqrt(counts * variance)
        bottom = jnp.min(jnp.fmax(counts * low, (counts - 1) * mean + low - spread))
        return bottom, jnp.max(jnp.fmin(counts * high, (counts - 1) * mean + high + spread))

    def _compounded(self, transform: Array) -> tuple[Array, Array, Array]:
        """The count's generating function at `transform` and at 0, and the count's mass left out."""
        count, zero = self.random_count, jnp.zeros((), self._real)
        if count is None:
            return (
                transform if self.count is None else _power(transform, self.count.astype(self._real)),
                zero,
                zero,
            )
        if isinstance(count, Poisson):
            return jnp.exp(count.rate * (transform - 1)), jnp.exp(-count.rate), zero
        first = count._outer_quantiles(eps(zero) / 8)[0]
        masses = jnp.exp(count._log_density(first + jnp.arange(_COUNTS_SUMMED, dtype=first.dtype)))
        total = scan(
            lambda total, mass: (total * transform + mass, None), jnp.zeros_like(transform), masses[::-1]
        )[0]
        lost = jnp.exp(count._tails(first + _COUNTS_SUMMED - 1)[1]) + jnp.exp(count._tails(-1)[0])
        return (total * _power(transform, first.astype(self._real)), jnp.exp(count._log_density(0)), lost)

    def _lattice(self, points: int) -> _Lattice:
        real, counts = self._real, self._kind == "counts"
        tail = by_width(real, 1e-9, 1e-16) if counts else 1e-8
        ranges = [term._outer_quantiles(tail) for term in self.terms]
        low, high = jnp.sum(jnp.stack([ends.astype(real) for ends in ranges]), axis=0)
        bottom, top = self._window(low, high, tail)
        widest = jnp.max(jnp.stack([top - bottom, *((ends[1] - ends[0]).astype(real) for ends in ranges)]))
        step = jnp.ones((), real) if counts else widest / (points - 8)
        transform: Array = 1.0
        origin, places = 0, jnp.arange(points + 1, dtype=count_dtype())
        for term, ends in zip(self.terms, ranges, strict=True):
            # A cell's edge is put on the term's lower end, unless a random count ties the lattice to 0.
            own = 0 if counts or self.random_count is not None else ends[0] + 0.5 * step
            first = (
                ends[0] if counts else jnp.round((ends[0] + 0.25 * step - own) / step).astype(places.dtype)
            )
            if counts:
                masses = jnp.exp(term._log_density(first + places[:-1]))
            else:
                below, above = map(jnp.exp, term._tails(own + step * ((first + places).astype(real) - 0.5)))
                masses = jnp.where(below[1:] < 0.5, jnp.diff(below), -jnp.diff(above))
            own_transform = jnp.fft.rfft(jnp.roll(masses.astype(real), first % points))
            transform, origin = transform * own_transform / own_transform[0].real, origin + own
        transform, atom, lost = self._compounded(transform)
        atom = 0 * atom if counts else atom
        origin = origin * (1 if self.count is None else self.count)
        first = saturate(jnp.floor((bottom - origin) / step), count_dtype()) - 2
        masses = jnp.roll(jnp.fft.irfft(transform - atom, points), -(first % points))
        # What is under the transform's rounding noise is not mass.
        noise = 2 * jnp.maximum(-jnp.min(lax.stop_gradient(masses)), 0)
        masses = confine(masses, *(jnp.where(masses > noise, masses, 0),) * 2)
        lost += jnp.abs(jnp.sum(masses) + atom - 1) + (widest > step * (points - 4))
        return _Lattice(
            first if counts else origin + step * first, step, masses / jnp.sum(masses), atom, lost
        )

    def _error(self, fine: _Lattice) -> Array:
        fine = lax.stop_gradient(fine)
        if self._kind == "counts":
            return fine.lost + 4 * eps(fine.lost)
        coarse, density = lax.stop_gradient(self)._lattice(_POINTS // 2).density(), fine.density()
        return fine.lost + jnp.max(
            jnp.abs(jnp.exp(coarse._tails(density.xs)[0]) - jnp.exp(density._tails(density.xs)[0]))
        )

    def _on_lattice(self, function: Any, argument: Any) -> Any:
        if self.event_shape:
            raise self._lacks("density", "its terms are vectors")
        if self._kind != "counts" and not any(term._kind == "continuous" for term in self.terms):
            raise self._lacks(
                "density, cdf or quantile",
                "that needs integer terms, or a continuous distribution among them",
            )

        def one(law: Sum, argument: Any) -> Any:
            lattice = law._lattice(_POINTS)
            accurate = law._error(lattice) < _WORST_ERROR
            return jax.tree.map(lambda y: fail_unless(accurate, y), function(lattice, argument))

        return self._over_batch(one, argument)

    @property
    def cdf_error(self) -> jax.Array:
        """The cdf's absolute error: the mass left out, plus the change on halving the resolution."""
        return _cdf_error(self)

    def _log_atom(self, x: Array) -> Array:
        if self._kind != "mixed":
            return super()._log_atom(x)
        return self._on_lattice(
            lambda lattice, x: jnp.where(x == 0, masked_log(lattice.atom), -jnp.inf), self._point(x)
        )

    def _log_prob(self, x: Array) -> Array:
        def log_prob(lattice: _Lattice, x: Array) -> Array:
            if self._kind == "counts":
                index = saturate(x - lattice.start, count_dtype())
                return masked_log(
                    jnp.where((index >= 0) & (index < _POINTS), lookup(lattice.masses, index), 0)
                )
            spread = lattice.density()._log_density(x) + jnp.log1p(-lattice.atom)
            return jnp.where((x == 0) & (lattice.atom > 0), masked_log(lattice.atom), spread)

        return self._on_lattice(log_prob, x)

    def _log_tails(self, x: Array) -> Tails:
        def tails(lattice: _Lattice, x: Array) -> Tails:
            if self._kind == "counts":
                index = saturate(jnp.clip(x - lattice.start, -1, _POINTS), count_dtype()) + 1
                return reconciled(*(masked_log(lookup(side, index)) for side in tail_masses(lattice.masses)))
            below, above = ((1 - lattice.atom) * jnp.exp(side) for side in lattice.density()._tails(x))
            return reconciled(
                masked_log(below + lattice.atom * (x >= 0)), masked_log(above + lattice.atom * (x < 0))
            )

        return self._on_lattice(tails, x)

    def _invert(self, level: Level) -> Array:
        def quantile(lattice: _Lattice, level: Level) -> Array:
            if self._kind == "counts":
                return lattice.start + cell_at(*tail_masses(lattice.masses), level)
            density, rest = lattice.density(), 1 - lattice.atom
            if self.random_count is None:
                return density._quantile(level)
            negative, positive = (rest * jnp.exp(side) for side in density._tails(jnp.zeros((), self._real)))
            upper = level.q < positive
            tail = jnp.minimum(jnp.where(upper, level.q, level.p) / rest, 1 - eps(rest))
            spread = density._quantile(levels.from_probability(tail).flipped(upper))
            return jnp.where(upper | (level.p < negative), spread, 0)

        x = self._on_lattice(quantile, level)
        return x if self._kind == "counts" else confine(x, *self._support())


@jax.jit
@relaxed
def _cdf_error(dist: Sum) -> Array:
    error = dist._sanitized()._for_each(lambda law: law._error(law._lattice(_POINTS)))
    return fail_unless(dist._valid(), error)
