import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import assert_mean, heavy, slow


def replicate(function, key, runs=300):
    return jax.jit(lambda keys: jax.lax.map(function, keys))(jax.random.split(key, runs))


@pytest.mark.parametrize("scheme", ["independent", "antithetic", "latin_hypercube", "sobol"])
def test_intervals_cover(key, scheme):
    f = lambda x: jnp.exp(0.3 * x["a"].sum()) * x["b"]
    dists = {"a": jv.Normal(np.zeros(2)), "b": jv.Uniform()}
    estimates = replicate(lambda k: jv.expectation(k, f, dists, 1024, scheme=scheme), key, 1000)
    assert_mean(estimates.mean, 0.5 * np.exp(0.09))
    assert (
        0.89 < np.mean(np.abs(estimates.mean - 0.5 * np.exp(0.09).item()) < 1.96 * estimates.std_error) < 0.98
    )


def test_chunks_and_pytrees(key):
    estimate = jv.expectation(
        key, lambda x: {"x": x + 1e4, "flags": jnp.array([x > 0, x > 1])}, jv.Normal(), 3_000_001
    )
    assert estimate.n == 3_000_001
    assert estimate.mean["x"] == pytest.approx(1e4, abs=4e-3)
    assert estimate.std_error["x"] == pytest.approx(3_000_001**-0.5, rel=0.01)
    np.testing.assert_allclose(estimate.mean["flags"], stats.norm.sf([0, 1]), atol=1.5e-3)


def test_sobol_error_falls_faster_than_one_over_n(key):
    f = lambda u: jnp.prod(1 + 0.5 * (u - 0.5))
    errors = [
        np.std(
            replicate(
                lambda k, n=n: jv.expectation(k, f, jv.Uniform(np.zeros(3)), n, scheme="sobol").mean, key, 50
            )
        )
        for n in (2**8, 2**13)
    ]
    assert errors[0] / errors[1] > 2**5


def test_a_billion_draws_and_their_gradient_fit_in_little_memory(key):
    loss = jax.jit(
        jax.value_and_grad(lambda s: jv.expectation(key, jnp.square, jv.Normal(0.0, s), 10**9).mean)
    )
    assert loss.lower(2.0).compile().memory_analysis().temp_size_in_bytes < 2**25


@pytest.mark.slow
def test_a_billion_draws_lose_nothing_to_float32(key):
    value, gradient = jax.value_and_grad(
        lambda m: jv.expectation(key, lambda x: x, jv.Uniform(m, m + 1), 10**9, scheme="antithetic").mean
    )(0.1)
    assert (value, gradient) == pytest.approx((0.6, 1), rel=5e-7)


def test_progress_shows_a_bar_and_changes_nothing(key, capsys):
    run = lambda **options: jv.expectation(key, jnp.square, jv.Normal(), 50_000, **options)
    assert run(progress=True).mean == pytest.approx(float(run().mean), rel=1e-6)
    assert "100%" in capsys.readouterr().err


def test_estimators_agree_and_auto_has_the_least_variance(key):
    def gradients(name):
        return np.asarray(
            replicate(
                lambda k: jax.grad(
                    lambda r: jv.expectation(k, jnp.square, jv.Poisson(r), 200, gradient=name).mean
                )(4.0),
                key,
            )
        )

    auto, score = gradients("auto"), gradients("score")
    assert_mean(auto, 9)
    assert_mean(score, 9)
    assert auto.var() < score.var() / 5


def vectors(w):
    return jv.Mixture([w, 1 - w], [jv.MultivariateNormal(np.full(2, m), np.eye(2)) for m in (0, 1)])


@pytest.mark.parametrize(
    ("make", "f", "at", "expected", "options"),
    [
        (lambda t: (jv.Bernoulli(t), jv.Normal(t)), lambda x: x[0].astype(float) * x[1], 0.3, 0.6, {}),
        (jv.Normal, lambda x: x > 0, 0.0, stats.norm.pdf(0), {"gradient": "score"}),
        (lambda p: jv.Bernoulli(jnp.stack([p, 1 - p])), lambda k: k[0] + 3 * k[1], 0.0, -2, {}),
        (
            lambda w: jv.Categorical([w, 0.0, 1 - w], [w, 5.0, 2.0]),
            lambda x: x,
            0.4,
            -1.2,
            {"scheme": "antithetic"},
        ),
        (lambda p: jv.Sum(jv.Exponential(p), count=jv.Geometric(p)), lambda x: x, 0.5, -12, {}),
        heavy(vectors, jnp.sum, 0.4, -2, {}),
        slow(
            lambda w: jv.Mixture([w, 1 - w], [jv.Uniform(0, 1), jv.Uniform(2, 3)]), lambda x: x, 0.4, -2, {}
        ),
        slow(lambda r: jv.Affine(jv.Poisson(r), scale=r), lambda x: x, 1.5, 3, {"scheme": "sobol"}),
    ],
)
def test_gradients_are_unbiased(key, make, f, at, expected, options):
    assert_mean(
        replicate(
            lambda k: jax.grad(lambda t: jv.expectation(k, f, make(t), 64, **options).mean)(at), key, 2000
        ),
        expected,
    )


@pytest.mark.parametrize("gradient", [heavy("difference"), slow("score")])
def test_second_derivatives(key, gradient):
    assert_mean(
        replicate(
            lambda k: jax.hessian(
                lambda r: jv.expectation(k, jnp.square, jv.Poisson(r), 200, gradient=gradient).mean
            )(4.0),
            key,
        ),
        2,
    )


@pytest.mark.parametrize(
    ("make", "gradient", "message"),
    [
        (jv.Bernoulli, "pathwise", "discrete"),
        (lambda b: jv.Uniform(0, b), "score", "support"),
        (jv.Normal, "difference", "counts"),
    ],
)
def test_an_estimator_that_does_not_apply_raises(key, make, gradient, message):
    with pytest.raises(NotImplementedError, match=message):
        jax.grad(lambda t: jv.expectation(key, lambda x: x, make(t), 10, gradient=gradient).mean)(0.5)
