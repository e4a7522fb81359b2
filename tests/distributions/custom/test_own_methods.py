"""Combinators use the methods that a user's subclass defines."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv


class Wait(jv.Distribution):
    """An exponential law with only a density and a sampler."""

    def __init__(self, rate):
        self.rate = jnp.asarray(rate, float)

    support = (0.0, np.inf)

    def log_prob(self, x):
        rate, x = jnp.broadcast_arrays(self.rate, x)
        return jnp.where(x >= 0, jnp.log(rate) - rate * x, -jnp.inf)

    def sample(self, key, shape=()):
        shape = np.empty(shape).shape + self.rate.shape
        return jax.random.exponential(key, shape) / jnp.broadcast_to(self.rate, shape)


class WithLogTail(Wait):
    def cdf(self, x):
        return -jnp.expm1(-self.rate * x)

    def log_sf(self, x):
        return -self.rate * x


class Marked(jv.Distribution):
    """A uniform law whose sampler and entropy can be told from the derived ones."""

    def __init__(self, top):
        self.top = jnp.asarray(top, float)

    def quantile(self, p):
        return self.top * p

    def sample(self, key, shape=()):
        return jnp.round(8 * super().sample(key, shape)) / 8

    def entropy(self):
        return super().entropy() + 7


class MarkedNormal(jv.Normal):
    def sample(self, key, shape=()):
        return jnp.round(8 * super().sample(key, shape)) / 8

    def entropy(self):
        return super().entropy() + 7


@pytest.mark.parametrize(
    ("law", "reference"), [(Marked(2.0), stats.uniform(0, 2)), (MarkedNormal(), stats.norm())]
)
def test_its_own_sampler_and_entropy(law, reference, key):
    x = jv.Mixture([1, 1], [law, jv.Affine(law, 0.0, 2.0)]).sample(key, 4000)
    assert np.all(8 * x % 1 == 0) and abs(x.mean() - 1.5 * reference.mean()) < 0.15
    np.testing.assert_allclose(
        jv.Affine(law, 1.0, 2.0).entropy(), reference.entropy() + 7 + np.log(2), rtol=1e-4
    )


def test_its_own_draws_move_as_its_quantile_does(key):
    def total(top):
        return jv.Affine(Marked(top), 0.0, 1.0).sample(key, 100).sum()

    np.testing.assert_allclose(jax.grad(total)(2.0), total(2.0) / 2, rtol=1e-5)


def test_its_own_log_tail_resolves_a_far_truncation(precision):
    law = WithLogTail(2.0)
    np.testing.assert_allclose(jv.Affine(law, 0.0, 2.0).log_sf(400.0), -400, rtol=1e-6)
    np.testing.assert_allclose(jv.Truncated(law, low=40).quantile(0.5), 40 + np.log(2) / 2, rtol=1e-5)


def test_a_log_tail_alone_gives_the_rest():
    class Hazard(jv.Distribution):
        support = (0.0, np.inf)

        def log_sf(self, x):
            return -x * x

    np.testing.assert_allclose(Hazard().isf(1e-20), np.sqrt(np.log(1e20)), rtol=1e-5)


@pytest.mark.heavy
def test_a_density_and_a_sampler_can_be_truncated(key):
    law, reference = jv.Truncated(Wait(2.0), 30, 31), stats.truncexpon(2, 30, 0.5)
    x = law.sample(key, 10_000)
    assert stats.kstest(x, reference.cdf).pvalue > 1e-6
    np.testing.assert_allclose(law.log_prob(30.5), reference.logpdf(30.5), atol=1e-4)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(law)).sample(key, 10_000), x)
    slope = jax.grad(lambda rate: jv.Truncated(Wait(rate), low=1).sample(key, 10_000).mean())(2.0)
    np.testing.assert_allclose(slope, -0.25, rtol=0.06)


@pytest.mark.slow
def test_so_can_a_batch_and_a_mixture_of_them():
    medians = jv.Truncated(Wait([1.0, 2.0]), low=jnp.array([1.0, 3.0])).quantile(0.5)
    np.testing.assert_allclose(medians, [1 + np.log(2), 3 + np.log(2) / 2], rtol=1e-5)
    law = jv.Truncated(jv.Mixture([1, 1], [Wait(1.0), jv.Exponential(2.0)]), low=1)
    np.testing.assert_allclose(law.sf(2.0), (np.exp(-2) + np.exp(-4)) / (np.exp(-1) + np.exp(-2)), rtol=1e-5)


class Arrivals(jv.Distribution):
    def log_prob(self, k):
        return jax.scipy.stats.poisson.logpmf(k, 3.0)

    def sample(self, key, shape=()):
        return jax.random.poisson(key, 3.0, np.empty(shape).shape)


@pytest.mark.heavy
def test_masses_and_a_sampler_can_be_truncated_if_the_draws_are_integers():
    class AsFloats(Arrivals):
        def sample(self, key, shape=()):
            return super().sample(key, shape).astype(float)

    np.testing.assert_allclose(jv.Truncated(Arrivals(), low=1).cdf(1), 3 / np.expm1(3), rtol=1e-5)
    with pytest.raises(ValueError, match="has atoms"):
        jv.Truncated(AsFloats(), low=1)
