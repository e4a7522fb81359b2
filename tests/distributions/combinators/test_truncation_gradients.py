"""A truncation's derivatives: in forward mode for a law with few parameters, and in turns for many points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxvariates as jv
from tests.helpers import heavy, slow


def central_difference(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize(
    ("function", "by_position"),
    [heavy("log_prob", False), slow("log_prob", True), slow("cdf", False), slow("cdf", True)],
)
def test_at_many_points_they_are_right_and_take_bounded_memory(function, by_position, precision):
    x = np.linspace(0.51, 2.99, 500_001).astype(precision)
    loc = (x - 0.5)[::-1] if by_position else precision.type(1.5)

    def both(loc, x):
        return jax.jvp(lambda loc: getattr(jv.Truncated(jv.Normal(loc), 0.5, 3), function)(x), (loc,), (loc,))

    def exact(loc):
        mass = special.ndtr(3 - loc) - special.ndtr(0.5 - loc)
        if function == "log_prob":
            return stats.norm.logpdf(x.astype(float), loc) - np.log(mass)
        return (special.ndtr(x.astype(float) - loc) - special.ndtr(0.5 - loc)) / mass

    value, slope = jax.jit(both)(loc, x)
    at, tolerance = np.float64(loc), 2e-5 if precision == np.float32 else 1e-8
    np.testing.assert_allclose(value, exact(at), atol=tolerance)
    np.testing.assert_allclose(slope, at * central_difference(exact, at), atol=tolerance)
    gradient = jax.jit(jax.grad(lambda loc, x: both(loc, x)[0].sum())).lower(loc, x).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 20 * x.nbytes


@pytest.mark.slow
def test_the_gradient_of_many_draws_is_right_and_takes_bounded_memory(key):
    def mean(loc):
        return jv.Truncated(jv.Normal(loc), 0.5, 3).sample(key, 10**6).mean()

    gradient = jax.jit(jax.grad(mean)).lower(1.5).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 20 * 4 * 10**6
    assert gradient(1.5) == pytest.approx(stats.truncnorm(-1, 1.5).var(), rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("components", [1, 12], ids=["forward mode", "reverse mode"])
def test_a_pole_outside_the_interval_leaves_them_finite(components):
    def law(shape, low=0.2, high=3.0):
        base = jv.Mixture(np.ones(components), jv.Gamma(shape * jnp.ones(components), 2.0))
        return jv.Truncated(base, low, high)

    def exact_cdf(shape):
        below, at, above = stats.gamma.cdf([0.2, 1.0, 3.0], shape, scale=0.5)
        return (at - below) / (above - below)

    slopes = jax.jacrev(lambda shape: law(shape).cdf(np.float32([-1, 0.2, 1, 3, np.inf])))(0.5)
    np.testing.assert_allclose(slopes, [0, 0, central_difference(exact_cdf, 0.5), 0, 0], atol=1e-5)

    def log_likelihood(shape):
        return jnp.sum(
            law(shape, 0.0, np.inf).log_prob(np.float32([1, np.inf])), where=np.array([True, False])
        )

    assert jax.grad(log_likelihood)(0.5) == pytest.approx(np.log(2) - special.digamma(0.5), rel=1e-4)


@pytest.mark.slow
def test_second_derivatives_in_two_parameters():
    def log_prob(p):
        return jv.Truncated(jv.Normal(p[0]), p[1], 3).log_prob(1.0)

    def exact(p):
        return stats.truncnorm.logpdf(1.0, p[1] - p[0], 3 - p[0], p[0])

    at, axes = np.array([1.5, 0.5]), np.eye(2)
    along = lambda f, axis: lambda p: central_difference(lambda t: f(p + t * axis), 0.0, 1e-3)
    expected = [[along(along(exact, a), b)(at) for a in axes] for b in axes]
    np.testing.assert_allclose(jax.hessian(log_prob)(at.astype(np.float32)), expected, rtol=1e-4)
