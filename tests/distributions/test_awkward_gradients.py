"""Derivatives on an edge, beside a limit, at a failed value, and through ends that are never drawn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxvariates as jv
from tests.helpers import heavy, slow

TWO = stats.poisson(2).pmf
KEY = jax.random.key(3)


def beside_poisson(part):
    return jv.Mixture([1, 1], [part, jv.Poisson(2)])


def weighted(w):
    return jv.Mixture(jnp.stack([w, 1]), [jv.Normal(1), jv.Normal()])


def normal_mass(loc):
    return stats.norm.cdf(3, loc) - stats.norm.cdf(0, loc)


@pytest.mark.parametrize(
    ("function", "edge", "expected"),
    [
        (lambda t: beside_poisson(jv.Poisson(t)).log_prob(1), 0.0, 1 / TWO(1)),
        heavy(lambda t: jv.Sum([jv.Poisson(t), jv.Binomial(3, 0.5)]).log_prob(1), 0.0, 1 / 3 - 1),
        heavy(lambda t: jv.Truncated(jv.Poisson(t), 0, 5).sf(0), 0.0, 1),
        heavy(lambda t: jv.Affine(jv.Poisson(t), 1, 2).sf(2.0), 0.0, 1),
        heavy(lambda t: beside_poisson(jv.Binomial(3, t)).log_prob(2), 1.0, -3 / TWO(2)),
        heavy(lambda t: beside_poisson(jv.Categorical(jnp.stack([1, t]))).log_prob(1), 0.0, 1 / TWO(1)),
        heavy(
            lambda t: jv.Truncated(weighted(t), 0, 3).log_prob(2.0),
            0.0,
            np.exp(1.5) - normal_mass(1) / normal_mass(0),
        ),
        slow(lambda t: jv.Truncated(jv.Poisson(t), 0, 5).mean(), 0.0, 1),
        slow(lambda t: jv.Affine(weighted(t), 1, 2).cdf(1.0), 0.0, stats.norm.cdf(-1) - 0.5),
    ],
)
def test_a_part_on_its_edge_keeps_its_one_sided_derivative(function, edge, expected, precision):
    value, slope = jax.value_and_grad(function)(jnp.asarray(edge, precision))
    np.testing.assert_allclose(slope, expected, rtol=1e-4)
    np.testing.assert_allclose(value, function(jnp.asarray(edge, precision)), rtol=1e-6)


@pytest.mark.heavy
def test_a_second_derivative_on_an_edge_is_nan_and_beside_it_is_right():
    curvature = jax.jit(jax.hessian(lambda t: jnp.exp(beside_poisson(jv.Poisson(t)).log_prob(1))))
    assert np.isnan(curvature(0.0))
    np.testing.assert_allclose(curvature(0.5), 0.5 * np.exp(-0.5) * (0.5 - 2), rtol=1e-4)


def test_an_entropy_and_a_divergence_have_the_sign_of_their_limit_at_a_probability_of_zero():
    weights = np.float32([0] + [0.1] * 10)
    assert 20 < jax.grad(lambda w: jv.Categorical(w).entropy())(weights)[0] < np.inf
    assert -np.inf < jax.grad(lambda r: jv.kl_divergence(jv.Poisson(r), jv.Poisson(0.1)))(0.0) < -20


@pytest.mark.heavy
@pytest.mark.parametrize("moving", [(0,), (1,), (0, 1)])
def test_a_class_that_is_masked_in_both_laws_adds_nothing(moving):
    def divergence(first, second, mask):
        return jv.kl_divergence(
            *(jv.Categorical(jax.nn.softmax(jnp.append(x, mask))) for x in (first, second))
        )

    logits = np.float32([0.3, -1, 2]), np.float32([1, 0, 0.5])
    masked, plain = (jax.grad(divergence, moving)(*logits, np.float32(mask)) for mask in ([-np.inf], []))
    np.testing.assert_allclose(masked, plain, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "at", "expected"),
    [
        (lambda t: jv.Dirichlet([1, 2, 3]).log_prob(jnp.stack([t, 0.5 - t, 0.5])), 0.0, -2),
        heavy(lambda a: jv.MultivariateStudentT(1 / a, [0, 0], np.eye(2)).log_prob(jnp.ones(2) * 2), 1e-8, 8),
        heavy(lambda a: jv.StudentT(1 / a).log_prob(2.0), 1e-8, 1.75),
        heavy(lambda a: jv.NegativeBinomial.from_mean(13, 1 / a).log_prob(20), 1e-8, 14.5),
    ],
)
def test_terms_that_cancel(function, at, expected):
    np.testing.assert_allclose(jax.grad(function)(at), expected, rtol=1e-4)


@pytest.mark.heavy
def test_closed_forms_have_second_derivatives_too():
    hessian = jax.hessian(lambda p: jv.Gamma(p[0], p[1]).log_prob(p[2]))(np.float32([2, 3, 0.5]))
    expected = [[1 - np.pi**2 / 6, 1 / 3, 2], [1 / 3, -2 / 9, -1], [2, -1, -4]]
    np.testing.assert_allclose(hessian, expected, rtol=1e-4)


FAILING = {
    "log_prob": lambda scale: jv.Normal(0, scale).log_prob(1.0),
    "sample": lambda scale: jv.Normal(0, scale).sample(KEY),
    "cdf": lambda scale: jv.Gamma(scale).cdf(1.0),
    "quantile": lambda scale: jv.Normal(0, scale).quantile(0.3),
    "mean": lambda scale: jv.Rayleigh(scale).mean(),
    "entropy": lambda scale: jv.Normal(0, scale).entropy(),
    "divergence": lambda scale: jv.kl_divergence(jv.Normal(), jv.Normal(1, scale)),
    "vector": lambda scale: jv.Dirichlet(jnp.stack([scale, scale + 1], -1)).sample(KEY)[..., 0],
    "mixture": lambda scale: jv.Mixture([1, 1], [jv.Normal(0, scale), jv.Laplace()]).log_prob(1.0),
}


@pytest.mark.parametrize("name", [x if x in ("log_prob", "sample") else heavy(x) for x in FAILING])
def test_a_nan_has_a_nan_gradient_unless_it_is_discarded(name):
    scales = np.float32([2, -1, np.nan])
    slopes = jax.jit(jax.grad(lambda scales, kept: jnp.where(kept, FAILING[name](scales), 0).sum()))
    assert np.isnan(slopes(scales, np.ones(3, bool))).tolist() == [False, True, True]
    assert np.isfinite(found := slopes(scales, scales > 0)).all() and found[0] != 0


def test_so_has_a_nan_point_in_both_modes():
    total = lambda m: jv.Normal(m).log_prob(np.float32([1, np.nan, 3])).sum()
    assert np.isnan(jax.grad(total)(0.0)) and np.isnan(jax.jacfwd(total)(0.0))


@pytest.mark.heavy
def test_an_end_that_is_never_drawn_gives_no_nan():
    def mean(t):
        power = jv.Transformed(jv.Exponential(), lambda x: x**t, lambda y: y ** (1 / t))
        return jv.Truncated(power, 0.3, 2).mean()

    def exact(t):
        law = stats.weibull_min(1 / t)
        return integrate.quad(lambda y: y * law.pdf(y), 0.3, 2)[0] / (law.cdf(2) - law.cdf(0.3))

    np.testing.assert_allclose(jax.grad(mean)(0.8), (exact(0.8001) - exact(0.7999)) / 2e-4, rtol=2e-3)


@pytest.mark.heavy
@pytest.mark.parametrize("function", ["cdf", "log_sf"])
@pytest.mark.parametrize("x", [1e12, 1e30])
def test_nor_does_a_point_whose_square_overflows(function, x):
    slopes = jax.grad(lambda p: getattr(jv.StudentT(*p[:3]), function)(p[3]))(np.float32([3, 0, 1, x]))
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(slopes[2], 3 * (function == "log_sf"), atol=1e-4)
