"""The masses of a user's density on its mesh, and their derivatives in whatever it closes over."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core.continuity import Examination, any_of, raise_if_known
from jaxvariates.core.derivatives import first_order_only, generic_slope, refuse_derivative
from jaxvariates.core.function import Function
from jaxvariates.density import density_mesh, poles
from jaxvariates.density.density_mesh import Mesh
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.autodiff import precomputed, push_forward, with_rule
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import by_width, eps, is_float
from jaxvariates.numerics.cells import normalised, tail_masses
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.programs.breaks import Break
from jaxvariates.programs.program import Point

# A plain mesh can follow the kinks of a table with this many entries.
_SHORT_TABLE = 64
# In float32 and float64: this far below its peak, a log-density adds nothing to any mass.
_NEGLIGIBLE_DEPTH = 100, 600
# A cell under this share of the interquartile range was halved that often to isolate a jump.
_THIN_CELL = 1e-4
# Steps in the log-density: one under the first is noise, and one of the second is a jump from nothing.
LEAST_JUMP, FULL_JUMP = 0.01, 10


def _masked_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Where the density vanishes, differentiate at the mode instead, so that no NaN leaks."""
    function, x, mode, floor = primals
    value = masked_log_density(*primals)
    alive = value > floor
    tangent = push_forward(
        lambda f, x: f(jnp.where(alive, x, mode)).astype(x.dtype), (function, x), tangents[:2]
    )[1]
    return value, jnp.where(alive, tangent, 0)


@with_rule(_masked_rule)
def masked_log_density(function: Function, x: Array, mode: Array, floor: Array) -> Array:
    """function(x), with NaN and inf read as -inf, and no derivative at or below `floor`."""
    value = function(x).astype(x.dtype)
    return jnp.where(value < jnp.inf, value, -jnp.inf)


class Source(NamedTuple):
    """What the user gave, and all that derivatives are taken in."""

    log_pdf: Function
    low: Array
    high: Array
    breakpoints: Array

    @classmethod
    def of(cls, log_pdf: Function, low: Array, high: Array, breakpoints: Array) -> "Source":
        """Orbax cannot save an empty array, so one flag stands for no breakpoints."""
        return cls(log_pdf, low, high, breakpoints if breakpoints.size else np.zeros(1, bool))  # type: ignore[arg-type]

    @property
    def places(self) -> Array:
        return self.breakpoints if is_float(self.breakpoints) else jnp.zeros(0, self.log_pdf.dtype)

    @property
    def declared(self) -> Array:
        """The points where the user has said that the density may jump."""
        return jnp.concatenate([jnp.stack([self.low, self.high]), self.places])

    @property
    def has_table(self) -> bool:
        """Whether the density looks values up in a table with more kinks than a plain mesh can follow."""
        return self.log_pdf.table_size > _SHORT_TABLE

    def knots(self) -> Array:
        """Where the table's entries may lie: at the values of a vector as long, or evenly spaced."""
        size, dtype = self.log_pdf.table_size, self.low.dtype
        given = [
            x.astype(dtype)
            for x in self.log_pdf.captured
            if x.ndim == 1 and abs(len(x) - size) <= 1 and not jnp.iscomplexobj(x)
        ]
        even = [jnp.linspace(self.low, self.high, count) for count in (size, size + 1)]
        knots = jnp.concatenate([*given, *even])
        return jnp.where(jnp.isfinite(knots), knots, 0)


class Masses(NamedTuple):
    edges: Array
    below: Array
    above: Array
    total: Array
    laws: poles.PowerLaw

    @classmethod
    def of(cls, edges: Array, tails: tuple[Array, Array], laws: poles.PowerLaw) -> "Masses":
        return cls(edges, *normalised(*tails), laws)


def shifted_log_pdf(source: Source, mesh: Mesh) -> density_mesh.LogPdf:
    floor = mesh.shift - by_width(mesh.shift, *_NEGLIGIBLE_DEPTH)
    return lambda x: masked_log_density(source.log_pdf, x, mesh.mode, floor) - mesh.shift


def integrate_masses(source: Source, mesh: Mesh) -> Masses:
    """Edges at an end of the support or at a breakpoint move with it under differentiation."""
    finite = jnp.isfinite(source.declared)
    anchors = jnp.where(finite, source.declared, 0)
    fixed = lax.stop_gradient(anchors)
    edges = mesh.edges + jnp.sum(
        jnp.where((mesh.edges[:, None] == fixed) & finite, anchors - fixed, 0), axis=1
    )
    log_pdf = shifted_log_pdf(source, mesh)
    laws = poles.power_laws(log_pdf, mesh.caps)
    capped = lookup(laws.mass(jnp.ones((), edges.dtype)), mesh.cap_of_cell)
    inner = density_mesh.integral(log_pdf, edges[:-1], edges[1:])
    return Masses.of(edges, tail_masses(jnp.where(mesh.cap_of_cell < 0, inner, capped)), laws)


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


@precomputed
def differentiable_masses(source: Source, mesh: Mesh) -> Masses:
    return integrate_masses(source, mesh)
