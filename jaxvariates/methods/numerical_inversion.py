"""Numerical inversion of a density, in the spirit of Derflinger, Hoermann and Leydold (2010).

Needs an unnormalised log-density. The set-up integrates it on an adaptive mesh, then fits polynomial
pieces to the quantile and measures their u-error. A draw is one uniform and one polynomial. The
few that fall on a piece that failed its check are gathered and solved on the mesh.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core.compaction import fill_where
from jaxvariates.core.stream import Stream, gather
from jaxvariates.core.tabulated import Tabulated
from jaxvariates.methods.density_masses import (
    Masses,
    Source,
    integrate,
    jumps,
    live,
    masked,
    refuse_moving_breaks,
    refuse_moving_kinks,
    shifted,
)
from jaxvariates.special import level as levels
from jaxvariates.special import mesh as meshes
from jaxvariates.special import moments, quantile_table, roots
from jaxvariates.special.arrays import Array, by_width, eps, lookup, relaxed
from jaxvariates.special.cells import cell_at, cell_of
from jaxvariates.special.derivatives import first_order_only, implicit, no_pathwise_gradient, nudged, refuse
from jaxvariates.special.elementary import log, masked_log
from jaxvariates.special.level import Level, Tails
from jaxvariates.special.mesh import Status


class MeshedDensity(Tabulated):
    """A density integrated on a mesh. It solves for each quantile."""

    _kind = "continuous"
    _least_tail = 1e-33  # The mesh lets each cell be wrong by a hundredth of this.
    _source: Source

    def __init__(self, source: Source, center: Array, with_knots: bool) -> None:
        super().__init__(source)
        fixed, center = lax.stop_gradient((source, center))
        knots = fixed.knots() if with_knots else jnp.zeros(0, center.dtype)
        may_underflow = fixed.log_pdf.without_underflow(center[None]) is not None
        unlimited = (lambda x: fixed.log_pdf.without_underflow(x).astype(x.dtype)) if may_underflow else None
        self._mesh, tails, laws = meshes.build_mesh(
            lambda x: fixed.log_pdf(x).astype(x.dtype),
            fixed.low,
            fixed.high,
            center,
            fixed.breakpoints,
            knots,
            unlimited,
        )
        self._stored = Masses.of(self._mesh.edges, tails, laws)

    @property
    def _real(self) -> np.dtype:
        return self._source.log_pdf.dtype

    def _succeeded(self) -> Array:
        return self._mesh.status == Status.OK.value

    def _matches_source(self) -> Array:
        change = integrate(self._source, self._mesh).below - self._stored.below
        return jnp.max(jnp.abs(change)) <= meshes.tolerance(self._real) + self._mesh.error

    def _support(self) -> tuple[Array, Array]:
        return self._source.low, self._source.high

    def _masses(self) -> Masses:
        return live(self._source, *lax.stop_gradient((self._mesh, self._stored)))

    def _log_prob(self, x: Array) -> Array:
        mesh = lax.stop_gradient(self._mesh)
        return masked(self._source.log_pdf, x, mesh.mode, -jnp.inf) - mesh.shift - log(self._masses().total)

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
            part = meshes.integral(shifted(self._source, mesh), *ends)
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
        return levels.both_tails(jnp.where(underflowed, levels.NEGLIGIBLE, log_tail), upper)

    def _solve(self, level: Level) -> Array:
        """Bisection: it takes more steps than Newton's method, but compiles sooner."""
        edges, below, above = self._stored[:3]
        cell = cell_at(below, above, level)
        tail, sign = self._tail_in(cell, level.upper), jnp.where(level.upper, -1, 1)
        ends = lookup(edges, cell), lookup(edges, cell + 1)
        return roots.bisect(lambda x: sign * tail(x) >= sign * level.tail, *ends)[1]

    def _locate(self, level: Level) -> Array:
        return self._solve(level)

    def _invert(self, level: Level) -> Array:
        fixed, target = lax.stop_gradient((self, level))
        return implicit(self, fixed._over_batch(type(self)._locate, target), level)

    def _moments(self) -> tuple[Array, Array]:
        def one(law: MeshedDensity) -> tuple[Array, Array]:
            mesh, masses = lax.stop_gradient(law._mesh), law._masses()
            a, b = masses.edges[:-1], masses.edges[1:]
            x, density = meshes.densities(shifted(law._source, mesh), a, b, meshes.GAUSS[0])
            weights = meshes.GAUSS[1].astype(a.dtype)[:, None] * (b - a) * density / masses.total
            cap = jax.tree.map(lambda y: lookup(y, mesh.cap_of_cell), (masses.laws, mesh.caps))
            centroid = cap[1].anchor + cap[1].reach * cap[0].power / (cap[0].power + 1)
            x = jnp.where(mesh.cap_of_cell < 0, x, centroid)
            weights = jnp.where(
                mesh.cap_of_cell < 0, weights, cap[0].mass(jnp.ones_like(a)) / (8 * masses.total)
            )
            # Moments that still gather weight where almost no mass is left do not converge.
            remote = jnp.minimum(masses.below[1:], masses.above[:-1]) < by_width(a, 1e-15, 1e-30)
            return moments.weighted_moments(x.ravel(), weights.ravel(), jnp.tile(remote, 8))

        return self._for_each(one)

    def _gap_cells(self) -> Array:
        """Cells in between the mass where the density is too low for any sample to land."""
        edges, below, above = self._stored[:3]
        inner = (below[:-1] > 1e-4) & (above[1:] > 1e-4) & (edges[1:] > edges[:-1])
        log_density = self._log_prob(0.5 * (edges[1:] + edges[:-1]))
        level = levels.from_tail(jnp.minimum(below[:-1], above[1:]) / 2, below[:-1] > above[1:])
        distance = jnp.abs(lookup(edges, cell_at(below, above, level)) - edges[:-1]) + (
            edges[1:] - edges[:-1]
        )
        wide = edges[1:] - edges[:-1] > 1e-3 * distance
        return inner & wide & (log_density + log(distance / level.tail) < -14)

    def _has_gap(self) -> Array:
        return self._for_each(lambda law: jnp.any(law._gap_cells()))

    def _guard(self, x: Array) -> Array:
        if self.batch_shape:
            return refuse(
                x, self, no_pathwise_gradient("these densities were batched outside vmap; sample inside it")
            )
        x = refuse_moving_breaks(x, self._source, *lax.stop_gradient((self._mesh, self._stored)))
        cause = "the density has a gap, and they move mass across it"
        x = refuse(
            x,
            self._source,
            no_pathwise_gradient(cause),
            lambda i, t: _crosses_gap(i[1], nudged(i[0], t[0], 1)),
            self,
        )
        x = first_order_only(x, self, "the density has a jump", lambda inputs, _: _has_jump(inputs[0]))
        return self._guard_function(x, "sample")

    def _guard_function(self, value: Array, function: str) -> Array:
        if self.batch_shape:
            return first_order_only(value, self, "these densities were batched outside vmap")
        return refuse_moving_kinks(value, self._source, *lax.stop_gradient((self._mesh, self._stored)))


@jax.jit
@relaxed
def _crosses_gap(law: MeshedDensity, moved: Source) -> Array:
    change = integrate(moved, law._mesh).below - law._stored.below
    return jnp.any(law._gap_cells() & (jnp.abs(change[1:]) > 2e-6))


@jax.jit
@relaxed
def _has_jump(law: MeshedDensity) -> Array:
    near_cap = jnp.any(law._mesh.caps.reach != 0)
    return jnp.any(jumps(law._source, law._mesh, law._stored)[0] > jnp.where(near_cap, 9, 0.01))


class InvertedDensity(MeshedDensity):
    """A meshed density with a table of its quantile.

    `u_error` is the greatest |F(quantile(u)) - u| measured at set-up, beyond the rounding of x.
    """

    def __init__(self, source: Source, center: Array, with_knots: bool) -> None:
        super().__init__(source, center, with_knots)
        edges, below, above, total, _ = self._stored
        log_pdf, log_total = shifted(lax.stop_gradient(source), self._mesh), log(total)
        self._pieces, error = quantile_table.fit(
            lambda x: log_pdf(x) - log_total, edges, below, above, self._mesh.cap_of_cell >= 0
        )
        self.u_error = jnp.where(self._succeeded(), self._mesh.error + error + eps(error), jnp.nan)

    def _locate(self, level: Level, level_at: Callable[[Array], Level] | None = None) -> Array:
        def gathered(index: Array) -> Level:
            tail, upper = (
                jnp.broadcast_to(gather(y, y.shape, index), index.shape) for y in (level.tail, level.upper)
            )
            return levels.from_tail(tail, upper)

        x = quantile_table.evaluate(self._pieces, level)
        unsolved = ~jnp.isfinite(x) & self._succeeded()
        return fill_where(unsolved, lambda index: self._solve((level_at or gathered)(index)), x, rare=True)

    def _draw(self, stream: Stream) -> Array:
        """The stragglers hash again, so that the uniforms need not be stored."""
        if self.batch_shape:
            return super()._draw(stream)
        law = lax.stop_gradient(self)
        return implicit(
            self, law._locate(stream.level(self._real), lambda index: stream.take(index).level(self._real))
        )
