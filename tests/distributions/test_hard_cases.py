"""Inputs on which established libraries have given wrong answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from jaxvariates import random
from jaxvariates.core.stream import Stream
from jaxvariates.special import level, wide
from tests.helpers import THRESHOLD, assert_count, assert_fits, assert_mean, heavy, slow

N = 200_000
INT_MAX, INT_MIN = np.iinfo(np.int32).max, np.iinfo(np.int32).min


def assert_spread_and_parity(x, mean, variance):
    x = np.asarray(x)
    away = (x - int(mean)).astype(np.float64) - mean % 1
    assert_mean(away, 0)
    assert_mean(away**2 / variance, 1)
    assert_count((x % 2).sum(), x.size, 0.5)


@pytest.mark.parametrize("rate", [1e6, 1e7, 1e9, 2e9])
def test_poisson_at_large_rates(key, rate):
    assert_spread_and_parity(jv.Poisson(rate).sample(key, N), rate, rate)


@pytest.mark.parametrize(("n", "p"), [(10**8, 0.3), (2 * 10**9, 0.5), (INT_MAX, 0.75), (2 * 10**9, 1 - 1e-7)])
def test_binomial_at_large_counts(key, n, p):
    p = float(np.float32(p))
    assert_spread_and_parity(jv.Binomial(n, p).sample(key, N), n * p, n * p * (1 - p))


def test_counts_in_float64(key, x64):
    assert_spread_and_parity(jv.Poisson(1e16).sample(key, N), 10**16, 1e16)
    n = 10**7
    assert_count(jv.Binomial(5 * 10**10, 5e-17).sample(key, n).sum(), n, 2.5e-6)


def test_other_large_counts_keep_their_low_bits(key):
    assert_spread_and_parity(
        jv.Hypergeometric(2 * 10**9, 2 * 10**9, 10**9).sample(key, N), 5e8, 1e9 / 4 * 3 / 4
    )
    for x in (jv.Geometric(1e-8).sample(key, N), jv.Zipf(1.05).sample(key, N)):
        large = np.asarray(x)[(x > 2**26) & (x < INT_MAX)]
        assert_count((large % 2).sum(), large.size, 0.5)


def test_counts_saturate(key):
    assert (jv.Geometric(1e-20).sample(key, N) == INT_MAX).all()
    assert (jv.Poisson(1e10).sample(key, N) == INT_MAX).all()
    assert (jv.Geometric(1e-9).sample(key, 5, jnp.int8) == 127).all()
    assert (jv.Sum(jv.DiscreteUniform(10**9, 10**9 + 1), count=5).sample(key, 5) == INT_MAX).all()


def test_tiny_and_huge_concentrations(key):
    x = jv.Beta(1e-3, 1e-3).sample(key, N)
    assert_count(((x > 0.01) & (x < 0.99)).sum(), N, 0.00458)
    assert_count((jv.Dirichlet([0.01] * 3).sample(key, N).max(axis=1) > 0.99).sum(), N, 0.9125)
    assert_mean(jv.LogGamma(1e-4).sample(key, N), -10000.58)
    assert_fits(jv.Gamma(1e8).sample(key, N), stats.norm(1e8, 1e4))
    assert_fits(jv.VonMises(0, 1e-4).sample(key, N), stats.uniform(-np.pi, 2 * np.pi))
    assert_mean(jv.VonMises(0, 1e10).sample(key, N) ** 2, 1e-10)


def test_the_extreme_uniforms_reach_the_far_tails():
    ends = level.from_bits(wide.Wide(*np.array([[0, 2**32 - 1]] * 2, np.uint32)), np.float32)
    np.testing.assert_allclose(
        jv.Normal()._from_levels(ends), stats.norm.ppf(2.0**-65) * np.array([1, -1]), rtol=1e-6
    )
    assert jv.Exponential()._from_levels(ends)[1] == pytest.approx(65 * np.log(2))


@pytest.mark.parametrize("p", [1e-10, 1e-19])
def test_a_rare_bernoulli_fires_on_just_the_bits_within_its_probability(key, p, monkeypatch):
    within = float(np.float32(p)) * 2**64
    from_top = [0, int(within * (1 - 1e-6) - 0.5), int(within * (1 + 1e-6) + 0.5), 2**63, 2**64 - 1]
    bits = wide.Wide(*np.array([divmod(2**64 - 1 - n, 2**32) for n in from_top], np.uint32).T)
    monkeypatch.setattr(Stream, "bits", lambda stream: bits)
    with jax.disable_jit():  # So that the whole sampler runs on these bits, and no program is cached.
        assert jv.Bernoulli(p).sample(key, 5).tolist() == [1, 1, 0, 0, 0]
        assert random.bernoulli(key, p, (5,)).tolist() == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("dist", "event", "draws", "probability"),
    [
        heavy(jv.Bernoulli(1e-7), lambda x: x == 1, 3 * 10**8, 1e-7),
        slow(jv.Normal(), lambda x: jnp.abs(x) > 5.42, 4 * 10**8, 2 * stats.norm.sf(5.42)),
        slow(jv.Exponential(), lambda x: x > 16, 2 * 10**8, np.exp(-16)),
    ],
    ids=["Bernoulli", "normal", "exponential"],
)
def test_rare_events_come_at_their_rate(key, dist, event, draws, probability):
    assert stats.binom.pmf(0, draws, probability) < THRESHOLD  # So that never firing fails.
    count = jax.jit(lambda offset: event(dist.sample(key, 10**7, offset=offset)).sum())
    assert_count(sum(int(count(offset)) for offset in range(0, draws, 10**7)), draws, probability)


def test_half_precision(key):
    x = np.asarray(jv.Normal().sample(key, 10**6, jnp.bfloat16), np.float64)
    assert_mean(x, 0)
    assert np.abs(x).max() > 4 and len(np.unique(x)) > 1000
    for dtype in (jnp.bfloat16, jnp.float16):
        assert jv.Uniform().sample(key, N, dtype).max() < 1 and random.uniform(key, (N,), dtype).max() < 1


def test_integers_have_no_modulo_bias(key):
    for x in (jv.DiscreteUniform(0, 3 * 2**29).sample(key, N), random.randint(key, (N,), 0, 3 * 2**29)):
        assert_count((x < 2**29).sum(), N, 1 / 3)


@pytest.mark.parametrize("method", ["cutpoint", "alias"])
@pytest.mark.slow
def test_ten_million_weights(key, method):
    n = 10**7
    build, draw = getattr(jv, f"{method}_table"), getattr(jv, method)
    seen = np.count_nonzero(np.bincount(draw(key, build(np.ones(n, np.float32)), n))) / n
    assert seen == pytest.approx(1 - np.exp(-1), abs=5e-4)
    weights = np.random.default_rng(0).random(n, np.float32) * (np.arange(n) % 3 > 0)
    drawn = weights[np.asarray(draw(key, build(weights), n))]
    assert drawn.min() > 0
    assert_mean(drawn, (weights.astype(float) ** 2).sum() / weights.sum(dtype=float))


@pytest.mark.parametrize(
    ("make", "mean"),
    [
        (lambda: jv.Truncated(jv.Normal(), 5.25, 1e6), 5.42866),
        (lambda: jv.Truncated(jv.Normal(), 6, 7), 6.15721),
        (lambda: jv.Truncated(jv.Normal(), 40), 40.02497),
        (lambda: jv.Truncated(jv.Normal(10, 1e-4), -5e6), 10),
        (lambda: jv.Truncated(jv.Normal(), 1e-6, 3e-6), 2e-6),
        slow(lambda: jv.Truncated(jv.Gamma(2.5), 200), 201.00748),
        slow(lambda: jv.Truncated(jv.Poisson(0.1), 0, 10), 0.1),
        slow(lambda: jv.Truncated(jv.Poisson(3), 40), 40.07863),
    ],
)
def test_truncation(key, make, mean):
    dist = make()
    x = dist.sample(key, 20_000)
    assert (x >= dist.low).all() and (x <= dist.high).all()
    assert_mean(x, mean)
    assert dist.mean() == pytest.approx(mean, rel=3e-6)


def test_truncated_poisson_mass_at_zero():
    assert np.exp(jv.Truncated(jv.Poisson(0.1), 0, 10).log_prob(0)) == pytest.approx(0.90484, abs=1e-5)


def test_an_empty_interval(key):
    for dist, low, high in ((jv.Normal(), 2, 1), (jv.Exponential(), -2, -1), (jv.Poisson(3), 0.2, 0.8)):
        with pytest.raises(ValueError, match="empty"):
            jv.Truncated(dist, low, high)
    x = jax.jit(lambda low: jv.Truncated(jv.Exponential(), low, jnp.array([-1.0, 1.0, 1.0])).sample(key, 5))(
        jnp.array([-2.0, 2.0, 0.5])
    )
    assert np.isnan(x[:, :2]).all() and np.isfinite(x[:, 2]).all()


def test_degenerate_parameters_return(key):
    n, p = jnp.array([5, 5, 0, -1, 5]), jnp.array([0, 1, 0.5, 0.5, jnp.inf])
    x = jax.vmap(lambda n, p: jv.Binomial(n, p).sample(key, 1000))(n, p)
    np.testing.assert_array_equal(x, np.broadcast_to([[0], [5], [0], [INT_MIN], [INT_MIN]], x.shape))
    assert not jv.Poisson(0).sample(key, N).any()
    assert (jv.Multinomial(9, [1, 2, 0, 0]).sample(key, 100) @ jnp.array([1, 1, 99, 99]) == 9).all()
    assert (jv.Zipf(10_000).sample(key, N) == 1).all()
    assert (jv.Zipf(1.000001).sample(key, N) == INT_MAX).mean() > 0.999


def test_infinite_and_negative_traced_parameters_fail_alone(key):
    bad = jnp.array([jnp.inf, -1.0, jnp.nan, 2.0])
    gamma, poisson = jax.jit(lambda a: (jv.Gamma(a).sample(key, N), jv.Poisson(a).sample(key, N)))(bad)
    assert np.isnan(gamma[:, :3]).all() and (poisson[:, :3] == INT_MIN).all()
    assert_fits(gamma[:, 3], stats.gamma(2))
    assert_fits(poisson[:, 3], stats.poisson(2))
