"""A user's density, integrated on an adaptive mesh: its cdf, moments and derivative rules."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.averages import moments_by_density
from jaxvariates.core.continuity import has_steps
from jaxvariates.core.derivatives import generic_slope, no_pathwise_gradient
from jaxvariates.core.protocol import EVERY_FUNCTION, Limits
from jaxvariates.distributions.custom.density.jumps import (
    FULL_JUMP,
    LEAST_JUMP,
    log_density_jumps,
    refuse_moving_breaks,
    refuse_moving_density_kinks,
)
from jaxvariates.distributions.custom.tabulated import Tabulated
from jaxvariates.extend import CONTINUOUS, TailProbability, Traits, first_order_only, refuse_derivative
from jaxvariates.inversion import density_mesh
from jaxvariates.inversion.density_mesh import Status
from jaxvariates.inversion.features import find_features
from jaxvariates.inversion.masses import (
    Masses,
    Source,
    differentiable_masses,
    integrate_masses,
    masked_log_density,
    shifted_log_pdf,
)
from jaxvariates.inversion.peaks import octaves
from jaxvariates.inversion.survey import LOG_SPARSE
from jaxvariates.jaxtools.arrays import Pair, lookup
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import eps
from jaxvariates.jaxtools.nodes import for_each
from jaxvariates.numerics import roots
from jaxvariates.numerics.cells import cell_at, cell_of
from jaxvariates.numerics.elementary import log, masked_log
from jaxvariates.numerics.tail_probability import NEGLIGIBLE, Tails, both_tails

# A gap has at least this mass on either side, and is at least this share of the distance to that mass.
_MASS_BESIDE_GAP, _NARROWEST_GAP = 1e-4, 1e-3
# Mass that crosses a gap at more than this share of its greatest speed anywhere is not rounding.
_CROSSING_SHARE = 1e-3


class MeshedDensity(Tabulated):
    """A density integrated on a mesh. It solves for each quantile."""

    _kind = CONTINUOUS
    _source: Source
    _resolution = 1

    def __init__(self, source: Source, center: Array, with_knots: bool, resolution: int) -> None:
        super().__init__(source)
        if resolution > 1:
            self._resolution = resolution
        fixed, center = lax.stop_gradient((source, center))
        knots = fixed.knots() if with_knots else jnp.zeros(0, center.dtype)
        may_underflow = fixed.log_pdf.without_underflow(center[None]) is not None
        unlimited = (lambda x: fixed.log_pdf.without_underflow(x).astype(x.dtype)) if may_underflow else None
        self._mesh, tails, laws = density_mesh.build_mesh(
            lambda x: fixed.log_pdf(x).astype(x.dtype),
            fixed.low,
            fixed.high,
            center,
            fixed.places,
            knots,
            unlimited,
            partial(find_features, fixed.log_pdf, resolution=resolution),
            resolution,
        )
        self._stored = Masses.of(self._mesh.edges, tails, laws)

    @property
    def _real(self) -> np.dtype:
        return self._source.log_pdf.dtype

    @property
    def _traits(self) -> Traits:
        return Traits(tabulates_slopes=not self._source.log_pdf.is_reverse_only)

    def _succeeded(self) -> Array:
        return self._mesh.status == Status.OK.value

    def _error_and_change(self) -> tuple[ArrayLike, Array]:
        change = integrate_masses(self._source, self._mesh).below - self._stored.below
        return density_mesh.tolerance(self._real) + self._mesh.error, change

    def _support(self) -> Pair:
        return self._source.low, self._source.high

    def _masses(self) -> Masses:
        mesh, stored = lax.stop_gradient((self._mesh, self._stored))
        return differentiable_masses(stored, self._source, mesh)

    def _log_prob(self, x: Array) -> Array:
        mesh = lax.stop_gradient(self._mesh)
        return (
            masked_log_density(self._source.log_pdf, x, mesh.mode, -jnp.inf)
            - mesh.shift
            - log(self._masses().total)
        )

    def _tail_in(self, cell: Array, upper: Array) -> Callable[[Array], Array]:
        """The function that gives the mass above (where `upper`) or below a point of each cell."""
        mesh, masses = lax.stop_gradient(self._mesh), self._masses()
        a, b = lookup(masses.edges, cell), lookup(masses.edges, cell + 1)
        beyond = jnp.where(upper, lookup(masses.above, cell + 1), lookup(masses.below, cell))
        cap = lookup(mesh.cap_of_cell, cell)
        law, (anchor, reach) = jax.tree.map(lambda y: lookup(y, cap), (masses.laws, mesh.caps))

        def tail(x: Array) -> Array:
            x = jnp.where(x < a, a, jnp.where(x > b, b, x))
            ends = jnp.where(upper, x, a), jnp.where(upper, b, x)
            part = density_mesh.integral(shifted_log_pdf(self._source, mesh), *ends, cell=(a, b))
            near = law.mass(jnp.where(cap < 0, 1, (x - anchor) / jnp.where(cap < 0, 1, reach)))
            capped = jnp.where((reach < 0) == upper, near, law.mass(jnp.ones_like(x)) - near)
            return beyond + jnp.where(cap < 0, part, capped) / masses.total

        return tail

    def _log_tails(self, x: Array) -> Tails:
        cell = cell_of(self._mesh.edges, x)
        upper = lookup(self._stored.below, cell) > lookup(self._stored.above, cell + 1)
        log_tail = masked_log(self._tail_in(cell, upper)(x))
        underflowed = jnp.isneginf(log_tail) & (
            lax.stop_gradient(self._source).log_pdf(lax.stop_gradient(x)) > -jnp.inf
        )
        return both_tails(jnp.where(underflowed, NEGLIGIBLE, log_tail), upper)

    def _solve(self, u: TailProbability) -> Array:
        """Bisection: it takes more steps than Newton's method, but compiles sooner."""
        edges, below, above = self._stored[:3]
        cell = cell_at(below, above, u)
        tail, sign = self._tail_in(cell, u.upper), jnp.where(u.upper, -1, 1)
        ends = lookup(edges, cell), lookup(edges, cell + 1)
        return roots.bisect(lambda x: sign * tail(x) >= sign * u.tail, *ends).above

    def _locate(self, u: TailProbability) -> Array:
        return self._solve(u)

    _moments = moments_by_density

    @property
    def _limits(self) -> Limits:
        """The mesh lets each cell be wrong by a hundredth of the least tail."""
        reach = 2.0 ** (octaves(self._real) - 10)
        return Limits(EVERY_FUNCTION, least_tail=1e-33, cell_edges=self._mesh.edges, reach=reach)

    def _gap_cells(self) -> Array:
        """Cells in between the mass where the density is too low for any sample to land."""
        edges, below, above = self._stored[:3]
        inner = (below[:-1] > _MASS_BESIDE_GAP) & (above[1:] > _MASS_BESIDE_GAP) & (edges[1:] > edges[:-1])
        log_density = self._log_prob(0.5 * (edges[1:] + edges[:-1]))
        u = TailProbability.from_tail(jnp.minimum(below[:-1], above[1:]) / 2, below[:-1] > above[1:])
        distance = jnp.abs(lookup(edges, cell_at(below, above, u)) - edges[:-1]) + (edges[1:] - edges[:-1])
        wide = edges[1:] - edges[:-1] > _NARROWEST_GAP * distance
        return inner & wide & (log_density + log(distance / u.tail) < LOG_SPARSE)

    def _has_gap(self) -> Array:
        return for_each(self, lambda law: jnp.any(law._gap_cells()))

    def _density_may_jump(self) -> Array | bool:
        return has_steps(self._source.log_pdf)

    def _guard(self, x: Array) -> Array:
        if self.batch_shape:
            return refuse_derivative(
                x, self, no_pathwise_gradient("these densities were batched outside vmap; sample inside it")
            )
        x = self._guard_function(x, "sample")
        cause = "the density has a gap, and they move mass across it"
        x = refuse_derivative(x, self._source, no_pathwise_gradient(cause), _crosses_gap, self)
        return first_order_only(x, self, "the density has a jump", lambda inputs, _: _has_jump(inputs[0]))

    def _guard_function(self, value: Array, function: str) -> Array:
        if self.batch_shape:
            zeros = for_each(self, lambda law: law._guard_function(jnp.zeros((), value.dtype), "score"))
            return first_order_only(value + jnp.sum(zeros), self, "these densities were batched outside vmap")
        tables = lax.stop_gradient((self._mesh, self._stored))
        value = refuse_moving_breaks(value, self._source, *tables)
        return value if function == "score" else refuse_moving_density_kinks(value, self._source, *tables)

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [self._source.places]


_mass_below = compiled(lambda source, mesh: integrate_masses(source, mesh).below[1:])
_gap_cells = compiled(lambda law: law._gap_cells())


def _crosses_gap(inputs: tuple, tangents: tuple) -> Array:
    source, law = inputs
    if source.log_pdf.is_reverse_only:  # The speeds need forward mode, so any gap is doubted.
        return jnp.any(_gap_cells(law))
    speed = jnp.abs(generic_slope(lambda source: _mass_below(source, law._mesh), source, tangents[0])[1])
    return jnp.any(_gap_cells(law) & (speed > _CROSSING_SHARE * jnp.max(speed) + eps(speed)))


@compiled
def _has_jump(law: MeshedDensity) -> Array:
    near_cap = jnp.any(law._mesh.caps.reach != 0)
    least = jnp.where(near_cap, FULL_JUMP - 1, LEAST_JUMP)  # Beside a pole, a smooth density is steep too.
    return jnp.any(log_density_jumps(law._source, law._mesh, law._stored)[0] > least)
