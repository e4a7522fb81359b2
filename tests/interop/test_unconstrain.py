import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special, stats

import jaxvariates as jv
from jaxvariates.core.parameters import is_valid
from tests.catalogue import CASES, cases
from tests.helpers import assert_same_draws, heavy


@cases(
    {name: case for name, case in CASES.items() if case.batched and name != "WeightTree-three"},
    quick={"Gamma", "Uniform", "Triangular", "Binomial", "Zipf", "Categorical", "Mixture", "Wishart"},
)
def test_any_finite_parameters_make_a_valid_law(case, precision, key):
    law = case.make(*(array[0] for array in case.arrays(precision)))
    parameters, rebuild = jv.unconstrain(law)
    for ours, given in zip(*map(jax.tree.leaves, (rebuild(parameters), law)), strict=True):
        np.testing.assert_allclose(ours, given, rtol=1e-5, atol=1e-6)
    rng, sizes = np.random.default_rng(0), np.repeat([0, 1, 10, 100, 1e10, 3e38], 30)

    def scattered(x):
        return (rng.uniform(-1, 1, (*x.shape, len(sizes))) * sizes).astype(x.dtype)

    if jax.tree.leaves(parameters):
        check = jax.jit(jax.vmap(lambda own: is_valid(rebuild(own)), -1))
        assert np.all(check(jax.tree.map(scattered, parameters)))
    else:
        assert_same_draws(rebuild(parameters).sample(key, 9), law.sample(key, 9))


def fitted(law, data, fixed=(), steps=1500):
    parameters, rebuild = jv.unconstrain(law, fixed)
    adam = optax.adam(optax.cosine_decay_schedule(0.2, steps))

    def step(_, state):
        slopes = jax.grad(lambda own: -rebuild(own).log_prob(data).mean())(state[0])
        updates, moments = adam.update(slopes, state[1])
        return optax.apply_updates(state[0], updates), moments

    with jax.numpy_dtype_promotion("standard"):
        return rebuild(jax.lax.fori_loop(0, steps, step, (parameters, adam.init(parameters)))[0])


@pytest.mark.parametrize(
    ("start", "family", "truth", "held", "read"),
    [
        (lambda: jv.Normal(0, 5), stats.norm, (2, 0.01), {}, lambda d: (d.loc, d.scale)),
        heavy(
            lambda: jv.Gamma(1),
            stats.gamma,
            (0.4, 0, 3),
            {"floc": 0},
            lambda d: (d.concentration, 0, 1 / d.rate),
        ),
        heavy(lambda: jv.StudentT(10), stats.t, (3, 1, 2), {}, lambda d: (d.df, d.loc, d.scale)),
        heavy(
            lambda: jv.Beta(1, 1), stats.beta, (2, 5), {"floc": 0, "fscale": 1}, lambda d: (d.a, d.b, 0, 1)
        ),
    ],
)
def test_fits_agree_with_scipy(start, family, truth, held, read, precision):
    data = family.rvs(*truth, size=1000, random_state=0).astype(precision)
    expected = family.fit(data.astype(float), **held)
    np.testing.assert_allclose(np.array(read(fitted(start(), data))), expected, rtol=2e-3)


def most_likely(log_likelihood, start):
    options = {"xatol": 1e-6, "fatol": 1e-9, "maxfev": 5000}
    return optimize.minimize(
        lambda x: -log_likelihood(*x).sum(), start, method="Nelder-Mead", options=options
    ).x


@pytest.mark.heavy
def test_a_truncation_keeps_its_bounds():
    data = stats.truncnorm.rvs(-1, 2, 1, 1, size=1000, random_state=0)
    law = fitted(jv.Truncated(jv.Normal(0, 3), 0, 3), data)
    expected = most_likely(lambda m, s: stats.truncnorm.logpdf(data, -m / s, (3 - m) / s, m, s), [1, 1])
    assert (law.low, law.high) == (0, 3)
    np.testing.assert_allclose([law.base.loc, law.base.scale], expected, rtol=2e-3)


@pytest.mark.heavy
def test_a_mixture_with_a_fixed_scale():
    rng = np.random.default_rng(0)
    data = rng.normal(np.where(rng.random(1000) < 0.3, -2, 2))
    law = fitted(jv.Mixture([1, 1], [jv.Normal(-1), jv.Normal(1)]), data, fixed="scale")
    density = lambda x, t, a, b: (
        special.expit(t) * stats.norm.pdf(x, a) + special.expit(-t) * stats.norm.pdf(x, b)
    )
    expected = most_likely(lambda *x: np.log(density(data, *x)), [-1, -2, 2])
    np.testing.assert_allclose(np.exp(law.log_prob(data)), density(data, *expected), rtol=2e-3)


@pytest.mark.heavy
def test_a_covariance_and_a_long_table(key):
    data = np.random.default_rng(0).multivariate_normal([1, -1], [[2, -1.2], [-1.2, 1]], 500)
    law = fitted(jv.MultivariateNormal(np.zeros(2), np.eye(2)), data)
    np.testing.assert_allclose(law.covariance, np.cov(data.T, ddof=0), rtol=2e-3)
    table = fitted(jv.Categorical(np.ones(100)), np.array([7, 7, 7, 40]))
    np.testing.assert_allclose(table.probs[np.array([7, 40])], [0.75, 0.25], rtol=2e-3)
    assert np.mean(np.isin(table.sample(key, 1000), [7, 40])) > 0.99


def test_what_stays_and_bad_names():
    assert jv.unconstrain(jv.Binomial(5, 0.5))[0].keys() == {"p"}
    parameters, rebuild = jv.unconstrain(jv.Triangular(0, 1, 2), fixed=("low", "high"))
    assert rebuild({"mode": parameters["mode"] + jnp.log(3)}).mode() == pytest.approx(1.5)
    with pytest.raises(ValueError, match=r"fixed names \['sigma'\]"):
        jv.unconstrain(jv.Normal(), fixed=["sigma"])
    with pytest.raises(ValueError, match="declares no parameters"):
        jv.unconstrain(jv.WeightTree([1, 2]))
