"""The Polya-Gamma law, against its series and its Laplace transform."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from jaxvariates.algorithms import polya_gamma_jumps
from tests.helpers import assert_mean
from tests.integral_references import polya_gamma_cdf_by_fourier, polya_gamma_series

B, C = (np.float32(x).ravel().astype(float) for x in np.meshgrid([1e-3, 0.3, 1, 2.5, 30], [0, 2, -25]))


def test_functions_match_the_series_in_both_tails(precision):
    law, tolerance = (
        jv.PolyaGamma(B.astype(precision), C.astype(precision)),
        2e-5 if precision == np.float32 else 1e-11,
    )
    mean, deviation = np.asarray(law.mean()), np.sqrt(law.variance())
    for x in (
        mean * np.maximum(1 - 1.5 / np.sqrt(B), B / 50),
        mean,
        mean + 3 * deviation + 30 / (np.pi**2 + C**2),
    ):
        x = np.asarray(x, precision)
        expected = np.log([polya_gamma_series(*point) for point in zip(x, B, C, strict=True)]).T
        np.testing.assert_allclose(
            [law.log_prob(x), law.log_cdf(x), law.log_sf(x)], expected, rtol=tolerance / 5, atol=tolerance
        )


@pytest.mark.heavy
def test_a_large_b_keeps_its_digits():
    for b, c in (1e4, 0), (1e6, 3):
        law = jv.PolyaGamma(b, c)
        x = law.mean() + np.sqrt(law.variance()) * np.float32([-4, -1, 0, 0.3, 3])
        np.testing.assert_allclose(
            law.cdf(x), polya_gamma_cdf_by_fourier(b, c)(np.asarray(x, float)), rtol=2e-6 * b**0.5
        )


def test_moments(dtype):
    c = np.array([0.3, 4.1, 13.9, 14.1, 22.9, 23.1, 50])
    law, tolerance = jv.PolyaGamma(2, c), 1e-6 if dtype == np.float32 else 1e-13
    np.testing.assert_allclose(law.mean(), np.tanh(c / 2) / c, rtol=tolerance)
    np.testing.assert_allclose(
        law.variance(), (np.sinh(c) - c) / (2 * c**3 * np.cosh(c / 2) ** 2), rtol=tolerance
    )


def test_the_envelope_holds(x64):
    weight = polya_gamma_jumps._jump_weight(np.geomspace(1e-9, 1e3, 10**5))
    assert weight.min() > 0 and 0.999 < weight.max() / polya_gamma_jumps._ENVELOPE < 1


def matching_error(b, z, terms):
    """The greatest gap between the true cdf and the one with these gamma terms, and the density's scale."""
    rates = ((np.arange(10**5) + 0.5) ** 2 * np.pi**2 + z * z) / 2
    mean, deviation = b * np.tanh(z) / z, np.sqrt(b * np.sum(rates**-2))
    s = -1j * (np.arange(1500) + 0.5) * 0.02 / deviation
    first, second, third = (
        mean - b * np.sum(1 / rates[:terms]),
        *(b * np.sum(rates[terms:] ** -p) for p in (2, 3)),
    )
    scale = 1.5 * second**2 / third
    used = -b * np.log1p(s[:, None] / rates[:terms]).sum(axis=1) - s * (first - scale)
    used -= 2 * scale * s / (1 + np.sqrt(1 + 2 * second * s / scale))
    log_cosh = lambda r: r + np.log1p(np.exp(-2 * r))
    gap = np.exp(used) - np.exp(b * (log_cosh(z) - log_cosh(np.sqrt(z * z + 2 * s))))
    x = mean + np.linspace(-5, 5, 101) * deviation
    error = (np.exp(np.outer(x, s)) * gap / np.abs(s)).imag.sum(axis=1) * 2 * abs(s[0]) / np.pi
    return np.abs(error).max(), mean / deviation / np.sqrt(2 * np.pi)


@pytest.mark.parametrize("width", [0, 1], ids=["float32", "float64"])
def test_the_stated_error_for_many_jumps(width):
    """By the two characteristic functions, from the least b that is approximated."""
    terms, switch = polya_gamma_jumps._TERMS[width], polya_gamma_jumps._TERMS_BELOW[width]
    for z in 0.01, 2, 5, switch - 1e-6, switch, 15, 40:
        least = polya_gamma_jumps._MOST_JUMPS / polya_gamma_jumps._ENVELOPE * np.hypot(z, np.pi / 2)
        for b in least, 10 * least:
            error, density = matching_error(b, z, terms * (z < switch))
            assert error < (1e-10 if width else 2.0**-24 * density)


def test_many_jumps_on_either_side_of_the_last_gamma_terms(key, precision):
    switch = polya_gamma_jumps._TERMS_BELOW[precision == np.float64]
    c = 2 * np.array([0, switch - 0.01, switch + 0.01], precision)
    for x, tilt in zip(np.asarray(jv.PolyaGamma(130, c).sample(key, 5000), float).T, c, strict=True):
        assert stats.kstest(x, polya_gamma_cdf_by_fourier(130, float(tilt))).pvalue > 1e-6


@pytest.mark.heavy
def test_gradients_through_zero_tilt_and_a_large_b(key):
    b, c = np.float32([0.2, 3, 500]), np.float32([0, 0, 2])
    draw, mean = (
        (lambda b, c: jv.PolyaGamma(b, c).sample(key, 20_000)),
        lambda b, c: jv.PolyaGamma(b, c).mean(),
    )
    for tangents in (1 + 0 * b, 0 * c), (0 * b, 1 + 0 * c):
        assert_mean(1 + jax.jvp(draw, (b, c), tangents)[1], 1 + jax.jvp(mean, (b, c), tangents)[1])
    assert jv.PolyaGamma(0).sample(key) == 0
