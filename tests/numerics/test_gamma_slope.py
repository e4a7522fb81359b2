"""How a gamma quantile moves with the concentration, against mpmath."""

import jax
import mpmath as mp
import numpy as np
from scipy import special

from jaxvariates.numerics.gamma_slope import log_gamma_slope


@mp.workdps(50)
def exact_slope(a, log_x):
    a, x = mp.mpf(a), mp.exp(log_x)
    ends, sign = ((0, x), -1) if x < a + 1 else ((x, mp.inf), 1)
    change = mp.diff(lambda a: mp.gammainc(a, *ends, regularized=True), a)
    return sign * change * mp.exp(mp.loggamma(a) + x - a * log_x)


def draws(count, dtype):
    """Concentrations over ten decades, at the logs of quantiles from the middle out to both far tails."""
    rng = np.random.default_rng(0)
    a, tail = 10 ** rng.uniform(-6, 4, count), 0.5 * 10 ** (-20 * rng.random(count) ** 3)
    lower = np.log(special.gammaincinv(a + 1, tail)) + np.log(rng.random(count)) / a
    upper = np.log(special.gammainccinv(a, tail * np.minimum(a, 1)))
    return a.astype(dtype), np.where(rng.random(count) < 0.5, lower, upper).astype(dtype)


def test_the_slope_at_any_concentration_and_in_both_tails(precision):
    a, log_x = draws(200, precision)
    exact = [float(exact_slope(*point)) for point in zip(a.tolist(), log_x.tolist(), strict=True)]
    allowed = 1.5e-6 if precision == np.float32 else 1e-11
    np.testing.assert_allclose(log_gamma_slope(a, log_x), exact, rtol=allowed)


def test_the_float32_fit_and_its_derivative_match_the_float64_integral():
    def along_the_quantile(a, log_x):
        slope = log_gamma_slope(a, log_x)
        return jax.jvp(log_gamma_slope, (a, log_x), (np.ones(a.shape, a.dtype), slope))

    a, log_x = draws(50_000, np.float32)
    a[::10] *= 1e8
    log_x[::10] = np.log(np.random.default_rng(0).gamma(a[::10]))
    found = jax.jit(along_the_quantile)(a, log_x)
    with jax.enable_x64():
        exact = jax.jit(along_the_quantile)(a.astype(float), log_x.astype(float))
    np.testing.assert_allclose(found[0], exact[0], rtol=1.5e-6)
    np.testing.assert_allclose(found[1], exact[1], rtol=3e-6)
