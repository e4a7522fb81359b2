"""Features that no scan would see are found from the steps of the traced function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import stats

import jaxvariates as jv
from tests.helpers import assert_fits, heavy, slow

LINES = np.float32([431.7, 486.1, 589.0, 589.6, 656.3])


def by_scan(x):
    return jax.lax.scan(
        lambda total, at: (total + norm.pdf(x, at, 0.01), None), 0 * x, LINES.astype(x.dtype)
    )[0]


@pytest.mark.parametrize(
    ("feature", "mass"),
    [
        pytest.param(lambda x: norm.pdf(x, 656.3, 0.01), 1, id="line"),
        heavy(lambda x: jnp.sum(norm.pdf(x, LINES.astype(x.dtype), 0.01)), 5, id="lines"),
        heavy(lambda x: -(jnp.abs(x - 656.3) < 2**-4).astype(x.dtype) / 300, -1 / 2400, id="dip"),
        slow(by_scan, 5, id="in a scan"),
        slow(
            lambda x: jax.lax.cond(x > 500, lambda: norm.pdf(x, 656.3, 0.01), lambda: 0 * x), 1, id="branch"
        ),
        slow(lambda x: norm.pdf(jnp.log(x / 656.3), 0, 1e-4) / x, 1, id="logarithm"),
        slow(lambda x: (z := (x - 656.3) / 0.01) ** 2 * norm.pdf(z) / 0.01, 1, id="zero at its centre"),
        slow(lambda x: jnp.exp(jv.Laplace(656.3, 0.02).log_prob(x)), 1, id="a law of ours"),
        slow(lambda x: 1e20 * norm.pdf(x, 656.3, 0.01), 1e20, id="dwarfs the rest"),
    ],
)
def test_a_feature_on_a_background(feature, mass, precision):
    law = jv.from_pdf(lambda x: 1 / 300 + feature(x), (400, 700))
    np.testing.assert_allclose(law.cdf(430.0), 0.1 / (1 + mass), rtol=5e-5)


@pytest.mark.slow
def test_a_peak_between_points_at_which_the_density_underflows():
    law = jv.from_pdf(lambda x: jnp.exp(-x * x) + jnp.exp(-((x - 12345.0) ** 2) * 9))
    np.testing.assert_allclose(law.sf(100.0), 0.25, rtol=1e-5)


@pytest.mark.heavy
def test_islands_that_a_traced_value_places(key):
    def draw(at):
        return jv.from_pdf(lambda x: (jnp.abs(x) < 0.5) | (x > at) & (x < at + 1)).sample(key, 20_000)

    at = np.float32([2000, -77000])
    reference = lambda x: 0.5 * (np.clip(x + 0.5, 0, 1) + np.clip(x - at, 0, 1))
    assert_fits(jax.jit(jax.vmap(draw))(at).T, reference)


@pytest.mark.heavy
def test_an_island_of_few_floats_keeps_the_mass_of_its_first_and_last():
    at, step = -77000.0, 2.0**-7
    law = jv.from_pdf(lambda x: (jnp.abs(x) < 0.5) | (x > at) & (x < at + 1))
    offsets = step * np.arange(129, dtype=np.float32)
    np.testing.assert_allclose(law.cdf(at + offsets), offsets / 2, atol=1e-6)
    p = np.linspace(1e-6, 0.499, 5000, dtype=np.float32)
    np.testing.assert_allclose(law.quantile(p), at + 2 * p.astype(float), rtol=0, atol=1.5 * step)


@pytest.mark.slow
def test_more_features_than_fit_get_more_room_or_fail():
    comb = lambda resolution: jv.from_pdf(
        lambda x: 1e-3 + jnp.exp(-((jnp.sin(np.pi * x) / 3e-3) ** 2)), (0.5, 100.5), resolution=resolution
    ).cdf(np.float32([10.5, 33.5, 71.5]))
    np.testing.assert_allclose(comb(1), [0.1, 0.33, 0.71], atol=1e-4)
    assert np.isnan(jax.jit(comb, static_argnums=0)(1)).all()


@pytest.mark.parametrize(
    "far",
    [
        heavy(lambda k: jnp.where(k == 50_000, 0, -jnp.inf), id="point"),
        slow(lambda k: norm.logpdf(k, 50_000, 5), id="narrow"),
        slow(lambda k: norm.logpdf(k, 50_000, 0.9), id="higher"),
    ],
)
def test_masses_with_a_second_mode(far):
    law = jv.from_log_pmf(lambda k: jnp.logaddexp(poisson.logpmf(k, 3.0), far(k)))
    np.testing.assert_allclose(
        law.cdf(np.array([3, 40_000])), [0.5 * stats.poisson(3).cdf(3), 0.5], atol=1e-5
    )
    np.testing.assert_allclose(law.mean(), 25_001.5, rtol=1e-5)


def test_a_spike_under_find_log_bound():
    target = lambda x: jnp.logaddexp(norm.logpdf(x), norm.logpdf(x, 1.2345, 1e-5))
    expected = np.log1p(1e5 * np.exp(1.2345**2 / 2))
    np.testing.assert_allclose(jv.find_log_bound(target, jv.Normal()), expected, rtol=1e-5)


@pytest.mark.slow
def test_an_island_under_the_ratio_of_uniforms(key):
    target = lambda x: jnp.where((jnp.abs(x) < 0.05) | (jnp.abs(x - 30.03) < 0.01), 0, -jnp.inf)
    far = int(np.sum(jv.ratio_of_uniforms(key, target, 3000) > 1))
    assert stats.binomtest(far, 3000, 1 / 6).pvalue > 1e-6


@pytest.mark.parametrize(
    ("intensity", "horizon", "arrivals"),
    [
        heavy(lambda t: 1 + 20 * norm.pdf(t, 77.7, 1e-3), 100, 120, id="burst"),
        heavy(lambda t: 0 * t, 1, 0, id="none"),
        slow(lambda t: 0.02 * (1 + jnp.sin(2 * np.pi * t)), 3650, 73, id="ten years of days"),
    ],
)
def test_an_intensity(intensity, horizon, arrivals, key):
    process = jv.PoissonProcess(intensity, horizon, 250)
    np.testing.assert_allclose(process.intensity * horizon, arrivals, rtol=1e-3)
    assert abs(np.isfinite(process.sample(key, 400)).sum() - 400 * arrivals) <= 5 * (400 * arrivals) ** 0.5
