"""The multivariate hypergeometric distribution."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.conditional_counts import is_sharing, share_out
from jaxvariates.algorithms.stadlober import draw_hypergeometric
from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.modes import most_likely_counts
from jaxvariates.extend import COUNTS, Stream, check_parameters, constraints
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, trailing
from jaxvariates.numerics.log_gamma import factorial_excess, log_poisson


class MultivariateHypergeometric(Distribution):
    """The multivariate hypergeometric distribution: the items of each colour, without replacement.

    Drawn as a hypergeometric count for each colour in turn.

    Args:
        colors: The number of items of each colour, along the last axis.
        draws: The number taken; an integer from 0 to the sum of `colors`.

    Example:
        >>> import jaxvariates as jv
        >>> jv.MultivariateHypergeometric([4, 4, 8], draws=4).mean().tolist()
        [1.0, 1.0, 2.0]
    """

    _constraints = {"colors": constraints.count.but(rank=1), "draws": constraints.count}
    _kind = COUNTS
    colors: Array
    draws: Array

    def __init__(self, colors: ArrayLike | Nested, draws: ArrayLike) -> None:
        self.colors, self.draws = check_parameters(self, colors=colors, draws=draws)

    def _relations(self) -> list[Relation]:
        fits = self.colors.astype(self._real).sum(axis=-1) < float(np.iinfo(self.colors.dtype).max)
        return [
            Relation(fits, f"the sum of colors must fit in {self.colors.dtype}"),
            Relation(self.draws <= self.colors.sum(axis=-1), "draws must be at most the sum of colors"),
        ]

    @property
    def event_shape(self) -> Shape:
        return self.colors.shape[-1:]

    def _support(self) -> Pair:
        others = jnp.sum(self.colors, axis=-1, keepdims=True) - self.colors
        return jnp.maximum(trailing(self.draws) - others, 0), jnp.minimum(self.colors, trailing(self.draws))

    def _log_prob(self, x: Array) -> Array:
        total = jnp.sum(self.colors, axis=-1)
        k, colors, drawn, left, size = (
            y.astype(self._real) for y in (x, self.colors, self.draws, total - self.draws, total)
        )
        mean, kept = (colors * trailing(part / jnp.maximum(size, 1)) for part in (drawn, left))
        cells = (
            log_poisson(k, mean, k - mean)
            + log_poisson((self.colors - x).astype(k.dtype), kept, mean - k)
            + factorial_excess(colors)
        )
        value = (
            jnp.sum(cells, axis=-1)
            + factorial_excess(drawn)
            + factorial_excess(left)
            - factorial_excess(size)
        )
        return jnp.where(is_sharing(x, self.draws) & jnp.all(x <= self.colors, axis=-1), value, -jnp.inf)

    def _draw(self, stream: Stream) -> Array:
        def take_from(stream: Stream, left: Array, own: Array, later: Array) -> Array:
            return draw_hypergeometric(stream, own, later, left, jnp.zeros((), self._real))

        return share_out(self.draws, self.colors, stream, take_from)

    def _moments(self) -> Pair:
        colors, draws = self.colors.astype(self._real), trailing(self.draws).astype(self._real)
        total = jnp.maximum(jnp.sum(colors, axis=-1, keepdims=True), 1)
        mean = draws * colors / total
        return mean, mean * (1 - colors / total) * (total - draws) / jnp.maximum(total - 1, 1)

    def _most_likely(self) -> Array:
        return most_likely_counts(self.draws, self.colors.astype(self._real) + 1)
