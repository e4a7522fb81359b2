"""Inputs on which established libraries have given wrong answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from jaxvariates import random
from tests.helpers import THRESHOLD, assert_count, assert_fits, assert_mean, heavy, slow

N = 200_000
INT_MAX, INT_MIN = np.iinfo(np.int32).max, np.iinfo(np.int32).min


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
    assert (jax.jit(lambda: jv.Zipf(1.000001).sample(key, N))() == INT_MIN).mean() > 0.999


def test_infinite_and_negative_traced_parameters_fail_alone(key):
    bad = jnp.array([jnp.inf, -1.0, jnp.nan, 2.0])
    gamma, poisson = jax.jit(lambda a: (jv.Gamma(a).sample(key, N), jv.Poisson(a).sample(key, N)))(bad)
    assert np.isnan(gamma[:, :3]).all() and (poisson[:, :3] == INT_MIN).all()
    assert_fits(gamma[:, 3], stats.gamma(2))
    assert_fits(poisson[:, 3], stats.poisson(2))
