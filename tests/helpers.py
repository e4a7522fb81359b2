"""Statistical assertions that use SciPy as the oracle, with thresholds almost any key would pass."""

import numpy as np
import pytest
from scipy import stats

THRESHOLD = 1e-6


def slow(*values, id=None):
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


def heavy(*values, id=None):
    return pytest.param(*values, marks=pytest.mark.heavy, id=id)


def with_overflow_on_top(x):
    """Counts from a law with valid parameters. One that overflowed has failed, and stands for all beyond."""
    x = np.asarray(x)
    return np.where(x == np.iinfo(x.dtype).min, np.iinfo(x.dtype).max, x) if x.dtype.kind == "i" else x


def fit_pvalues(samples, cdf):
    """Kolmogorov-Smirnov and a tail count for each column, spreading each draw over its rounding."""
    samples = np.asarray(samples)
    x = samples.astype(np.float64)
    if samples.dtype.kind == "f":
        # Draws are clamped into the open support, so one step each way covers their rounding.
        limits = np.finfo(samples.dtype)
        step = np.maximum(np.spacing(np.abs(samples)), 2 * limits.tiny).astype(np.float64)
        with np.errstate(all="ignore"):
            low = np.where(x <= -limits.max, 0, cdf(x - step))
            high = np.where(x >= limits.max, 1, cdf(x + step))
    else:
        low, high = cdf(x - 1), np.where(samples == np.iinfo(samples.dtype).max, 1, cdf(x))
    u = (low + np.random.default_rng(0).random(x.shape) * (high - low)).reshape(len(x), -1)
    in_tails = (np.minimum(u, 1 - u) < 0.002).sum(axis=0)
    tails = [stats.binomtest(int(k), len(x), 0.004).pvalue for k in in_tails]
    return np.minimum(stats.ks_1samp(u, stats.uniform.cdf, method="asymp").pvalue, tails)


def assert_fits(samples, reference):
    pvalues = fit_pvalues(samples, getattr(reference, "cdf", reference))
    assert np.all(pvalues > THRESHOLD), pvalues


def assert_mean(values, expected, deviations=5.0):
    values = np.asarray(values, np.float64)
    error = values.std(axis=0) / np.sqrt(len(values))
    assert np.all(np.abs(values.mean(axis=0) - expected) <= deviations * error + 1e-6 * np.abs(expected)), (
        values.mean(axis=0),
        expected,
        error,
    )


def assert_count(observed, trials, probability):
    assert stats.binomtest(int(observed), int(trials), probability).pvalue > THRESHOLD, (
        observed,
        trials * probability,
    )


def assert_same_draws(actual, desired):
    actual, desired = np.asarray(actual), np.asarray(desired)
    assert actual.dtype == desired.dtype
    if actual.dtype.kind == "f":
        eps = np.finfo(actual.dtype).eps
        infinite = np.isinf(desired)
        np.testing.assert_array_equal(actual[infinite], desired[infinite])
        actual, desired = np.where(infinite, 0, actual), np.where(infinite, 0, desired)
        scale = np.median(np.abs(desired), axis=0) if desired.size else 0
        assert np.all(np.abs(actual - desired) <= 400 * eps * (np.abs(desired) + scale))
    else:
        np.testing.assert_array_equal(actual, desired)


def assert_nearly_all_same(actual, desired):
    """Rounding may flip a decision in one variate in a million."""
    differ = ~np.isclose(actual, desired, rtol=1e-4, atol=1e-5 * np.median(np.abs(desired)))
    assert actual.dtype == desired.dtype and differ.sum() <= 2
