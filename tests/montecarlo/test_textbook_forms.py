"""Programs whose parameters move a jump, or whose invalid draws are discarded, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.random import split
from scipy import stats

import jaxvariates as jv
from tests.helpers import heavy, slow
from tests.montecarlo import textbook_models as models
from tests.montecarlo.models import real
from tests.montecarlo.test_coupling import assert_unbiased
from tests.montecarlo.test_simulate import slope_of

uniform, normal, exponential = jv.random.uniform, jv.random.normal, jv.random.exponential
density = stats.norm.pdf


def first_of_two(key, p):
    waits = jv.Exponential().sample(key, 2) / jnp.stack([p, 1.0])
    return real(jnp.argmin(waits)) + jnp.min(waits)


def paid_if_high(key, p):
    price = p * jnp.exp(normal(key))
    return jnp.where(price > 1, price, 0)


def heads_in_a_loop(key, p):
    return lax.scan(lambda n, key: (n + (jax.random.uniform(key) < p).astype(int), None), 0, split(key, 3))[0]


# Each program, and the slope of its mean at 0.4.
FORMS = {
    "uniform": (lambda key, p: uniform(key) < p, 1),
    "race": (first_of_two, -2 / 1.4**2),
    "JAX's uniform": (heads_in_a_loop, 3),
    "JAX's bernoulli": (lambda key, p: jax.random.bernoulli(key, p, (3,)).all(), 0.48),
    "JAX's normal": (
        lambda key, p: jax.vmap(lambda key: p + jax.random.normal(key) > 0)(split(key)).sum(),
        2 * density(0.4),
    ),
    "reversed": (lambda key, p: p * p >= 1 - uniform(key, (3,)), [0.8] * 3),
    "negative factor": (lambda key, p: -p * normal(key) > 1, density(2.5) / 0.16),
    "beyond the support": (lambda key, p: uniform(key) < 1 + p, 0),
    "two clocks": (lambda key, p: exponential(split(key)[0]) / p < exponential(split(key)[1]), 1 / 1.4**2),
    "by logarithm": (lambda key, p: jnp.floor(-jnp.log(uniform(key)) / p), -np.exp(0.4) / np.expm1(0.4) ** 2),
    "moving law": (lambda key, p: jv.Normal(p).sample(key) > 3 * p, -2 * density(0.8)),
    "value that is used too": (
        paid_if_high,
        np.exp(0.5) * (stats.norm.cdf(np.log(0.4) + 1) + density(np.log(0.4) + 1)),
    ),
    "maximum": (lambda key, p: jnp.max(normal(key, (3,))) < p, 3 * stats.norm.cdf(0.4) ** 2 * density(0.4)),
    "running sum": (lambda key, p: (p + jnp.cumsum(normal(key, (4,))) > 0)[3], density(0.2) / 2),
}


@pytest.mark.parametrize("name", [x if x in ("uniform", "race") else heavy(x) for x in FORMS])
def test_a_parameter_is_moved_into_the_law(name, key):
    assert_unbiased(jv.simulate_gradient(key, FORMS[name][0], 0.4, 2**17), np.array(FORMS[name][1]))


def test_a_digital_option_in_all_its_parameters(precision, key):
    def pays(key, p):
        return p["spot"] * jnp.exp(p["mu"] + p["sigma"] * normal(key)) > p["strike"]

    at = {"spot": 100.0, "mu": 0.02, "sigma": 0.3, "strike": 110.0}
    d = (np.log(100 / 110) + 0.02) / 0.3
    expected = {"spot": 1 / 30, "mu": 1 / 0.3, "sigma": -d / 0.3, "strike": -1 / 33}
    slopes = jv.simulate_gradient(key, pays, at, 1000).mean
    for name, factor in expected.items():
        np.testing.assert_allclose(slopes[name], factor * density(d), rtol=1e-4)


@pytest.mark.heavy
@pytest.mark.parametrize("times", [[0.0, 0.5, 1.0], slow([0.5, 1.0])])
def test_a_barrier(times, key):
    def exact(spot, volatility, barrier):
        covariance = volatility**2 * np.array([[0.5, 0.5], [0.5, 1]])
        below = np.log(barrier / spot)
        first = stats.norm(0, np.sqrt(covariance[0, 0]))
        return first.expect(lambda x: first.cdf(below - x), ub=below)

    def path(key, p):
        return jnp.log(p[0]) + jv.BrownianMotion(jnp.array(times), volatility=p[1]).sample(key)

    def with_payoff(key, p):
        logs = path(key, jnp.stack([p, 0.3]))
        return real(jnp.all(logs < np.log(1.2))) + jnp.mean(logs)

    at = np.array([1.0, 0.3, 1.2])
    expected = np.array([(exact(*(at + step)) - exact(*(at - step))) / 2e-4 for step in 1e-4 * np.eye(3)])
    stays = lambda key, p: jnp.max(jnp.exp(path(key, p))) < p[2]
    assert_unbiased(jv.simulate_gradient(key, stays, jnp.array(at, float), 2**17), expected)
    assert_unbiased(jv.simulate_gradient(key, with_payoff, 1.0, 2**17), expected[0] + 1)


@pytest.mark.heavy
@pytest.mark.parametrize("program", [models.population, models.race])
def test_a_population_that_may_die_out(program, key):
    mean = jv.simulate(key, lambda key: program(key, 0.6), 2**16)
    assert abs(mean.mean - 3 * np.exp(0.2)) < 5 * mean.std_error
    assert_unbiased(jv.simulate_gradient(key, program, 0.6, 2**16), 6 * np.exp(0.2))


def test_only_an_invalid_draw_that_reaches_the_result_is_a_failure(key):
    rates = jnp.array([2.0, 0.0])

    def waits(key, scale):
        return jnp.where(rates > 0, jv.Exponential(scale * rates).sample(key), 1)

    assert_unbiased(jv.simulate_gradient(key, waits, 1.0, 10_000), np.array([-0.5, 0]))
    for hide in (lambda x: x < 1, lambda x: jnp.where(x > 1, 1, 0)[1], lambda x: jnp.argmin(x)):
        with pytest.raises(ValueError, match=r"in run 0, a draw from Exponential failed"):
            jv.simulate(key, lambda key, hide=hide: hide(jv.Exponential(jnp.abs(rates)).sample(key)), 10)


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (lambda key, p: uniform(key) < p - 0.4, "support moves"),
        heavy(lambda key, p: jnp.floor(uniform(key) + p), "support moves"),
        heavy(lambda key, p: jnp.max(uniform(key, (2,))) < p, "support moves"),
        heavy(lambda key, p: exponential(key) / (p - 0.4) < 1, "support moves"),
        (lambda key, p: jnp.where((x := normal(key)) > p, x, 0), "moves that jump directly"),
        heavy(lambda key, p: (jax.random.uniform(key) < p) & (jax.random.normal(key) > 0), "same key"),
        heavy(
            lambda key, p: (jax.random.uniform(key) < p) & (jax.random.gumbel(key) > 0), "may share its key"
        ),
    ],
)
def test_what_cannot_be_moved_is_refused(program, message, key):
    with pytest.raises(NotImplementedError, match=message):
        slope_of(program, 0.4, key)
