"""Densities as people have them: products that leave the range of floats, and measured tables."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import assert_fits, heavy, slow


def product(a=0.0, b=0.0, rate=0.0, factor=1.0):
    """One program for many densities, so that they share a compilation."""
    return lambda x: x**a * jnp.abs(1 - x) ** b * jnp.exp(-rate * x) * factor


@pytest.mark.parametrize(
    ("pdf", "support", "message"),
    [
        (product(-2.7), (1e14, 1e20), "underflows"),
        (product(65.0, 60.0), (0, 1), "underflows"),
        (product(65.0, 60.0, factor=1e38), (0, 1), "underflows"),
        (product(600.0, 400.0), (0, 1), "underflows"),
        (product(24.0, rate=1.0), (0, math.inf), "overflows"),
    ],
)
def test_mass_lost_to_the_range_of_floats_is_an_error(pdf, support, message):
    with pytest.raises(ValueError, match=f"density {message} float32 at x = .* from_log_pdf"):
        jv.from_pdf(pdf, support)


@pytest.mark.heavy
def test_masses_lost_to_underflow_are_an_error():
    with pytest.raises(ValueError, match="underflows at"):
        jv.from_log_pmf(lambda k: jnp.log(2 * k**-9.0), (15_000, 20_000))


def test_underflow_where_there_is_no_mass_is_harmless():
    law = jv.from_pdf(product(4.0, rate=1.0), (0, math.inf))
    assert law.cdf(np.array([3.0, 200.0])) == pytest.approx([stats.gamma.cdf(3, 5), 1], abs=1e-6)
    with pytest.raises(ValueError, match="does not integrate"):
        jv.from_pdf(product(rate=-1.0), (0, math.inf))


@pytest.mark.slow
def test_under_jit_underflow_fails_in_its_own_place(key):
    draw = jax.jit(jax.vmap(lambda a: jv.from_pdf(product(a, 60.0), (0, 1)).sample(key, 5000)))
    x = draw(jnp.array([5.0, 65.0]))
    assert_fits(x[0], stats.beta(6, 61))
    assert np.isnan(x[1]).all()


@pytest.mark.parametrize(
    ("size", "rate", "wrap"),
    [
        heavy(1000, 20, lambda f: f),
        heavy(1000, 0.02, lambda f: f),
        slow(6000, 5, jax.jit),
        slow(30_000, 100, jax.jit),
    ],
)
def test_a_measured_density(size, rate, wrap):
    rng = np.random.default_rng(size)
    xs, counts = np.float32(np.cumsum(rng.uniform(0.5, 1.5, size))), np.float32(rng.poisson(rate, size))
    cdf = wrap(lambda counts: jv.from_pdf(lambda x: jnp.interp(x, xs, counts), (xs[0], xs[-1])).cdf(xs[1:]))(
        counts
    )
    exact = np.cumsum(np.diff(xs.astype(float)) * (counts[1:] + counts[:-1]))
    np.testing.assert_allclose(cdf, exact / exact[-1], atol=1e-5, rtol=0)


@pytest.mark.parametrize("log_pdf", [lambda x: -(x[0] ** 2) - x[1] ** 2, lambda x: -x @ jnp.eye(12) @ x])
def test_a_function_of_a_vector_is_pointed_to_rejection(log_pdf):
    with pytest.raises((IndexError, TypeError, ValueError), match=r"one point, of shape \(\).*rejection"):
        jv.from_log_pdf(log_pdf)


@pytest.mark.parametrize("center", [heavy(0), slow(5)])
def test_a_pole_at_the_lower_end_costs_neither_the_far_tail_nor_a_derivative(center, dtype):
    def law(rate):
        return jv.from_log_pdf(lambda x: -0.9 * jnp.log(x) - rate * x, (0, np.inf), center=center)

    x, tolerance = np.array([5.0, 40, 60]), 1e-5 if dtype == np.float32 else 1e-7
    np.testing.assert_allclose(law(1.0).sf(x), stats.gamma.sf(x, 0.1), tolerance)
    quantiles, slopes = jax.jvp(lambda rate: law(rate).quantile(np.array([0.5, 0.9, 0.99])), (1.0,), (1.0,))
    np.testing.assert_allclose(slopes, -quantiles, tolerance)
