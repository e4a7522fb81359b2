"""Special functions against mpmath, at the arguments where others lose digits."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import jaxvariates as jv
from jaxvariates.numerics import elementary, normal, rounding, running_sums, wide
from jaxvariates.numerics.log_gamma import poisson_product
from jaxvariates.numerics.tail_probability import TailProbability
from jaxvariates.programs import log_slope

mp.mp.dps = 40


def tolerance(dtype):
    return 1e-5 if dtype == np.float32 else 1e-11


@pytest.mark.parametrize(
    ("name", "oracle", "points"),
    [
        ("log", np.log, np.r_[np.geomspace(1e-37, 1e37, 999), 1 + np.geomspace(1e-6, 1, 99), 0, np.inf]),
        ("log1p", np.log1p, np.r_[-np.geomspace(1e-30, 0.999, 500), np.geomspace(1e-30, 1e30, 500)]),
        ("expm1", np.expm1, np.r_[-np.geomspace(1e-30, 50, 500), np.geomspace(1e-30, 50, 500)]),
        ("arctan", np.arctan, np.geomspace(1e-20, 1e20, 999)),
        ("quarter_sine", lambda t: np.sin(np.pi / 2 * t), np.linspace(-1, 1, 1000)),
    ],
)
def test_elementary_functions(name, oracle, points, dtype):
    x = points.astype(dtype)
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(
            jax.jit(getattr(elementary, name))(x), oracle(x.astype(float)), rtol=4 * np.finfo(dtype).eps
        )


def test_the_exponential_and_its_slope_over_their_whole_range(dtype):
    info = np.finfo(dtype)
    x = np.linspace(np.log(info.tiny) + 0.01, np.log(info.max) - 0.01, 9999, dtype=dtype)
    for found in jax.jvp(elementary.exp, (x,), (np.ones_like(x),)):
        np.testing.assert_allclose(found, np.exp(x.astype(float)), rtol=4 * info.eps)
    beyond = np.array([-np.inf, -info.max, -760, 0, 710, info.max, np.inf, np.nan], dtype)
    np.testing.assert_array_equal(elementary.exp(beyond), [0, 0, 0, 1, np.inf, np.inf, np.inf, np.nan])
    assert (elementary.exp(1.0) * np.float32(1)).dtype == np.float32


def test_the_log_slope_of_a_program_with_our_exponential(dtype):
    x = np.array([-2000, 0, 2000], dtype)
    np.testing.assert_allclose(log_slope.evaluate(jax.make_jaxpr(elementary.exp)(x).jaxpr, x), x)


@pytest.mark.parametrize("size", [1000, 2**17])  # A long row is summed in blocks.
def test_wide_products_and_sums_are_exact(size):
    x, y = np.random.default_rng(0).integers(2**32, size=(2, size), dtype=np.uint32)
    joined = lambda w: np.asarray(w.high, np.uint64) << 32 | np.asarray(w.low, np.uint64)
    products = wide.product(jax.numpy.asarray(x), jax.numpy.asarray(y))
    np.testing.assert_array_equal(joined(products), x.astype(np.uint64) * y)
    np.testing.assert_array_equal(joined(products.cumsum()), np.cumsum(joined(products)))
    np.testing.assert_array_equal(
        running_sums.running_sum(jax.numpy.asarray(x)), np.cumsum(x, dtype=np.uint32)
    )


def test_normal_quantile_at_every_depth(dtype):
    log_p = -np.geomspace(0.7, 1e5, 4000).astype(dtype)
    z = jax.jit(normal.deep_quantile)(TailProbability.from_logs(log_p, np.log1p(-np.exp(log_p))))
    np.testing.assert_allclose(
        z, special.ndtri_exp(log_p.astype(float)), rtol=tolerance(dtype) / 10, atol=np.finfo(dtype).eps * 2
    )


def test_the_accept_tests_poisson_mass(dtype):
    rng = np.random.default_rng(0)
    mean = np.exp(rng.uniform(np.log(1e-3), np.log(2e9), 400)).astype(dtype)
    k = np.maximum(np.round(mean + rng.uniform(-6, 8, 400) * np.sqrt(mean + 0.2)), 0).astype(np.float64)
    mass = np.float64(poisson_product((k.astype(dtype), mean, (k - mean).astype(dtype))))
    exact = [
        float(j * mp.log(m) - m - mp.loggamma(j + 1) + mp.log(2 * mp.pi * m) / 2)
        for j, m in zip(k.tolist(), mean.tolist(), strict=True)
    ]
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(np.log(mass), exact, rtol=16 * eps, atol=32 * eps)


def log_tail(log_density, x, scale, sign):
    """By mpmath's quadrature, which copes with parameters that its series do not."""
    peak = log_density(mp.mpf(x))
    return float(
        peak
        + mp.log(
            mp.quad(lambda s: mp.exp(log_density(x + sign * s * scale) - peak), [0, 1, 3, 8, 20]) * scale
        )
    )


@pytest.mark.parametrize("a", [1e4, 1e6, 1e8])
def test_gamma_tails_at_large_concentrations(a, dtype):
    x = (a + np.array([-6, -1, 0.3, 8]) * np.sqrt(a)).astype(dtype)
    log_density = lambda t: (a - 1) * mp.log(t) - t - mp.loggamma(a)
    expected = [log_tail(log_density, float(t), np.sqrt(a), np.sign(t - a)) for t in x]
    law = jv.Gamma(dtype.type(a))
    np.testing.assert_allclose(
        np.where(x < a, law.log_cdf(x), law.log_sf(x)), expected, atol=2 * tolerance(dtype), rtol=0
    )


@pytest.mark.parametrize(("a", "b"), [(1e-4, 1e-4), (1e-4, 1e8), (10, 1e7), (0.5, 1e3), (1e3, 0.01)])
def test_beta_quantiles_at_extreme_concentrations(a, b, precision):
    a, b = float(precision.type(a)), float(precision.type(b))
    law, q = (
        jv.Beta(precision.type(a), precision.type(b)),
        np.array([1e-12, 1e-6, 1e-4, 0.49999], precision),
    )
    for tail, x in zip(q.tolist(), law.isf(q).tolist(), strict=True):
        sf = lambda t: (
            mp.betainc(b, a, 0, 1 - mp.mpf(min(t, 1)), regularized=True)
            if t > 1e-20
            else 1 - mp.betainc(a, b, 0, t, regularized=True)
        )
        step, slack = (
            tolerance(precision) * x + float(np.finfo(precision).tiny),
            1 + tolerance(precision) / 2,
        )
        assert sf(x + step) <= tail * slack and sf(max(x - step, 0)) >= tail / slack


def test_count_functions_keep_the_low_bits_of_two_billion():
    rate, n, p = 2e9, 2_000_000_001, float(np.float32(0.3))
    k = np.array([2_000_000_000 - 200_003, 2_000_000_000 + 44_721], np.int32)
    poisson = lambda j: j * mp.log(rate) - rate - mp.loggamma(j + 1)
    np.testing.assert_allclose(jv.Poisson(rate).log_prob(k), [float(poisson(int(j))) for j in k], atol=1e-5)
    np.testing.assert_allclose(
        jv.Poisson(rate).log_sf(k[1]), log_tail(poisson, k[1] + 0.5, 5e4, 1), atol=1e-5
    )
    k = np.array([600_000_000 - 90_001, 600_020_003], np.int32)
    binomial = lambda j: mp.log(mp.binomial(n, j)) + j * mp.log(p) + (n - j) * mp.log1p(-p)
    np.testing.assert_allclose(jv.Binomial(n, p).log_prob(k), [float(binomial(int(j))) for j in k], atol=3e-5)
    good, bad, draws = 2 * 10**9, 10**9, 9 * 10**8
    urn = lambda j: mp.log(
        mp.binomial(good, j) * mp.binomial(bad, draws - j) / mp.binomial(good + bad, draws)
    )
    law = jv.Hypergeometric(good, bad, draws)
    np.testing.assert_allclose(law.log_prob(k[1]), float(urn(int(k[1]))), atol=1e-5)
    np.testing.assert_allclose(law.log_sf(k[1]), log_tail(urn, k[1] + 0.5, 1.2e4, 1), atol=1e-5)


def test_neighbours_are_the_next_normal_floats(dtype):
    info = np.finfo(dtype)
    x = np.array([0.0, -0.0, 1, -1, 0.3, -(2.0**60), info.max, -info.max, np.inf, -np.inf, np.nan], dtype)
    for direction in (1, -1):
        with np.errstate(over="ignore"):
            expected = np.where(np.isfinite(x), np.nextafter(x, x.dtype.type(direction * np.inf)), x)
        expected[:2] = direction * info.tiny
        np.testing.assert_array_equal(jax.jit(rounding.neighbour, static_argnums=1)(x, direction), expected)


def test_students_tails_on_both_sides_of_where_the_fraction_starts(dtype):
    z = np.array([0.5, 1.41, 1.42, 1.5, 2, 3, 10, 30], dtype)
    df = np.array([1, 4, 4.1, 5, 30, 1e3, 1e6, 1e12], dtype)[:, None]
    exact = stats.t.logsf(z.astype(float), df.astype(float))
    np.testing.assert_allclose(jv.StudentT(df).log_sf(z), exact, rtol=32 * np.finfo(dtype).eps)
