"""A user's density, drawn exactly by transformed density rejection."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.algorithms.accept_test import Proposal, accepted_value, is_squeezed, judge
from jaxvariates.algorithms.transformed_density_rejection import TANGENT_SCORES, build_envelope
from jaxvariates.distributions.custom.density.inverted_density import InvertedDensity
from jaxvariates.distributions.discrete.alias_table import AliasTable
from jaxvariates.engine.rejection_loop import retry
from jaxvariates.extend import Stream, implicit_gradient, safe
from jaxvariates.inversion.masses import Source
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.jaxtools.nodes import freeze, over_batch, with_fields
from jaxvariates.numerics import normal

LEAST_ACCEPTANCE = 0.95


class EnvelopedDensity(InvertedDensity):
    """Drawn by rejection; `acceptance_rate` is the density's area over the envelope's."""

    def __init__(self, source: Source, center: Array, with_knots: bool, resolution: int) -> None:
        super().__init__(source, center, with_knots, resolution)
        law = freeze(with_fields(self, _source=lax.stop_gradient(source)))
        edges, below, above = law._stored[:3]
        x = law._solve(normal.probability(jnp.linspace(*TANGENT_SCORES, dtype=edges.dtype)))
        ends = edges[jnp.sum(below <= 0) - 1], edges[jnp.sum(above > 0)]
        self._envelope, areas, bounded = build_envelope(law._log_prob, x, edges, ends)
        self._chooser = AliasTable(areas)
        self.acceptance_rate = fail_unless(jnp.all(bounded), jnp.minimum(1 / jnp.sum(areas), 1))

    def _own_valid(self) -> Array:
        return super()._own_valid() & (self.acceptance_rate >= LEAST_ACCEPTANCE)

    def _propose(self, stream: Stream) -> tuple[Array, Array, Array, Array]:
        return self._envelope.at(self._chooser._draw(stream.child(0))).propose(
            stream.child(1), *safe.ends(self)
        )

    def _draw_one_law(self, stream: Stream) -> Array:
        ready = self._own_valid()

        def squeeze(stream: Stream, *unused: Any) -> Array:
            x, log_u, _, log_ratio = self._propose(stream)
            return jnp.where(ready, fail_unless(is_squeezed(log_u, log_ratio), x), jnp.inf)

        def attempt(stream: Stream, *_: Any) -> Array:
            x, log_u, envelope, log_ratio = self._propose(stream)
            verdict = judge(Proposal(x, log_u, envelope, envelope + log_ratio), self._log_prob(x))
            return jnp.where(ready, accepted_value(x, verdict), jnp.inf)

        x = retry(attempt, stream, (), 1 - LEAST_ACCEPTANCE, squeeze)
        return fail_unless(x < jnp.inf, x)

    def _draw(self, stream: Stream) -> Array:
        def draw(law: EnvelopedDensity, index: Array | None) -> Array:
            return law._draw_one_law(stream if index is None else stream.take(index))

        fixed = lax.stop_gradient(self)
        positions = (
            jnp.arange(stream.size, dtype=np.int32).reshape(stream.shape) if self.batch_shape else None
        )
        return implicit_gradient(self, over_batch(fixed, draw, positions))
