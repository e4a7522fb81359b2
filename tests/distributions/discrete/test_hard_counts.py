"""Counts on which established libraries have given wrong answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates import random
from jaxvariates.engine.stream import Stream
from jaxvariates.numerics import wide
from tests.helpers import assert_count, assert_mean

N = 200_000
INT_MAX, INT_MIN = 2**31 - 1, -(2**31)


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
    for x in (jv.Geometric(1e-8).sample(key, N), jax.jit(lambda: jv.Zipf(1.05).sample(key, N))()):
        large = np.asarray(x)[(x > 2**26) & (x < INT_MAX)]
        assert_count((large % 2).sum(), large.size, 0.5)


def test_counts_that_overflow_fail(key):
    five = jv.Sum(jv.DiscreteUniform(10**9, 10**9 + 1), count=5)
    for law in (jv.Geometric(1e-20), jv.Poisson(1e10), five):
        assert (jax.jit(lambda law: law.sample(key, N))(law) == INT_MIN).all()
    assert (jax.jit(lambda: jv.Geometric(1e-9).sample(key, 5, jnp.int8))() == -128).all()


@pytest.mark.parametrize("p", [1e-10, 1e-19])
def test_a_rare_bernoulli_fires_on_just_the_bits_within_its_probability(key, p, monkeypatch):
    within = float(np.float32(p)) * 2**64
    from_top = [0, int(within * (1 - 1e-6) - 0.5), int(within * (1 + 1e-6) + 0.5), 2**63, 2**64 - 1]
    bits = wide.Wide(*np.array([divmod(2**64 - 1 - n, 2**32) for n in from_top], np.uint32).T)
    monkeypatch.setattr(Stream, "bits", lambda stream: bits)
    with jax.disable_jit():  # So that the whole sampler runs on these bits, and no program is cached.
        assert jv.Bernoulli(p).sample(key, 5).tolist() == [1, 1, 0, 0, 0]
        assert random.bernoulli(key, p, (5,)).tolist() == [True, True, False, False, False]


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
