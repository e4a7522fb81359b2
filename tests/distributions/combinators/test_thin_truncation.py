"""Intervals that hold so little of a tail that their mass comes from the density, though it is not smooth."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxvariates as jv
from tests.helpers import heavy, slow

FRACTIONS = np.linspace(0, 1, 41)[:, None]


def cdf_error(base, reference_cdf, low, high, dtype):
    low, high = np.asarray(low, dtype), np.asarray(high, dtype)
    x = (low + FRACTIONS * (high - low)).astype(dtype)
    at_low, at_x, at_high = (reference_cdf(y.astype(float)) for y in (low, x, high))
    found = jax.jit(lambda *y: jv.Truncated(base, *y[1:]).cdf(y[0]))(x, low, high)
    return np.abs(found - (at_x - at_low) / (at_high - at_low)).max()


@pytest.mark.parametrize(
    ("make", "centred_cdf"),
    [
        heavy(jv.Laplace, lambda x: np.sign(x) * -np.expm1(-np.abs(x)), id="Laplace"),
        slow(
            lambda: jv.Affine(jv.GeneralizedNormal(0.5, 0, 0.5), 0, -2),
            lambda x: np.sign(x) * special.gammainc(2, np.abs(x) ** 0.5),
            id="a scaled cusp",
        ),
        slow(lambda: jv.Triangular(-1, 0, 1), lambda x: x * (2 - np.abs(x)), id="Triangular"),
        slow(
            lambda: jv.GeneralizedNormal(0.5),
            lambda x: np.sign(x) * special.gammainc(2, np.abs(x) ** 0.5),
            id="a cusp",
        ),
    ],
)
def test_across_the_kink_of_a_family(make, centred_cdf, precision):
    widths = np.geomspace(1e-5, 0.05, 12)
    error = cdf_error(make(), centred_cdf, -0.7 * widths, 0.3 * widths, precision)
    assert error < (2e-5 if precision == np.float32 else 1e-11)


@pytest.mark.slow
def test_the_gradient_across_a_kink_and_from_it():
    low, x, high = np.float32([-0.004, 0]), 0.001, 0.003
    exact = lambda loc: (
        np.diff(stats.laplace.cdf([low[0], x], loc)) / np.diff(stats.laplace.cdf([low[0], high], loc))
    )
    slopes = jax.grad(lambda loc: jv.Truncated(jv.Laplace(loc), low, high).cdf(x).sum())(
        np.zeros(2, np.float32)
    )
    assert slopes[0] == pytest.approx((exact(1e-6) - exact(-1e-6))[0] / 2e-6, rel=2e-3)
    assert np.isfinite(slopes[1])


@pytest.mark.heavy
def test_across_the_small_steps_of_a_histogram():
    counts, edges = np.random.default_rng(0).uniform(0.92, 1.08, 512).astype(np.float32), np.arange(513.0)
    reference = stats.rv_histogram((counts.astype(float), edges), density=False)
    # Several cells, two, one whole cell, and a sliver of one.
    low, high = [250, 250.5, 251, 251.25], [256, 251.75, 252, 251.251]
    assert cdf_error(jv.Histogram(counts, edges), reference.cdf, low, high, np.float32) < 1e-4
