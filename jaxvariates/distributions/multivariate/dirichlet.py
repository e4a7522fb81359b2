"""The Dirichlet distribution."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.conditional_counts import classes_first
from jaxvariates.algorithms.marsaglia_tsang import GammaVariate, standard_gamma
from jaxvariates.core.constraints import Relation, positive_or_zero
from jaxvariates.extend import (
    CONTINUOUS,
    Edge,
    Stream,
    Traits,
    check_parameters,
    constraints,
    is_zero,
    register_kl,
)
from jaxvariates.extend.edges import Collapsible, class_edges
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, trailing
from jaxvariates.jaxtools.autodiff import clip_straight_through, pointwise, with_slopes
from jaxvariates.jaxtools.dtypes import eps, fail_unless, tiny
from jaxvariates.jaxtools.xla.fusion import across_few
from jaxvariates.numerics.elementary import exp, log, log_softmax, scaled_log
from jaxvariates.numerics.gamma_information import dirichlet_divergence, dirichlet_entropy, gamma_rest
from jaxvariates.numerics.incomplete import log_gamma_density
from jaxvariates.numerics.log_gamma import factorial_excess, log_poisson, power_slope

# How far from 1 the coordinates of a point may sum, beyond their rounding: data often have five decimals.
_SUM_SLACK = 1e-5


def is_on_simplex(x: Array) -> Array:
    slack = _SUM_SLACK + 4 * x.shape[-1] * eps(x)
    return jnp.all(x >= 0, axis=-1) & (jnp.abs(jnp.sum(x, axis=-1) - 1) <= slack)


def log_density_of_shares(a: Array, parts: GammaVariate) -> Array:
    """The Dirichlet log-density at the shares of some gamma variates, along the last axis, in logarithms."""

    def term(a: Array, total: Array, log_x: Array) -> Array:
        return jnp.where(is_zero(a), 0, log_gamma_density(a, total * exp(log_x), log(total) + log_x) - log_x)

    total = jnp.sum(a, axis=-1)
    scaled = parts.core / lax.stop_gradient(jnp.max(parts.core, axis=-1, keepdims=True))
    log_x = log_softmax(jnp.where(is_zero(a), -jnp.inf, log(scaled) + parts.log_factor))
    return jnp.sum(pointwise(term, a, trailing(total), log_x), axis=-1) + gamma_rest(total)


def _term_formula(a: Array, total: Array, x: Array) -> Array:
    at_zero = scaled_log(a - 1, -jnp.inf) + log(total)
    inside = log_poisson(a, total * x, a - total * x, log(total) + log(x)) + log(a) - log(x)
    return jnp.where(is_zero(a), jnp.where(x == 0, 0, -jnp.inf), jnp.where(x > 0, inside, at_zero))


# The log-density of a gamma variate with the rate `total`.
_term = with_slopes(
    _term_formula, lambda a, total, x: {2: jnp.where(is_zero(a), 0, power_slope(a - 1, x)) - total}
)


class Dirichlet(Collapsible):
    """The Dirichlet distribution on the simplex, with density proportional to `prod x^(concentration - 1)`.

    Drawn as normalised gamma variates. Draws are differentiable.

    Args:
        concentration: At least 0 and not all zero, along the last axis.

    Example:
        >>> import jaxvariates as jv
        >>> jv.Dirichlet([1, 1, 2]).mean().tolist()
        [0.25, 0.25, 0.5]
    """

    _constraints = {"concentration": positive_or_zero.but(rank=1)}
    _traits = Traits(row_blocks=6)
    _kind = CONTINUOUS
    concentration: Array

    def __init__(self, concentration: ArrayLike | Nested) -> None:
        [self.concentration] = check_parameters(self, concentration=concentration)

    def _relations(self) -> list[Relation]:
        return [constraints.some_positive(self.concentration, "concentration")]

    def _edges(self) -> list[Edge]:
        return class_edges(self.concentration, 1.0)

    def _has_atom(self) -> Array:
        return jnp.any(is_zero(self.concentration), axis=-1)

    @property
    def event_shape(self) -> Shape:
        return self.concentration.shape[-1:]

    def _support(self) -> Pair:
        return 0.0, 1.0

    def _log_prob(self, x: Array) -> Array:
        x, total = x.astype(self._real), jnp.sum(self.concentration, axis=-1)
        value = jnp.sum(pointwise(_term, self.concentration, trailing(total), x), axis=-1)
        # The terms hold a factor exp(-total x), which must not tilt the gradient off the simplex.
        drift = jnp.sum(x, axis=-1) - 1
        value += factorial_excess(total) - log(total) + total * (drift - lax.stop_gradient(drift))
        return jnp.where(jnp.isnan(drift), jnp.nan, jnp.where(is_on_simplex(x), value, -jnp.inf))

    def _gammas(self, stream: Stream) -> GammaVariate:
        return standard_gamma(stream.spread(self.event_shape[0]), classes_first(self.concentration, stream))

    def _draw(self, stream: Stream) -> Array:
        return self._shares(self._gammas(stream))

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        gammas = self._gammas(stream)
        parts = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), gammas)
        return self._shares(gammas), log_density_of_shares(self.concentration, parts)

    def _shares(self, gammas: GammaVariate) -> Array:
        parts = gammas.rescaled()
        x = jnp.moveaxis(parts / across_few(jnp.add, parts), 0, -1)
        empty = is_zero(self.concentration)
        alone = jnp.sum(~empty, axis=-1, keepdims=True) == 1
        return clip_straight_through(
            x, jnp.where(empty, 0, jnp.where(alone, 1, tiny(x))), jnp.where(empty, 0, 1)
        )

    def _moments(self) -> Pair:
        total = jnp.sum(self.concentration, axis=-1, keepdims=True)
        mean = self.concentration / total
        return mean, mean * ((total - self.concentration) / total) / (total + 1)

    def _entropy(self) -> Array:
        return dirichlet_entropy(self.concentration)

    def _most_likely(self) -> Array:
        excess = self.concentration - 1
        return fail_unless(jnp.all(excess >= 0, axis=-1), excess / jnp.sum(excess, axis=-1, keepdims=True), 1)


@register_kl(Dirichlet, Dirichlet)
def _divergence(p: Dirichlet, q: Dirichlet) -> Array:
    return dirichlet_divergence(p.concentration, q.concentration)
