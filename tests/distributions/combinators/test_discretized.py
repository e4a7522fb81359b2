import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import assert_fits


def logistic_log_mass(k, loc, scale):
    cdf = lambda x: 1 / (1 + mpmath.exp((loc - mpmath.mpf(x)) / scale))
    return mpmath.log((1 if k == 255 else cdf(k + 0.5)) - (0 if k == 0 else cdf(k - 0.5)))


def test_pixels_keep_their_digits_in_both_tails(dtype):
    k, loc, scale = np.array([0, 1, 60, 100, 101, 200, 254, 255]), 100.25, np.array([0.125, 4.0, 4096.0])
    log_mass = lambda loc, scale: jv.Discretized(jv.Logistic(loc, scale), 0, 255).log_prob(k[:, None])
    values, slopes = jax.jit(lambda *x: (log_mass(*x), jax.jacrev(log_mass)(*x)))(
        dtype.type(loc), scale.astype(dtype)
    )
    with mpmath.workdps(700):
        exact = [[logistic_log_mass(int(i), loc, s) for s in scale] for i in k]
        step = mpmath.mpf(10) ** -30
        moved = [[logistic_log_mass(int(i), loc + step, s) for s in scale] for i in k]
        exact_slopes = (np.array(moved) - np.array(exact)) / step
    tolerance = 200 * np.finfo(dtype).eps
    np.testing.assert_allclose(values, np.array(exact, float), rtol=tolerance)
    np.testing.assert_allclose(
        np.asarray(slopes) * scale, exact_slopes.astype(float) * scale, rtol=tolerance, atol=tolerance
    )


@pytest.mark.heavy
def test_draws_and_functions(precision, key):
    loc, low = np.array([0.25, 3.0, -20.0]), np.array([-2, 0, -30])
    law, normal = jv.Discretized(jv.Normal(loc, 2), low, 4), stats.norm(loc, 2)
    cdf = lambda k: np.where(k < low, 0, np.where(k >= 4, 1, normal.cdf(k + 0.5)))
    draws, k = law.sample(key, 30_000), np.arange(-31, 6)[:, None]
    masses = cdf(k) - cdf(k - 1)
    assert draws.dtype.kind == "i"
    assert_fits(draws, cdf)
    np.testing.assert_allclose(law.cdf(k), cdf(k), rtol=1e-4, atol=1e-37)
    np.testing.assert_allclose(law.mean(), np.sum(k * masses, axis=0), rtol=1e-4)
    np.testing.assert_allclose(law.entropy(), stats.entropy(masses), rtol=1e-4)
    np.testing.assert_array_equal(law.quantile(0.3), k[np.argmax(cdf(k) >= 0.3, axis=0), 0])
    np.testing.assert_array_equal(law.mode(), k[np.argmax(masses, axis=0), 0])
    assert np.all(law.log_prob(np.array([[5], [0.5], [-31]])) == -np.inf)


@pytest.mark.heavy
def test_a_mixture_for_each_pixel(key):
    loc, weights = np.array([[10, 200], [128, 300]], jnp.bfloat16), np.array([[1, 3], [1, 1]])
    law = jv.Mixture(weights, jv.Discretized(jv.Logistic(loc, 8), 0, 255))
    k, parts = np.arange(256)[:, None], stats.logistic(loc.astype(float), 8)

    def cdf(k):
        mixed = np.sum(parts.cdf(k[..., None] + 0.5) * weights, -1) / weights.sum(-1)
        return np.where(k < 0, 0, np.where(k >= 255, 1, mixed))

    np.testing.assert_allclose(np.exp(law.log_prob(k)), cdf(k) - cdf(k - 1), rtol=1e-4)
    assert_fits(law.sample(key, 20_000), cdf)


@pytest.mark.heavy
def test_without_bounds():
    law, k = jv.Discretized(jv.Laplace(0, 1e6)), np.array([-(10**8), -3, 2**23 + 1, 10**9])
    np.testing.assert_allclose(law.log_prob(k), -np.abs(k) / 1e6 - np.log(2e6), rtol=1e-5)


def test_bad_input():
    with pytest.raises(ValueError, match="needs a distribution with a density"):
        jv.Discretized(jv.Poisson(2))
    with pytest.raises(ValueError, match="low must be at most high"):
        jv.Discretized(jv.Normal(), 3, 2)
