import matplotlib
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from jaxvariates.diagnostics import goodness_of_fit, plot, u_error
from tests.helpers import slow

matplotlib.use("Agg")


@pytest.mark.parametrize(
    ("dist", "draw"),
    [
        slow(jv.Normal(), lambda rng, n: rng.normal(size=n)),
        slow(jv.Normal(1e6, 0.1), lambda rng, n: rng.normal(1e6, 0.1, n).astype(np.float32)),
        slow(jv.Geometric(0.4), lambda rng, n: rng.geometric(0.4, n) - 1),
        (jv.Censored(jv.Exponential(), high=1.0), lambda rng, n: np.minimum(rng.exponential(size=n), 1)),
    ],
    ids=["continuous", "float32 ties", "discrete", "atom"],
)
def test_the_false_alarm_rate_holds(dist, draw):
    rng = np.random.default_rng(0)
    alarms = sum(goodness_of_fit(draw(rng, 500), dist).pvalue < 0.1 for _ in range(150))
    assert alarms > 0 and stats.binomtest(alarms, 150, 0.1, alternative="greater").pvalue > 1e-4


@pytest.mark.parametrize(
    ("spoil", "culprit"),
    [
        (lambda x: x + 0.01, "location"),
        (lambda x: x * 1.007, "spread"),
        (lambda x: np.where(x > 3.7, x - 3, x), "upper_tail"),
        (lambda x: np.round(x, 2), "chi_squared"),
        (lambda x: np.r_[x[1:], np.nan], "support"),
    ],
)
def test_a_small_bias_is_caught(spoil, culprit):
    report = goodness_of_fit(spoil(np.random.default_rng(0).normal(size=500_000)), jv.Normal())
    assert report.pvalue < 1e-6 and report.tests[culprit].pvalue < 1e-6 and culprit in str(report)


def test_an_impossible_count_is_caught():
    assert goodness_of_fit([0, 2, 1, 2], jv.Categorical([1, 0, 1])).pvalue == 0


def test_u_error_measures_a_wrong_quantile():
    class Crooked(jv.Distribution):
        def cdf(self, x):
            return jv.Uniform().cdf(x)

        def quantile(self, p):
            return p + 1e-3 * p * (1 - p)

    assert u_error(Crooked()) == pytest.approx(2.5e-4, rel=0.01)
    assert u_error(jv.Geometric(0.3)) < 1e-6


@pytest.mark.parametrize(
    "dist",
    [jv.Cauchy(), jv.Geometric(0.3), jv.Geometric(1e-3), jv.Censored(jv.Exponential(), high=1.0)],
    ids=repr,
)
def test_the_q_q_plot_lies_on_its_line(key, dist):
    histogram, q_q = plot(dist.sample(key, 5000), dist).axes
    expected, observed = q_q.lines[0].get_data()
    assert histogram.has_data() and np.median(np.abs(observed - expected) / (1 + np.abs(expected))) < 0.1
