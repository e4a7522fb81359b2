import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates.core import engine
from jaxvariates.core.compaction import fill_where
from jaxvariates.core.stream import Stream
from tests.helpers import assert_mean, assert_same_draws


def attempt(stream, number, rate):
    return jnp.where(stream.level(jnp.float32).p < rate, number, np.iinfo(np.int32).min)


def test_values_do_not_depend_on_the_schedule(key):
    stream = Stream.of(key).replace(shape=(5003,))
    gathered = jax.jit(
        lambda rate: engine.retry(
            attempt, stream, rate, engine.all_failed(stream, jnp.int32), max_rounds=5000
        )
    )
    every_round = jax.jit(lambda rate: jax.vmap(lambda r: attempt(stream.fold(r), r, rate))(jnp.arange(2500)))
    for rate in (0.99, 0.5, 0.01, np.geomspace(0.01, 1, 5003)):
        rate = np.broadcast_to(rate, 5003).astype(np.float32)
        np.testing.assert_array_equal(gathered(rate), np.argmax(np.asarray(every_round(rate)) >= 0, axis=0))


def test_hopeless_positions_fail_alone(key):
    stream = Stream.of(key).replace(shape=(100_000,))
    rate = np.where(np.arange(100_000) % 2, 0.3, 0).astype(np.float32)
    rounds = engine.retry(attempt, stream, rate, engine.all_failed(stream, jnp.int32), max_rounds=100_000)
    np.testing.assert_array_equal(rounds >= 0, rate > 0)


def test_fill_where_sees_only_the_positions_asked_for():
    fill = jax.jit(
        lambda mask: fill_where(
            mask, lambda index: jnp.where(jnp.all(mask[index]), index, -2), jnp.full(1001, -1)
        )
    )
    for share in (0, 0.01, 0.6, 1):
        mask = np.random.default_rng(0).random(1001) < share
        np.testing.assert_array_equal(fill(mask), np.where(mask, np.arange(1001), -1))


def test_one_draw_under_scan_and_vmap(key):
    keys = jax.random.split(key, 4000)
    scanned = jax.lax.scan(lambda _, k: (None, jv.Gamma(0.7).sample(k)), None, keys)[1]
    assert_same_draws(jax.vmap(jv.Gamma(0.7).sample)(keys), scanned)
    assert_mean(scanned, 0.7)


@pytest.mark.slow
def test_a_hundred_million_draws(key):
    x = jv.Gamma(2.5).sample(key, 10**8)
    assert abs(float(jnp.mean(x)) - 2.5) < 5 * np.sqrt(2.5e-8)
    assert_same_draws(x[-100:], jv.Gamma(2.5).sample(key, 100, offset=10**8 - 100))
