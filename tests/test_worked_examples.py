"""The classic examples of the simulation textbooks, on the public API."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import assert_count, assert_fits, assert_mean, assert_same_draws

N = 100_000


def uniforms(key):
    return np.asarray(jv.Uniform().sample(key, N), np.float64)


def assert_acceptance(info, rate):
    assert info.accepted.all() and info.bound_violations == 0
    assert abs(info.acceptance_rate - rate) < 5 * rate * math.sqrt((1 - rate) / N)


def test_exponential_by_inversion(key, dtype):
    x = jv.inverse_transform(key, lambda u: -jnp.log1p(-u) / 2, N, isf=lambda q: -jnp.log(q) / 2)
    assert x.dtype == dtype
    assert_same_draws(x, jv.Exponential(2).sample(key, N))
    assert_fits(x, stats.expon(scale=0.5))


def test_weibull(key):
    assert jv.Weibull(1.5, 6).mean() == pytest.approx(5.41647, abs=1e-5)
    assert_mean(jv.Weibull(1.5, 6).sample(key, N), 5.41647)


def test_triangular(key):
    u = uniforms(key)
    np.testing.assert_allclose(
        jv.Triangular(0, 1, 2).sample(key, N),
        np.where(u < 0.5, np.sqrt(2 * u), 2 - np.sqrt(2 * (1 - u))),
        atol=3e-5,
    )


def test_discrete_inversion(key):
    x = jv.Categorical([0.1, 0.5, 0.4], [-2, 0, 3], method="search").sample(key, N)
    np.testing.assert_array_equal(x, np.array([-2, 0, 3])[np.searchsorted([0.1, 0.6, 1], uniforms(key))])
    assert_mean(x, 1)


@pytest.mark.parametrize("m", [7, 1000])
def test_cutpoints_change_no_draw(key, m):
    weights = np.random.default_rng(0).integers(1, 100, 300)
    table = jv.cutpoint_table(weights, m)
    np.testing.assert_array_equal(
        table.cutpoints, np.searchsorted(np.cumsum(weights) * m, np.arange(m) * weights.sum(), side="right")
    )
    np.testing.assert_array_equal(
        10 + jv.cutpoint(key, table, N),
        jv.Categorical(weights, np.arange(10, 310), method="search").sample(key, N),
    )


def test_one_triangular_law_three_ways(key):
    left, right = (
        jv.from_quantile(lambda u: jnp.sqrt(u) - 1),
        jv.from_quantile(lambda u: 1 - jnp.sqrt(1 - u)),
    )
    for x in (
        jv.Triangular(-1, 0, 1).sample(key, N),
        jv.composition(key, [1, 1], [left, right], N),
        jv.convolution(key, [jv.Uniform(), jv.Uniform()], N) - 1,
    ):
        assert_fits(x, stats.triang(0.5, -1, 2))
        assert_mean(x**2, 1 / 6)


def test_laplace_by_composition(key):
    x = jv.composition(key, [1, 1], [jv.Exponential(), jv.Affine(jv.Exponential(), scale=-1)], N)
    assert_fits(x, stats.laplace)
    assert_mean(x**2, 2)


def test_binomial_by_convolution(key):
    assert_fits(jv.convolution(key, jv.Bernoulli(0.4), N, count=6), stats.binom(6, 0.4))
    assert_fits(jv.convolution(key, [jv.Binomial(5, 0.4), jv.Bernoulli(0.4)], N), stats.binom(6, 0.4))


def test_negative_binomial_by_convolution(key):
    failures = jv.convolution(key, jv.Geometric(0.3), N, count=4)
    assert_fits(failures, stats.nbinom(4, 0.3))
    np.testing.assert_array_equal(
        jv.convolution(key, jv.Geometric(0.3, counts="trials"), N, count=4), failures + 4
    )


def test_erlang_chi_squared_and_normal_by_convolution(key):
    assert_fits(jv.convolution(key, jv.Exponential(), N, count=5), stats.erlang(5))
    assert_fits(jv.convolution(key, jv.Transformed(jv.Normal(), jnp.square), N, count=3), stats.chi2(3))
    assert_fits(jv.convolution(key, [jv.Normal(1, 3), jv.Normal(2, 4)], N), stats.norm(3, 5))


def test_uniform_on_a_third_by_rejection(key):
    x, info = jv.rejection(
        key, lambda x: jnp.where(x > 2 / 3, 0.0, -jnp.inf), jv.Uniform(), 0.0, N, return_info=True
    )
    assert_fits(x, stats.uniform(2 / 3, 1 / 3))
    assert_acceptance(info, 1 / 3)


def test_beta_under_a_flat_envelope(key, precision):
    log_beta = lambda x: jnp.log(60 * x**3 * (1 - x) ** 2)
    x, info = jv.rejection(key, log_beta, jv.Uniform(), math.log(2.0736), N, return_info=True)
    assert_fits(x, stats.beta(4, 3))
    assert_acceptance(info, 0.48225)
    squeeze = lambda x: jnp.where((x > 0.4) & (x < 0.75), math.log(1.38), -jnp.inf)
    np.testing.assert_array_equal(
        jv.rejection(key, log_beta, jv.Uniform(), math.log(2.0736), N, log_squeeze=squeeze), x
    )


def test_half_normal_from_an_exponential(key):
    log_bound = jv.find_log_bound(jv.HalfNormal().log_prob, jv.Exponential())
    assert math.exp(log_bound) == pytest.approx(1.31549, abs=1e-5)
    x, info = jv.rejection(key, jv.HalfNormal().log_prob, jv.Exponential(), log_bound, N, return_info=True)
    assert_fits(x, stats.halfnorm)
    assert_acceptance(info, 0.76017)


def test_unnormalised_raised_cosine(key):
    x, info = jv.rejection(
        key,
        lambda x: jnp.log1p(jnp.cos(x)),
        jv.Uniform(-math.pi, math.pi),
        math.log(4 * math.pi),
        N,
        return_info=True,
    )
    assert_acceptance(info, 1 / 2)
    assert_mean(x**2, math.pi**2 / 3 - 2)


def test_laplace_two_ways_and_then_as_a_proposal(key):
    quantile = lambda u: jnp.where(u < 0.5, jnp.log(2 * u), -jnp.log(2 - 2 * u)) / 2
    assert_fits(jv.inverse_transform(key, quantile, N), stats.laplace(scale=0.5))
    assert_fits(
        jv.Sum([jv.Exponential(2), jv.Affine(jv.Exponential(2), scale=-1)]).sample(key, N),
        stats.laplace(scale=0.5),
    )
    x, info = jv.rejection(
        key, lambda x: jnp.log(jnp.sin(x) ** 2) - 2 * jnp.abs(x), jv.Laplace(0, 0.5), 0.0, N, return_info=True
    )
    assert_acceptance(info, 1 / 4)
    assert_mean(x**2, 1.25)


def assert_independent_normal_pairs(x):
    assert_fits(x, stats.norm)
    first, second = np.asarray(x, np.float64).reshape(-1, 2).T
    assert_fits(first**2 + second**2, stats.chi2(2))
    assert_fits(np.arctan2(second, first), stats.uniform(-np.pi, 2 * np.pi))


def test_box_muller(key, dtype):
    assert_independent_normal_pairs(jv.box_muller(key, N))


def test_polar(key, precision):
    x, info = jv.polar(key, 2 * N, return_info=True)
    assert_independent_normal_pairs(x)
    assert_acceptance(info, math.pi / 4)


def test_inversion_against_rejection(key):
    law = jv.PiecewiseLinear([0, 1, 1, 2], [0, 1, 0.5, 0.5])
    assert law.mean() == pytest.approx(13 / 12)
    assert_mean(law.sample(key, N), 13 / 12)
    assert_mean(jv.rejection(key, law.log_prob, jv.Uniform(0, 2), math.log(2), N), 13 / 12)


def test_censored_running_time(key):
    law = jv.Censored(jv.Weibull(0.55, 9), high=7)
    x = law.sample(key, N)
    assert (math.exp(law.log_prob(7)), law.mean()) == pytest.approx((0.41857, 4.08572), abs=2e-5)
    assert_count((x == 7).sum(), N, 0.41857)
    assert_mean(x, 4.08572)


def test_density_of_a_sum():
    z = np.linspace(0.01, 8, 50)
    np.testing.assert_allclose(
        np.exp(jv.Sum(jv.Exponential(1.5), count=2).log_prob(z)), 1.5**2 * z * np.exp(-1.5 * z), atol=2e-4
    )


def test_truncation_wastes_no_draw(key):
    base = stats.weibull_min(1.5, scale=6)
    inverted = base.ppf(base.cdf(2) + uniforms(key) * (base.cdf(5) - base.cdf(2)))
    np.testing.assert_allclose(jv.Truncated(jv.Weibull(1.5, 6), 2, 5).sample(key, N), inverted, rtol=1e-5)


def test_common_random_numbers_in_a_queue(key, record_property):
    def mean_wait(key, speed):
        arrival_key, service_key = jax.random.split(key)
        gaps = jv.Exponential(1).sample(arrival_key, 500, scheme="inversion")
        services = jv.Weibull(1.5, 0.8 / speed).sample(service_key, 500, scheme="inversion")
        return jax.lax.scan(lambda wait, step: (jnp.maximum(wait + step, 0), wait), 0.0, services - gaps)[
            1
        ].mean()

    waits = jax.jit(jax.vmap(mean_wait, (0, None)))
    keys, other_keys = jax.random.split(key, (2, 400))
    ratio = float(
        jnp.var(waits(keys, 1.0) - waits(other_keys, 1.1)) / jnp.var(waits(keys, 1.0) - waits(keys, 1.1))
    )
    record_property("variance_ratio", ratio)
    assert ratio > 4
