"""Entropies and divergences, against SciPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxvariates as jv
from tests.catalogue import SCALARS, cases
from tests.distributions.test_contract import ordinary
from tests.helpers import heavy, slow


@cases(SCALARS, quick={"Normal", "Gamma", "Beta", "StudentT", "Weibull", "Poisson", "Binomial", "Mixture"})
def test_entropy_is_the_mean_surprise(case, precision):
    parameters = ordinary(case, precision)
    dist, reference = case.make(*parameters), case.frozen(parameters)
    if dist._kind.is_integer:
        low, high = map(float, dist.support)
        log_mass = reference.logpmf(np.arange(low, min(int(dist.isf(1e-7)) + 50, high) + 1))
        expected = -np.sum(np.exp(log_mass) * log_mass)
    else:
        edges = np.asarray(dist.quantile(special.expit(np.linspace(-15, 15, 301)).astype(precision)), float)
        surprise = lambda x: -np.exp(reference.logpdf(x)) * reference.logpdf(x)
        expected = sum(
            integrate.fixed_quad(surprise, a, b, n=40)[0]
            for a, b in zip(edges, edges[1:], strict=False)
            if b > a
        )
    assert abs(dist.entropy() - expected) < 1e-4


def test_entropy_keeps_its_digits_at_extreme_parameters():
    a = np.array([1e-3, 0.5, 30, 1e6], np.float32)
    np.testing.assert_allclose(jv.Gamma(a).entropy(), stats.gamma(a.astype(float)).entropy(), rtol=3e-6)
    np.testing.assert_allclose(jv.StudentT(a).entropy(), stats.t(a.astype(float)).entropy(), rtol=3e-6)
    np.testing.assert_allclose(
        jv.Dirichlet(1e3 * a).entropy(), stats.dirichlet(1e3 * a.astype(float)).entropy(), rtol=1e-5
    )
    rates = np.array([1e6, 1e12])
    np.testing.assert_allclose(jv.Poisson(rates).entropy(), stats.norm(0, rates**0.5).entropy(), rtol=1e-5)
    np.testing.assert_allclose(
        jv.Bernoulli.from_logits([50, -np.inf]).entropy(), [51 * np.exp(-50), 0], rtol=1e-5
    )
    np.testing.assert_array_equal(jv.Normal(0, 0).entropy(), 0)


def test_entropy_of_vectors_and_tables():
    covariance = [[2, 0.5], [0.5, 1]]
    for dist, expected in [
        (jv.MultivariateNormal([0, 1], covariance), stats.multivariate_normal(cov=covariance).entropy()),
        (jv.Multinomial(20, [0.2, 0.3, 0.5]), stats.multinomial(20, [0.2, 0.3, 0.5]).entropy()),
        (jv.Independent(jv.Exponential([1, 2])), 2 - np.log(2)),
        (jv.Categorical([1, 1, 2, 0], [5.0, 5.0, 7.0, 8.0]), np.log(2)),
    ]:
        np.testing.assert_allclose(dist.entropy(), expected, rtol=1e-5)
    with pytest.raises(NotImplementedError, match="expectation"):
        jv.Mixture([1, 1], jv.Dirichlet([[1, 2], [3, 4]])).entropy()


def _integral(log_p, log_q, points):
    return mp.quad(lambda x: mp.exp(log_p(x)) * (log_p(x) - log_q(x)), points)


def _summed(log_p, log_q, count):
    return mp.fsum(mp.exp(log_p(k)) * (log_p(k) - log_q(k)) for k in range(count))


LINE, HALF = [-mp.inf, -3, 0.7, 3, mp.inf], [0, 0.1, 1, 5, mp.inf]
gamma = lambda x, a, r: a * mp.log(r) + (a - 1) * mp.log(x) - r * x - mp.loggamma(a)
beta = lambda x, a, b: (a - 1) * mp.log(x) + (b - 1) * mp.log(1 - x) - mp.log(mp.beta(a, b))
binomial = lambda k, n, p: mp.log(mp.binomial(n, k) * p**k * (1 - p) ** (n - k))
PAIRS = {
    "Normal": (jv.Normal, lambda x, m, s: -(((x - m) / s) ** 2) / 2 - mp.log(s * mp.sqrt(2 * mp.pi)), LINE),
    "Laplace": (jv.Laplace, lambda x, m, s: -abs(x - m) / s - mp.log(2 * s), LINE),
    "Cauchy": (jv.Cauchy, lambda x, m, s: mp.log(s / mp.pi / (s**2 + (x - m) ** 2)), LINE),
    "Gumbel": (jv.Gumbel, lambda x, m, s: (m - x) / s - mp.exp((m - x) / s) - mp.log(s), [-15, -3, 0, 3, 99]),
    "VonMises": (
        jv.VonMises,
        lambda x, m, k: k * mp.cos(x - m) - mp.log(2 * mp.pi * mp.besseli(0, k)),
        [0, 3, 2 * mp.pi],
    ),
    "Gamma": (jv.Gamma, gamma, HALF),
    "InverseGamma": (jv.InverseGamma, gamma, HALF),
    "Beta": (jv.Beta, beta, [0, 0.5, 1]),
    "Dirichlet": (lambda a, b: jv.Dirichlet([a, b]), beta, [0, 0.5, 1]),
    "Poisson": (lambda _, r: jv.Poisson(r), lambda k, _, r: k * mp.log(r) - r - mp.loggamma(k + 1), 60),
    "Binomial": (lambda p, _: jv.Binomial(9, p), lambda k, p, _: binomial(k, 9, p), 10),
    "Geometric": (lambda p, _: jv.Geometric(p), lambda k, p, _: mp.log(p * (1 - p) ** k), 90),
    "Categorical": (lambda a, b: jv.Categorical([b, a]), lambda k, a, b: binomial(k, 1, a / (a + b)), 2),
    "logits": (
        lambda a, b: jv.Categorical.from_logits([0, b]),
        lambda k, _, b: binomial(k, 1, mp.sigmoid(b)),
        2,
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_closed_forms_hold_for_far_and_for_nearly_equal_laws(name, precision):
    make, log_prob, where = PAIRS[name]
    first = np.array([0.7, 2.0], precision)
    for second in np.array([[0.3, 5.5], [0.7001, 2.0003]], precision):
        with mp.workdps(25):
            logs = [lambda x, p=p: log_prob(x, *map(mp.mpf, map(float, p))) for p in (first, second)]
            points = sorted([*where, float(first[0]), float(second[0])]) if where is LINE else where
            expected = float((_summed if isinstance(where, int) else _integral)(*logs, points))
        np.testing.assert_allclose(
            jv.kl_divergence(make(*first), make(*second)),
            expected,
            rtol=3e-5 if precision == np.float32 else 1e-8,
        )


def test_gaussian_vectors_in_any_form():
    covariance, loc = np.array([[2, 0.5], [0.5, 1]]), np.array([0.3, -1])
    inverse = np.linalg.inv(covariance)
    expected = 0.5 * (np.trace(inverse @ np.diag([1, 4])) + loc @ inverse @ loc - 2 + np.log(1.75 / 4))
    q = jv.MultivariateNormal(loc, covariance)
    for p in (
        jv.Independent(jv.Normal(0, [1, 2])),
        jv.MultivariateNormal.from_factor([0, 0], np.diag([1, 2])),
    ):
        np.testing.assert_allclose(jv.kl_divergence(p, q), expected, rtol=1e-5)
    squashed = lambda m: jv.Transformed(jv.Independent(jv.Normal([m, m])), jnp.tanh, jnp.arctanh)
    assert jv.kl_divergence(squashed(30.0), squashed(31.0)) == 1
    with pytest.raises(NotImplementedError, match="expectation"):
        jv.kl_divergence(jv.Dirichlet([1, 2]), q)


@pytest.mark.parametrize(
    ("p", "q"),
    [
        (jv.Uniform(0, 2), jv.Uniform(0, 1)),
        (jv.Poisson(1), jv.Poisson(0)),
        (jv.Normal(0, 0), jv.Normal()),
        (jv.Categorical([1, 1]), jv.Categorical([1, 0])),
        (jv.Cauchy(), jv.Normal()),
        heavy(jv.Normal(), jv.Uniform(-50, 50)),
        heavy(jv.Poisson(1), jv.Binomial(90, 0.1)),
        heavy(jv.Poisson(1), jv.Normal()),
        heavy(jv.Uniform(0, 3), jv.Histogram([1, 0, 1], [0, 1, 1.001, 3])),
        slow(jv.Binomial(5, 0.5), jv.Binomial(4, 0.5)),
        slow(jv.Normal(), jv.Poisson(1)),
    ],
)
def test_infinite_divergences(p, q):
    assert jv.kl_divergence(p, q) == np.inf


@pytest.mark.parametrize(
    ("divergence", "slope"),
    [
        (lambda a: jv.kl_divergence(jv.Gamma(a), jv.Gamma(3.0)), lambda a: (a - 3) * special.polygamma(1, a)),
        slow(
            lambda a: jv.kl_divergence(jv.Beta(a, 1.0), jv.Beta(3.0, 2.0)),
            lambda a: (a - 3) * special.polygamma(1, a) + (4 - a) * special.polygamma(1, a + 1),
        ),
    ],
)
def test_the_gradient_of_a_divergence_where_its_formulas_meet(divergence, slope, precision):
    a = np.array([0.5, 0.999, 1, 1.001, 2, 8], precision)
    found = jax.jit(jax.vmap(jax.grad(divergence)))(a)
    np.testing.assert_allclose(found, slope(a.astype(float)), rtol=200 * np.finfo(precision).eps)


def test_a_divergence_has_finite_gradients_beside_empty_classes():
    def divergence(logits):
        return jv.kl_divergence(jv.Categorical.from_logits(logits), jv.Categorical.from_logits(jnp.zeros(3)))

    slope = special.expit(1) * special.expit(-1)
    np.testing.assert_allclose(
        jax.grad(divergence)(jnp.array([1, 0, -np.inf])), [slope, -slope, 0], rtol=1e-5
    )


NUMERICAL = [
    # The divergence as a function of t, and its closed form.
    pytest.param(
        lambda t: jv.kl_divergence(jv.Uniform(0.0, t), jv.Histogram([1, 3], [0, 1, 2])),
        lambda t: (jnp.log(4 / t) + (t - 1) * jnp.log(4 / (3 * t))) / t,
        id="moving end across a jump",
    ),
    heavy(
        lambda t: jv.kl_divergence(jv.Normal(0.0, t), jv.Laplace()),
        lambda t: t * (2 / np.pi) ** 0.5 + np.log(2) - 0.5 - jnp.log(t * (2 * np.pi) ** 0.5),
    ),
    heavy(
        lambda t: jv.kl_divergence(jv.Bernoulli(t / 2), jv.Poisson(t)),
        lambda t: t + (1 - t / 2) * jnp.log(1 - t / 2) - t / 2 * np.log(2),
    ),
    slow(lambda t: jv.from_log_pdf(lambda x: -t * x * x).entropy(), lambda t: 0.5 + 0.5 * jnp.log(np.pi / t)),
    slow(
        lambda t: jv.Transformed(jv.Normal(t), jnp.exp, jnp.log).entropy(),
        lambda t: jv.LogNormal(t).entropy(),
    ),
    slow(lambda t: jv.Censored(jv.Exponential(), 0.0, t).entropy(), lambda t: 1 - jnp.exp(-t)),
]


@pytest.mark.parametrize(("function", "exact"), NUMERICAL)
def test_quadrature_and_its_gradient(function, exact):
    np.testing.assert_allclose(
        jax.jit(jax.value_and_grad(function))(1.5), jax.value_and_grad(exact)(1.5), atol=1e-4
    )
