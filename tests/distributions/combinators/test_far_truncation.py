"""Truncations so far out that the base's log-probabilities have no digits left to subtract."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import assert_fits, heavy, slow


def test_the_density_and_its_gradient_at_the_edge(precision):
    scale = 1e-4 if precision == np.float32 else 1e-8
    log_prob = lambda p: jv.Truncated(jv.Normal(*p), 0, 1).log_prob(1.0)
    value, gradient = jax.jit(jax.value_and_grad(log_prob))((2.0, scale))
    assert value == pytest.approx(-2 * np.log(scale), rel=1e-6)
    assert gradient == pytest.approx((1, -2 / scale), rel=1e-4)


def exact(log_density, low, high, x, counts):
    """The log-density and log-cdf of the truncation at x, by mpmath."""
    with mpmath.workdps(40):
        top = max(log_density(mpmath.mpf(low)), log_density(mpmath.mpf(high)))
        density = lambda y: mpmath.exp(log_density(mpmath.mpf(y)) - top)
        if counts:
            mass = lambda b: mpmath.fsum(map(density, range(int(low), int(b) + 1)))
        else:
            mass = lambda b: mpmath.quad(density, mpmath.linspace(low, b, 9))
        return [[float(mpmath.log(f(float(y)) / mass(high))) for y in x] for f in (density, mass)]


log, log_factorial = mpmath.log, lambda k: mpmath.loggamma(k + 1)
log_poisson = lambda rate: lambda k: k * log(rate) - log_factorial(k)


@pytest.mark.parametrize(
    ("base", "low", "high", "log_density"),
    [
        heavy(jv.Normal(-1e4, 1), 0.0, 2.0**-8, lambda x: -((x + 1e4) ** 2) / 2, id="Normal"),
        slow(jv.Normal(), 20.0, 21.0, lambda x: -(x**2) / 2, id="Normal at 20"),
        slow(jv.Gamma(1e5), 1.0, 1 + 2.0**-14, lambda x: 99_999 * log(x) - x, id="Gamma"),
        slow(jv.Affine(jv.Logistic(), 1e6, -1.0), -8.0, 0.0, lambda x: x, id="Affine"),
        heavy(jv.Poisson(3), 10**5, 10**5 + 9, log_poisson(3), id="Poisson"),
        slow(jv.Poisson(1e6), 0, 10, log_poisson(1e6), id="Poisson from below"),
        slow(jv.Poisson(1e6), 1_030_000, 1_031_000, log_poisson(1e6), id="Poisson with a long tail"),
        slow(jv.Geometric(0.25), 10**7, 10**7 + 40, lambda k: k * log(0.75), id="Geometric"),
        slow(
            jv.Binomial(10**6, 0.5),
            3 * 10**5,
            3 * 10**5 + 30,
            lambda k: -log_factorial(k) - log_factorial(10**6 - k),
            id="Binomial",
        ),
    ],
)
def test_functions_and_draws(key, base, low, high, log_density):
    law, counts = jv.Truncated(base, low, high), isinstance(low, int)
    draws = np.asarray(law.sample(key, 4000))
    x = np.unique(
        np.append(np.quantile(draws, [0.01, 0.5, 0.99], method="nearest"), low + (high - low) / 2).astype(
            draws.dtype
        )
    )
    log_prob, log_cdf = exact(log_density, low, high, x, counts)
    np.testing.assert_allclose(law.log_prob(x), log_prob, rtol=2e-5, atol=2e-5)
    np.testing.assert_allclose(law.log_cdf(x), log_cdf, rtol=2e-5, atol=2e-5)
    for point, share in zip(x, np.exp(log_cdf), strict=True):
        # A float stands for the reals that round to it, so the test is allowed one float.
        inside = [np.sum(draws < point), np.sum(draws <= (point if counts else np.nextafter(point, np.inf)))]
        share = min(share, 1)
        assert (
            stats.binom.cdf(inside[1], 4000, share) > 1e-6
            and stats.binom.sf(inside[counts] - 1, 4000, share) > 1e-6
        )


log_gamma = lambda shape: lambda x: (shape - 1) * log(x) - x


@pytest.mark.parametrize(
    ("base", "low", "high", "log_density"),
    [
        heavy(jv.Gamma(100.0), 2.0**-10, 10.0, log_gamma(100), id="far and rising"),
        heavy(jv.Gamma(2.5), 200.0, 400.0, log_gamma(2.5), id="far and falling"),
        heavy(jv.Gamma(2.5), 2.0, 2 + 2.0**-7, log_gamma(2.5), id="narrow"),
        heavy(jv.Gamma(2.0**-7), 1.0, 2.0, log_gamma(2.0**-7), id="light"),
        slow(jv.Normal(-17.0, 1.0), 0.0, 8.0, lambda x: -((x + 17) ** 2) / 2, id="Normal"),
        slow(jv.Weibull(2.0**-7), 1.0, 2.0, lambda x: (2**-7 - 1) * log(x) - x**2**-7, id="wide and light"),
    ],
)
def test_quantiles_deep_in_either_tail(base, low, high, log_density):
    law, tails = jv.Truncated(base, low, high), np.array([1e-30, 1e-10, 1e-4, 0.01], np.float32)
    with mpmath.workdps(40):
        top = max(log_density(mpmath.mpf(low)), log_density(mpmath.mpf(high)))
        density = lambda y: mpmath.exp(log_density(mpmath.mpf(y)) - top)
        mass = lambda a, b: mpmath.quad(density, mpmath.linspace(a, b, 17), method="gauss-legendre")
        total = mass(low, high)
        for end, found in ((low, law.quantile(tails)), (high, law.isf(tails))):
            for tail, x in zip(tails.tolist(), found.tolist(), strict=True):
                error = (abs(mass(end, x)) - tail * total) / density(x)
                # Beside an end at 0 the quantile is as good as the log of its tail.
                roundings = 4 - (end == 0) * np.log(tail)
                assert abs(error) < roundings * np.finfo(np.float32).eps * abs(x)


@pytest.mark.slow
def test_draws_differentiate_in_a_batch_with_an_ordinary_law(key):
    draw = lambda m: jv.Truncated(jv.Normal(m), 0.0).sample(key, 20_000)
    loc = jnp.array([-1e4, 0.0])
    assert_fits(draw(loc)[:, 0], stats.expon(scale=1e-4))
    np.testing.assert_allclose(
        jax.grad(lambda m: draw(m).mean(axis=0).sum())(loc), [1e-8, 1 - 2 / np.pi], rtol=0.04
    )


def test_a_base_with_no_formula_for_its_slope_is_refused():
    with pytest.raises(ValueError, match="cancellation"):
        jv.Truncated(jv.Affine(jv.Geometric(0.5), 0, 2), 10**7)
