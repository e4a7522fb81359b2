"""Coupled gradients, against dynamic programming and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import split

import jaxvariates as jv
from tests.helpers import heavy, slow
from tests.montecarlo import textbook_models as models
from tests.montecarlo.models import MODELS, real
from tests.montecarlo.test_simulate import PROGRAMS, coin


def assert_unbiased(slope, expected, within=0.03):
    mean, error = np.asarray(slope.mean), np.asarray(slope.std_error)
    assert np.all(np.abs(mean - expected) <= 5 * error + 1e-4 * np.abs(expected)), slope
    assert np.all(error <= within * np.maximum(np.abs(expected), 1)), slope


def squared(law):
    return lambda key, p: real(law(p).sample(key)) ** 2


# Each law, and the slope of its mean square at 0.4.
LAWS = {
    "Bernoulli": (jv.Bernoulli.from_logits, np.exp(0.4) / (1 + np.exp(0.4)) ** 2),
    "Binomial": (lambda p: jv.Binomial(3, p), 3 + 12 * 0.4),
    "large Binomial": (lambda p: jv.Binomial(100, p), 100 + 19_800 * 0.4),
    "Poisson": (jv.Poisson, 1.8),
    "large Poisson": (lambda p: jv.Poisson(100 * p), 8100),
    "Geometric": (lambda p: jv.Geometric(p, counts="trials"), -4 / 0.4**3 + 1 / 0.4**2),
    "Categorical": (lambda p: jv.Categorical(jnp.stack([p, 0 * p, 0.5 * p, 1 - 1.5 * p])), 2 - 13.5),
    "values": (lambda p: jv.Categorical(jnp.stack([p, 1 - p]), values=jnp.stack([p, 2.0])), 0.48 - 4),
}


@pytest.mark.parametrize("name", [x if x in ("Binomial", "Categorical") else heavy(x) for x in LAWS])
def test_each_law(name, precision, key):
    law, expected = LAWS[name]
    assert_unbiased(jv.simulate_gradient(key, squared(law), 0.4, 30_000, gradient="coupled"), expected)


CONTROL = "cond", "while_loop", "vmap", "both", "reversed scan", "affine count", "drop-in categorical"


@pytest.mark.parametrize("name", [*map(heavy, CONTROL)])
@pytest.mark.parametrize("gradient", ["coupled", slow("score")])
def test_through_control_flow(name, gradient, key):
    assert_unbiased(
        jv.simulate_gradient(key, PROGRAMS[name][0], 0.4, 2**17, gradient=gradient), PROGRAMS[name][1]
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_blend_is_as_good_as_the_better_estimator(model, key):
    found = {
        x: jv.simulate_gradient(key, model.run, model.parameter, 2**16, gradient=x)
        for x in ("auto", "score", "coupled")
    }
    for slope in found.values():
        assert_unbiased(slope, model.slope(), within=0.05)
    assert found["auto"].std_error < 1.05 * min(found["score"].std_error, found["coupled"].std_error)


def test_a_rare_event_has_its_exact_slope(key):
    assert jax.grad(lambda p: jv.simulate(key, lambda key: coin(key, p), 1).mean)(1e-9) == pytest.approx(
        1, rel=1e-5
    )


def test_the_walk(key):
    slope = jv.simulate_gradient(key, models.walk, 200.0, 20_000)
    assert_unbiased(slope, models.walk_slope(200.0))
    assert slope.std_error * np.sqrt(slope.n) < 6.5


@pytest.mark.heavy
def test_simulate_gradient_is_the_gradient_of_simulate_and_knows_its_error(key):
    def mean(p, key, gradient="auto"):
        return jv.simulate(key, lambda key: models.walk(key, p), 1000, gradient=gradient).mean

    slope = jv.simulate_gradient(key, models.walk, 200.0, 1000)
    value, same = jax.value_and_grad(mean)(200.0, key)
    np.testing.assert_allclose([slope.mean, value], [same, mean(200.0, key, "score")], rtol=1e-5)
    spread = np.std([jax.grad(mean)(200.0, key) for key in split(key, 60)], ddof=1)
    assert 0.6 < spread / slope.std_error < 1.5


@pytest.mark.heavy
@pytest.mark.parametrize("gradient", ["auto", "coupled"])
def test_many_parameters_in_reverse_mode(gradient, key):
    def program(key, p):
        return jnp.sum(real(jv.Bernoulli(p).sample(key))) ** 2

    p = jnp.linspace(0.2, 0.8, 12)
    expected, slope = 1 + 2 * (p.sum() - p), jv.simulate_gradient(key, program, p, 60_000, gradient=gradient)
    assert_unbiased(slope, expected)
    mean = lambda p: jv.simulate(key, lambda key: program(key, p), 60_000, gradient=gradient).mean
    backward = jax.grad(mean)(p)
    assert np.all(np.abs(backward - expected) < 6 * slope.std_error)
    np.testing.assert_allclose(jax.jvp(mean, (p,), (p,))[1], backward @ p, rtol=1e-4)


def test_an_unknown_estimator_is_named(key):
    with pytest.raises(ValueError, match="gradient must be one of"):
        jv.simulate(key, jv.random.normal, 10, gradient="pathwise")
