import re

import jax
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates.jaxtools.tracing import numpy_promotion
from jaxvariates.numerics.triangles import cholesky, solve_lower


def covariances(batch, size):
    factor = np.random.default_rng(size).standard_normal((*batch, size, 3 * size))
    return (factor @ factor.swapaxes(-1, -2) / size).astype(np.float32)


@pytest.mark.parametrize("batch, size", [((7, 3), 20), ((3,), 50), ((0,), 50)])
def test_small_batches_change_no_value(batch, size):
    matrix, right = covariances(batch, size), covariances((2,) + (1,) * len(batch), size)[..., :4]
    factor = jax.jit(cholesky)(matrix)
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix.astype(float)), atol=1e-5)
    solved = jax.jit(numpy_promotion(solve_lower))(factor, right)
    np.testing.assert_allclose(solved, np.linalg.solve(factor, right), atol=1e-5)


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="Its thread pool does not deadlock.")
@pytest.mark.parametrize("batched", [lambda f: f, jax.vmap], ids=["batch", "vmap"])
def test_a_gradient_through_a_batch_of_normals_gives_lapack_one_large_matrix_at_a_time(batched, key):
    def loss(first, second):
        p, q = (
            jv.MultivariateNormal(np.zeros(50), first),
            jv.MultivariateNormal.from_precision(np.zeros(50), second),
        )
        factored = jv.MultivariateNormal.from_factor(np.zeros(50), first)
        return (jv.kl_divergence(p, q) + factored.log_prob(q.sample(key))).sum()

    program = (
        jax.jit(jax.grad(lambda *matrices: batched(loss)(*matrices).sum(), (0, 1)))
        .lower(*covariances((2, 401), 50))
        .as_text()
    )
    calls = re.findall(r"custom_call @lapack.*", program)
    assert calls
    assert not any("<401x" in call for call in calls)
