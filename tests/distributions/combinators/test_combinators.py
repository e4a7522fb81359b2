import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from jaxvariates.diagnostics import goodness_of_fit, u_error
from tests.catalogue import SCALARS, cases
from tests.helpers import THRESHOLD, assert_count, assert_fits, assert_mean, heavy

N = 20_000


def test_work_follows_the_chosen_component(key):
    calls = []

    def counted(key, shape):
        x = jax.random.uniform(key, shape)
        jax.debug.callback(lambda _: calls.append(1), x)
        return x + 100

    x = jv.composition(key, [99, 1], [jv.Normal(), counted], N)
    assert_count((x > 50).sum(), N, 0.01)
    assert (x > 50).sum() <= len(calls) < N / 40


def test_a_thousand_components(key):
    means = np.linspace(-5, 5, 1000)
    law = jv.Mixture(np.arange(1000), [jv.Normal(mean, 0.5) for mean in means])
    cdf = lambda x: stats.norm.cdf(np.asarray(x)[..., None], means, 0.5) @ np.arange(1000) / 499_500
    assert_fits(law.sample(key, 5000), cdf)
    np.testing.assert_allclose(cdf(law.quantile([1e-6, 0.3, 0.9])), [1e-6, 0.3, 0.9], rtol=2e-5)


def test_a_mixture_with_an_atom(key):
    law = jv.Mixture([3, 7], [jv.Categorical([1], [0.0]), jv.Exponential()])
    np.testing.assert_allclose(np.exp(law.log_prob([0, 1])), [0.3, 0.7 / np.e], rtol=1e-6)
    np.testing.assert_allclose(law.quantile([0.1, 0.29, 0.65]), [0, 0, np.log(2)], rtol=1e-5)
    assert goodness_of_fit(law.sample(key, N), law).pvalue > THRESHOLD


def test_truncating_the_valley_of_a_mixture(key):
    law = jv.Truncated(jv.Mixture([1, 1], [jv.Normal(-20), jv.Normal(20)]), -1, 1)
    assert_fits(jnp.abs(law.sample(key, 4000)), stats.truncnorm(-20, -19, 20))


def test_truncating_counts_whose_masses_are_equal(key):
    law = jv.Truncated(jv.DiscreteUniform(0, 10), 2, 8)
    assert_fits(law.sample(key, N), stats.randint(2, 9))
    np.testing.assert_allclose(
        law.cdf(np.arange(1, 10)), stats.randint(2, 9).cdf(np.arange(1, 10)), rtol=1e-5
    )


@cases(SCALARS, quick={"Bernoulli"})
def test_every_scalar_law_can_be_truncated(case, key):
    def evaluate():
        law = jv.Truncated(case.make(*(array[0] for array in case.arrays(np.float32))), np.array([0, 1]), 5)
        return law.sample(key, 3), law.cdf(np.ones((3, 1))), law.log_prob(np.ones((3, 1)))

    assert [x.shape for x in jax.eval_shape(evaluate)] == [(3, 2)] * 3


def test_memory_does_not_grow_with_the_number_of_terms(key):
    draw = jax.jit(lambda count: jv.convolution(key, jv.Uniform(), 1000, count=count))
    assert draw.lower(3).compile().memory_analysis().temp_size_in_bytes < 20 * 4000
    assert_fits(draw(6000), stats.norm(3000, np.sqrt(500)))


def test_counts_may_differ_by_position(key):
    x = jv.Sum(jv.Exponential(), count=np.array([0, 1, 7])).sample(key, N)
    assert not x[:, 0].any()
    assert_fits(x[:, 1:], stats.gamma([1, 7]))


@pytest.mark.heavy
def test_compound_poisson(key):
    law = jv.Sum(jv.Exponential(), count=jv.Poisson(2))
    x = law.sample(key, N)
    assert_count((x == 0).sum(), N, np.exp(-2))
    z, ks = np.array([0, 0.5, 3, 12]), np.arange(1, 60)[:, None]
    exact = np.exp(-2) + (stats.poisson.pmf(ks, 2) * stats.gamma.cdf(z, ks)).sum(axis=0)
    assert np.abs(law.cdf(z) - exact).max() <= law.cdf_error < 2e-4
    assert (law.mean(), law.variance()) == (2, 4)


def test_gamma_mixed_poisson_is_negative_binomial(key):
    law = jv.Compound(jv.Gamma(3, 0.5), jv.Poisson)
    assert_fits(law.sample(key, N), stats.nbinom(3, 1 / 3))
    np.testing.assert_allclose(
        law.log_prob(np.arange(20)), stats.nbinom.logpmf(np.arange(20), 3, 1 / 3), atol=2e-5
    )


def test_reflected_and_rescaled_counts():
    k = np.arange(-12, 5)
    np.testing.assert_allclose(
        jv.Affine(jv.Geometric(0.3), 3, -2).cdf(k),
        stats.geom(0.3, -1).sf(np.ceil((3 - k) / 2) - 1),
        rtol=1e-5,
    )
    tenths = jv.Affine(jv.Geometric(0.3), 0.7, 0.1)
    np.testing.assert_allclose(
        tenths.log_prob(tenths.quantile([0.2, 0.4, 0.6])), stats.geom.logpmf([1, 2, 3], 0.3), rtol=1e-5
    )


@pytest.mark.parametrize("base", [jv.Geometric(0.3), jv.Categorical([1, 2, 3], [0.5, -1.25, 4.0])], ids=repr)
def test_the_cdf_steps_exactly_at_the_rounded_image_of_an_atom(key, base):
    for scale in (0.3, -0.3):
        law = jv.Affine(base, 0.7, scale)
        x = np.asarray(law.sample(key, 200))
        steps = law.cdf(x) - law.cdf(np.nextafter(x, np.float32(-np.inf)))
        np.testing.assert_allclose(steps, np.exp(base.log_prob(base.sample(key, 200))), atol=1e-6)


def test_a_decreasing_map():
    law = jv.Transformed(jv.Exponential(), lambda x: jnp.exp(-x), lambda y: -jnp.log(y))
    u = np.array([0.01, 0.4, 0.9])
    np.testing.assert_allclose([law.cdf(u), law.quantile(u), law.log_prob(u) + u], [u] * 3, atol=1e-6)


def test_empirical(key):
    data = np.array([3.0, 1.0, 3.0, 8.0, 2.0])
    assert_mean(jv.Empirical(data).sample(key, N) == 3, 0.4)
    np.testing.assert_allclose(jv.Empirical(data).cdf([0, 3, 7]), [0, 0.8, 0.8], rtol=1e-6)
    smooth, p = jv.Empirical(data, interpolate=True), np.array([0.1, 0.6, 0.9])
    np.testing.assert_allclose(smooth.quantile(p), np.quantile(data, p), rtol=1e-6)
    assert goodness_of_fit(smooth.sample(key, N), smooth).pvalue > THRESHOLD
    assert jv.Empirical(np.eye(3)).sample(key, 4).sum(axis=1).tolist() == [1] * 4


def test_copula_has_its_correlation_and_density(key):
    correlation = [[1, 0.7], [0.7, 1]]
    law = jv.GaussianCopula([jv.Exponential(), jv.Normal(1, 2)], correlation)
    x = np.asarray(law.sample(key, N), np.float64)
    z = np.stack([stats.norm.isf(np.exp(-x[:, 0])), (x[:, 1] - 1) / 2], axis=1)
    assert_mean(z.prod(axis=1), 0.7)
    expected = (
        stats.multivariate_normal(cov=correlation).logpdf(z)
        - stats.norm.logpdf(z[:, 0])
        - x[:, 0]
        - np.log(2)
    )
    np.testing.assert_allclose(law.log_prob(x[:50]), expected[:50], atol=1e-4)


@pytest.mark.parametrize(
    ("law", "reference", "x"),
    [
        (
            jv.MultivariateNormal([1, 2], [[2, 0.5], [0.5, 1]]),
            stats.multivariate_normal([1, 2], [[2, 0.5], [0.5, 1]]).logpdf,
            [0.3, 4.0],
        ),
        (jv.Dirichlet([0.5, 2, 300]), stats.dirichlet([0.5, 2, 300]).logpdf, [2.0**-9, 2.0**-9, 1 - 2.0**-8]),
        (
            jv.Multinomial(10**6, [1, 3, 0]),
            stats.multinomial(10**6, [0.25, 0.75, 0]).logpmf,
            [250_300, 749_700, 0],
        ),
        (
            jv.MultivariateHypergeometric([5, 9, 4], 6),
            stats.multivariate_hypergeom([5, 9, 4], 6).logpmf,
            [1, 3, 2],
        ),
    ],
)
def test_vector_densities(law, reference, x):
    assert law.log_prob(x) == pytest.approx(reference(x), abs=1e-5)


@pytest.mark.parametrize(
    "part", [jv.Weibull(0.6), heavy(jv.Uniform(-0.7, 0.8)), heavy(jv.Normal(0.3, 0))], ids=repr
)
def test_a_quantile_is_not_misled_by_a_pole_a_jump_or_an_atom_inside_the_support(part):
    assert u_error(jv.Mixture([1, 2], [jv.Cauchy(0.5), part])) < 2e-6


@pytest.mark.parametrize("lowest", [-1.25, 0.0, 0.5])
def test_an_atom_on_the_lower_end_is_a_quantile_exactly(lowest):
    law = jv.Mixture([1, 1], [jv.Categorical([1, 1], [lowest, 4.0]), jv.Uniform(1, 2)])
    assert law.quantile([1e-9, 0.2, 0.9]).tolist() == [lowest, lowest, 4]


@pytest.mark.parametrize("components", [3, heavy(12)])
def test_like_components_broadcast_against_weights_and_points(components, precision):
    """A few are evaluated along a first axis, and more along the last."""
    rng = np.random.default_rng(0)
    weights, loc, scale, x = (
        rng.uniform(0.5, 2, shape).astype(precision)
        for shape in ((4, 1, components), (components,), (3, 1), (2, 1, 1))
    )
    law = jv.Mixture(weights, jv.Logistic(loc, scale))
    parts, shares = stats.logistic(loc, scale), weights / weights.sum(-1, keepdims=True)
    for found, of_each in ((np.exp(law.log_prob(x)), parts.pdf), (law.cdf(x), parts.cdf)):
        expected = np.sum(shares * of_each(x[..., None].astype(float)), axis=-1)
        np.testing.assert_allclose(found, expected, rtol=20 * np.finfo(precision).eps)
