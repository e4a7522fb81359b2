"""The branches that a GPU or TPU takes, run on the CPU: the same values, for few waits and little work."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from benchmarks.simulated_device import simulated
from jaxvariates.engine import accelerator_schedule
from jaxvariates.extend.family import Family
from jaxvariates.jaxtools.dtypes import has_failed
from tests.catalogue import CASES
from tests.helpers import assert_nearly_all_same, assert_same_draws, heavy, slow

LARGE = 2**20
STEPS = np.arange(20.0)[None]
NAMED = {name for name, value in vars(jv).items() if isinstance(value, type) and issubclass(value, Family)}
FAMILIES = {name for name in CASES if name.partition("-")[0] in NAMED}


def rows(quick=(), heavier=()):
    return [name if name in quick else (heavy if name in heavier else slow)(name) for name in CASES]


def whole_rounds(rejection, share=None):
    """How many rounds leave under one position in `share`, by default the share that a plan gathers."""
    share = share or accelerator_schedule.planned_rounds(LARGE, rejection)
    return math.floor(math.log(share) / -math.log(rejection)) + 1 if rejection else 1


def most_waits(name):
    """A loop waits once more than it has rounds, and a count waits to see if any position needs a search."""
    gamma, count = 1 + whole_rounds(0.05), 2 + whole_rounds(0.3)
    return 1 + whole_rounds(0.7) if "Hypergeometric" in name else 2 * gamma + count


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
        assert counts.waits <= most_waits(name)
        assert_nearly_all_same(x, draw(key, *parameters))


@pytest.mark.parametrize(
    ("make", "rejection"),
    [(lambda x: jv.VonMises(0.0, x), 0.343), slow(jv.Gamma, 0.05), slow(jv.Poisson, 0.3)],
)
def test_a_large_sample_gathers_its_stragglers_for_the_cost_of_one_more_round(make, rejection, key):
    run, rounds = simulated(lambda key, x: make(x).sample(key, LARGE)), whole_rounds(rejection)
    for x in (1.0, 10.0, 1e6):
        counts = run(key, x)[1]
        # A gamma takes one more hash, in case its concentration is under 1.
        assert counts.waits <= rounds + 2 and counts.hashes < (rounds + 1.01 + (make is jv.Gamma)) * LARGE


WIDE = np.geomspace(1e-6, 1e9, 64, dtype=np.float32)
COUNTS = np.random.default_rng(0).permutation(np.r_[1:33, np.geomspace(33, 1e8, 32)]).astype(np.int32)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: jv.Gamma(np.r_[WIDE, 1]).sample, id="Gamma"),
        heavy(lambda: jv.Poisson(np.r_[10 + WIDE, 10:20:0.1]).sample, id="Poisson"),
        heavy(
            lambda: jv.Binomial(19 + COUNTS, np.float32([[10], [10.5]]) / (19 + COUNTS)).sample, id="Binomial"
        ),
        heavy(
            lambda: jv.Hypergeometric(*(x.ravel() for x in np.mgrid[1:40:6, 6:90:9, 1:7])).sample, id="urn"
        ),
        heavy(lambda: jv.Hypergeometric(COUNTS, COUNTS[::-1], 1 + COUNTS // 2).sample, id="large urn"),
        heavy(lambda: jv.VonMises(0.0, WIDE).sample, id="VonMises"),
        heavy(lambda: jv.Zipf(1 + WIDE).sample, id="Zipf"),
        heavy(lambda: jv.VonMisesFisher(np.eye(2)[0], WIDE).sample, id="VonMisesFisher-2"),
        heavy(lambda: jv.VonMisesFisher(np.eye(4)[0], WIDE).sample, id="VonMisesFisher-4"),
        heavy(lambda: jv.polar, id="polar"),
    ],
)
def test_no_parameters_are_rejected_more_often_than_the_plan_allows(make, monkeypatch, key):
    """A planned draw has no loop to fall back on, so each declared rate must be the worst."""
    seen = []

    def one_round(attempt, stream, parameters, narrow, values, rejection):
        tried = jnp.broadcast_to(attempt(stream.fold(0), jnp.int32(0), parameters), stream.shape)
        record = lambda failed: seen.append((np.asarray(failed), rejection))
        jax.debug.callback(record, has_failed(values) & has_failed(tried))
        return tried

    monkeypatch.setattr(accelerator_schedule, "plan", one_round)
    jax.clear_caches()
    try:
        jax.block_until_ready(simulated(lambda key: make()(key, 20_000))(key))
        jax.effects_barrier()
    finally:
        jax.clear_caches()
    assert seen
    for failed, rejection in seen:
        assert 0 < failed.mean(axis=0).max() < rejection + 5 * np.sqrt(rejection / len(failed))


@pytest.mark.parametrize("size", [1, 4096, 2**16])
@pytest.mark.parametrize("rejection", [0.05, 0.3, 0.7])
def test_the_plan_has_just_enough_rounds(size, rejection):
    rounds = accelerator_schedule.planned_rounds(size, rejection)
    assert size * rejection**rounds <= 2.0**-64 < size * rejection ** (rounds - 1)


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
    one_round = run(1.0)[1]
    for rate in (0.3, 0.5, 0.65, 0.7, 0.85, 1.0):
        x, counts = run(rate)
        rounds = whole_rounds(1 - rate, 32) if size == LARGE else 1
        assert counts.waits <= rounds * one_round.waits <= rounds * (5 if size == LARGE else 2)
        assert counts.hashes <= 2 * rounds * one_round.hashes
        assert_nearly_all_same(x, draw(rate))


def test_an_export_for_a_gpu_has_its_schedule_and_not_the_cpus(key):
    draw = jax.jit(lambda key: jv.Gamma(2.5).sample(key, 3000))
    loops = {
        name: jax.export.export(draw, platforms=[name])(key).mlir_module().count("stablehlo.while")
        for name in ("cpu", "cuda", "tpu")
    }
    assert loops["cuda"] == loops["tpu"] == 0 < loops["cpu"]
