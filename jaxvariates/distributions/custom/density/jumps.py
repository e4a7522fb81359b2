"""Find the jumps and poles of a meshed density, and refuse the derivatives that they would bias."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.continuity import Examination, any_of, raise_if_known
from jaxvariates.core.derivatives import generic_slope
from jaxvariates.extend import first_order_only, refuse_derivative
from jaxvariates.inversion.density_mesh import Mesh
from jaxvariates.inversion.masses import Masses, Source, shifted_log_pdf
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import eps
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.programs.breaks import Break
from jaxvariates.programs.program import Point

# A cell under this share of the interquartile range was halved that often to isolate a jump.
_THIN_CELL = 1e-4


# Steps in the log-density: one under the first is noise, and one of the second is a jump from nothing.
LEAST_JUMP, FULL_JUMP = 0.01, 10


def interquartile_range(mesh: Mesh, masses: Masses) -> Array:
    """Roughly the interquartile range."""
    ranks = jnp.sum(masses.below < np.array([[0.25], [0.75]]), axis=1) + np.array([-1, 0])
    return jnp.diff(lookup(mesh.edges, ranks))[0]


def log_density_jumps(source: Source, mesh: Mesh, masses: Masses) -> tuple[Array, Array, Array]:
    """The step in the log-density, where there is density, across each thin cell or else its left edge."""
    spread = interquartile_range(mesh, masses)
    a, b = mesh.edges[:-1], mesh.edges[1:]
    b = jnp.where(b - a < jnp.maximum(_THIN_CELL * spread, 4 * eps(a) * jnp.abs(a)), b, a)
    a, b = neighbour(a, -1), neighbour(b, 1)
    left, right = shifted_log_pdf(source, mesh)(jnp.stack([a, b]))
    dense = jnp.maximum(left, right) + log(spread / masses.total) > -FULL_JUMP
    inner = (a > mesh.edges[0]) & (b < mesh.edges[-1])
    return jnp.where(dense & inner, jnp.minimum(jnp.abs(left - right), FULL_JUMP), 0), a, b


def _as_density(log_densities: Array) -> Array:
    """Relative to the largest of a few. A NaN counts as no density, as it does in the mesh."""
    values = jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
    return jnp.where(values == -jnp.inf, 0, jnp.exp(values - jnp.max(values, axis=0)))


def _is_near(points: Array, low: Array, high: Array) -> Array:
    """For each stretch, whether one of the points lies in it."""
    return jnp.any((low[:, None] <= points) & (points <= high[:, None]), axis=1)


@compiled
def _has_undeclared_jump(source: Source, mesh: Mesh, masses: Masses) -> Array:
    sizes, low, high = log_density_jumps(source, mesh, masses)
    return jnp.any((sizes > LEAST_JUMP) & ~_is_near(source.declared, low, high))


def _break_moves(order: int, source: Source, tangent: Source, mesh: Mesh, masses: Masses) -> Array | bool:
    """Whether a pole moves, or a jump of the density or its score does with no breakpoint to follow it."""
    examined = Examination(source.log_pdf, tangent.log_pdf, Point(), order=order)
    speeds = generic_slope(lambda source: source.declared, source, tangent)[1]
    following = jnp.where(speeds != 0, source.declared, jnp.nan)
    pole_places = jnp.where(mesh.caps.reach != 0, mesh.caps.anchor, jnp.nan)

    def is_biased(found: Break) -> Array | bool:
        border = examined.border(found, None if order else _as_density)
        if border is None and not found.is_pole:
            return True
        if border is None:  # The mesh shows any place at which the log-density becomes infinite or NaN.
            is_pole = jnp.any(~jnp.isnan(pole_places) & ~_is_near(source.declared, pole_places, pole_places))
            return is_pole | (
                found.step.op != "log" and order == 0 and _has_undeclared_jump(source, mesh, masses)
            )
        low, high = border.place - border.distance, border.place + border.distance
        jumps = border.jumps & (border.place > source.low) & (border.place < source.high)
        return jnp.any(
            border.moves & ((jumps & ~_is_near(following, low, high)) | _is_near(pole_places, low, high))
        )

    name = "the density, outside `breakpoints` and `support`,"
    return any_of(
        [raise_if_known(x, is_biased(x), name, order) for x in examined.breaks(with_edges=order == 0)]
    )


def refuse_moving_breaks(value: Array, source: Source, mesh: Mesh, masses: Masses) -> Array:
    def moves(inputs: Any, tangents: Any) -> Array | bool:
        return _break_moves(0, inputs[0], tangents[0], *inputs[1])

    return refuse_derivative(value, source, "", moves, (mesh, masses))


def refuse_moving_density_kinks(value: Array, source: Source, mesh: Mesh, masses: Masses) -> Array:
    def moves(inputs: Any, tangents: Any) -> Array | bool:
        return _break_moves(1, inputs[0][0], tangents[0][0], *inputs[0][1])

    return first_order_only(value, (source, (mesh, masses)), "", moves)
