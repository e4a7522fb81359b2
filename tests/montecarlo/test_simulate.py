"""`simulate`, against closed forms and dynamic programming."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxvariates as jv
from tests.helpers import heavy
from tests.montecarlo.models import MODELS, reaction, real

split = jax.random.split


def assert_slope(program, parameter, expected, key, n=2**17, within=0.03):
    slope = jv.simulate_gradient(key, program, parameter, n)
    assert np.all(np.abs(slope.mean - expected) <= 5 * slope.std_error + 1e-5), slope
    assert np.all(slope.std_error <= within * np.maximum(np.abs(expected), 1)), slope


def slope_of(program, parameter, key, n=1000):
    return jax.grad(lambda p: jv.simulate(key, lambda key: program(key, p), n).mean)(parameter)


def coin(key, p):
    return jv.Bernoulli(p).sample(key)


def test_the_epidemic_is_the_published_one():
    model = MODELS["epidemic"]
    np.testing.assert_allclose([model.exact(0.5), model.slope()], [14.640, 38.975], atol=1e-3)


@pytest.mark.parametrize("name", ["random walk", *map(heavy, ["epidemic", "queue", "birth and death"])])
def test_models_match_dynamic_programming(name, precision, key):
    model = MODELS[name]
    mean, error, n = jv.simulate(key, lambda key: model.run(key, model.parameter), 20_000)
    assert n == 20_000 and mean.dtype == precision
    assert abs(mean - model.exact(model.parameter)) < 5 * error < 0.06 * mean
    assert_slope(model.run, model.parameter, model.slope(), key, 2**16)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_variance_is_no_worse_than_by_hand(model, key):
    keys = split(key, 600)
    ours = lax.map(lambda key: slope_of(model.run, model.parameter, key, 1000), keys)
    assert ours.var() < 1.2 * lax.map(lambda key: model.by_hand(key, model.parameter, 1000), keys).var()


def in_fori_loop(key, p):
    return lax.fori_loop(0, 3, lambda i, total: total + coin(jax.random.fold_in(key, i), p), 0)


def in_cond(key, p):
    first, second = split(key)
    return lax.cond(coin(first, p) == 1, lambda: jv.Poisson(2 * p).sample(second), lambda: coin(second, p))


def in_while_loop(key, p):
    def turn(state):
        key, own = split(state[0])
        return key, coin(own, p), state[2] + 1

    return lax.while_loop(lambda state: state[1] == 0, turn, (key, 0, 0))[2]


def in_reversed_scan(key, p):
    rows = split(key, 2), jnp.array([1, 10])
    return lax.scan(lambda total, row: (total + coin(row[0], p), total * row[1]), 0, rows, reverse=True)[1][0]


jitted_coin = jax.jit(coin)


def in_a_function_called_before(key, p):
    with jax.core.eval_context():
        jitted_coin(jax.random.key(0), 0.5)
    return jitted_coin(key, p)


def through_a_rejection_sampler(key, p):
    return jv.rejection(key, lambda x: -0.5 * (x - p) ** 2, jv.Cauchy(), 2.5)


def weights(p):
    return jnp.stack([1 - p, 0 * p, p])


density = stats.norm.pdf
# Each program, and the slope of its mean at 0.4.
PROGRAMS = {
    "fori_loop": (in_fori_loop, 3),
    "cond": (in_cond, 1.8),
    "while_loop": (in_while_loop, -6.25),
    "reversed scan": (in_reversed_scan, 1),
    "vmap": (lambda key, p: jax.vmap(coin)(split(key, 2), jnp.stack([p, p * p])).sum(), 1.8),
    "called before": (in_a_function_called_before, 1),
    "checkpoint": (jax.checkpoint(coin), 1),
    "pathwise": (lambda key, p: jv.Normal(p, p).sample(key) ** 2, 1.6),
    "both": (
        lambda key, p: p * jv.Exponential(1 / (p + real(coin(split(key)[0], p)))).sample(split(key)[1]),
        1.6,
    ),
    "threshold": (lambda key, p: jv.Normal(p).sample(key) > 1, density(0.6)),
    "floor": (lambda key, p: jnp.floor(jv.Exponential(p).sample(key)), -np.exp(0.4) / np.expm1(0.4) ** 2),
    "jump in where": (
        lambda key, p: jnp.where((x := jv.Normal(p).sample(key)) > 1, x, 0),
        stats.norm.sf(0.6) + density(0.6),
    ),
    "kink in where": (lambda key, p: jnp.where((x := jv.Uniform(0, 2 * p).sample(key)) > p, x - p, 0), 0.25),
    "kink with a parameter": (lambda key, p: jnp.where((u := jv.random.uniform(key)) < p, p, u), 0.4),
    "relu and clip": (
        lambda key, p: jax.nn.relu(jnp.clip(p + jv.random.normal(key), -9, 9)),
        stats.norm.cdf(0.4),
    ),
    "drop-in bernoulli": (lambda key, p: jv.random.bernoulli(key, p), 1),
    "drop-in poisson": (lambda key, p: jv.random.poisson(key, p), 1),
    "drop-in binomial": (lambda key, p: jv.random.binomial(key, 5, p), 5),
    "drop-in categorical": (lambda key, p: jv.random.categorical(key, jnp.log(jnp.stack([1 - p, p]))), 1),
    "drop-in choice": (lambda key, p: jv.random.choice(key, 3, p=weights(p)), 2),
    "drop-in picks": (lambda key, p: jv.random.choice(key, 3, (2,), False, weights(p))[0], 2),
    "drop-in normal vector": (
        lambda key, p: jv.random.multivariate_normal(key, p * jnp.ones(2), jnp.eye(2))[0] > 0,
        density(0.4),
    ),
    "drop-in rayleigh": (lambda key, p: jv.random.rayleigh(key, p), np.sqrt(np.pi / 2)),
    "symmetric kink": (
        lambda key, p: jnp.where((x := jv.random.normal(key) + p) > 0, x, -x),
        2 * stats.norm.cdf(0.4) - 1,
    ),
    "drop-in gamma": (lambda key, p: jv.random.gamma(key, p + 0.6) > 1, 0.43173),
    "drop-in multinomial": (lambda key, p: jv.random.multinomial(key, 4, jnp.stack([p, 1 - p]))[0], 4),
    "drop-in truncated": (lambda key, p: jv.random.truncated_normal(key, p, jnp.inf), 0.7147),
    "alias": (lambda key, p: jv.alias(key, jv.alias_table(weights(p) + jnp.array([0, 0.0, 0]))), 2),
    "cutpoint": (lambda key, p: jv.cutpoint(key, jv.cutpoint_table(weights(p))), 2),
    "categorical values": (
        lambda key, p: jv.Categorical(jnp.stack([p, 1 - p]), values=jnp.stack([p, 0 * p])).sample(key),
        0.8,
    ),
    "sample_logits": (lambda key, p: jv.sample_logits(key, jnp.log(jnp.stack([1 - p, p]))), 1),
    "resample": (lambda key, p: jv.resample(key, jnp.stack([1 - p, p]), 3, scheme="multinomial").sum(), 3),
    "mixture": (
        lambda key, p: jv.Mixture(jnp.stack([p, 1 - p]), [jv.Uniform(2, 3 + p), jv.Uniform()]).sample(key),
        2.4,
    ),
    "affine count": (lambda key, p: jv.Affine(jv.Poisson(p), 0, p).sample(key), 0.8),
    "rejection": (through_a_rejection_sampler, 1),
    "arrivals": (lambda key, p: jnp.isfinite(jv.PoissonProcess(p, 5, 30).sample(key)).sum(), 5),
    "timed arrivals": (
        lambda key, p: (jv.PoissonProcess(lambda t: jnp.exp(p * t), 2, 30).sample(key) < 1).sum(),
        (1 - 0.6 * np.exp(0.4)) / 0.16,
    ),
    "brownian": (lambda key, p: jv.BrownianMotion([0.5, 1], p).sample(key)[1] > 0, density(0.4)),
}
QUICK = {
    "cond",
    "while_loop",
    "vmap",
    "called before",
    "both",
    "threshold",
    "kink with a parameter",
    "drop-in categorical",
    "alias",
}


@pytest.mark.parametrize("name", [name if name in QUICK else heavy(name) for name in PROGRAMS])
def test_gradients_are_unbiased(name, key):
    assert_slope(PROGRAMS[name][0], 0.4, PROGRAMS[name][1], key)


@pytest.mark.heavy
def test_gillespie_in_a_while_loop(key):
    def program(key, birth):
        def turn(carry):
            key, own = split(carry[0])
            return key, reaction(carry[1], own, birth, lambda law, key: law.sample(key))

        return lax.while_loop(lambda carry: carry[1][0] < 2, turn, (key, (0.0, 3)))[1][1]

    assert_slope(program, 2.0, MODELS["birth and death"].slope(), key)


def test_modes_agree_for_few_parameters_and_for_many(key):
    def mean(p):
        program = lambda key: {
            "heads": jv.Bernoulli(p).sample(key).sum(),
            "noise": jv.Normal(p[0]).sample(split(key)[0]),
        }
        estimate = jv.simulate(key, program, 50_000).mean
        return estimate["heads"] + estimate["noise"]

    for count in (2, 12):
        p = jnp.full(count, 0.4)
        (value, backward), forward = jax.jit(jax.value_and_grad(mean))(p), jax.jvp(mean, (p,), (p,))[1]
        np.testing.assert_allclose(value, mean(p), rtol=1e-5)
        np.testing.assert_allclose(forward, backward @ p, rtol=1e-4)
        np.testing.assert_allclose(backward, 1 + np.eye(count)[0], atol=0.08)


@pytest.mark.parametrize(
    "program, message",
    [
        (lambda key, p: jv.Uniform(0, p).sample(key) > 0.2, "Uniform.*support moves"),
        (lambda key, p: coin(key, p - 0.4), "Bernoulli.*support moves"),
        (lambda key, p: coin(key, p) * coin(key, p), "same key"),
        (lambda key, p: lax.fori_loop(0, 3, lambda _, total: total + coin(key, p), 0), "same key"),
        heavy(lambda key, p: jnp.isfinite(jv.PoissonProcess(1, p, 20).sample(key)).sum(), "support moves"),
        heavy(lambda key, p: jv.Histogram([1, 2], jnp.stack([0, p, 1])).sample(key) > 0.5, "support moves"),
        heavy(lambda key, p: jv.resample(key, jnp.stack([p, 1 - p]), 3).sum(), "depend on one another"),
    ],
)
def test_what_would_be_biased_is_refused(program, message, key):
    with pytest.raises(NotImplementedError, match=message):
        slope_of(program, 0.4, key)


def test_a_second_derivative_is_refused(key):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.grad(lambda p: slope_of(coin, p, key))(0.4)


def test_failures_name_their_cause(key):
    with pytest.raises(ValueError, match=r"Bernoulli.*not allowed"):
        jv.simulate(key, lambda key: coin(key, jv.Normal().sample(split(key)[0])), 100)
    with pytest.raises(ValueError, match="capacity"):
        jv.simulate(key, lambda key: jnp.isfinite(jv.PoissonProcess(3, 1, 4).sample(key)).sum(), 100)
    with pytest.raises(ValueError, match="n must be at least 1"):
        jv.simulate(key, jv.random.normal, 0)


def test_draws_are_the_same_within_simulate_and_unmarked_outside(key):
    def draws():
        return real(jv.Poisson(30.0).sample(key, 5)), real(
            jv.random.categorical(key, jnp.zeros(9), shape=(5,))
        )

    np.testing.assert_allclose(jv.simulate(key, lambda _: draws(), 4, progress=True).mean, draws(), rtol=1e-6)
    assert "jaxvariates_draw" not in str(jax.make_jaxpr(draws)())


@pytest.mark.heavy
@pytest.mark.parametrize("count", [1, 12])
def test_memory_does_not_grow_with_n(count, key):
    def needed(n):
        gradient = jax.jit(lambda p: slope_of(lambda key, p: coin(key, p).sum(), p, key, n))
        return gradient.lower(jnp.full(count, 0.4)).compile().memory_analysis().temp_size_in_bytes

    assert needed(10**10) < 1.5 * needed(10**7)
