"""Student's t distribution of a vector."""

from __future__ import annotations

import operator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.marsaglia_tsang import standard_gamma
from jaxvariates.core.constraints import Relation
from jaxvariates.distributions.continuous.log_gamma import LogGamma
from jaxvariates.distributions.multivariate.correlated_normals import (
    NormalScores,
    check_length,
    explain_singular,
    normals_through,
    semidefinite,
    square_matrix,
)
from jaxvariates.extend import (
    CONTINUOUS,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    constraints,
    safe,
)
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, trailing
from jaxvariates.jaxtools.autodiff import with_slopes
from jaxvariates.jaxtools.dtypes import by_width, fail_unless
from jaxvariates.jaxtools.nodes import unchecked
from jaxvariates.numerics import normal
from jaxvariates.numerics.covariance_root import (
    definite_factor,
    diagonal_of,
    log_determinant,
    square_root,
    times_vector,
)
from jaxvariates.numerics.elementary import LOG_SQRT_2PI, exp, log, log1p, masked_log
from jaxvariates.numerics.gamma_information import gamma_rest_slope, log_gamma_growth
from jaxvariates.numerics.log_gamma import concentration_slope
from jaxvariates.numerics.triangles import lower_inverse

# A factor is applied in two halves, each under the exponential of this, so that 0 is never multiplied by inf.
_LARGEST_EXPONENT = 80, 700
# Beyond this, a square could overflow float32.
_HUGE = 1e15


def _radial_formula(df: Array, square: Array, unit: Array, size: Array) -> Array:
    """The part of the log-density that depends on df. `square` is the squared distance, in this unit."""
    return log_gamma_growth(0.5 * df, 0.5 * size) - 0.5 * (df + size) * (log1p(square / df) + 2 * log(unit))


def _radial_slopes(df: Array, square: Array, unit: Array, size: Array) -> dict[int, Array]:
    log_half = masked_log(0.5 * square) + 2 * log(unit)
    return {0: 0.5 * concentration_slope(0.5 * df, 0.5 * size, 0.5 * square * unit * unit, log_half)}


_radial = with_slopes(_radial_formula, _radial_slopes)


class MultivariateStudentT(NormalScores):
    """A normal vector divided by the root of an independent chi-squared variate over its degrees of freedom.

    Draws are differentiable. A singular `scale_matrix` has draws but no `log_prob`.

    Args:
        df: The degrees of freedom; positive. Infinity gives the normal.
        loc: The centre, along the last axis.
        scale_matrix: The normal's covariance, along the last two axes. SciPy calls it `shape`.

    Example:
        >>> import jaxvariates as jv
        >>> jv.MultivariateStudentT(4, [0, 0], [[2, 1], [1, 3]]).variance().tolist()
        [4.0, 6.0]
    """

    _constraints = {
        "df": constraints.degrees_of_freedom,
        "loc": constraints.real.but(rank=1),
        "scale_matrix": square_matrix,
    }
    _kind = CONTINUOUS
    df: Array
    loc: Array
    scale_matrix: Array

    def __init__(self, df: ArrayLike, loc: ArrayLike | Nested, scale_matrix: ArrayLike | Nested) -> None:
        self.df, self.loc, self.scale_matrix = check_parameters(
            self, df=df, loc=loc, scale_matrix=scale_matrix
        )
        check_length(self, "scale_matrix")

    def _relations(self) -> list[Relation]:
        return semidefinite(self.scale_matrix, "scale_matrix")

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    @property
    def _traits(self) -> Traits:
        return Traits(uniforms=self.event_shape[0] + 1, row_blocks=4)

    def _stretched(self, u: TailProbability, log_share: Array) -> Array:
        """From the normals' uniforms, and the log of the chi-squared variate over df."""
        half = trailing(exp(jnp.minimum(-0.25 * log_share, by_width(log_share, *_LARGEST_EXPONENT))))
        return self.loc + normals_through(square_root(self.scale_matrix), normal.quantile(u)) * half * half

    def _draw(self, stream: Stream) -> Array:
        gamma = standard_gamma(stream.child(0), 0.5 * self.df)
        u = stream.child(1).spread(self.event_shape[0]).uniform(self._real)
        return self._stretched(u, log(2 * gamma.core / self.df) + gamma.log_factor)

    def _from_uniforms(self, u: TailProbability) -> Array:
        share = unchecked(LogGamma, concentration=0.5 * self.df, rate=0.5 * self.df)
        first, rest = (jax.tree.map(operator.itemgetter(i), u) for i in (0, slice(1, None)))
        return self._stretched(rest, safe.quantile(share, first))

    def _log_prob(self, x: Array) -> Array:
        (factor, definite), size = definite_factor(self.scale_matrix), self.event_shape[0]
        z = times_vector(lower_inverse(factor), x - self.loc)
        unit = lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(z), axis=-1) / _HUGE, 1))
        radial = _radial(
            self.df, jnp.sum((z / trailing(unit)) ** 2, axis=-1), unit, jnp.asarray(size, z.dtype)
        )
        return fail_unless(definite, radial - size * LOG_SQRT_2PI - log_determinant(factor))

    def _moments(self) -> Pair:
        df = trailing(self.df)
        inflated = diagonal_of(self.scale_matrix) * df / jnp.where(df > 2, df - 2, 1)
        return jnp.where(df > 1, self.loc, jnp.nan), jnp.where(
            df > 2, inflated, jnp.where(df > 1, jnp.inf, jnp.nan)
        )

    def _entropy(self) -> Array:
        half, step = 0.5 * self.df, 0.5 * self.event_shape[0]
        spread = log1p(step / half) + gamma_rest_slope(half + step) - gamma_rest_slope(half)
        return (half + step) * spread - self._log_prob(self.loc)

    def _explain(self) -> str | None:
        return explain_singular(self.scale_matrix, "scale_matrix")

    def _most_likely(self) -> Array:
        return self.loc
