"""The law of a sum by one FFT on a lattice, with an absolute error."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.distributions.combinators.sum.counts import CountLaw
from jaxvariates.distributions.custom.piecewise_linear import PiecewiseLinear
from jaxvariates.extend import TailProbability, safe
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.jaxtools.dtypes import by_width, count_dtype, eps, saturate
from jaxvariates.jaxtools.nodes import unchecked
from jaxvariates.numerics.cells import cell_at, tail_masses
from jaxvariates.numerics.elementary import exp, log, masked_log
from jaxvariates.numerics.tail_probability import reconciled

_POINTS = 2**15
# The tail of each real term that the lattice leaves out.
_CUT = 1e-8
# A lattice whose absolute error is over this is not used at all.
WORST_ERROR = 1e-3


class Lattice(NamedTuple):
    """Masses at start + step * (0, 1, ...), an atom at zero kept apart, and the mass left out."""

    start: Array
    step: Array
    masses: Array
    atom: Array
    lost: Array

    def density(self) -> PiecewiseLinear:
        xs = self.start + self.step * jnp.arange(-1, self.masses.size + 1, dtype=self.masses.dtype)
        return unchecked(PiecewiseLinear, xs=xs, densities=jnp.pad(self.masses, 1))

    def values(self, x: Array, counts: bool) -> tuple[Array, Array, Array]:
        """The cdf, the sf, and the mass or density."""
        if counts:
            index = saturate(jnp.clip(x - self.start, -1, _POINTS), count_dtype()) + 1
            below, above = (lookup(side, index) for side in tail_masses(self.masses))
            return below, above, lookup(jnp.pad(self.masses, 1), index)
        law = self.density()
        density, below, above = ((1 - self.atom) * y for y in law._locate(jnp.clip(x, law.xs[0], law.xs[-1])))
        return below + self.atom * (x >= 0), above + self.atom * (x < 0), density

    def quantile(self, u: TailProbability, counts: bool, with_atom: bool) -> Array:
        if counts:
            return self.start + cell_at(*tail_masses(self.masses), u)
        density, rest = self.density(), 1 - self.atom
        if not with_atom:
            return safe.quantile(density, u)
        negative, positive = (rest * exp(side) for side in safe.tails(density, jnp.zeros_like(rest)))
        upper = u.q < positive
        tail = jnp.minimum(jnp.where(upper, u.q, u.p) / rest, 1 - eps(rest))
        spread = safe.quantile(density, TailProbability.from_probability(tail).flipped(upper))
        return jnp.where(upper | (u.p < negative), spread, 0)


class Values(NamedTuple):
    """Logarithms at some points. What is not resolved is a best guess."""

    cdf: Array
    sf: Array
    density: Array
    tail_error: Array
    density_error: Array

    @property
    def tail(self) -> Array:
        return jnp.minimum(self.cdf, self.sf)

    def within(self, share: float, density: bool = False) -> Array:
        """Where the error of the smaller tail, or of the density, is at most this share of it."""
        value, error = (self.density, self.density_error) if density else (self.tail, self.tail_error)
        return error <= value + math.log(share)


def _window(law: Any, low: Array, high: Array, tail: float) -> tuple[Array, Array]:
    """Where the sum lies, given where one round of the terms does."""
    if law.count is None and law.random_count is None:
        return low, high
    counts = law.count if law.random_count is None else safe.outer_quantiles(law.random_count, tail)
    counts = jnp.asarray(counts, law._real)
    mean, variance = lax.stop_gradient(law)._term_moments()
    spread = by_width(low, 6, 8) * jnp.sqrt(counts * variance)
    bottom = jnp.min(jnp.fmax(counts * low, (counts - 1) * mean + low - spread))
    return bottom, jnp.max(jnp.fmin(counts * high, (counts - 1) * mean + high + spread))


def _lattice(law: Any, points: int) -> Lattice:
    real, counts = law._real, law._kind.is_integer
    tail = by_width(real, 1e-9, 1e-16) if counts else _CUT
    ranges = [safe.outer_quantiles(term, tail) for term in law.terms]
    low, high = jnp.sum(jnp.stack([ends.astype(real) for ends in ranges]), axis=0)
    bottom, top = _window(law, low, high, tail)
    widest = jnp.max(jnp.stack([top - bottom, *((ends[1] - ends[0]).astype(real) for ends in ranges)]))
    step = jnp.ones((), real) if counts else widest / (points - 8)
    transform: Any = 1.0
    origin: Any = 0
    places = jnp.arange(points + 1, dtype=count_dtype())
    for term, ends in zip(law.terms, ranges, strict=True):
        # A cell's edge is put on the term's lower end, unless a random count ties the lattice to 0.
        own = 0 if counts or law.random_count is not None else ends[0] + 0.5 * step
        first = ends[0] if counts else jnp.round((ends[0] + 0.25 * step - own) / step).astype(places.dtype)
        if counts:
            masses = exp(safe.log_density(term, first + places[:-1]))
        else:
            below, above = map(exp, safe.tails(term, own + step * ((first + places).astype(real) - 0.5)))
            if not term._kind.is_continuous:  # An atom on the first edge belongs to the first cell.
                below = below.at[0].set(0)
                above = above.at[0].set(1)
            masses = jnp.where(below[1:] < 0.5, jnp.diff(below), -jnp.diff(above))
        own_transform = jnp.fft.rfft(jnp.roll(masses.astype(real), first % points))
        transform, origin = transform * own_transform / own_transform[0].real, origin + own
    count = CountLaw.of(law)
    if law.count is not None or law.random_count is not None:
        transform = count.generate(transform)
    atom, lost = exp(count.log_zero) * (not counts and law.random_count is not None), count.lost
    origin = origin * (1 if law.count is None else law.count)
    first = saturate(jnp.floor((bottom - origin) / step), count_dtype()) - 2
    masses = jnp.roll(jnp.fft.irfft(transform - atom, points), -(first % points))
    # What is under the transform's rounding noise is not mass.
    noise = 2 * jnp.maximum(-jnp.min(lax.stop_gradient(masses)), 0)
    masses = clip_straight_through(masses, *(jnp.where(masses > noise, masses, 0),) * 2)
    lost += jnp.abs(jnp.sum(masses) + atom - 1) + (widest > step * (points - 4))
    return Lattice(first if counts else origin + step * first, step, masses / jnp.sum(masses), atom, lost)


def lattices_of(law: Any) -> tuple[Lattice, Lattice, Array]:
    """The lattice, one half as fine, and the absolute error of the first."""
    fine = _lattice(law, _POINTS)
    fixed = lax.stop_gradient(fine)
    if law._kind.is_integer:
        return fine, fixed, fixed.lost + 4 * eps(fixed.lost)
    coarse, density = _lattice(lax.stop_gradient(law), _POINTS // 2), fixed.density()
    change = exp(safe.tails(coarse.density(), density.xs)[0]) - exp(safe.tails(density, density.xs)[0])
    return fine, coarse, fixed.lost + jnp.max(jnp.abs(change))


def on_lattice(law: Any, lattices: tuple, x: Array) -> Values:
    fine, coarse, error = lattices
    own, other = (jnp.stack(lattice.values(x, law._kind.is_integer)) for lattice in (fine, coarse))
    fixed, other = lax.stop_gradient((own, other))
    # Rounding, and the tails that the lattice cuts off, leave about this much unknown anywhere.
    for_each_term = eps(error) / 4 + (not law._kind.is_integer) * _CUT
    floor = coarse.lost + max(2 * eps(error), 1e-15) + for_each_term * law._count_moments()[0]
    change = jnp.where(error < WORST_ERROR, jnp.abs(fixed - other), jnp.inf)
    tail_error = jnp.where(fixed[0] < fixed[1], change[0], change[1]) + floor
    density_error = (
        change[2]
        + fixed[2] * floor / jnp.maximum(jnp.minimum(fixed[0], fixed[1]), floor)
        + floor / (_POINTS * coarse.step)
    )
    if law._kind.is_integer:
        density_error = change[2] + floor
    errors = lax.stop_gradient((log(tail_error), log(density_error)))
    return Values(*reconciled(*masked_log(own[:2])), masked_log(own[2]), *errors)
