"""What truncating and censoring share: two bounds, and the mass between two points."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import constraints
from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.methods.composition import Composition
from jaxvariates.special.arrays import Array, by_width, count_dtype, is_integer, known, leading, saturate
from jaxvariates.special.control import patch
from jaxvariates.special.elementary import log_subtract, log_sum, masked_log
from jaxvariates.special.level import Tails
from jaxvariates.special.quadrature import gauss_legendre, scaled_nodes

# A difference of tails that keeps less than this share of them has lost too many digits.
LOG_CANCELLATION = math.log(1 / 32)


def whole_bound(value: Any, rounding: str, owner: str, name: str) -> Array:
    """A bound on counts as an integer, since a float32 would round a large one."""
    array = constraints.as_array(value, owner, name)
    given = known(array)
    if given is None:
        return saturate(
            array if is_integer(array) else getattr(jnp, rounding)(lax.stop_gradient(array)), count_dtype()
        )
    if np.isnan(given).any():
        raise ValueError(f"{owner}: {name} must be a number or an infinity, but got nan (NaN).")
    limit = np.iinfo(count_dtype()).max
    return np.asarray(
        np.clip(getattr(np, rounding)(given.astype(np.longdouble)), -limit, limit), count_dtype()
    )


class Bounded(Distribution):
    """A scalar `base` with bounds `low` and `high`, which are integers if the result is a count."""

    base: Distribution
    low: Array
    high: Array

    def _bound(self, base: Distribution, low: Any, high: Any, whole: bool) -> None:
        if check_distribution(base, self._name, "d").event_shape:
            raise ValueError(f"{self._name} needs a scalar distribution, but {base._name} is vector-valued.")
        if whole:
            low, high = (
                whole_bound(low, "ceil", self._name, "low"),
                whole_bound(high, "floor", self._name, "high"),
            )
        self._whole = whole
        self._set(base=base, low=low, high=high)

    @property
    def _constraints(self) -> dict:  # type: ignore[override]
        rule = constraints.integer if self._whole else constraints.bound
        return {"low": rule.but(safe=0), "high": rule.but(safe=1)}

    def _relations(self) -> list[Relation]:
        return [Relation(self.low <= self.high, "the interval must not be empty: low must be at most high")]

    def _ends(self) -> tuple[Array, Array]:
        """The base's support, as values like the bounds."""
        low, high = (jnp.asarray(end) for end in self.base._support())
        if self._whole:
            return saturate(low, count_dtype()), saturate(high, count_dtype())
        return low.astype(self._real), high.astype(self._real)

    def _nearest_atom(self, x: Array) -> Array:
        return self.base._nearest_atom(x)

    def _clip(self, x: Array) -> Array:
        return jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))

    def _support(self) -> tuple[Array, Array]:
        low, high = map(self._clip, self._ends())
        return low, high


def _local_mass(dist: Distribution, a: Array, b: Array) -> Array:
    """The log mass of a short (a, b] from the density; NaN where that varies too much."""
    if dist._kind == "counts":
        width, steps = (b - a).astype(dist._real), leading(np.arange(32), a)
        stride = jnp.maximum(width / 32, 1)
        values = dist._log_density(a + 1 + jnp.floor((steps + 0.5) * stride).astype(a.dtype))
        log_weights, exact = jnp.where(steps < width, jnp.log(stride), -jnp.inf), width <= 32
        smooth = 1e-2
    else:
        nodes, weights = (scaled_nodes(part, b - a) for part in gauss_legendre(by_width(a, 4, 8)))
        values, log_weights = dist._log_density(a + nodes), masked_log(weights)
        exact, smooth = b <= a, 0.2
    usable = exact | (jnp.ptp(lax.stop_gradient(values), axis=0) < smooth)
    return jnp.where(usable, log_sum(values + log_weights), jnp.nan)


def _mass_from_tails(dist: Distribution, a: Array, b: Array, at_a: Tails, at_b: Tails) -> Array:
    upper = at_a[1] < at_b[0]
    larger, smaller = jnp.where(upper, at_a[1], at_b[0]), jnp.where(upper, at_b[1], at_a[0])
    mass = log_subtract(larger, smaller)
    if dist._kind != "continuous" and not is_integer(a):
        return mass
    cancelled = (mass < larger + LOG_CANCELLATION) & jnp.isfinite(a) & jnp.isfinite(b)

    def locally() -> Array:
        local = _local_mass(dist, *(jnp.where(cancelled, end, 0) for end in (a, b)))
        return jnp.where(jnp.isnan(local), mass, local)

    return patch(cancelled, locally, mass)


def log_masses(dist: Distribution, low: Array, x: Array, high: Array) -> Array:
    """log P(low <= X <= x) and log P(x < X <= high), along a new leading axis, without cancellation."""
    if isinstance(dist, Composition):
        return jnp.stack(
            dist._log_average(lambda member, *points: tuple(log_masses(member, *points)), low, x, high)
        )
    if dist._kind == "counts" and not is_integer(x):
        low, x, high = (saturate(y, count_dtype()) for y in (jnp.ceil(low), jnp.floor(x), jnp.floor(high)))
    shape = jnp.broadcast_shapes(low.shape, high.shape, dist.batch_shape)
    ends = jnp.stack([jnp.broadcast_to(end, shape) for end in (dist._preceding(low), high)])
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, shape))
    # One evaluation serves the ends and the points, so the tails compile once.
    rows = x.reshape((-1, *shape)) if x.shape[x.ndim - len(shape) :] == shape else None
    if rows is None:
        ends, rows = jnp.stack([jnp.broadcast_to(end, x.shape) for end in ends]), x[None]
    points = jnp.concatenate([ends, rows])
    log_cdf, log_sf = dist._tails(points)
    if is_integer(points):  # The greatest integer stands for an infinite bound.
        endless = points == jnp.iinfo(points.dtype).max
        log_cdf, log_sf = jnp.where(endless, 0, log_cdf), jnp.where(endless, -jnp.inf, log_sf)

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
