"""The probability of an interval, even where a difference of two cdf values would cancel."""

import math
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import overrides
from jaxvariates.distributions.combinators.affine import Affine
from jaxvariates.distributions.combinators.mixture.average import log_average
from jaxvariates.distributions.combinators.mixture.mixture import Mixture
from jaxvariates.extend import safe
from jaxvariates.extend.edges import WithLimits
from jaxvariates.extend.family import is_family
from jaxvariates.jaxtools.arrays import leading
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import by_width, count_dtype, eps, fail_unless, is_integer, saturate
from jaxvariates.jaxtools.xla.fusion import across_few, stored
from jaxvariates.numerics.elementary import exp, log, log_add, log_subtract, log_sum, masked_log
from jaxvariates.numerics.quadrature import gauss_legendre, scaled_nodes, weighted_sum
from jaxvariates.numerics.tail_probability import Tails

# A difference of tails that keeps less than this share of them has lost too many digits.
LOG_CANCELLATION = math.log(1 / 32)
# Up to this many counts are summed one by one, and a longer run is sampled at this many.
_COUNTS = 32
# How much the log-density may vary over an interval for such a sample, Gauss's rule, and the longer
# rule around a kink to serve.
_SMOOTH_COUNTS, _SMOOTH_DENSITY, _SMOOTH_SIDES = 1e-2, 0.2, 1.0
# Gauss's nodes in float32 and float64, for a smooth density and for one that must be checked.
_SMOOTH_NODES, _CHECKED_NODES = (6, 12), (4, 8)
# A jump or a kink shows as a misfit of the nodes' polynomial this near the ends. Gauss's rule is then off
# by about this share of the misfit.
_CHECKS, _MISFIT_SHARE = np.array([0.001, 0.999]), 0.05

# What to do where a difference of tails has cancelled: integrate the density, give NaN, or keep it.
IfThin = Literal["refine", "fail", "ignore"]


def _rule_for_counts(dist: Distribution, a: Array, b: Array) -> Array:
    width, steps = (b - a).astype(dist._real), leading(np.arange(_COUNTS), a)
    stride = jnp.maximum(width / _COUNTS, 1)
    values = stored(safe.log_density(dist, a + 1 + jnp.floor((steps + 0.5) * stride).astype(a.dtype)))
    usable = (width <= _COUNTS) | _is_level(values, _SMOOTH_COUNTS)
    return jnp.where(usable, log_sum(values + jnp.where(steps < width, log(stride), -jnp.inf)), jnp.nan)


def _log_density_inside(dist: Distribution, points: Array, a: Array, b: Array) -> Array:
    """An empty interval may lie on a pole, whose infinity would turn a gradient into NaN."""
    return stored(jnp.where(b <= a, 0, safe.log_density(dist, points)))


def _rule_around(dist: Distribution, kink: Array, a: Array, b: Array) -> Array:
    """Gauss's rule on either side of a kink, in the root of the distance from it, which smooths a cusp."""
    roots, weights = gauss_legendre(by_width(a, 8, 24))
    centre = jnp.where(kink <= a, a, jnp.where(kink >= b, b, kink))
    sides = jnp.stack([a - centre, b - centre])
    # An empty side looks elsewhere, since the density may have no derivative at the kink.
    points = jnp.where(sides == 0, 0.5 * (a + b), centre + scaled_nodes(roots**2, sides))
    values = _log_density_inside(dist, points, a, b)
    lengths = scaled_nodes(2 * roots * weights, jnp.abs(sides))
    level = _is_level(values.reshape((-1, *a.shape)), _SMOOTH_SIDES)
    return jnp.where(level, log_add(*log_sum(values + masked_log(lengths))), jnp.nan)


def _gauss_rule(dist: Distribution, a: Array, b: Array, rounding: Array | None) -> Array:
    """Given the `rounding` of the alternative, it is used only where it seems to do better than that."""
    nodes, weights = gauss_legendre(by_width(a, *(_SMOOTH_NODES if rounding is None else _CHECKED_NODES)))
    checks = np.zeros(0) if rounding is None else _CHECKS
    found = _log_density_inside(dist, a + scaled_nodes(np.append(nodes, checks), b - a), a, b)
    values = found[: len(nodes)]
    usable = _is_level(values, _SMOOTH_DENSITY)
    if rounding is not None:
        extrapolation = np.vander(checks, len(nodes)) @ np.linalg.inv(np.vander(nodes))
        changes = lax.stop_gradient(found - found[0])
        for row, change in zip(extrapolation, changes[len(nodes) :], strict=True):
            usable &= _MISFIT_SHARE * jnp.abs(weighted_sum(row, changes[: len(nodes)]) - change) <= rounding
    mass = log_sum(values + log(leading(weights.astype(a.dtype), a))) + masked_log(b - a)
    return jnp.where(b <= a, -jnp.inf, jnp.where(usable, mass, jnp.nan))


def _is_level(log_densities: Array, most: float) -> Array:
    values = lax.stop_gradient(log_densities)
    return across_few(jnp.maximum, values) - across_few(jnp.minimum, values) < most


def _kink_of(dist: Distribution) -> Array | None:
    """The place of the kink of a family that has one, however it is shifted and scaled."""
    law: Any = dist._regular() if isinstance(dist, WithLimits) else dist
    if isinstance(law, Affine):
        return None if (kink := _kink_of(law.base)) is None else law.loc + law.scale * kink
    return law._landmarks(None)[0] if is_family(law) and overrides(law, "_landmarks") else None


def is_smooth_family(dist: Distribution) -> bool:
    return is_family(dist) and _kink_of(dist) is None


def _local_mass(dist: Distribution, a: Array, b: Array, rounding: Array) -> Array:
    """The log mass of a short (a, b] from the density; NaN where that is too uneven.

    `rounding` is the relative error of the difference of tails that it would replace.
    """
    if dist._kind.is_integer:
        return _rule_for_counts(dist, a, b)
    if (kink := _kink_of(dist)) is not None:
        return _rule_around(dist, kink, a, b)
    # Any other law but a family may have jumps and kinks anywhere.
    return _gauss_rule(dist, a, b, None if is_family(dist) else rounding)


def rounding_of_difference(log_tail: Array, log_mass: Array) -> Array:
    """The relative error that the rounding of a tail's logarithm leaves in a mass that is cut from it."""
    return eps(log_mass) * (1 - log_tail) * exp(log_tail - log_mass)


def _mass_from_tails(
    dist: Distribution, a: Array, b: Array, at_a: Tails, at_b: Tails, if_thin: IfThin = "refine"
) -> Array:
    upper = at_a[1] < at_b[0]
    larger, smaller = jnp.where(upper, at_a[1], at_b[0]), jnp.where(upper, at_b[1], at_a[0])
    mass = stored(log_subtract(larger, smaller))
    if if_thin == "ignore" or (not dist._kind.is_continuous and not is_integer(a)):
        return mass
    cancelled = (mass < larger + LOG_CANCELLATION) & jnp.isfinite(a) & jnp.isfinite(b)

    def locally() -> Array:
        rounding = lax.stop_gradient(rounding_of_difference(larger, mass))
        local = _local_mass(dist, jnp.where(cancelled, a, 0), jnp.where(cancelled, b, 0), rounding)
        return jnp.where(jnp.isnan(local), mass, local)

    return where_needed(cancelled, locally, mass) if if_thin == "refine" else fail_unless(~cancelled, mass)


def _tails_at(dist: Distribution, points: Array) -> Tails:
    log_cdf, log_sf = map(stored, safe.tails(dist, points))
    if not is_integer(points):
        return log_cdf, log_sf
    endless = points == jnp.iinfo(points.dtype).max  # The greatest integer stands for an infinite bound.
    return jnp.where(endless, 0, log_cdf), jnp.where(endless, -jnp.inf, log_sf)


def _ends(dist: Distribution, low: Array, high: Array) -> Array:
    """a and b, along a new leading axis, such that the interval is (a, b]."""
    if dist._kind.is_integer and not is_integer(low):
        low, high = saturate(jnp.ceil(low), count_dtype()), saturate(jnp.floor(high), count_dtype())
    shape = jnp.broadcast_shapes(low.shape, high.shape, dist.batch_shape)
    return jnp.stack([jnp.broadcast_to(end, shape) for end in (safe.preceding(dist, low), high)])


def log_shares(dist: Distribution, low: Array, high: Array, if_thin: IfThin) -> tuple[Array, Array, Array]:
    """The logs of the mass below [low, high], above it, and within it."""
    if isinstance(dist, Mixture):
        return log_average(dist, partial(log_shares, if_thin=if_thin), low, high)
    ends = _ends(dist, low, high)
    log_cdf, log_sf = _tails_at(dist, ends)
    at_a, at_b = (log_cdf[0], log_sf[0]), (log_cdf[1], log_sf[1])
    return log_cdf[0], log_sf[1], stored(_mass_from_tails(dist, ends[0], ends[1], at_a, at_b, if_thin))


def log_masses(dist: Distribution, low: Array, x: Array, high: Array) -> Array:
    """log P(low <= X <= x) and log P(x < X <= high), along a new leading axis, without cancellation."""
    if isinstance(dist, Mixture):
        return jnp.stack(
            log_average(dist, lambda member, *points: tuple(log_masses(member, *points)), low, x, high)
        )
    if dist._kind.is_integer and not is_integer(x):
        x = saturate(jnp.floor(x), count_dtype())
    ends = _ends(dist, low, high)
    shape = ends.shape[1:]
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, shape))
    # One evaluation serves the ends and the points, so the tails compile once.
    rows = x.reshape((-1, *shape)) if x.shape[x.ndim - len(shape) :] == shape else None
    if rows is None:
        ends, rows = jnp.stack([jnp.broadcast_to(end, x.shape) for end in ends]), x[None]
    points = jnp.concatenate([ends, rows])
    log_cdf, log_sf = _tails_at(dist, points)

    def starts(y: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(y[0], y[2:]))

    def stops(y: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(y[2:], y[1]))

    masses = _mass_from_tails(
        dist,
        starts(points),
        stops(points),
        (starts(log_cdf), starts(log_sf)),
        (stops(log_cdf), stops(log_sf)),
    )
    return masses.reshape((2, *x.shape))
