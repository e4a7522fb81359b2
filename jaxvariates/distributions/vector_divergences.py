"""Closed forms of the Kullback-Leibler divergence between laws of vectors and of matrices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.combinators.independent import Independent
from jaxvariates.distributions.continuous.normal import Normal
from jaxvariates.distributions.edges import WithLimits
from jaxvariates.distributions.multivariate.inverse_wishart import InverseWishart
from jaxvariates.distributions.multivariate.multivariate_normal import MultivariateNormal, Ridge
from jaxvariates.distributions.multivariate.polar_angle import cosine_fall
from jaxvariates.distributions.multivariate.scatter_matrix import ScatterMatrix
from jaxvariates.distributions.multivariate.von_mises_fisher import VonMisesFisher
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.numerics.covariance_root import definite_factor, diagonal_of, log_determinant, times_vector
from jaxvariates.numerics.elementary import expm1_excess, log1p, log_ratio
from jaxvariates.numerics.gamma_information import gamma_divergence
from jaxvariates.numerics.triangles import lower_inverse


def is_normal_vector(law: Distribution) -> bool:
    if isinstance(law, Independent) and law.axes == 1:
        return isinstance(law.base, WithLimits) and isinstance(law.base.law, Normal)
    return isinstance(law, MultivariateNormal)


def _mean_and_variance(law: Distribution) -> list[Array]:
    return [jnp.broadcast_to(m, law.batch_shape + law.event_shape) for m in law._moments()]


def _triangle(law: Any) -> Array:
    """The Cholesky factor of a Gaussian vector's covariance, which is NaN if that is singular."""
    if isinstance(law, MultivariateNormal):
        return law._triangle()
    return jnp.sqrt(_mean_and_variance(law)[1])[..., None] * jnp.eye(law.event_shape[0], dtype=law._real)


def _low_rank(law: Any) -> tuple[Array, Array] | None:
    """The factor and the diagonal, if the covariance has that form."""
    if isinstance(law, Independent):
        variance = _mean_and_variance(law)[1]
        return jnp.zeros_like(variance)[..., None], variance
    if getattr(law, "diagonal", None) is not None and law.factor.shape[-1] < law.event_shape[0]:
        return law.factor, law.diagonal
    return None


def _between_low_ranks(
    gap: Array, factor: Array, diagonal: Array, other_factor: Array, other: Array
) -> Array:
    """For one pair, in O(d k^2) time."""
    own, ridge = Ridge.of(factor, diagonal), Ridge.of(other_factor, other)
    ratio, leverage = diagonal / other, jnp.sum(ridge.basis**2, axis=-1)
    # At most 2k leverages are over 1/2. There 1 - leverage has lost digits, and is found as a square.
    heavy = lax.top_k(lax.stop_gradient(leverage), min(len(gap), 2 * other_factor.shape[-1]))[1]
    axes = jax.nn.one_hot(heavy, len(gap), dtype=gap.dtype)
    squares = jnp.sum(ridge.square(jnp.concatenate([gap[None], factor.T, axes * jnp.sqrt(diagonal)])))
    t = log_ratio(diagonal, other)
    each = jnp.where(jnp.any(axes > 0, axis=0), -1 - t, expm1_excess(t) - ratio * leverage)
    value = 0.5 * (squares + jnp.sum(each)) + log_determinant(ridge.triangle)
    value -= log_determinant(own.triangle)
    return fail_unless(jnp.all((diagonal > 0) & (other > 0)), value)


def _excess(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The second triangle's inverse; the quotient's squares below the diagonal; their logarithms on it."""
    whiten = lower_inverse(second)
    below = jnp.tril(jnp.matmul(whiten, first - second, precision="highest"), -1)
    return whiten, jnp.sum(below**2, (-2, -1)), 2 * log_ratio(diagonal_of(first), diagonal_of(second))


def between_normal_vectors(p: Distribution, q: Distribution) -> Array:
    gap = _mean_and_variance(p)[0] - _mean_and_variance(q)[0]
    if (first := _low_rank(p)) and (second := _low_rank(q)):
        return jnp.vectorize(_between_low_ranks, signature="(d),(d,j),(d),(d,k),(d)->()")(
            gap, *first, *second
        )
    whiten, below, t = _excess(_triangle(p), _triangle(q))
    return 0.5 * (jnp.sum(times_vector(whiten, gap) ** 2, -1) + below + jnp.sum(expm1_excess(t), -1))


def between_scatter_matrices(p: ScatterMatrix, q: ScatterMatrix) -> Array:
    """Bartlett's factors have independent entries: a gamma on the diagonal, and normals below it."""
    roots = [fail_unless(*definite_factor(law.scale_matrix)[::-1], 2) for law in (p, q)]
    _, below, t = _excess(*(roots[::-1] if isinstance(p, InverseWishart) else roots))
    (a, b), n, m = (law._concentrations() for law in (p, q)), trailing(p.df), trailing(q.df)
    # Only the trace and the determinant of the ratio of the scales matter.
    scales = 0.5 * (n * expm1_excess(t) + (n - m) * t) - (a * expm1_excess(t) + (a - b) * t)
    return jnp.sum(gamma_divergence(a, b, t) + scales, axis=-1) + 0.5 * p.df * below


def between_directions(p: VonMisesFisher, q: VonMisesFisher) -> Array:
    gap = q.concentration - p.concentration
    p = with_fields(p, concentration=jnp.broadcast_to(p.concentration, gap.shape))
    angle, is_near = p._angle(), jnp.abs(gap) < 0.05 * (1 + p.concentration)

    def versine(step: Array) -> Array:
        return cosine_fall(0.0, angle.centre() + step)

    spread, small = angle.average(versine), jnp.where(is_near, gap, 0)
    close = log1p(angle.average(lambda step: expm1_excess(small * (spread - versine(step)))))
    far = q._angle().log_normaliser() - angle.log_normaliser() + gap * spread
    mean_cosine = p.concentration * angle.mean_square_sine() / (p.event_shape[0] - 1)
    turn = 0.5 * jnp.sum((p._axis() - q._axis()) ** 2, axis=-1)
    return jnp.where(is_near, close, far) + q.concentration * mean_cosine * turn
