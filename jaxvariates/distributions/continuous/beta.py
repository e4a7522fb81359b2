"""The beta distribution."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.marsaglia_tsang import GammaVariate, gamma_pair
from jaxvariates.core.constraints import Relation, positive_or_edge
from jaxvariates.distributions.multivariate.dirichlet import log_density_of_shares
from jaxvariates.extend import (
    Edge,
    Family,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    is_zero,
    register_kl,
    with_closed_slopes,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import fail_unless, tiny
from jaxvariates.numerics.elementary import divide, exp, log, log1p, scaled_log
from jaxvariates.numerics.gamma_information import dirichlet_divergence, dirichlet_entropy
from jaxvariates.numerics.incomplete import BetaPoint, beta_tails, log_beta_kernel
from jaxvariates.numerics.log_gamma import digamma_excess, power_slope
from jaxvariates.numerics.rough_quantiles import rough_log_odds
from jaxvariates.numerics.tail_probability import Tails


class Beta(Family):
    """The beta distribution, with density proportional to `x^(a - 1) (1 - x)^(b - 1)` on (0, 1).

    Drawn from two gamma variates, rescaled so that tiny concentrations do not underflow.

    Args:
        a: The concentration that pulls towards 1, at least 0.
        b: The concentration that pulls towards 0, at least 0.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Beta(1, 3).mean()), 4)
        0.25
    """

    _constraints = {"a": positive_or_edge, "b": positive_or_edge}
    _traits = Traits(row_blocks=6)

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self.a, self.b = check_parameters(self, a=a, b=b)

    def _edges(self) -> list[Edge]:
        return [
            Edge(is_zero(self.a), 0.0, {"a": 1}, (self.a,)),
            Edge(is_zero(self.b), 1.0, {"b": 1}, (self.b,)),
            Edge(self.a == math.inf, 1.0, {"a": 1}),
            Edge(self.b == math.inf, 0.0, {"b": 1}),
        ]

    def _relations(self) -> list[Relation]:
        return [
            Relation(~(is_zero(self.a) & is_zero(self.b)), "a and b must not both be zero"),
            Relation((self.a < math.inf) | (self.b < math.inf), "a and b must not both be infinite"),
        ]

    def _support(self) -> Pair:
        return 0.0, 1.0

    def _slopes(self, x: Array) -> dict[str, Array]:
        def in_concentration(own: Array, other: Array, log_x: Array) -> Array:
            return jnp.where(jnp.isinf(log_x), 0, log_x) + log1p(other / own) + digamma_excess(own, other)

        return {
            "x": power_slope(self.a - 1, x) - power_slope(self.b - 1, 1 - x),
            "a": in_concentration(self.a, self.b, log(x)),
            "b": in_concentration(self.b, self.a, log1p(-x)),
        }

    @with_closed_slopes
    def _log_prob(self, x: Array) -> Array:
        point = BetaPoint.of(self.a, self.b, x)
        at_end = jnp.where(
            x == 0,
            scaled_log(self.a - 1, -jnp.inf) + log(self.b),
            scaled_log(self.b - 1, -jnp.inf) + log(self.a),
        )
        return jnp.where(
            (x == 0) | (x == 1), at_end, log_beta_kernel(self.a, self.b, point) - point.log_x - point.log_y
        )

    def _log_tails(self, x: Array) -> Tails:
        return beta_tails(self.a, self.b, BetaPoint.of(self.a, self.b, x))

    def _guess(self, u: TailProbability) -> Array:
        return jnp.clip(
            1 / (1 + exp(-rough_log_odds(self.a, self.b, u))), tiny(self.a), 1 - jnp.finfo(self._real).epsneg
        )

    def _draw(self, stream: Stream) -> Array:
        return self._share(gamma_pair(stream, self.a, self.b))

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        both = gamma_pair(stream, self.a, self.b)
        parts = jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x), axis=-1), *both)
        return self._share(both), log_density_of_shares(self._concentrations(), parts)

    def _concentrations(self) -> Array:
        return jnp.stack(jnp.broadcast_arrays(self.a, self.b), axis=-1)

    @staticmethod
    def _share(both: list[GammaVariate]) -> Array:
        top = jnp.maximum(*(g.log_factor for g in both))  # Taken out, so that the larger cannot underflow.
        x, y = (g.core * exp(g.log_factor - top) for g in both)
        smaller = divide(jnp.where(x < y, x, y), x + y)
        return jnp.where(x < y, smaller, 1 - smaller)

    def _moments(self) -> Pair:
        total = self.a + self.b
        return self.a / total, (self.a / total) * (self.b / total) / (total + 1)

    def _entropy(self) -> Array:
        return dirichlet_entropy(self._concentrations())

    def _most_likely(self) -> Array:
        a, b = self.a - 1, self.b - 1
        is_inner, has_one = (a > 0) & (b > 0), (a != b) & ((a >= 0) | (b >= 0))
        return fail_unless(is_inner | has_one, jnp.where(is_inner, a / jnp.where(is_inner, a + b, 1), a > b))


@register_kl(Beta, Beta)
def _divergence(p: Beta, q: Beta) -> Array:
    return dirichlet_divergence(p._concentrations(), q._concentrations())
