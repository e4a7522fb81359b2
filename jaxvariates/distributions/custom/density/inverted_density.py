"""A user's density, drawn by numerical inversion.

The set-up fits polynomial pieces to the quantile and measures their u-error. A draw is one uniform and one
polynomial. The few that fall on a piece that failed its check are gathered and solved on the mesh.

After Derflinger, Hoermann and Leydold, "Random variate generation by numerical inversion when only the
density is known", ACM TOMACS 20(4), 2010.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.distributions.custom.density.meshed_density import MeshedDensity
from jaxvariates.engine.compaction import fill_where
from jaxvariates.extend import Stream, TailProbability, implicit_gradient
from jaxvariates.inversion import quantile_table
from jaxvariates.inversion.masses import Source, shifted_log_pdf
from jaxvariates.jaxtools.dtypes import eps
from jaxvariates.jaxtools.groups import Positions
from jaxvariates.numerics.elementary import log


class InvertedDensity(MeshedDensity):
    """A meshed density with a table of its quantile.

    `u_error` is the greatest |F(quantile(u)) - u| measured at set-up, beyond the rounding of x.
    """

    def __init__(self, source: Source, center: Array, with_knots: bool, resolution: int) -> None:
        super().__init__(source, center, with_knots, resolution)
        edges, below, above, total, _ = self._stored
        log_pdf, log_total = shifted_log_pdf(lax.stop_gradient(source), self._mesh), log(total)
        self._pieces, error = quantile_table.fit(
            lambda x: log_pdf(x) - log_total, edges, below, above, self._mesh.cap_of_cell >= 0
        )
        self.u_error = jnp.where(self._succeeded(), self._mesh.error + error + eps(error), jnp.nan)

    def _locate(
        self, u: TailProbability, uniforms_at: Callable[[Positions], TailProbability] | None = None
    ) -> Array:
        x = quantile_table.evaluate(self._pieces, u)
        unsolved = ~jnp.isfinite(x) & self._succeeded()
        return fill_where(unsolved, lambda index: self._solve((uniforms_at or u.take)(index)), x, rare=True)

    def _draw(self, stream: Stream) -> Array:
        """The stragglers hash again, so that the uniforms need not be stored."""
        if self.batch_shape:
            return super()._draw(stream)
        law = lax.stop_gradient(self)
        return implicit_gradient(
            self,
            law._locate(stream.uniform(self._real), lambda index: stream.take(index).uniform(self._real)),
        )
