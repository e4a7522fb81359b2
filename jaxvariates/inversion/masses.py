"""The masses of a user's density on its mesh, and their derivatives in whatever it closes over."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.inversion import density_mesh, poles
from jaxvariates.inversion.density_mesh import Mesh
from jaxvariates.jaxtools.arrays import lookup
from jaxvariates.jaxtools.autodiff import precomputed, push_forward, with_rule
from jaxvariates.jaxtools.dtypes import by_width, is_float
from jaxvariates.numerics.cells import normalised, tail_masses
from jaxvariates.programs.function import Function

# A plain mesh can follow the kinks of a table with this many entries.
_SHORT_TABLE = 64
# In float32 and float64: this far below its peak, a log-density adds nothing to any mass.
_NEGLIGIBLE_DEPTH = 100, 600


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


@precomputed
def differentiable_masses(source: Source, mesh: Mesh) -> Masses:
    return integrate_masses(source, mesh)
