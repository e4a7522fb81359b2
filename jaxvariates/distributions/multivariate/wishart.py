"""The Wishart distribution."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxvariates.distributions.multivariate.scatter_matrix import ScatterMatrix, gram, scatter_divergence
from jaxvariates.extend import register_kl
from jaxvariates.jaxtools.arrays import Pair, trailing
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.numerics.covariance_root import diagonal_of, outer_square
from jaxvariates.numerics.triangles import solve_lower


class Wishart(ScatterMatrix):
    """The law of the sum of `df` outer products of normal vectors with covariance `scale_matrix`.

    Drawn by Bartlett's decomposition. Draws are differentiable.

    Args:
        df: The degrees of freedom: any real number above the dimension less 1.
        scale_matrix: A positive semidefinite matrix, along the last two axes. `log_prob` needs it definite.

    Example:
        >>> import jaxvariates as jv
        >>> jv.Wishart(3, [[2, 1], [1, 3]]).mean().tolist()
        [[6.0, 3.0], [3.0, 9.0]]
    """

    def _matrix(self, root: Array, standard: Array) -> Array:
        return gram(jnp.einsum("...ij,...jk->...ik", root, standard, precision="highest"))

    def _standard(self, root: Array, factor: Array) -> Array:
        return solve_lower(root, factor)

    def _moments(self) -> Pair:
        df, scale = trailing(self.df, 2), self.scale_matrix
        return df * scale, df * (scale**2 + outer_square(diagonal_of(scale)))

    def _most_likely(self) -> Array:
        excess = self.df - self.event_shape[0] - 1
        return fail_unless(excess >= 0, trailing(excess, 2) * self.scale_matrix, 2)


register_kl(Wishart, Wishart)(scatter_divergence)
