"""The inverse of a triangle by matrix products."""

import jax
import numpy as np
import pytest
from scipy import linalg

import jaxvariates as jv
from jaxvariates.numerics.triangle_inverse import inverse_without_lapack


def triangles(size, batch):
    factor = np.random.default_rng(size).standard_normal((*batch, size, 2 * size + 3))
    return np.linalg.cholesky(factor @ factor.swapaxes(-1, -2))


@pytest.mark.parametrize("size, batch", [(1, (2,)), (5, ()), (17, (3, 1)), (35, (2,)), (67, (2,))])
def test_the_inverse_matches_scipy(size, batch, precision):
    factor = triangles(size, batch).astype(precision)
    found = jax.jit(inverse_without_lapack)(factor)
    for index in np.ndindex(batch):
        expected = linalg.solve_triangular(factor[index].astype(float), np.eye(size), lower=True)
        np.testing.assert_allclose(found[index], expected, atol=8 * np.finfo(precision).eps * expected.max())


def test_its_first_two_derivatives_match_the_geometric_series():
    factor, change = triangles(18, (2,))
    inverse = np.linalg.inv(factor)

    def slope(t):
        return jax.jvp(lambda t: inverse_without_lapack(factor + t * change), (t,), (1.0,))[1]

    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    np.testing.assert_allclose(first, -inverse @ change @ inverse, atol=1e-6)
    np.testing.assert_allclose(second, 2 * inverse @ change @ inverse @ change @ inverse, atol=1e-6)


@pytest.mark.parametrize("law", [jv.Wishart, jv.InverseWishart])
def test_draws_of_one_law_give_lapack_no_batch(law):
    """Two such batches in one program can deadlock JAX 0.10 on a CPU."""
    draw = jax.vmap(lambda key, scale: law(5.0, scale).sample(key, 7), (0, None))
    program = jax.jit(draw).lower(jax.random.split(jax.random.key(0), 11), np.eye(3)).as_text()
    calls = [line for line in program.splitlines() if "custom_call @lapack" in line]
    assert calls
    assert not any("7x" in line or "11x" in line for line in calls)
