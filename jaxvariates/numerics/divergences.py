"""Kullback-Leibler divergences that several laws share.

Each is a sum of terms that are not negative, so that it keeps its digits for nearly equal laws.
"""

import jax.numpy as jnp
from jax import Array

from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.numerics.covariance_root import diagonal_of
from jaxvariates.numerics.elementary import exp, expm1_excess, log1p, log_ratio
from jaxvariates.numerics.triangles import lower_inverse


def normal_divergence(gap: Array, first: Array, second: Array) -> Array:
    return 0.5 * ((gap / second) ** 2 + expm1_excess(2 * log_ratio(first, second)))


def class_divergence(log_p: Array, log_q: Array, change: Array) -> Array:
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


def weights_divergence(
    log_p: Array, log_q: Array, first: tuple[Array, bool], second: tuple[Array, bool]
) -> Array:
    """The last two are what the masses were made from, each with whether that is logits and not weights."""
    if first[1] or second[1]:
        return class_divergence(
            log_p, log_q, second[0] - first[0] if first[1] and second[1] else log_q - log_p
        )
    return class_divergence(log_p, log_q, log_ratio(*(jnp.where(w > 0, w, 1) for w, _ in (second, first))))


def triangle_excess(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The second triangle's inverse; the quotient's squares below the diagonal; their logarithms on it."""
    whiten = lower_inverse(second)
    below = jnp.tril(jnp.matmul(whiten, first - second, precision="highest"), -1)
    return whiten, jnp.sum(below**2, (-2, -1)), 2 * log_ratio(diagonal_of(first), diagonal_of(second))
