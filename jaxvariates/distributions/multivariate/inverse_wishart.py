"""The inverse Wishart distribution."""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.protocol import Limits
from jaxvariates.distributions.multivariate.scatter_matrix import ScatterMatrix, gram, scatter_divergence
from jaxvariates.extend import register_kl
from jaxvariates.jaxtools.arrays import Pair, trailing
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.numerics.covariance_root import diagonal_of, outer_square
from jaxvariates.numerics.triangle_inverse import inverse_without_lapack
from jaxvariates.numerics.triangles import solve_lower


def _reversed(triangle: Array) -> Array:
    """The lower triangle B for which B^T B is triangle triangle^T with its rows and columns reversed."""
    return triangle[..., ::-1, ::-1].mT


class InverseWishart(ScatterMatrix):
    """The law of the inverse of a Wishart matrix, whose own scale is the inverse of `scale_matrix`.

    Drawn by Bartlett's decomposition, of which only the triangle is inverted. Draws are differentiable.

    Args:
        df: The degrees of freedom: any real number above the dimension less 1.
        scale_matrix: A positive semidefinite matrix, along the last two axes. `log_prob` needs it definite.

    Example:
        >>> import jaxvariates as jv
        >>> jv.InverseWishart(5, [[2, 1], [1, 3]]).mean().tolist()
        [[1.0, 0.5], [0.5, 1.5]]
    """

    _limits = Limits(
        ("sample", "log_prob"),
        "a matrix was too large for its dtype. Raise df, lower scale_matrix, or use float64",
    )

    def _matrix(self, root: Array, standard: Array) -> Array:
        inverse = inverse_without_lapack(_reversed(standard))
        x = gram(jnp.einsum("...ij,...jk->...ik", root, inverse, precision="highest"))
        return fail_unless(jnp.all(jnp.isfinite(x), axis=(-2, -1)), x, 2)

    def _standard(self, root: Array, factor: Array) -> Array:
        return _reversed(solve_lower(factor, root))

    def _log_jacobian(self, log_diagonal: Array) -> Array:
        return 2 * (self._size + 1) * jnp.sum(log_diagonal, axis=-1)

    def _moments(self) -> Pair:
        spare, scale = trailing(self.df, 2) - self._size, self.scale_matrix
        first, second = jnp.where(spare > 1, spare - 1, 1), jnp.where(spare > 3, spare * (spare - 3), 1)
        variance = ((spare + 1) * (scale / first) ** 2 + outer_square(diagonal_of(scale)) / first) / second
        no_mean = jnp.where(np.eye(self._size, dtype=bool), jnp.inf, jnp.nan)
        return jnp.where(spare > 1, scale / first, no_mean), jnp.where(spare > 3, variance, jnp.inf)

    def _most_likely(self) -> Array:
        return self.scale_matrix / trailing(self.df + self.event_shape[0] + 1, 2)


register_kl(InverseWishart, InverseWishart)(partial(scatter_divergence, inverse=True))
