"""No value is likelier than the mode, and `reshape` only rearranges a batch."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxvariates as jv
from tests.catalogue import CASES, SCALARS, VECTORS, cases
from tests.helpers import assert_same_draws

FLAT = {"Uniform", "DiscreteUniform"}
NO_FORMULA = {"RelaxedCategorical", "Truncated-box", "GridHistogram", "GaussianCopula"}


@cases(
    {
        name: case
        for name, case in (SCALARS | VECTORS).items()
        if name not in FLAT | NO_FORMULA | {"Dirichlet"}
    },
    quick={"Normal", "Gamma", "Triangular", "Binomial", "Categorical", "Mixture", "Wishart"},
)
def test_no_draw_is_likelier_than_the_mode(case, precision, key):
    law = case.make(*(array[0] for array in case.arrays(precision)))
    mode, draws = law.mode(), law.sample(key, 5000)
    assert mode.shape == law.event_shape and mode.dtype == draws.dtype
    heights = law.log_prob(jnp.concatenate([mode[None], draws]))
    assert heights[0] >= heights.max() - 1e-5


@pytest.mark.parametrize("name", sorted(FLAT | NO_FORMULA))
def test_a_law_with_no_mode_says_so(name):
    with pytest.raises(NotImplementedError, match="has no mode"):
        CASES[name].make(*(array[0] for array in CASES[name].arrays(np.float32))).mode()


def test_parameters_that_leave_no_single_mode():
    np.testing.assert_allclose(jv.Beta([3, 0.5, 2, 1], [2, 2, 0.5, 3]).mode(), [2 / 3, 0, 1, 0], rtol=1e-6)
    np.testing.assert_allclose(jv.Dirichlet([2, 4, 1]).mode(), [0.25, 0.75, 0], rtol=1e-6)
    with pytest.raises(ValueError, match="has no mode at these parameters"):
        jv.Beta(0.5, 0.5).mode()
    modes = jax.jit(lambda a: jv.Beta(a, a).mode())(np.array([0.5, 1, 2, -1]))
    np.testing.assert_array_equal(modes, [np.nan, np.nan, 0.5, np.nan])


@pytest.mark.heavy
def test_the_search_finds_a_narrow_peak_and_its_derivative(precision):
    mode = lambda m: jv.Mixture([0.99, 0.01], [jv.Normal(0, 1), jv.Normal(m, 1e-3)]).mode()
    np.testing.assert_allclose(jax.value_and_grad(mode)(2.5), [2.5, 1], rtol=1e-4)
    mode = lambda m: jv.Mixture([0.6, 0.4], [jv.Normal(0, 1), jv.Normal(m, 1)]).mode()
    slope = lambda x, m: 0.6 * x * stats.norm.pdf(x) + 0.4 * (x - m) * stats.norm.pdf(x - m)
    low, middle, high = (optimize.brentq(slope, 0, 1, m) for m in (1.5 - 1e-4, 1.5, 1.5 + 1e-4))
    np.testing.assert_allclose(jax.value_and_grad(mode)(1.5), [middle, (high - low) / 2e-4], rtol=1e-4)


@pytest.mark.heavy
def test_the_mode_of_a_truncation_may_be_an_end():
    mode = lambda loc, low: jv.Truncated(jv.Normal(loc, 1), low, 3).mode()
    at = np.array([0.0, 2.0, 9.0]), np.ones(3)
    np.testing.assert_allclose(mode(*at), [1, 2, 3], rtol=1e-6)
    slopes = jax.grad(lambda *x: mode(*x).sum(), (0, 1))(*at)
    np.testing.assert_allclose(slopes, [[0, 1, 0], [1, 0, 0]], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda m: jv.from_log_pdf(lambda x: -jnp.cosh(x - m)),
        lambda m: jv.Mixture([1, 1], [jv.Laplace(m, 0.2), jv.Normal()]),
        lambda m: jv.Truncated(jv.Gamma(0.5), m),
        lambda m: jv.Empirical(jnp.array([0.0, 1, 1, 2]) * m),
    ],
)
def test_a_mode_moves_with_its_kink_or_its_peak(make):
    np.testing.assert_allclose(jax.value_and_grad(lambda m: make(m).mode())(1.5), [1.5, 1], rtol=1e-4)


@pytest.mark.slow
def test_what_the_search_cannot_know():
    mode = lambda m: jv.from_log_pdf(lambda x: -jnp.abs(x - m) - 0.1 * x**2).mode()
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(mode))(1.5), [1.5, np.nan], rtol=1e-6)
    with pytest.raises(ValueError, match="has no mode"):
        jv.Censored(jv.Normal(), -1, 2).mode()


def test_the_likeliest_counts():
    p, n = np.random.default_rng(0).dirichlet(np.ones(3), 40), 7
    counts = np.array([x for x in itertools.product(range(n + 1), repeat=3) if sum(x) == n])
    expected = counts[[np.argmax(stats.multinomial.pmf(counts, n, row)) for row in p]]
    np.testing.assert_array_equal(jv.Multinomial(n, p).mode(), expected)
    assert jv.NegativeBinomial([0.5, 5.5], 2.0**-14).mode().tolist() == [0, 73723]
    assert jv.Hypergeometric(10**9, 10**9, 10**8).mode() == 5 * 10**7


def test_a_policy_has_probs_and_a_mode():
    logits = np.array([[0, -np.inf, 2], [1, 1, -3]], jnp.bfloat16)
    policy, weights = jv.Categorical.from_logits(logits), np.exp(logits.astype(float))
    np.testing.assert_allclose(policy.probs, weights / weights.sum(1, keepdims=True), rtol=1e-6)
    np.testing.assert_allclose(jv.Categorical([1, 3]).probs, [0.25, 0.75], rtol=1e-6)
    assert policy.mode().tolist() == [2, 0]
    assert jv.Categorical([2, 3, 2], values=[5, 1, 5]).mode() == 5


@cases({name: case for name, case in CASES.items() if case.batched}, quick={"Normal", "Mixture", "Dirichlet"})
def test_reshape_keeps_each_law_in_its_place(case, key):
    flat = [np.resize(array, 6) for array in case.arrays(np.float32)]
    law = case.make(*flat).reshape((3, -1))
    assert law.batch_shape == (3, 2)
    draw = jax.jit(lambda law: law.sample(key, 4))
    assert_same_draws(draw(law), draw(case.make(*(x.reshape(3, 2) for x in flat))))


def test_reshape_broadcasts_and_takes_a_rollout():
    law = jax.vmap(lambda m: jv.Normal(m, np.array([1.0, 2.0, 3.0])))(np.array([5.0, 6.0])).reshape(6)
    assert law.mean().tolist() == [5, 5, 5, 6, 6, 6] and law.variance().tolist() == [1, 4, 9] * 2
    with pytest.raises(ValueError, match="cannot reshape"):
        law.reshape(4)
