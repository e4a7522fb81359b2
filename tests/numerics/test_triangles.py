"""Our derivative rules for factors and solves, against JAX's own."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvariates.jaxtools.tracing import numpy_promotion
from jaxvariates.numerics import triangles

SHARED = np.arange(8, dtype=np.float32).reshape(4, 2)
PAIRS = {
    "cholesky": (triangles.cholesky, jnp.linalg.cholesky),
    "qr": [lambda a, f=f: jnp.concatenate(f(a[:, :3])) for f in (triangles.qr, jnp.linalg.qr)],
    "solve": (
        lambda a: triangles.solve_lower(a, a @ SHARED, transposed=True),
        lambda a: jax.scipy.linalg.solve_triangular(a, a @ SHARED, trans=1, lower=True),
    ),
    "inverse": (triangles.lower_inverse, lambda a: jnp.linalg.inv(jnp.tril(a))),
}


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_two_derivatives_under_vmap(name, precision):
    noise = np.random.default_rng(0).standard_normal((2, 5, 4, 4)).astype(precision)
    matrices = 0.2 * noise[0] + 2 * np.eye(4, dtype=precision)

    @numpy_promotion
    def derivatives(function, a):
        slope = jax.value_and_grad(lambda a: jnp.sum(jnp.sin(jax.vmap(function)(a))))
        return jax.jvp(slope, (a,), (noise[1],))

    found, expected = (jax.tree.leaves(jax.jit(partial(derivatives, f))(matrices)) for f in PAIRS[name])
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=100 * np.finfo(precision).eps * np.abs(theirs).max())


def test_a_mapped_right_side_broadcasts_with_a_batch_of_factors():
    rng = np.random.default_rng(0)
    factors, right = np.tril(rng.random((3, 40, 40))) + 9 * np.eye(40), rng.random((7, 40, 2))
    found = jax.jit(jax.vmap(numpy_promotion(triangles.solve_lower), (None, 0)))(factors, right)
    np.testing.assert_allclose(found, np.linalg.solve(factors, right[:, None]), atol=1e-6)
