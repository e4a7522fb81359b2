"""A particle filter's gradient, against the Kalman filter's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.nn import logsumexp

import jaxvariates as jv
from tests.helpers import heavy

DATA = np.array([0.3, 1.9, 2.4, 0.8, -1.1, -2.0, -0.4, 0.9, 2.2, 1.5], np.float32)


def by_kalman(a):
    def step(state, y):
        mean, variance = a * state[0], a * a * state[1] + 1
        gain = variance / (variance + 1)
        return (mean + gain * (y - mean), gain), jv.Normal(mean, jnp.sqrt(variance + 1)).log_prob(y)

    return lax.scan(step, (0.0, 0.0), DATA)[1].sum()


def by_particles(a, key, count, scheme):
    def step(state, row):
        keys = jax.random.split(row[0])
        x = jv.Normal(a * state[0]).sample(keys[0])
        return jv.resample_particles(
            keys[1], x, state[1] + jv.Normal(x).log_prob(row[1]), scheme=scheme
        ), None

    start = jnp.zeros(count), jnp.full(count, -np.log(count), float)
    return logsumexp(lax.scan(step, start, (jax.random.split(key, len(DATA)), DATA))[0][1])


@pytest.mark.parametrize("scheme", ["systematic", *map(heavy, ["stratified", "residual", "multinomial"])])
def test_the_gradient_converges_to_the_kalman_filters(scheme, key):
    run = jax.jit(jax.value_and_grad(lambda a, key: by_particles(a, key, 20_000, scheme)))
    found = np.array([run(0.9, key) for key in jax.random.split(key, 100)])
    error = found.std(axis=0, ddof=1) / 10
    assert np.all(np.abs(found.mean(axis=0) - np.array(jax.value_and_grad(by_kalman)(0.9))) < 6 * error)
    assert np.all(error < 0.03)


def test_the_weights_are_level_and_keep_their_ancestors_derivatives(dtype, key):
    log_weights = jnp.array([-500, -np.inf, -500 + np.log(3), -np.inf], dtype)

    def new(log_weights):
        return jv.resample_particles(key, {"i": jnp.arange(4)}, log_weights)

    particles, level = new(log_weights)
    assert particles["i"].tolist() == [0, 2, 2, 2] and level.dtype == dtype
    np.testing.assert_allclose(level, -500, rtol=1e-6)
    np.testing.assert_array_equal(jax.jacobian(lambda x: new(x)[1])(log_weights), np.eye(4)[[0, 2, 2, 2]])


@pytest.mark.parametrize(
    ("log_weights", "message"),
    [([0.0], "begin with its length"), ([-np.inf] * 2, "all -inf"), ([0, np.nan], "log_weights")],
)
def test_bad_weights_are_named(log_weights, message, key):
    with pytest.raises(ValueError, match=message):
        jv.resample_particles(key, jnp.zeros(2), log_weights)


def test_under_jit_they_give_nan(key):
    assert np.isnan(
        jax.jit(lambda x: jv.resample_particles(key, jnp.zeros(2), x))(jnp.full(2, -jnp.inf))
    ).all()
