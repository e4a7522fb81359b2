"""A normal vector in a box, by rejection from a sequence of shifted truncated normals.

The set-up orders the coordinates, hardest first, and finds the shifts by Newton's method, in O(d^3) a step.
A proposal costs d truncated normals and O(d^2) sums. The bound is a tangent plane to a concave function, so
it holds whether or not Newton's method converged, which affects only the acceptance rate.

Botev, "The normal law under linear restrictions: simulation and estimation via minimax tilting", Journal of
the Royal Statistical Society B 79(1), 125-148, 2017. The order is that of Gibson, Glasbey and Elston, as in
Genz and Bretz, "Computation of Multivariate Normal and t Probabilities", 2009.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.algorithms import truncated_normal
from jaxvariates.jaxtools.arrays import trailing, with_rank
from jaxvariates.jaxtools.autodiff import slope_only
from jaxvariates.jaxtools.control import scan, while_loop
from jaxvariates.jaxtools.dtypes import eps
from jaxvariates.jaxtools.nodes import Node, unchecked
from jaxvariates.jaxtools.xla.lapack import in_small_batches
from jaxvariates.numerics import normal
from jaxvariates.numerics.covariance_root import diagonal_of, times_vector
from jaxvariates.numerics.elementary import exp, expm1, log
from jaxvariates.numerics.normal_interval import finite_end, log_mass_and_mean
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.tail_probability import TailProbability
from jaxvariates.numerics.triangles import cholesky

# Coordinates whose log-masses are this close count as tied, so that rounding does not choose the order.
_TIE = 0.01
_MOST_STEPS = 100
# The shares of Newton's step that are tried.
_DAMPINGS = 0.5 ** np.arange(12)


class Tilt(Node):
    """X[order] = scale * (I + coupling) Z, for standard normals Z. The box is in units of `scale`.

    Coordinate k is proposed around `shift[k]`. The plane touches its log-mass at a total shift `contact[k]`,
    with the value `log_mass[k]` and the slope `mean[k]`.
    """

    order: Array
    scale: Array
    coupling: Array
    low: Array
    high: Array
    width: Array
    shift: Array
    contact: Array
    log_mass: Array
    mean: Array

    def _event_rank(self, field: str) -> int:
        return 2 if field == "coupling" else 1

    def log_bound(self) -> Array:
        """The log of an upper bound on the box's probability."""
        terms = 0.5 * self.shift**2 + self.mean * (self.shift - self.contact) + self.log_mass
        # A first shift far outside its interval makes two of those huge, and they are then cancelled by hand.
        low, high, width, shift, mean = (
            lax.stop_gradient(x[..., 0]) for x in (self.low, self.high, self.width, self.shift, self.mean)
        )
        end = jnp.clip(shift, low, high)
        kept = -expm1(-jnp.minimum(width, 40) * (jnp.abs(end - shift) + 0.5 * jnp.minimum(width, 40)))
        first = end * shift + normal.log_density(end) + log(kept / jnp.abs(mean))
        return jnp.where(jnp.abs(end - shift) > 4, first, terms[..., 0]) + jnp.sum(terms[..., 1:], axis=-1)

    def point(self, z: Array) -> Array:
        """X, from the Z along the last axis."""
        x = self.scale * (z + times_vector(self.coupling, z))
        return jnp.take_along_axis(x, with_rank(jnp.argsort(self.order, axis=-1), x.ndim), axis=-1)


def _hardest_first(covariance: Array, low: Array, high: Array) -> Array:
    """Each next coordinate has the least mass, given the earlier ones at their means."""

    def choose(state: tuple, k: Array) -> tuple[tuple, Array]:
        factor, variance, centre, is_left = state
        scale = jnp.sqrt(jnp.maximum(variance, eps(variance) * diagonal_of(covariance)))
        log_mass, mean = log_mass_and_mean(
            (low - centre) / scale, (high - centre) / scale, (high - low) / scale
        )
        log_mass = jnp.where(is_left, jnp.nan_to_num(log_mass), jnp.inf)
        i = jnp.argmax(log_mass <= jnp.min(log_mass) + _TIE).astype(jnp.int32)
        column = (covariance[i] - times_vector(factor, factor[i])) / scale[i]
        return (
            factor.at[:, k].set(column),
            variance - column**2,
            centre + column * mean[i],
            is_left.at[i].set(False),
        ), i

    start = (
        jnp.zeros_like(covariance),
        diagonal_of(covariance),
        jnp.zeros_like(low),
        jnp.ones(low.shape, bool),
    )
    return scan(choose, start, jnp.arange(len(low), dtype=jnp.int32))[1]


def _saddle(coupling: Array, low: Array, high: Array, width: Array) -> Array:
    """The total shifts s for which s = C mean(s), where I + C is the covariance in units of the scale."""
    mixing = coupling + coupling.T + jnp.matmul(coupling, coupling.T, precision="highest")

    def mean(s: Array) -> Array:
        return log_mass_and_mean(low - s, high - s, width)[1]

    def improve(state: tuple) -> tuple:
        steps, s, _ = state
        centre, slope = jax.jvp(mean, (s,), (jnp.ones_like(s),))
        jacobian = jnp.eye(len(s), dtype=s.dtype) - mixing * jnp.clip(slope, -1, 0)
        inverse = in_small_batches(jnp.linalg.solve, jacobian, jnp.eye(len(s), dtype=s.dtype))
        step = times_vector(inverse, s - times_vector(mixing, centre))
        trials = s - trailing(_DAMPINGS.astype(s.dtype)) * step
        # A trial is judged by the step that it leaves, since the equations may differ greatly in scale.
        left = times_vector(inverse, trials - times_vector(mixing, mean(trials)))
        errors = jnp.nan_to_num(jnp.linalg.norm(left, axis=-1), nan=jnp.inf)
        is_better = jnp.min(errors) < 0.999 * jnp.linalg.norm(step)
        return steps + 1, jnp.where(is_better, trials[jnp.argmin(errors)], s), is_better

    start = jnp.int32(0), jnp.zeros_like(low), jnp.array(True)
    return while_loop(lambda state: state[2] & (state[0] < _MOST_STEPS), improve, start)[1]


def find_tilt(covariance: Array, low: Array, high: Array) -> Tilt:
    """For one centred law. The box and the factor keep their derivatives, and the tilt is held fixed."""
    order = _hardest_first(*lax.stop_gradient((covariance, finite_end(low), finite_end(high))))
    factor = cholesky(covariance[order][:, order])
    scale = diagonal_of(factor)
    low, high = (finite_end(end[order]) for end in (low, high))
    box = {
        "coupling": jnp.tril(factor, -1) / trailing(scale),
        "low": low / scale,
        "high": high / scale,
        "width": (high - low) / scale,
    }
    fixed = lax.stop_gradient(box)
    contact = _saddle(**fixed)
    mean = log_mass_and_mean(fixed["low"] - contact, fixed["high"] - contact, fixed["width"])[1]
    shift = times_vector(fixed["coupling"].T, mean)
    contact = contact.at[0].set(shift[0])  # The first coordinate has no other shift.
    log_mass, first = log_mass_and_mean(fixed["low"] - contact, fixed["high"] - contact, fixed["width"])
    mean = mean.at[0].set(first[0])
    return unchecked(
        Tilt, order=order, scale=scale, **box, shift=shift, contact=contact, log_mass=log_mass, mean=mean
    )


def propose(tilt: Tilt, u: TailProbability) -> tuple[Array, Array]:
    """Z along the last axis, and the log of its chance of acceptance, from uniforms along the first.

    That chance times the bound is an unbiased estimate of the box's probability, and so is its derivative.
    """

    def place(state: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], None]:
        (z, log_chance), (k, packed, row, low, high, width, shift, contact, touched, slope) = state, inputs
        pull = jnp.einsum("...j,j...->...", row, z, precision="highest")
        s, own = shift + pull, _between(TailProbability.unpacked(packed), shift, low - pull, high - pull)
        gap = (
            log_mass_and_mean(low - s, high - s, width)[0]
            - touched
            - slope * (lax.stop_gradient(s) - contact)
        )
        log_chance += jnp.where(k == 0, slope_only(gap), gap)  # The first is 0 but for rounding.
        return (z.at[k].set(own), log_chance - shift * slope_only(own)), None

    rows = tilt.low, tilt.high, tilt.width, tilt.shift, tilt.contact, tilt.log_mass, tilt.mean
    inputs = (
        jnp.arange(len(u.p), dtype=jnp.int32),
        u.packed(),
        jnp.moveaxis(tilt.coupling, -2, 0),
        *(jnp.moveaxis(x, -1, 0) for x in rows),
    )
    z, log_chance = scan(place, (jnp.zeros_like(u.p), jnp.zeros_like(u.p[0])), inputs)[0]
    return jnp.moveaxis(z, 0, -1), log_chance


def _between(u: TailProbability, loc: Array, low: Array, high: Array) -> Array:
    """The truncated normal's quantile, with its first derivative in the ends."""
    a, b = lax.stop_gradient((low, high))
    b, one = jnp.where(b > a, b, neighbour(a, 1)), jnp.ones((), a.dtype)
    z = truncated_normal.quantile(u, loc, one, a, b)
    pulls = (share * exp(0.5 * (z - end) * ((z - loc) + (end - loc))) for share, end in ((u.q, a), (u.p, b)))
    return z + slope_only(sum(pull * end for pull, end in zip(pulls, (low, high), strict=True)))
