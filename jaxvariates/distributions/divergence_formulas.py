"""Closed forms of the Kullback-Leibler divergence.

Each is a sum of terms that are not negative, so that nearly equal laws keep its digits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core import safe
from jaxvariates.core.averages import bell_average
from jaxvariates.distributions.continuous.beta import Beta
from jaxvariates.distributions.continuous.cauchy import Cauchy
from jaxvariates.distributions.continuous.exponential import Exponential
from jaxvariates.distributions.continuous.gamma import GammaLike
from jaxvariates.distributions.continuous.gumbel import Gumbel
from jaxvariates.distributions.continuous.half_normal import HalfNormal
from jaxvariates.distributions.continuous.inverse_gamma import InverseGamma
from jaxvariates.distributions.continuous.laplace import Laplace
from jaxvariates.distributions.continuous.log_gamma import LogGamma
from jaxvariates.distributions.continuous.log_normal import LogNormal
from jaxvariates.distributions.continuous.normal import Normal
from jaxvariates.distributions.continuous.rayleigh import Rayleigh
from jaxvariates.distributions.continuous.uniform import Uniform
from jaxvariates.distributions.continuous.von_mises import VonMises
from jaxvariates.distributions.discrete.bernoulli import Bernoulli
from jaxvariates.distributions.discrete.binomial import Binomial
from jaxvariates.distributions.discrete.categorical import Categorical
from jaxvariates.distributions.discrete.geometric import Geometric
from jaxvariates.distributions.discrete.poisson import Poisson
from jaxvariates.distributions.discrete.trials import Trials
from jaxvariates.distributions.edges import is_zero
from jaxvariates.distributions.multivariate.dirichlet import Dirichlet
from jaxvariates.distributions.multivariate.inverse_wishart import InverseWishart
from jaxvariates.distributions.multivariate.multinomial import Multinomial
from jaxvariates.distributions.multivariate.von_mises_fisher import VonMisesFisher
from jaxvariates.distributions.multivariate.wishart import Wishart
from jaxvariates.distributions.vector_divergences import (
    between_directions,
    between_normal_vectors,
    between_scatter_matrices,
    is_normal_vector,
)
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.autodiff import pointwise
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.numerics.elementary import exp, expm1_excess, log1p, log_ratio
from jaxvariates.numerics.gamma_information import (
    dirichlet_divergence,
    gamma_divergence,
    gamma_rest_divergence,
)
from jaxvariates.numerics.tail_probability import TailProbability


def _normal(gap: Array, first: Array, second: Array) -> Array:
    return 0.5 * ((gap / second) ** 2 + expm1_excess(2 * log_ratio(first, second)))


def _laplace(p: Laplace, q: Laplace) -> Array:
    shift = expm1_excess(-jnp.abs(p.loc - q.loc) / p.scale)
    return expm1_excess(log_ratio(p.scale, q.scale)) + p.scale / q.scale * shift


def _cauchy(p: Cauchy, q: Cauchy) -> Array:
    gaps = p.scale - q.scale, p.loc - q.loc
    return log1p(0.25 * sum((gap / p.scale) * (gap / q.scale) for gap in gaps))


def _gumbel(p: Gumbel, q: Gumbel) -> Array:
    ratio, gap, t = p.scale / q.scale, (p.scale - q.scale) / q.scale, log_ratio(p.scale, q.scale)
    bend = gamma_rest_divergence(jnp.ones_like(gap), ratio, gap) + ratio * expm1_excess(-t)
    return bend + expm1_excess(bend - np.euler_gamma * gap + t - (p.loc - q.loc) / q.scale)


def _uniform(p: Uniform, q: Uniform) -> Array:
    value = log_ratio(q.high - q.low, p.high - p.low, (q.high - p.high) + (p.low - q.low))
    return jnp.where((q.low <= p.low) & (p.high <= q.high), value, jnp.inf)


def _gamma(p: Any, q: Any) -> Array:
    (a, first), (b, second) = (
        (jnp.ones_like(d.rate), d.rate) if isinstance(d, Exponential) else d._shape_and_rate() for d in (p, q)
    )
    return gamma_divergence(a, b, log_ratio(second, first))


def _von_mises(p: VonMises, q: VonMises) -> Array:
    """As laws on the circle, whatever their two ranges of angles."""
    gap, mass = q.concentration - p.concentration, p._half_mass()
    p = with_fields(p, concentration=jnp.broadcast_to(p.concentration, gap.shape))

    def versine(s: Array) -> Array:
        return 2 * jnp.sin(0.5 * s) ** 2

    spread = p._half_mass(versine) / mass
    close = log1p(p._half_mass(lambda s: expm1_excess(gap * (spread - versine(s)))) / mass)
    far = log_ratio(q._half_mass(), mass) + gap * spread
    bend = jnp.where(jnp.abs(gap) < 0.05 * (1 + p.concentration), close, far)
    return bend + q.concentration * (1 - spread) * versine(p.loc - q.loc)


def _classes(log_p: Array, log_q: Array, change: Array) -> Array:
    """Along the last axis. `change` is log_q - log_p up to a constant, with any digits that those lack."""
    used, other = log_p > -jnp.inf, log_q > -jnp.inf
    p, change = exp(log_p), jnp.where(used & other, change, 0)
    change -= jnp.sum(p * change, axis=-1, keepdims=True)
    far = jnp.sum(p * jnp.where(used & other, log_p - log_q, 0), axis=-1)
    # A rare class may change by much, and its exponential may then overflow by itself.
    is_small, change = change < 1, jnp.where(trailing(far < 0.5) & used, change, 0)
    large = exp(jnp.where(is_small | ~used, -jnp.inf, log_p + change)) - p * (1 + change)
    terms = jnp.where(is_small, p * expm1_excess(jnp.where(is_small, change, 0)), large)
    unused = jnp.sum(jnp.where(used | trailing(far >= 0.5), 0, exp(log_q)), axis=-1)
    close = log1p(jnp.sum(terms, axis=-1)) - log1p(-unused)
    return jnp.where(jnp.any(used & ~other, axis=-1), jnp.inf, jnp.where(far < 0.5, close, far))


def _tables(p: Any, q: Any) -> Array:
    log_p, log_q = p._log_masses(), q._log_masses()
    if hasattr(p, "logits") and hasattr(q, "logits"):
        return _classes(log_p, log_q, q.logits - p.logits)
    if hasattr(p, "logits") or hasattr(q, "logits"):
        return _classes(log_p, log_q, log_q - log_p)
    first, second = (d.probs if isinstance(d, Multinomial) else d.weights for d in (p, q))
    return _classes(log_p, log_q, log_ratio(*(jnp.where(w > 0, w, 1) for w in (second, first))))


def _one_trial(p: Any, q: Any) -> Array:
    def both(first: Array, second: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(first, second), axis=-1)

    u, v = (d._chance() if isinstance(d, Trials) else TailProbability.from_probability(d.p) for d in (p, q))
    if hasattr(p, "logits") and hasattr(q, "logits"):
        change = both(q.logits - p.logits, jnp.zeros((), p._real))
    elif hasattr(p, "logits") or hasattr(q, "logits"):
        change = both(v.log_p - u.log_p, v.log_q - u.log_q)
    else:
        change = both(log_ratio(v.p, u.p), log_ratio(v.q, u.q, u.p - v.p))
    return _classes(both(u.log_p, u.log_q), both(v.log_p, v.log_q), change)


def _binomial(p: Binomial, q: Binomial) -> Array:
    whole = with_fields(p, n=jnp.broadcast_to(p.n, jnp.broadcast_shapes(p.batch_shape, q.batch_shape)))
    alike = jnp.where(p.n == 0, 0, p.n * _one_trial(p, q))

    def unlike() -> Array:
        summed = bell_average(whole, lambda k, log_mass: log_mass - safe.log_density(q, k))
        return jnp.where((p.n > q.n) & ~p._certain()[0], jnp.inf, summed)

    return where_needed(p.n != q.n, unlike, alike, costly=True)


def _poisson(p: Poisson, q: Poisson) -> Array:
    t = log_ratio(q.rate, p.rate)
    value = jnp.where(jnp.abs(t) < 1, p.rate * expm1_excess(t), q.rate - p.rate * (1 + t))
    return jnp.where(is_zero(p.rate), q.rate, value)


_SCALARS: list[tuple[Any, Callable[[Any, Any], Array]]] = [
    (Normal, lambda p, q: _normal(p.loc - q.loc, p.scale, q.scale)),
    (LogNormal, lambda p, q: _normal(p.mu - q.mu, p.sigma, q.sigma)),
    (HalfNormal, lambda p, q: 0.5 * expm1_excess(2 * log_ratio(p.scale, q.scale))),
    (Rayleigh, lambda p, q: expm1_excess(2 * log_ratio(p.scale, q.scale))),
    (Laplace, _laplace),
    (Cauchy, _cauchy),
    (Gumbel, _gumbel),
    (Uniform, _uniform),
    (GammaLike | Exponential, _gamma),
    (LogGamma, lambda p, q: gamma_divergence(p.concentration, q.concentration, log_ratio(q.rate, p.rate))),
    (
        InverseGamma,
        lambda p, q: gamma_divergence(p.concentration, q.concentration, log_ratio(q.scale, p.scale)),
    ),
    (Beta, lambda p, q: dirichlet_divergence(p._concentrations(), q._concentrations())),
    (VonMises, _von_mises),
    (Bernoulli, _one_trial),
    (Binomial, _binomial),
    (Poisson, _poisson),
]


def formula_for(p: Any, q: Any) -> Callable[[Any, Any], Array] | None:
    """For two sanitized laws with one event shape, whose parameters are not on an edge with stand-ins."""

    def both(family: Any) -> bool:
        return isinstance(p, family) and isinstance(q, family)

    for family, formula in _SCALARS:
        if both(family):
            return partial(pointwise, formula)
    if both(Geometric) and p.counts == q.counts:
        return partial(pointwise, lambda p, q: _one_trial(p, q) / p.p)
    if (
        both(Categorical)
        and p.values is None
        and q.values is None
        and p._source().shape[-1] == q._source().shape[-1]
    ):
        return _tables
    if both(Multinomial):
        return lambda p, q: jnp.where(p.n == q.n, p.n * jnp.where(p.n == 0, 0, _tables(p, q)), jnp.inf)
    if both(Dirichlet):
        return lambda p, q: dirichlet_divergence(p.concentration, q.concentration)
    if both(Wishart) or both(InverseWishart):
        return between_scatter_matrices
    if both(VonMisesFisher):
        return between_directions
    return between_normal_vectors if is_normal_vector(p) and is_normal_vector(q) else None
