"""What a user says of a function is checked, and what a function cannot resolve is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as nd
from scipy import stats

import jaxvariates as jv
from tests.helpers import assert_fits, assert_same_draws, heavy, slow


class Falling(jv.Distribution):
    def quantile(self, p):
        return -jnp.log(p)


class Survival(jv.Distribution):
    def cdf(self, x):
        return jax.nn.sigmoid(-x)


def normals():
    return jv.Independent(jv.Normal(np.float32([0, 1])))


def pareto():
    return jv.from_cdf(lambda x: 1 - 1 / x, (1, np.inf))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.Transformed(jv.Normal(), jnp.square, jnp.sqrt).cdf(1), "does not invert forward at -4.8"),
        (lambda: jv.Transformed(normals(), jnp.exp, jnp.log10).log_prob([1, 1]), "does not invert"),
        (lambda: jv.from_quantile(lambda u: -jnp.log(u)).cdf(1), "has fallen at the probability"),
        (lambda: pareto().isf(1e-9), "upper tail only down to"),
        heavy(lambda: jv.Transformed(jv.Normal(), jnp.exp, jnp.log10).cdf(1), "does not invert"),
        heavy(lambda: jv.Transformed(jv.Normal(), lambda x: 1 / x, lambda y: 1 / y).cdf(1), "monotone"),
        heavy(lambda: jv.from_pdf(lambda x: 1 - x * x, (-2, 2)).cdf(0), "negative at x = -?1.0"),
        heavy(lambda: jv.interop.from_scipy(stats.dlaplace(1)).log_prob(40), "is not resolved"),
        heavy(
            lambda: jv.Compound(jv.Normal(), lambda j: jv.Uniform(j, j + 1e-3)).log_prob(0.3), "not resolved"
        ),
        slow(lambda: jv.Transformed(jv.Normal(), jax.nn.relu, lambda y: y).cdf(0), "does not invert"),
        slow(lambda: jv.Transformed(jv.Normal(4), jnp.square, jnp.sqrt).mean(), "does not invert"),
        slow(lambda: jv.from_quantile(jnp.sqrt, isf=jnp.sqrt).cdf(0.5), "has fallen"),
        slow(lambda: Falling().cdf(1), "has fallen at the probability"),
        slow(lambda: Survival().quantile(0.3), "has fallen at x"),
        slow(
            lambda: jv.from_pdf(lambda x: jnp.where(abs(x - 65.63) < 0.01, -1.0, 1), (0, 99)).cdf(1),
            "negative at x = 65.6",
        ),
        slow(lambda: pareto().log_sf(1e9), "upper tail only down to"),
        slow(lambda: jv.Affine(pareto(), 0.0, -1.0).quantile(1e-9), "upper tail only down to"),
        slow(lambda: jv.from_quantile(lambda u: -jnp.log1p(-u)).log_prob(30.0), "upper tail only down to"),
        slow(lambda: jv.interop.from_numpyro(nd.Weibull(1.0, 2.0)).isf(1e-9), "upper tail only down to"),
    ],
)
def test_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    assert np.isnan(jax.jit(call)())


@pytest.mark.parametrize(
    ("base", "forward", "inverse"),
    [
        (jv.Normal(np.float32([0, 9, -40]), 3), lambda x: 2 * jnp.tanh(x), lambda y: jnp.arctanh(y / 2)),
        (jv.Normal(0, 5), jax.nn.softplus, lambda y: jnp.log(jnp.exp(y) - 1)),
        heavy(jv.Normal(), lambda x: x + 1e6, lambda y: y - 1e6),
        heavy(
            jv.Normal(0, 8),
            lambda x: 0.1 + 0.7 * jax.nn.sigmoid(x),
            lambda y: jax.scipy.special.logit((y - 0.1) / 0.7),
        ),
        slow(jv.Poisson(3), lambda k: k * k, jnp.sqrt),
        slow(jv.Cauchy(), lambda x: jnp.exp(-x), lambda y: -jnp.log(y)),
        slow(jv.Uniform(np.float32([-2, 1]), np.float32([-1, 2])), lambda x: 1 / x, lambda y: 1 / y),
    ],
)
def test_rounding_and_saturation_are_not_faults(base, forward, inverse, key):
    assert np.isfinite(jv.Transformed(base, forward, inverse).sample(key, 10)).all()


def test_the_tail_that_is_resolved_is_still_given():
    rounded = jv.from_cdf(lambda x: jax.nn.sigmoid((jnp.floor(x) - 99.5) / 2))
    expected = np.log(np.diff(stats.logistic(100, 2).cdf([69.5, 70.5])))
    np.testing.assert_allclose(rounded.log_prob(70.0), expected[0], rtol=1e-5)
    assert jv.from_cdf(lambda x: jnp.clip(x, 0, 1)).log_prob(2.0) == -np.inf


@pytest.mark.heavy
def test_draws_need_no_rising_function(key):
    assert_fits(jv.inverse_transform(key, lambda u: -jnp.log(u), 10_000), stats.expon())


@pytest.mark.heavy
def test_a_target_whose_product_underflows(key):
    target = lambda p: jnp.log(p**65 * (1 - p) ** 60)
    bound = jv.find_log_bound(target, jv.Uniform())
    assert_fits(jv.rejection(key, target, jv.Uniform(), bound + 1e-3, 20_000), stats.beta(66, 61))
    assert_fits(jv.ratio_of_uniforms(key, target, 20_000, support=(0, 1)), stats.beta(66, 61))


@pytest.mark.heavy
def test_a_vector_proposal_that_misses_a_tail(key):
    normal = lambda low: jv.Independent(jv.Truncated(jv.Normal(np.zeros(2, np.float32)), low))
    proposal = jv.Transformed(normal(-4.0), lambda x: x[::-1], lambda y: y[::-1])
    with pytest.raises(ValueError, match="misses part of the support"):
        jv.expectation(key, lambda x: x[0] < -4, normals(), 1000, proposal=proposal)


@pytest.mark.heavy
def test_a_map_of_each_coordinate_is_the_same_in_either_nesting(key):
    def both(loc):
        normal, maps = jv.Normal(np.float32(loc)), (jnp.tanh, jnp.arctanh)
        return jv.Transformed(jv.Independent(normal), *maps), jv.Independent(jv.Transformed(normal, *maps))

    outer, inner = both([0, 9])
    np.testing.assert_array_equal(outer.support, [[-1, -1], [1, 1]])
    assert_same_draws(x := outer.sample(key, 100), inner.sample(key, 100))
    assert x.max() < 1
    np.testing.assert_allclose(outer.entropy(), inner.entropy(), atol=1e-4)
    for p, q in zip(both([0, 3]), both([0.1, 3.1]), strict=True):
        np.testing.assert_allclose(jv.kl_divergence(p, q), 0.01, rtol=1e-4)


def test_a_vector_outside_the_image():
    def log_prob(loc):
        law = jv.Transformed(jv.MultivariateNormal(loc, jnp.eye(2)), jnp.exp, jnp.log)
        assert law.event_shape == (2,)
        return jv.Mixture([1, 1], [law, normals()]).log_prob(jnp.array([1.0, -1]))

    value, slope = jax.value_and_grad(log_prob)(jnp.zeros(2))
    np.testing.assert_allclose(value, np.log(0.5) + stats.norm.logpdf([1, -2]).sum(), rtol=1e-6)
    np.testing.assert_array_equal(slope, 0)


def test_a_rare_nan_names_its_cause(key):
    law = jv.Transformed(jv.Normal(), lambda x: jnp.sqrt(x + 4.7))
    with pytest.raises(ValueError, match="forward returned NaN at -"):
        law.sample(key, 2 * 10**7)
