import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from benchmarks.simulated_device import simulated
from jaxvariates.engine import rejection_loop
from jaxvariates.engine.compaction import fill_where
from jaxvariates.engine.rounds import all_failed
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.groups import gather
from jaxvariates.jaxtools.tracing import numpy_promotion
from tests.helpers import assert_mean, assert_same_draws, heavy


@numpy_promotion
def attempt(stream, number, rate):
    return jnp.where(stream.uniform(jnp.float32).p < rate, number, np.iinfo(np.int32).min)


@numpy_promotion
def adaptively(stream, rate, max_rounds):
    failed = all_failed(stream, jnp.int32)
    return rejection_loop.retry_adaptively(
        attempt, stream, rate, failed, max_rounds, lambda rate, index: gather(rate, stream.shape, index)
    )


def first_acceptances(stream, rate):
    every_round = jax.vmap(lambda r: attempt(stream.fold(r), r, rate))(jnp.arange(2500))
    return jnp.argmax(every_round >= 0, axis=0)


SCHEDULES = {
    "adaptive": (lambda stream, rate: adaptively(stream, rate, 5000), 0.01),
    "built-in": (lambda stream, rate: rejection_loop.retry(attempt, stream, rate, 0.8), 0.2),
    "squeezed": (
        lambda s, rate: rejection_loop.retry(attempt, s, rate, 0.8, lambda s, r, p: attempt(s, r, 0.9 * p)),
        0.2,
    ),
}


@pytest.mark.parametrize(("schedule", "least"), SCHEDULES.values(), ids=SCHEDULES)
def test_values_do_not_depend_on_the_schedule(key, schedule, least):
    stream = Stream.of(key).replace(shape=(5003,))
    gathered = jax.jit(numpy_promotion(schedule))
    for rate in (0.99, 0.5, least, np.geomspace(least, 1, 5003)):
        rate = np.broadcast_to(rate, 5003).astype(np.float32)
        np.testing.assert_array_equal(gathered(stream, rate), jax.jit(first_acceptances)(stream, rate))


@pytest.mark.parametrize(
    ("schedule", "least", "size"),
    [
        (*SCHEDULES["adaptive"], 9001),
        heavy(*SCHEDULES["adaptive"], 500),
        heavy(lambda stream, rate: rejection_loop.retry(attempt, stream, rate, 0.5), 0.5, 500),
        heavy(lambda stream, rate: rejection_loop.retry(attempt, stream, rate, 0.5), 0.5, 120_001),
    ],
)
def test_an_accelerator_gives_the_cpus_values(key, schedule, least, size):
    schedule = numpy_promotion(schedule)
    stream, run, on_cpu = Stream.of(key).replace(shape=(size,)), simulated(schedule), jax.jit(schedule)
    for rate in (1, 0.99, 0.5, least, np.geomspace(least, 1, size)):
        rate = np.broadcast_to(rate, size).astype(np.float32)
        np.testing.assert_array_equal(run(stream, rate)[0], on_cpu(stream, rate))


@pytest.mark.heavy
@pytest.mark.parametrize("size", [500, 50_000])
def test_an_accelerator_stops_at_the_same_round_and_gives_up_on_the_hopeless(key, size):
    stream, rate = Stream.of(key).replace(shape=(size,)), np.full(size, 0.05, np.float32)
    few, many = (lambda stream, rate, n=n: adaptively(stream, rate, n) for n in (21, 10**6))
    np.testing.assert_array_equal(simulated(few)(stream, rate)[0], jax.jit(few)(stream, rate))
    x, counts = simulated(many)(stream, 0 * rate)
    assert np.all(x < 0) and counts.hashes < 10**7


def test_hopeless_positions_fail_alone(key):
    stream = Stream.of(key).replace(shape=(100_000,))
    rate = np.where(np.arange(100_000) % 2, 0.3, 0).astype(np.float32)
    np.testing.assert_array_equal(jax.jit(adaptively, static_argnums=2)(stream, rate, 100_000) >= 0, rate > 0)


def test_a_short_batch_under_vmap(key):
    keys, law = jax.random.split(key, 1000), jv.Gamma([0.5, 2.0, 30.0])
    assert_same_draws(jax.vmap(law.sample)(keys)[-1], law.sample(keys[-1]))


@pytest.mark.parametrize("size", [5, 1001])
@pytest.mark.parametrize("rare", [False, True])
def test_fill_where_sees_only_the_positions_asked_for(size, rare):
    fill = jax.jit(
        lambda mask: fill_where(
            mask, lambda index: jnp.where(jnp.all(mask[index]), index, -2), jnp.full(size, -1), rare
        )
    )
    masks = np.random.default_rng(0).random(size) < np.array([[0], [0.01], [0.6], [1]])
    expected = np.where(masks, np.arange(size), -1)
    np.testing.assert_array_equal([fill(mask) for mask in masks], expected)
    np.testing.assert_array_equal(jax.vmap(fill)(masks), expected)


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
