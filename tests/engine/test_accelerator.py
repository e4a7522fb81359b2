"""The branches that a GPU or TPU takes, run on the CPU: the same values, for few waits and little work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from benchmarks.simulated_device import simulated
from jaxvariates.distributions.family import Family
from tests.catalogue import CASES
from tests.helpers import assert_nearly_all_same, assert_same_draws, heavy, slow

LARGE = 2**20
STEPS = np.arange(20.0)[None]
NAMED = {name for name, value in vars(jv).items() if isinstance(value, type) and issubclass(value, Family)}
FAMILIES = {name for name in CASES if name.partition("-")[0] in NAMED}


def rows(quick=(), heavier=()):
    return [name if name in quick else (heavy if name in heavier else slow)(name) for name in CASES]


def test_the_counter_agrees_with_a_count_by_hand():
    def program(n):
        tripled = jax.lax.fori_loop(0, 5, lambda _, x: jax.lax.cond(x > 0, lambda: 3 * x, lambda: x), n)
        return jax.lax.while_loop(lambda x: x > 100, lambda x: x // 2, tripled)

    result, counts = simulated(program)(2)
    assert (result, counts.waits) == (60, 5 + 4)


@pytest.mark.parametrize(
    "name", rows({"Gamma", "Categorical"}, {"Poisson", "Mixture-counts", "from_log_pdf"})
)
def test_a_small_sample(name, key):
    case = CASES[name]
    parameters = [array[0] for array in case.arrays(np.float32)]
    draw = lambda key, *p: case.make(*p).sample(key, 100)
    x, counts = simulated(draw)(key, *parameters)
    assert_same_draws(x, draw(key, *parameters))
    assert counts.waits == 0 or name not in FAMILIES


@pytest.mark.parametrize(
    "name", [(heavy if name in ("Beta", "Binomial") else slow)(name) for name in sorted(FAMILIES)]
)
def test_a_large_sample_over_the_range_of_each_parameter(name, key):
    case = CASES[name]
    draw = jax.jit(lambda key, *p: case.make(*p).sample(key))
    run = simulated(draw)
    for point in zip(*case.arrays(np.float32), strict=True):
        parameters = [np.full(LARGE, p) for p in point]
        x, counts = run(key, *parameters)
        assert counts.waits <= 3
        assert_nearly_all_same(x, draw(key, *parameters))


@pytest.mark.parametrize(
    ("make", "hardest", "easiest"),
    [(lambda x: jv.VonMises(0.0, x), 1e6, 0.0), slow(jv.Poisson, 10.0, 4.0), slow(jv.Zipf, 1.01, 30.0)],
)
def test_the_work_is_under_twice_the_least_possible(make, hardest, easiest, key):
    run = simulated(lambda key, x: make(x).sample(key, LARGE))
    for x in (hardest, easiest):
        counts = run(key, x)[1]
        # A Zipf variate takes one more hash, for its low bits.
        assert counts.waits == 1 and counts.hashes < (2 + (make is jv.Zipf)) * LARGE


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: jv.random.truncated_normal(key, -2, 2, (5000,)),
        heavy(lambda key: jv.random.truncated_normal(key, STEPS, STEPS + 0.01, (50, 20))),
        heavy(lambda key: jv.random.categorical(key, jnp.arange(100.0) / 50, shape=(5000,))),
        heavy(lambda key: jv.Categorical(np.arange(100)).sample(key, 5000)),
    ],
)
def test_what_never_waits_in_jax_never_waits_here(draw, key):
    x, counts = simulated(draw)(key)
    assert counts.waits == 0
    assert_same_draws(x, draw(key))


@pytest.mark.parametrize(
    ("proposal", "size"),
    [(jv.Uniform(), 1), heavy(jv.Uniform(), LARGE), slow(jv.Gamma(2), 8000), slow(jv.Gamma(2), LARGE)],
)
def test_a_users_rejection(proposal, size, key):
    draw = jax.jit(
        lambda rate: jv.rejection(
            key,
            proposal.log_prob,
            proposal,
            -jnp.log(rate),
            size,
            log_squeeze=lambda x: proposal.log_prob(x) - 1,
        )
    )
    run = simulated(draw)
    one_round = run(1.0)[1].hashes / 1.96 / size
    for rate in (0.3, 0.5, 0.65, 0.7, 0.85, 1.0):
        x, counts = run(rate)
        assert counts.waits <= 12 and (size < LARGE or counts.hashes / one_round < 2 * size / rate)
        assert_nearly_all_same(x, draw(rate))


def test_an_export_for_a_gpu_has_its_schedule_and_not_the_cpus(key):
    draw = jax.jit(lambda key: jv.Gamma(2.5).sample(key, 3000))
    loops = {
        name: jax.export.export(draw, platforms=[name])(key).mlir_module().count("stablehlo.while")
        for name in ("cpu", "cuda", "tpu")
    }
    assert loops["cuda"] == loops["tpu"] == 1 < loops["cpu"]
