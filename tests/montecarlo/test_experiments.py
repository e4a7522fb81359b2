"""Experiments can be rerun, extended, compared and stopped."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import split
from scipy import stats

import jaxvariates as jv
from tests.helpers import heavy
from tests.montecarlo.models import real
from tests.montecarlo.test_right_or_refused import arm
from tests.montecarlo.test_simulate import coin, slope_of


def claims(key):
    return {"count": jv.Poisson(3.0).sample(key), "size": jv.Exponential().sample(split(key)[0], 2)}


def test_replicate_gives_the_runs_that_simulate_averages(key):
    runs = jv.replicate(key, claims, 10_000)
    assert runs["count"].dtype == np.int32 and runs["size"].shape == (10_000, 2)
    later = jax.jit(lambda offset: jv.simulate(key, claims, 3000, offset=offset))(7000)
    np.testing.assert_allclose(later.mean["size"], runs["size"][7000:].mean(0), rtol=1e-5)
    np.testing.assert_allclose(later.std_error["count"], stats.sem(runs["count"][7000:]), rtol=1e-4)
    np.testing.assert_allclose(
        jv.replicate(key, claims, 1, offset=9999)["size"][0], runs["size"][-1], rtol=1e-6
    )


def test_an_error_names_the_run_that_failed(key):
    def risky(key):
        return coin(key, 0.5 + 0.13 * jv.Normal().sample(split(key)[0]))

    with pytest.raises(ValueError, match=r"in run \d+, a draw from Bernoulli") as error:
        jv.simulate(key, risky, 100_000, offset=5)
    run = int(re.search(r"run (\d+)", str(error.value))[1])
    assert np.isfinite(jv.simulate(key, risky, run - 5, offset=5).mean)
    with pytest.raises(ValueError, match=f"replicate: in run {run},"):
        jv.replicate(key, risky, 1, offset=run)
    assert jax.jit(lambda: jv.replicate(key, risky, 1, offset=run))()[0] == np.iinfo(np.int32).min


def test_compare_pairs_the_runs_and_differentiates_in_both_settings(key):
    def program(key, p):
        return arm(key, p) ** 2

    found = jv.compare(key, program, 0.4, 0.5, 20_000)
    first, second = (jv.replicate(key, lambda key, p=p: program(key, p), 20_000) for p in (0.4, 0.5))
    np.testing.assert_allclose(
        [found.mean, found.std_error], [np.mean(second - first), stats.sem(second - first)], rtol=1e-4
    )
    slopes = jax.grad(lambda a, b: jv.compare(key, program, a, b, 20_000).mean, (0, 1))(0.4, 0.5)
    np.testing.assert_allclose(slopes, [-21, 25], rtol=0.02)


@pytest.mark.parametrize("transform", [lambda f: f, heavy(jax.jit)])
def test_a_tolerance_decides_the_number_of_runs(transform, key):
    program = jv.Exponential().sample
    found = transform(lambda key: jv.simulate(key, program, 10**9, rtol=0.005))(key)
    assert found.std_error < 0.005 and 40_000 < found.n < 100_000
    np.testing.assert_allclose(found.mean, jv.simulate(key, program, int(found.n)).mean, rtol=1e-5)
    assert transform(lambda key: jv.simulate(key, program, 5000, atol=1e-6))(key).n == 5000


@pytest.mark.heavy
def test_stopping_leaves_a_skewed_mean_unbiased(key):
    def mean(key):
        return jv.simulate(key, lambda key: coin(key, 0.002), 10**5, rtol=0.5).mean

    means = np.asarray(jax.jit(lambda keys: jax.lax.map(mean, keys))(split(key, 4000)))
    assert abs(means.mean() - 0.002) < 5 * stats.sem(means) < 1e-4


def test_subkeys_differ_by_label_and_not_by_its_dtype(key):
    labels = [("a",), ("b",), (0,), (1,), ("1",), (-1,), (2**32 - 1,), ("a", 1), (1, "a"), ("a", 1, 0), ("",)]
    keys = [jv.subkey(key, *own) for own in labels] + [key, jax.random.fold_in(key, 1), *split(key, 1)]
    assert len({jax.random.key_data(key).tobytes() for key in keys}) == len(keys)
    for label in np.int8(-1), jnp.int32(-1), np.int64(-1):
        assert jax.jit(lambda i: jv.subkey(key, "a", i))(label) == jv.subkey(jv.subkey(key, "a"), -1)
    assert jv.subkey(jax.random.PRNGKey(0), "a", 7).tolist() == [1576919861, 1419422467]
    x = jax.vmap(lambda i: jv.Uniform().sample(jv.subkey(key, i)))(jnp.arange(10_000))
    assert stats.kstest(x, "uniform").pvalue > 1e-6 and stats.pearsonr(x[1:], x[:-1]).pvalue > 1e-6


@pytest.mark.parametrize("label", [1.0, None, True, b"a", (1,), np.arange(2)])
def test_a_label_of_another_type_is_named(label, key):
    with pytest.raises(TypeError, match="a label must be a string or one integer"):
        jv.subkey(key, label)


@pytest.mark.parametrize(
    "make",
    [
        jv.Gamma,
        heavy(jv.Poisson),
        heavy(lambda a: jv.Truncated(jv.Normal(a), 1.0, 2.0)),
        heavy(lambda a: jv.Dirichlet(jnp.stack([a, 2 * a], -1))),
        heavy(lambda a: jv.Mixture([1, 2], [jv.Gamma(a), jv.Normal()])),
        heavy(lambda a: jv.Compound(jv.Gamma(a), jv.Poisson)),
    ],
)
def test_positions_pick_rows(make, key):
    theta, ids = jnp.linspace(0.5, 20, 1200).reshape(600, 2), np.arange(300).reshape(3, 100)[:, ::-1] * 2
    np.testing.assert_allclose(
        make(theta[ids]).sample(key, positions=ids), make(theta).sample(key)[ids], rtol=1e-5
    )
    law = make(jnp.array(2.5))
    np.testing.assert_allclose(
        law.sample(key, positions=[7, 3]), law.sample(key, 8)[np.array([7, 3])], rtol=1e-5
    )


def test_far_and_bad_positions(key):
    law = jv.Normal()
    np.testing.assert_allclose(
        law.sample(key, positions=2**40), law.sample(key, 1, offset=2**40)[0], rtol=1e-6
    )
    assert np.isnan(jax.jit(lambda i: law.sample(key, positions=i))(jnp.array([1, -1]))).tolist() == [
        False,
        True,
    ]
    with pytest.raises(ValueError, match="must not be negative"):
        law.sample(key, positions=[1, -1])
    with pytest.raises(TypeError, match="must be integers"):
        law.sample(key, positions=[1.0])
    with pytest.raises(ValueError, match="begin with the shape of positions"):
        jv.Normal(np.zeros(3)).sample(key, positions=[1, 2])
    with pytest.raises(ValueError, match="together with shape"):
        law.sample(key, 2, positions=[1, 2])


@pytest.mark.heavy
def test_simulate_follows_labels_and_positions(key):
    def program(ids):
        def run(key, p):
            def day(state):
                drawn = jv.Bernoulli(p).sample(jv.subkey(key, "day", state[0]), positions=ids)
                return state[0] + 1, state[1] + real(drawn.sum())

            return jax.lax.while_loop(lambda state: state[0] < 4, day, (0, 0.0))[1]

        return run

    assert slope_of(program([5, 1, 9]), 0.4, key) == pytest.approx(12, rel=1e-3)
    with pytest.raises(NotImplementedError, match="same key"):
        slope_of(program([5, 1, 5]), 0.4, key)
