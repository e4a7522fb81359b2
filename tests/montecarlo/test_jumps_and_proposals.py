"""`expectation`, where f jumps, and under importance sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import heavy

N = 10**6


@pytest.mark.parametrize(
    "f, slope",
    [
        (lambda x: x > 1, 0.24197),
        heavy(jv.Bernoulli(0.3).cdf, stats.norm.pdf([0, 1]) @ [0.7, 0.3]),
        heavy(jnp.sign, 2 * stats.norm.pdf(0)),
        heavy(lambda x: jnp.where(x > 1, x, 0), stats.norm.sf(1) + stats.norm.pdf(1)),
        heavy(lambda x: x.astype(int), 1 - stats.norm.pdf(0)),
        heavy(lambda x: jnp.searchsorted(jnp.array([0.0, 1.0]), x), stats.norm.pdf([0, 1]).sum()),
        heavy(lambda x: jax.lax.cond(x > 1, lambda: 2.0, lambda: 0.0), 0.48394),
    ],
)
def test_a_jump_is_noticed(f, slope, key):
    actual = jax.grad(lambda m: jv.expectation(key, f, jv.Normal(m), N).mean)(0.0)
    np.testing.assert_allclose(actual, slope, atol=0.007)


@pytest.mark.parametrize(
    "f, slope",
    [
        (lambda x: jnp.where(x > 1, x - 1, 0), 0.375),
        heavy(lambda x: jnp.abs(x - 1), 0.25),
        heavy(lambda x: jnp.maximum(x, 1), 0.375),
        heavy(lambda x: jnp.where(x < 1, 0.5 * x**2, x - 0.5), 11 / 24),
    ],
)
def test_a_kink_stays_pathwise_so_that_the_support_may_move(f, slope, key):
    actual = jax.grad(lambda b: jv.expectation(key, f, jv.Uniform(0, b), N).mean)(2.0)
    np.testing.assert_allclose(actual, slope, atol=0.003)


@pytest.mark.parametrize(
    "law",
    [
        jv.Uniform(0, 1),
        heavy(jv.Affine(jv.Exponential(), 1, -1)),
        heavy(jv.Truncated(jv.Normal(), 0, 2)),
        heavy(jv.Mixture([1, 1], [jv.Normal(), jv.Uniform(0, 1)])),
    ],
)
def test_draws_that_cross_the_step_at_an_end_of_a_density_need_the_score(law, key):
    def density(x):
        return jnp.exp(law.log_prob(x))

    def slope(n=100, **options):
        return jax.grad(lambda m: jv.expectation(key, density, jv.Normal(m), n, **options).mean)(0.0)

    def simulated(m):
        return jv.simulate(key, lambda key: density(jv.Normal(m).sample(key)), 100).mean

    assert np.isnan(slope()) and np.isnan(jax.grad(simulated)(0.0))
    x = np.arange(-10, 10, 2**-8) + 2**-9
    exact = np.sum(density(x) * x * stats.norm.pdf(x)) * 2**-8
    np.testing.assert_allclose(slope(N, gradient="score"), exact, atol=0.003)


@pytest.mark.parametrize(
    "f, family, slope",
    [
        (jv.Exponential(2).log_prob, lambda m: jv.Gamma(1 + m), -2),
        heavy(jv.Independent(jv.Uniform([0, 0], 4)).log_prob, lambda m: jv.Beta(1 + m, np.ones(2)), 0),
        # The density x exp(-x) has no step, though half of the draws lie beyond its end.
        heavy(lambda x: jnp.exp(jv.Gamma(2).log_prob(x)), lambda m: jv.Uniform(m - 1, m + 1), 0.5 / np.e),
    ],
)
def test_a_density_whose_step_is_not_crossed_stays_pathwise(f, family, slope, key):
    actual = jax.grad(lambda m: jv.expectation(key, f, family(m), N).mean)(0.0)
    np.testing.assert_allclose(actual, slope, atol=0.007)


def test_a_jump_with_no_remedy_is_refused(key):
    with pytest.raises(NotImplementedError, match="support"):
        jax.grad(lambda b: jv.expectation(key, lambda x: x > 1, jv.Uniform(0, b), 100).mean)(2.0)
    with pytest.raises(NotImplementedError, match="Bernoulli"):
        jax.grad(lambda p: jv.expectation(key, lambda u: u < p, jv.Uniform(), 100).mean)(0.3)


@pytest.mark.parametrize("level", [8, 11])
def test_a_rare_event_and_its_gradient(level, dtype, key):
    def estimate(m, shift):
        found = jv.expectation(key, lambda x: x > level, jv.Normal(m), N, proposal=jv.Normal(shift))
        return found.mean, found

    (slope, in_proposal), found = jax.grad(estimate, (0, 1), has_aux=True)(0.0, float(level))
    exact = stats.norm.sf(level)
    assert abs(found.mean - exact) < min(0.01 * exact, 5 * found.std_error)
    deviation = np.sqrt(np.exp(level**2 + stats.norm.logsf(2 * level)) - exact**2)
    np.testing.assert_allclose(found.std_error, deviation / np.sqrt(N), rtol=0.03)
    np.testing.assert_allclose(slope, stats.norm.pdf(level), rtol=0.02)
    assert in_proposal == 0


def test_a_gradient_that_would_underflow_is_refused(key):
    def chance(m):
        return jv.expectation(key, lambda x: x > 12, jv.Normal(m), N, proposal=jv.Normal(12.0)).mean

    np.testing.assert_allclose(chance(0.0), stats.norm.sf(12), rtol=0.02)
    with pytest.raises(NotImplementedError, match="float64"):
        jax.grad(chance)(0.0)


def test_the_effective_sample_size(key):
    found = jv.expectation(key, jnp.square, jv.Normal(), N, proposal=jv.Normal(0.5))
    np.testing.assert_allclose(found.effective_sample_size, N * np.exp(-0.25), rtol=0.01)
    assert jv.expectation(key, jnp.square, jv.Normal(), 10).effective_sample_size is None


@pytest.mark.parametrize(
    "dist, proposal",
    [
        (jv.Normal(), jv.Exponential()),
        (jv.Uniform(), jv.Poisson(1.0)),
        heavy(jv.Poisson(2.0), jv.Binomial(50, 0.1)),
        heavy(jv.Uniform(0, 3), jv.Histogram([1, 0, 1], [0, 1, 1.0001, 3])),
        heavy(jv.Categorical([1, 1e-9, 1]), jv.Categorical([1, 0, 1])),
    ],
)
def test_a_proposal_must_cover_the_support(dist, proposal, key):
    with pytest.raises(ValueError, match="support"):
        jv.expectation(key, lambda x: x, dist, 100, proposal=proposal)
