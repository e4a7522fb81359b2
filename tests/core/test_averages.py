"""The quadrature resolves narrow, distant and heavy laws, and says so when it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxvariates as jv
from tests.helpers import heavy, slow

kl = jv.kl_divergence
NORMAL = 0.5 * np.log(2 * np.pi * np.e)


@pytest.mark.parametrize(
    ("moment", "expected"),
    [
        (lambda: jv.Truncated(jv.Pareto(1.1), 2).mean(), 22),
        (lambda: jv.from_quantile(lambda u: 1 / (1 - u)).mean(), np.inf),
        (lambda: jv.Transformed(jv.Normal(0, 5), jnp.floor).variance(), 25 + 1 / 12),
        heavy(lambda: jv.Truncated(jv.Normal(1e6, 1), 0, 1000).variance(), 999_000.0**-2),
        heavy(lambda: jv.interop.from_scipy(stats.halfcauchy()).mean(), np.inf),
        heavy(lambda: jv.Transformed(jv.Normal(0, 4), jnp.exp).mean(), np.exp(8)),
        slow(lambda: jv.Truncated(jv.Normal(), 1e4).variance(), 1e-8),
        slow(lambda: jv.Truncated(jv.Exponential(), 1e7).variance(), 1),
        slow(lambda: jv.Truncated(jv.Pareto(1.0), 2).mean(), np.inf),
        slow(lambda: jv.Truncated(jv.Pareto(0.5), 2).variance(), np.inf),
        slow(lambda: jv.Truncated(jv.Pareto(2.1, 1e6), 2).variance(), 1e12 * 2.1 / (1.1**2 * 0.1)),
        slow(lambda: jv.Censored(jv.Normal(1e6, 0.01), 1e6).variance(), 1e-4 * (0.5 - 0.5 / np.pi)),
        slow(lambda: jv.interop.from_scipy(stats.fisk(1.5)).mean(), stats.fisk(1.5).mean()),
        slow(lambda: jv.from_log_pdf(lambda x: -2.2 * jnp.log(x), (1, np.inf)).mean(), 6),
        slow(lambda: jv.from_log_pdf(lambda x: -2 * jnp.log(x), (1, np.inf)).mean(), np.inf),
        slow(lambda: jv.from_log_pmf(lambda k: -2.9 * jnp.log(k), (1, np.inf)).variance(), np.inf),
        slow(lambda: jv.Compound(jv.Pareto(1.1), lambda j: jv.Normal(j)).mean(), 11),
    ],
)
def test_moments(moment, expected, precision):
    np.testing.assert_allclose(moment(), expected, rtol=3e-4)


@pytest.mark.parametrize(
    ("information", "expected"),
    [
        (lambda: jv.Zipf(1.5).entropy(), 3.218113),
        (lambda: kl(jv.Normal(), jv.Mixture([1, 1], [jv.Normal(), jv.Normal(0.3, 1e-4)])), 0.691093),
        (lambda: kl(jv.Pareto(0.5), jv.Exponential()), np.inf),
        heavy(
            lambda: jv.Mixture([1, 1], jv.Normal([0, 1e6], [1, 1e-3])).entropy(),
            NORMAL + np.log(2 * 1e-3**0.5),
        ),
        heavy(lambda: kl(jv.Normal(1, 1e-4), jv.Laplace()), np.log(2e4) + 1 - NORMAL),
        heavy(lambda: kl(jv.RelaxedBernoulli(2, 0.1), jv.RelaxedBernoulli(0, 0.1)), 2 / np.tanh(1) - 2),
        slow(
            lambda: kl(jv.Normal(1e6, 0.01), jv.Laplace(1e6, 0.01)), np.log(2) + (2 / np.pi) ** 0.5 - NORMAL
        ),
        slow(lambda: jv.InverseGaussian(1e-3, 1e4).entropy(), NORMAL + 0.5 * np.log(1e-13)),
        slow(lambda: kl(jv.Pareto(1000), jv.Exponential()), np.log(1000) + 1 / 999 - 1e-3),
        slow(lambda: kl(jv.Pareto(1.1), jv.Exponential()), np.log(1.1) + 10 - 1 / 1.1),
        slow(lambda: kl(jv.Weibull(0.1), jv.Weibull(0.1)), 0),
        slow(lambda: kl(jv.Beta(0.2, 0.2), jv.Uniform()), -stats.beta(0.2, 0.2).entropy()),
        slow(lambda: kl(jv.Cauchy(), jv.Laplace()), np.inf),
        slow(lambda: kl(jv.Uniform(), jv.InverseGamma(2)), np.inf),
    ],
)
def test_entropies_and_divergences(information, expected, precision):
    np.testing.assert_allclose(information(), expected, atol=1e-4)


@pytest.mark.parametrize(
    "moment",
    [
        lambda: jv.Transformed(jv.Normal(0, 1e-9), jnp.exp, jnp.log).variance(),
        heavy(lambda: jv.Transformed(jv.Normal(0, 11), jnp.exp).mean()),
        slow(
            lambda: jv.from_cdf(
                lambda x: (1 - 1e-6) * jax.nn.sigmoid(x) + jnp.where(x >= 1e6, 1e-6, 0)
            ).mean()
        ),
    ],
)
def test_what_float32_cannot_hold_is_refused(moment):
    with pytest.raises(ValueError, match="is not resolved in float32"):
        moment()
    assert np.isnan(jax.jit(moment)())


@pytest.mark.heavy
def test_the_gradient_includes_the_remainder():
    slope = jax.grad(lambda a: jv.Transformed(jv.Pareto(a), lambda x: 2 * x).mean())(1.1)
    np.testing.assert_allclose(slope, -2 / 0.1**2, rtol=1e-3)


def _normal_divergence(p, q):
    ratio = np.linalg.solve(q, p)
    return 0.5 * (np.trace(ratio) - len(p) - np.linalg.slogdet(ratio)[1])


@pytest.mark.parametrize("diagonals", [([3e-7] * 3, [6e-7] * 3), ([1, 2, 3], [1e-6, 1, 2])])
def test_a_low_rank_divergence_keeps_its_digits(diagonals, dtype):
    laws = [jv.MultivariateNormal.from_factor(np.zeros(3), np.ones((3, 1)), d) for d in diagonals]
    expected = _normal_divergence(*(1 + np.diag(np.array(d, dtype).astype(float)) for d in diagonals))
    np.testing.assert_allclose(kl(*laws), expected, rtol=2e-5)


def test_a_low_rank_divergence_forms_no_square_matrix():
    law = lambda size: jv.MultivariateNormal.from_factor(jnp.zeros(size), jnp.ones((size, 2)), 1.0)
    text = jax.jit(lambda: kl(jv.Independent(jv.Normal(jnp.zeros(777))), law(777))).lower().as_text()
    assert "777x777" not in text


def test_a_precision_and_a_full_factor(dtype):
    factor, precision = np.array([[1, 2.0], [-1, 0.5]]), np.array([[2, 0.7], [0.7, 1]])
    p, q = (
        jv.MultivariateNormal.from_factor([0, 0], factor),
        jv.MultivariateNormal.from_precision([0, 0], precision),
    )
    covariances = factor @ factor.T, np.linalg.inv(precision)
    expected = _normal_divergence(*covariances), _normal_divergence(*covariances[::-1])
    np.testing.assert_allclose([kl(p, q), kl(q, p)], expected, rtol=1e-5)


@pytest.mark.parametrize("family", [jv.Wishart, heavy(jv.InverseWishart)])
def test_the_divergence_of_scatter_matrices(family, dtype):
    n, m, scales = 4.5, 7.0, (np.array([[2, 0.5], [0.5, 1]]), np.array([[1, -0.2], [-0.2, 3]]))
    ratio = np.linalg.solve(*scales[:: -1 if family is jv.Wishart else 1])
    expected = 0.5 * (n * (np.trace(ratio) - 2) - m * np.linalg.slogdet(ratio)[1])
    expected += special.multigammaln(m / 2, 2) - special.multigammaln(n / 2, 2)
    expected += 0.5 * (n - m) * special.digamma([n / 2, (n - 1) / 2]).sum()
    np.testing.assert_allclose(kl(family(n, scales[0]), family(m, scales[1])), expected, rtol=1e-5)


def test_the_divergence_of_directions(dtype):
    k, m, cosine = 3.0, np.array([0.5, 3.0078125, 40]), np.array([0.6, 1, -0.8])
    directions = np.stack([0 * cosine, np.sqrt(1 - cosine**2), cosine], axis=-1)
    expected = np.log(k / np.sinh(k) * np.sinh(m) / m) + (k - m * cosine) * (1 / np.tanh(k) - 1 / k)
    np.testing.assert_allclose(
        kl(jv.VonMisesFisher([0, 0, 1], k), jv.VonMisesFisher(directions, m)), expected, rtol=2e-5
    )


def test_formulas_that_would_cancel():
    a, b = float(np.float32(1e-5)), 1e6
    beta = (
        special.betaln(a, b) - special.betaln(a, 1) + (b - 1) * (special.digamma(1 + a) - special.digamma(1))
    )
    np.testing.assert_allclose(kl(jv.Beta(a, 1), jv.Beta(a, b)), beta, rtol=1e-5)
    p, q = (special.log_softmax(x) for x in ([0, 0, -30], [0, 1e-4, -28]))
    laws = jv.Categorical.from_logits([0, 0, -30]), jv.Categorical.from_logits([0, 1e-4, -28])
    np.testing.assert_allclose(kl(*laws), np.sum(np.exp(p) * (p - q)), rtol=1e-4)
    largest = 2**31 - np.arange(1, 4)
    for law in (jv.Empirical(largest), jv.Categorical([1, 1, 1], largest)):
        np.testing.assert_allclose(law.variance(), 2 / 3, rtol=1e-6)
    sharp = jv.VonMisesFisher([0, 0, 1], 1e20).entropy()
    np.testing.assert_allclose(sharp, np.log(2 * np.pi * np.e / 1e20), rtol=1e-6)
