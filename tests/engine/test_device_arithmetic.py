"""Where a GPU may differ from a CPU: it keeps subnormal numbers, and it scatters in no fixed order.

These tests run on the accelerator that JAX finds. Without one, its branches run on the CPU.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from benchmarks.simulated_device import simulated
from jaxvariates.distributions.discrete.alias_table import GROUP_ABOVE
from tests.catalogue import CASES
from tests.helpers import assert_count, assert_nearly_all_same, heavy, slow
from tests.released.samplers import SAMPLERS

LEAST_NORMAL = np.finfo(np.float32).tiny
DRAWS = 20_000
PICKERS = {
    "cutpoint": lambda key, weights: jv.Categorical(weights).sample(key, DRAWS),
    "search": lambda key, weights: jv.Categorical(weights, method="search").sample(key, DRAWS),
    "alias": lambda key, weights: jv.Categorical(weights, method="alias").sample(key, DRAWS),
    "alias in two levels": lambda key, weights: jv.alias(
        key, jv.alias_table(jnp.pad(weights, (0, GROUP_ABOVE))), DRAWS
    ),
    **{
        scheme: lambda key, weights, scheme=scheme: jv.resample(key, weights, DRAWS, scheme=scheme)
        for scheme in ("systematic", "stratified", "residual", "multinomial")
    },
}


def on_accelerator(function):
    """It runs twice, since the order of a scatter may change from one run to the next."""
    on_device, run = jax.jit(function), simulated(function)

    def twice(*arguments):
        once = lambda: run(*arguments)[0] if jax.default_backend() == "cpu" else on_device(*arguments)
        first, second = once(), once()
        jax.tree.map(np.testing.assert_array_equal, first, second)
        return first

    return twice


def on_cpu(function, *arguments):
    return jax.jit(function)(*jax.device_put(arguments, jax.devices("cpu")[0]))


@pytest.mark.parametrize("name", [name if name == "systematic" else slow(name) for name in PICKERS])
def test_tiny_weights_keep_their_proportions_and_subnormal_ones_fail_or_are_negligible(name, key):
    pick = on_accelerator(PICKERS[name])
    index = np.asarray(pick(key, LEAST_NORMAL * np.float32([0, 1, 0, 3, 0])))
    assert set(index) == {1, 3}
    assert_count(np.sum(index == 1), DRAWS, 0.25)
    assert set(np.asarray(pick(key, np.float32([1e-30, 3e38, 0, 3e38, 1e-44])))) == {1, 3}
    for lost in (np.full(5, 1e-40, np.float32), LEAST_NORMAL * np.float32([0.9, 1, 0, 3, 0.5])):
        assert np.all(np.asarray(pick(key, lost)) == np.iinfo(np.int32).min)


@pytest.mark.parametrize("name", [slow(name) for name in PICKERS])
def test_many_equal_weights_give_the_cpus_draws(name, key):
    weights = np.repeat(np.float32([0.1, 0, 1e-6, 0.1, 7]), 3001)
    np.testing.assert_array_equal(
        on_accelerator(PICKERS[name])(key, weights), on_cpu(PICKERS[name], key, weights)
    )


@pytest.mark.parametrize(
    "make",
    [
        jv.Gamma,
        *map(slow, (jv.Poisson, jv.Bernoulli, jv.Exponential)),
        slow(lambda x: jv.Binomial(10**9, x), id="Binomial"),
        slow(lambda x: jv.Beta(x, x), id="Beta"),
        slow(lambda x: jv.Normal(0, x), id="Normal"),
    ],
)
def test_tiny_and_subnormal_parameters_give_the_cpus_draws(make, key):
    draw = lambda key, x: make(x).sample(key, 1000)
    x = np.float32([1e-44, 0.5 * LEAST_NORMAL, LEAST_NORMAL, 1e-30, 1e-8, 1e-2])
    np.testing.assert_allclose(on_accelerator(draw)(key, x), on_cpu(draw, key, x), 1e-4, LEAST_NORMAL)


@pytest.mark.slow
def test_repeated_values_share_their_mass(key):
    def draw_and_mass(key, weights, values):
        law = jv.Categorical(weights, values)
        return law.sample(key, DRAWS), jnp.exp(law.log_prob(jnp.arange(3.0)))

    weights, values = np.tile(np.float32([1, 2, 5]), 3001), np.tile(np.float32([2, 0, 1]), 3001)
    x, masses = on_accelerator(draw_and_mass)(key, weights, values)
    np.testing.assert_array_equal(x, on_cpu(draw_and_mass, key, weights, values)[0])
    np.testing.assert_allclose(masses, [2 / 8, 5 / 8, 1 / 8], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"temperature": 0.0}, {"top_k": 5}, {"top_p": 0.01}], ids=str)
def test_tied_logits_give_the_cpus_tokens(options, key):
    draw = lambda key, logits: jv.sample_logits(key, logits, **options)
    logits = np.tile(np.float32([0, 3, 3, -np.inf, 1]), (200, 400))
    np.testing.assert_array_equal(on_accelerator(draw)(key, logits), on_cpu(draw, key, logits))


@pytest.mark.slow
def test_a_gradient_adds_up_every_draw_of_a_repeated_index(key):
    def mean(loc, key):
        x = jv.Mixture(np.ones(3), jv.Normal(loc)).sample(key, DRAWS)
        return jnp.sum(x), x

    slopes, x = on_accelerator(jax.grad(mean, has_aux=True))(np.float32([0, 100, 200]), key)
    np.testing.assert_array_equal(slopes, np.bincount(np.rint(np.asarray(x) / 100).astype(int)))


@pytest.mark.parametrize(
    "name",
    [
        heavy("Binomial"),
        *map(slow, ("Gamma", "Beta", "Poisson", "NegativeBinomial", "Hypergeometric", "VonMises", "Zipf")),
    ],
)
def test_the_stragglers_of_a_large_sample_get_the_cpus_values(name, key):
    case = CASES[name]
    draw = lambda key, *p: case.make(*p).sample(key)
    parameters = [np.resize(array, 2**20 + 3) for array in case.arrays(np.float32)]
    assert_nearly_all_same(on_accelerator(draw)(key, *parameters), on_cpu(draw, key, *parameters))


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_two_runs_agree_bit_for_bit(name):
    first, second = ([x.tobytes() for _, x in SAMPLERS[name].runs(np.dtype(np.float32))] for _ in range(2))
    assert first == second
