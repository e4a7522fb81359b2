"""A user's function is compared by its structure, and its numbers are read anew."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvariates as jv

KEY = jax.random.key(0)
NORMAL = jv.Normal()


def test_a_new_value_or_closure_does_not_recompile(caplog):
    def draw(t):
        jv.Weibull(t).sample(KEY, 7)
        jv.inverse_transform(KEY, lambda u: t * u ** (t + 0.1), 7)
        jv.rejection(KEY, lambda x: -t * jax.nn.softplus(x), jv.Uniform(0, t), jnp.log(t).item(), 7)

    draw(2.0)
    with jax.log_compiles():
        draw(3.0)
    assert "Compiling" not in caplog.text


def test_a_changed_global_is_not_stale():
    settings = {"scale": 1.0}
    quantile = lambda u: settings["scale"] * u
    before = jv.inverse_transform(KEY, quantile, 7)
    settings["scale"] = 2.0
    np.testing.assert_array_equal(jv.inverse_transform(KEY, quantile, 7), 2 * before)
