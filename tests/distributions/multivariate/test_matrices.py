"""The Wisharts, LKJ, and the t and precision forms, through projections whose laws are known."""

import jax
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats

import jaxvariates as jv
from jaxvariates.interop.numpyro_sources import FromNumPyro
from tests.helpers import assert_fits, assert_mean, heavy

SCALE = np.array([[2, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1.5]])
LOC, WAY = np.array([1.0, 0, -2]), np.array([1.0, -2, 0.5])


def along(matrix):
    return np.asarray(matrix, float) @ WAY @ WAY


@pytest.mark.parametrize(
    "reference, make",
    [
        (stats.multivariate_t(LOC, SCALE, 4.5), jv.interop.from_scipy),
        (stats.wishart(4.5, SCALE), jv.interop.from_scipy),
        (stats.invwishart(7.5, SCALE), jv.interop.from_scipy),
        (
            stats.multivariate_normal(LOC, SCALE),
            lambda _: jv.MultivariateNormal.from_precision(LOC, np.linalg.inv(SCALE)),
        ),
    ],
)
def test_densities_and_moments_match_scipy(reference, make, precision):
    law, x = make(reference), reference.rvs(5, random_state=0)
    tolerance = 1e-4 if precision == np.float32 else 1e-11
    np.testing.assert_allclose(law.log_prob(x), list(map(reference.logpdf, x)), rtol=tolerance)
    if hasattr(reference, "var"):
        np.testing.assert_allclose(
            [law.mean(), law.variance()], [reference.mean(), reference.var()], rtol=tolerance
        )
        assert np.all(law.log_prob(np.array([-SCALE, np.triu(SCALE)])) == -np.inf)
    else:
        np.testing.assert_allclose(law.entropy(), reference.entropy(), rtol=tolerance)


@pytest.mark.parametrize("df", [2.5, heavy(300.0)])
def test_wishart_projections(df, precision, key):
    x = jv.Wishart(df, SCALE).sample(key, 40_000)
    assert np.array_equal(x, x.mT)
    assert_fits(along(x) / along(SCALE), stats.chi2(df))
    assert np.isfinite(jv.Wishart(df, SCALE).log_prob(x)).all()
    y = jv.InverseWishart(df + 3, SCALE).sample(key, 40_000)
    assert_fits(along(SCALE) / along(y), stats.chi2(df + 1))
    assert_fits(along(np.linalg.inv(np.asarray(y, float))) / along(np.linalg.inv(SCALE)), stats.chi2(df + 3))


@pytest.mark.parametrize("scheme", ["independent", heavy("inversion")])
def test_the_mahalanobis_distance_of_a_t_vector_is_an_f_variate(scheme, precision, key):
    away = (
        np.asarray(jv.MultivariateStudentT(2.5, LOC, SCALE).sample(key, 40_000, scheme=scheme), float) - LOC
    )
    assert_fits(np.sum(away @ np.linalg.inv(SCALE) * away, axis=-1) / 3, stats.f(3, 2.5))
    z = (
        np.asarray(jv.MultivariateNormal.from_precision(LOC, SCALE).sample(key, 40_000, scheme=scheme), float)
        - LOC
    )
    assert_fits(z @ WAY, stats.norm(0, along(np.linalg.inv(SCALE)) ** 0.5))


@pytest.mark.parametrize("size, concentration", [(4, 0.01), (4, 1e4), heavy(200, 0.01), heavy(200, 1e4)])
def test_every_lkj_correlation_is_the_same_beta(size, concentration, precision, key):
    x, log_prob = jv.LKJCholesky(size, concentration).sample_and_log_prob(key, 80_000 // size)
    x, shape = np.asarray(x, float), concentration - 1 + size / 2
    np.testing.assert_allclose(np.sum(x * x, axis=-1), 1, atol=2e-6)
    assert np.all(np.triu(x, 1) == 0) and np.all(np.diagonal(x, 0, 1, 2) > 0)
    assert_fits(np.sum(x[:, [0, 1, -2]] * x[:, [-1, 2, -1]], axis=-1), stats.beta(shape, shape, -1, 2))
    assert_mean(-log_prob, jv.LKJCholesky(size, concentration).entropy())


def test_lkj_density_and_moments(key):
    concentration = np.array([0.3, 1, 4, 1e4])
    with jax.enable_x64(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        x = np.asarray(jv.LKJCholesky(5, concentration).sample(key, 20_000))
        expected = np.asarray(nd.LKJCholesky(5, concentration).log_prob(x[:3]))
        variance = np.asarray(jv.LKJCholesky(5, concentration).variance())
    law = jv.LKJCholesky(5, concentration)
    np.testing.assert_allclose(law.log_prob(x[:3]), expected, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(law.variance(), variance, rtol=1e-4)
    assert_mean(x, np.asarray(law.mean()))
    assert_mean((x - x.mean(axis=0)) ** 2, variance)
    assert np.all(law.log_prob(2 * np.eye(5)) == -np.inf)


@pytest.mark.parametrize("make", [jv.Wishart, heavy(jv.InverseWishart)])
def test_a_nearly_singular_draw_keeps_its_log_prob(make, key):
    x, log_prob = jax.jit(lambda: make(2.01, SCALE).sample_and_log_prob(key, 20_000))()
    # The inverse of such a draw overflows, and fails as a whole.
    failed = np.isnan(x).all(axis=(1, 2))
    assert np.isfinite(x[~failed]).all() and failed.any() == (make is jv.InverseWishart)
    assert_mean(-log_prob, make(2.01, SCALE).entropy())


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: jv.Wishart(2, SCALE), "df must be above"),
        (lambda: jv.InverseWishart(5, -SCALE), "definite"),
        (lambda: jv.MultivariateNormal.from_precision(LOC, np.ones((3, 3))), "positive definite"),
        (lambda: jv.MultivariateStudentT(3, LOC[:2], SCALE), "shape"),
        (lambda: jv.LKJCholesky(2.5), "dimension"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.heavy
@pytest.mark.parametrize(
    "make",
    [
        lambda: nd.Wishart(4.5, SCALE),
        lambda: nd.InverseWishart(7.5, SCALE),
        lambda: nd.LKJCholesky(3, 2.0),
        lambda: nd.MultivariateStudentT(4.0, LOC, np.linalg.cholesky(SCALE)),
    ],
)
def test_numpyro_both_ways(make, key):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        source = make()
        law, kept = jv.interop.from_numpyro(source), FromNumPyro(source)  # Old pickles hold the second.
        site, x = jv.interop.to_numpyro(law), law.sample(key, 4)
        assert type(law).__name__ == type(source).__name__ and site.support(kept.sample(key)).all()
        np.testing.assert_allclose([site.log_prob(x), kept.log_prob(x)], [source.log_prob(x)] * 2, rtol=1e-4)
        np.testing.assert_allclose(kept.mean(), law.mean(), rtol=1e-6)
        bijection = nd.biject_to(site.support)
        assert np.isfinite(site.log_prob(bijection(0.5 * bijection.inv(x)))).all()
