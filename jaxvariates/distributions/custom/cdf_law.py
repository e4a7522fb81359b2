"""What a cdf alone determines: the density, the atoms, the quantile, and which derivatives are sound."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core.continuity import Examination, has_steps, point_within, refuse_breaks
from jaxvariates.core.derivatives import generic_slope, no_pathwise_gradient
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.gaps import quantile_grid, quantile_has_jump
from jaxvariates.core.quantiles import solve_quantile
from jaxvariates.extend import TailProbability, implicit_gradient, refuse_derivative, safe
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import eps
from jaxvariates.numerics.elementary import masked_log
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.programs.function import Function

# Flat stretches are sought between this many even quantiles, and more that halve each tail down to 1e-7.
_QUANTILES, _HALVINGS = 2048, 11
# A stretch is flat if the slope at its middle accounts for less than this share of its mass.
_FLAT_SHARE = 2e-5
# What rounding may do to a user's cdf, which is often a sum of several terms.
CDF_ROUNDING = 1e-5


class CdfLaw(Distribution):
    """A law that has only a user's cdf, with any atoms and flat stretches."""

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _guess(self, u: TailProbability) -> Array:
        """The point that a bisection tries first. In a flat tail, rounding lets that decide a draw."""
        return jnp.zeros_like(u.p)

    def _slope(self, x: Array) -> Array:
        return jax.jvp(self._cdf, (x,), (jnp.ones_like(x),))[1]

    def _log_atom(self, x: Array) -> Array:
        """A step between neighbouring floats that neither the slope nor rounding explains."""
        x, (low, high) = safe.point(self, x), self._support()
        before, value = neighbour(x, -1), self._cdf(x)
        step = jnp.where(x >= high, 1, value) - jnp.where(x <= low, 0, self._cdf(before))
        slope = lax.stop_gradient(jnp.fmax(self._slope(x), self._slope(before)))
        # Where the cdf has a slope, its formula may have lost digits to cancellation.
        rounding = 8 * eps(x) * jnp.where(slope == 0, value, 1)
        is_atom = (step > rounding + 4 * jnp.nan_to_num(slope) * (x - before)) & (x >= low) & (x <= high)
        return masked_log(jnp.where(is_atom, step, 0))

    def _log_prob(self, x: Array) -> Array:
        atom = self._log_atom(x)
        return jnp.where(atom > -jnp.inf, atom, masked_log(self._slope(x)))

    def _invert(self, u: TailProbability) -> Array:
        x, (low, high) = solve_quantile(self, u, type(self)._guess), safe.ends(self, u.p.dtype)
        inner = jnp.where(lax.stop_gradient(self)._log_atom(x) > -jnp.inf, x, implicit_gradient(self, x, u))
        return jnp.where(x <= low, low, jnp.where(x >= high, high, inner))

    def _has_gap(self) -> Array:
        return quantile_has_jump(self)

    def _traced_cdf(self) -> Function:
        raise NotImplementedError

    def _density_may_jump(self) -> Array | bool:
        return has_steps(self._traced_cdf()) or has_steps(self._traced_cdf(), 1)

    def _guard(self, x: Array) -> Array:
        cdf, ends = self._traced_cdf(), self._support()
        message = no_pathwise_gradient("they move mass across a flat stretch of the cdf")
        x = refuse_derivative(x, (self, cdf), message, _moves_across_flat)
        return refuse_breaks(x, cdf, "the cdf", ends=ends, is_cdf=True)


_grid = compiled(lambda law: quantile_grid(law, _QUANTILES, _HALVINGS))


def _moves_across_flat(inputs: Any, tangents: Any) -> Array:
    """Whether the cdf's height moves where it is flat: between two quantiles, or beside any atom."""
    (law, cdf), (tangent, cdf_tangent) = inputs[0], tangents[0]
    x, (low, high) = _grid(law), law._support()
    middle, width, mass = 0.5 * (x[1:] + x[:-1]), jnp.diff(x, axis=0), jnp.diff(law._cdf(x), axis=0)
    points, scales = [middle], [jnp.where(mass > 0, width / mass, jnp.inf)]

    examined = Examination(cdf, cdf_tangent, point_within((low, high)), point_moves=True)
    spread = x[3 * len(x) // 4] - x[len(x) // 4]
    for border in filter(None, map(examined.border, examined.breaks())):
        for side in (-1, 1):
            beside = border.place + side * border.distance
            beside = jnp.moveaxis(jnp.broadcast_to(beside, (*law.batch_shape, beside.shape[-1])), -1, 0)
            points.append(beside)
            scales.append(jnp.broadcast_to(jnp.where(spread > 0, spread, 1) * _QUANTILES, beside.shape))

    at = jnp.concatenate(points)
    speed = generic_slope(lambda law: law._cdf(at), law, tangent)[1]
    # Far out in a smooth tail the height moves as little as the density is, and draws follow it.
    is_flat = law._slope(at) * jnp.concatenate(scales) < jnp.minimum(jnp.abs(speed), _FLAT_SHARE)
    return jnp.any(is_flat & (at > low) & (at < high))
