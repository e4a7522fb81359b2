"""A gradient is right or it is an error."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxvariates as jv
from tests.catalogue import CASES, SCALARS, cases, watched
from tests.helpers import assert_mean, heavy, slow

N = 50_000
KEY = jax.random.key(5)
COUNTS = {name for name, case in CASES.items() if "counts" in name} | {
    *("Bernoulli-logits", "Binomial-logits", "NegativeBinomial-mean", "Multinomial-logits"),
    *("Discretized-logistic", "WeightTree-three"),
    "Bernoulli",
    "DiscreteUniform",
    "Binomial",
    "Poisson",
    "Geometric",
    "Geometric-trials",
    "NegativeBinomial",
    "Hypergeometric",
    "Zipf",
    "LogSeries",
    "Categorical",
    "from_log_pmf",
    "Multinomial",
    "MultivariateHypergeometric",
}


def derivatives(draw, *parameters):
    """Draw by draw, so that a standard error can be had."""
    return jax.jacfwd(draw, tuple(range(len(parameters))))(*parameters)


def split_parameters(case, dtype):
    """The ordinary point's float parameters, and a function that puts the integers back."""
    parameters = [array[0] for array in case.arrays(dtype)]
    places = [i for i, p in enumerate(parameters) if p.dtype.kind == "f"]
    return [parameters[i] for i in places], lambda values: [
        values[places.index(i)] if i in places else p for i, p in enumerate(parameters)
    ]


def numerical(function, values, i, step=1e-4):
    """A fourth-order difference of a SciPy function, in float64."""
    at = lambda h: function([np.float64(v) + h * (j == i) for j, v in enumerate(values)])
    return (8 * (at(step) - at(-step)) - at(2 * step) + at(-2 * step)) / (12 * step)


@cases({name: case for name, case in CASES.items() if name not in COUNTS and case.is_pathwise})
def test_every_parameter_of_every_continuous_law(case, precision):
    values, complete = split_parameters(case, precision)
    frozen = lambda values: case.frozen([np.asarray(v) for v in complete(values)])

    def draw(values):
        dist = case.make(*complete(values))
        return watched(dist.sample(KEY, 20_000), dist)

    @jax.jit
    def both_modes(values):
        x, push = jax.linearize(draw, values)
        forward = jax.vmap(push)(list(jnp.eye(len(values), dtype=precision)))
        return x, forward, jax.linear_transpose(push, values)(jnp.full_like(x, 1 / len(x)))[0]

    x, forward, reverse = jax.tree.map(lambda y: np.asarray(y, np.float64), both_modes(values))
    assert np.isfinite(forward).all()
    bounded = np.isfinite(frozen(values).mean())
    for i, slopes in enumerate(forward):
        assert reverse[i] == pytest.approx(slopes.mean(), rel=1e-3, abs=1e-4 * np.abs(slopes).mean() + 1e-6)
        if bounded:
            assert_mean(slopes + 1, numerical(lambda v: frozen(v).mean(), values, i) + 1)
        if case.follows_quantile and case in SCALARS.values():
            inner = x[:200][np.abs(frozen(values).cdf(x[:200]) - 0.5) < 0.48]
            exact = -numerical(lambda v, inner=inner: frozen(v).cdf(inner), values, i, 1e-5) / np.exp(
                frozen(values).logpdf(inner)
            )
            tolerance = 1e-4 if precision == np.float32 else 1e-7
            np.testing.assert_allclose(
                slopes[:200][np.isin(x[:200], inner)], exact, rtol=tolerance, atol=tolerance
            )


@cases(
    {
        name: case
        for name, case in CASES.items()
        if name in COUNTS and not all(isinstance(p[0], int) for p in case.parameters)
    },
    quick={"Poisson"},
)
def test_every_parameter_of_every_count(case):
    values, complete = split_parameters(case, np.float32)
    estimate = lambda key, values: (
        jv.expectation(key, lambda k: k.ravel()[0], case.make(*complete(values)), 4000).mean
    )
    gradient = jax.jit(jax.grad(estimate, 1))
    runs = np.array([gradient(key, values) for key in jax.random.split(KEY, 40)])
    for i in range(len(values)):
        expected = numerical(lambda v: case.frozen([np.asarray(p) for p in complete(v)]).mean(), values, i)
        assert runs[:, i].mean() == pytest.approx(
            expected, abs=6 * runs[:, i].std() / math.sqrt(40) + 1e-4 * abs(expected)
        )


@pytest.mark.parametrize(
    "name",
    [
        "Beta",
        slow("StudentT"),
        slow("Gamma"),
        slow("VonMises"),
        slow("Mixture"),
        slow("NoncentralChiSquared"),
        slow("from_log_pdf"),
    ],
)
def test_functions_differentiate_in_their_parameters(name):
    case = SCALARS[name]
    values, complete = split_parameters(case, np.float32)
    frozen = lambda values: case.frozen([np.asarray(v) for v in values])
    x = float(case.make(*values).quantile(0.3))
    actual = jax.jit(
        jax.jacrev(lambda v: (lambda d: jnp.stack([d.cdf(x), d.log_prob(x), d.quantile(0.3)]))(case.make(*v)))
    )(values)
    for i, row in enumerate(actual):
        cdf = numerical(lambda v: frozen(v).cdf(x), values, i)
        np.testing.assert_allclose(
            row,
            [
                cdf,
                numerical(lambda v: frozen(v).logpdf(x), values, i),
                -cdf / np.exp(frozen(values).logpdf(x)),
            ],
            rtol=2e-4,
            atol=2e-6,
        )


@pytest.mark.parametrize(
    "modes",
    [
        (jax.grad, jax.grad),
        slow((jax.jacfwd, jax.grad)),
        slow((jax.grad, jax.jacfwd)),
        slow((jax.jacfwd, jax.jacfwd)),
    ],
)
def test_second_derivative_of_a_gamma_draw(modes):
    mean_log = lambda a: jnp.log(jv.Gamma(a).sample(KEY, N)).mean()
    assert jax.jit(modes[0](modes[1](mean_log)))(2.5) == pytest.approx(-0.23620, abs=3e-3)


def quartic(t):
    return lambda x: -t * x**4


def by_rejection(t):
    return jv.rejection(KEY, quartic(t), jv.Normal(), 1.1, N)


@pytest.mark.parametrize(
    ("draw", "at", "expected"),
    [
        (lambda a: jnp.log(jv.Gamma(a).sample(KEY, N)), (2.5,), (0.49036,)),
        (lambda a, b: jv.Beta(a, b).sample(KEY, N), (4.0, 3.0), (0.06122, -0.08163)),
        heavy(lambda a: jv.Truncated(jv.Normal(), a, 7.0).sample(KEY, N), (6.0,), (0.96944,)),
        slow(lambda k: jnp.cos(jv.VonMises(0.0, k).sample(KEY, N)), (4.0,), (0.03845,)),
        heavy(lambda t: jv.from_log_pdf(quartic(t)).sample(KEY, N) ** 2, (1.0,), (-0.16899,)),
        slow(lambda t: by_rejection(t) ** 2, (1.0,), (-0.16899,)),
        slow(lambda t: jv.ratio_of_uniforms(KEY, quartic(t), N) ** 2, (1.0,), (-0.16899,)),
        (lambda w: jv.Mixture([w, 1 - w], [jv.Normal(-1), jv.Normal(2)]).sample(KEY, N), (0.4,), (-3,)),
        (lambda c: jv.Censored(jv.Exponential(), high=c).sample(KEY, N), (1.0,), (1 / math.e,)),
        slow(lambda b: jv.from_log_pdf(lambda x: jnp.log(x), (0, b)).sample(KEY, N), (2.0,), (2 / 3,)),
        slow(lambda b: jv.rejection(KEY, jnp.log, jv.Uniform(0, b), 2.0, N), (2.0,), (2 / 3,)),
        slow(
            lambda c: jv.from_pdf(lambda x: jnp.where(x < c, 3.0, 1.0), (0, 2), breakpoints=[c]).sample(
                KEY, N
            ),
            (1.0,),
            (1 / 8,),
        ),
        heavy(
            lambda c: (
                jv.GaussianCopula([jv.Normal(), jv.Normal()], [[1.0, c], [c, 1.0]])
                .sample(KEY, N)
                .prod(axis=1)
            ),
            (0.3,),
            (1,),
        ),
        slow(
            lambda a: jv.Truncated(jv.from_quantile(lambda u: -jnp.log1p(-u)), a, 3 + a).sample(KEY, N),
            (1.0,),
            (1,),
        ),
        slow(
            lambda a: jv.Truncated(jv.from_cdf(lambda x: x / a, (0, a)), 0.5).sample(KEY, N), (2.0,), (0.5,)
        ),
        heavy(lambda r: jv.Sum(jv.Exponential(r), count=jv.Poisson(3)).sample(KEY, N), (2.0,), (-0.75,)),
        slow(lambda m: jv.Mixture([1, 3], [jv.Gamma(m), jv.Uniform(-3, -2)]).sample(KEY, N), (2.0,), (0.25,)),
    ],
)
def test_known_derivatives(draw, at, expected):
    for slopes, value in zip(derivatives(draw, *at), expected, strict=True):
        assert_mean(slopes, value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "at", "expected"),
    [
        (
            lambda t: jv.from_log_pdf(quartic(t)).sample(KEY, N) ** 2,
            1.0,
            0.75 * special.gamma(0.75) / special.gamma(0.25),
        ),
        (lambda t: by_rejection(t) ** 2, 1.0, 0.75 * special.gamma(0.75) / special.gamma(0.25)),
        (lambda w: jv.Mixture([w**2, 1 - w**2], [jv.Normal(-0.5), jv.Normal(0.5)]).sample(KEY, N), 0.6, -2),
        (lambda a: jv.Truncated(jv.Exponential(), a).sample(KEY, N) ** 2, 1.0, 2),
        (lambda a: jv.Beta(a, 3.0).sample(KEY, N), 4.0, -6 / 343),
        (lambda m: jv.InverseGaussian(m).sample(KEY, N) ** 2, 0.5, 5),
    ],
)
def test_known_second_derivatives(draw, at, expected):
    second = np.asarray(jax.jacfwd(jax.jacfwd(draw))(at))
    assert_mean(second + 1, expected + 1)
    assert jax.grad(jax.grad(lambda t: draw(t).mean()))(at) == pytest.approx(second.mean(), rel=2e-3)


@pytest.mark.slow
def test_reverse_mode_in_a_bound_on_a_large_sample():
    """XLA has miscompiled the reduction that this needs."""
    draw = lambda b: jv.Truncated(jv.Normal(0.5), -1.0, b).sample(KEY, 20_000)
    x = np.asarray(draw(2.0), np.float64) - 0.5
    exact = stats.truncnorm.cdf(x, -1.5, 1.5) * stats.norm.pdf(1.5) / stats.norm.pdf(x)
    assert jax.grad(lambda b: draw(b).mean())(2.0) == pytest.approx(exact.mean(), rel=1e-5)


@pytest.mark.slow
def test_gradients_stay_finite_at_the_extremes():
    assert np.isfinite(
        jax.grad(lambda a: jv.Dirichlet(a).sample(KEY, 500)[:, 0].sum())(jnp.array([1e-30, 1.0, 1e-4]))
    ).all()
    bounds = jnp.array([-jnp.inf, 40.0]), jnp.array([jnp.inf, jnp.inf])
    gradients = jax.grad(
        lambda m, a, b: jv.Truncated(jv.Normal(m), a, b).sample(KEY, 500).mean(axis=0).sum(), (0, 1, 2)
    )(jnp.zeros(2), *bounds)
    np.testing.assert_allclose(gradients, [[1, 0], [0, 1], [0, 0]], atol=3e-3)


def test_gamma_gradient_at_every_concentration():
    a = np.array([1e-4, 0.01, 0.3, 1, 2.5, 40, 1e4, 1e8], np.float32)
    log_x, slopes = (
        np.asarray(y, np.float64)
        for y in jax.jvp(lambda a: jv.LogGamma(a).sample(KEY, 500), (a,), (np.ones_like(a),))
    )
    a, x = a.astype(np.float64), np.exp(np.maximum(log_x, -500))
    h = 1e-4 * np.minimum(a, np.sqrt(a))
    exact = (stats.gamma.sf(x, a + h) - stats.gamma.sf(x, a - h)) / (2 * h) / (stats.gamma.pdf(x, a) * x)
    exact = np.where(log_x < -30, (special.digamma(a + 1) - log_x) / a, exact)
    np.testing.assert_allclose(slopes, exact, rtol=1e-4)


@pytest.mark.heavy
def test_two_derivatives_of_a_gamma_quantile(precision):
    grid = np.meshgrid([0.3, 1, 2.5, 1000], [1e-6, 0.3, 1 - np.exp(-1), 0.999])
    a, p = (x.astype(precision) for x in grid)
    first = jax.grad(lambda a: jv.Gamma(a, 0.5).quantile(p).sum())
    found = jax.jit(lambda a: jax.jvp(first, (a,), (jnp.ones_like(a),)))(a)
    a, h = a.astype(float), 1e-4 * a.astype(float)
    below, at, above = (np.log(2 * special.gammaincinv(a + step, p.astype(float))) for step in (-h, 0, h))
    slope, curvature = (above - below) / (2 * h), (above - 2 * at + below) / h**2
    np.testing.assert_allclose(found[0] / np.exp(at), slope, rtol=1e-5)
    np.testing.assert_allclose(found[1] / np.exp(at) - slope**2, curvature, rtol=1e-3)


@pytest.mark.heavy
@pytest.mark.parametrize("scheme", ["independent", "sobol"])
def test_the_gradient_in_a_shared_concentration_stores_no_series(scheme):
    size = 500_000
    gradient = jax.jit(jax.grad(lambda a: jv.Gamma(a).sample(KEY, size, scheme=scheme).mean()))
    compiled = gradient.lower(2.5).compile()
    assert compiled(2.5) == pytest.approx(1, abs=3e-3)
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * 4 * size


def vectors(w):
    return jv.Mixture([w, 1.0], [jv.MultivariateNormal(np.full(2, m), np.eye(2)) for m in (0, 1)])


REFUSED = {
    "vector target": lambda t: jv.rejection(
        KEY, lambda x: -t * x @ x, jv.MultivariateNormal([0, 0], np.eye(2)), 2.0, 9
    ),
    "vector mixture": lambda w: vectors(w).sample(KEY, 9),
    "disjoint supports": lambda w: jv.Mixture([w, 1.0], [jv.Uniform(0, 1), jv.Uniform(2, 3)]).sample(KEY, 9),
    "all but disjoint": lambda w: jv.Mixture([w, 1.0], [jv.Normal(-50), jv.Normal(50)]).sample(KEY, 9),
    "random count": lambda p: jv.Sum(jv.Normal(), count=jv.Bernoulli(p / 2)).sample(KEY, 9),
    "counts as floats": lambda p: jv.Bernoulli(p / 2).sample(KEY, 9, float),
    "rescaled counts": lambda p: jv.Affine(jv.Bernoulli(p / 2), scale=0.5).sample(KEY, 9),
    "table weights": lambda w: jv.Categorical([w, 1.0], [0.5, 1.5]).sample(KEY, 9),
    "empty bin": lambda w: jv.Histogram([w, 0.0, 1.0], [0, 1, 2, 3]).sample(KEY, 9),
    "step in a quantile": lambda p: jv.inverse_transform(KEY, lambda u: jnp.where(u < p / 2, u, u + 5), 9),
    "moving atom": lambda c: jv.from_cdf(
        lambda x: 0.5 * jnp.clip(x, 0, 1) + jnp.where(x >= c / 2, 0.5, 0.0)
    ).sample(KEY, 9),
}
REFUSED_SLOWLY = {
    "moving jump": lambda c: jv.from_pdf(lambda x: jnp.where(x < c, 3.0, 1.0), (0, 2)).sample(KEY, 9),
    "mass across a gap": lambda w: jv.from_pdf(
        lambda x: jnp.where(x < 1, w, jnp.where(x > 2, 1.0, 0.0)), (0, 3)
    ).sample(KEY, 9),
}


@pytest.mark.parametrize(
    "draw",
    [pytest.param(d, id=n) for n, d in REFUSED.items()] + [slow(d, id=n) for n, d in REFUSED_SLOWLY.items()],
)
def test_a_biased_gradient_raises(draw):
    with pytest.raises(NotImplementedError, match="expectation"):
        jax.grad(lambda t: draw(t).sum())(1.0)


def test_disjoint_supports_raise_under_jit_too():
    with pytest.raises(NotImplementedError, match="disjoint"):
        jax.jit(jax.grad(lambda w: REFUSED["disjoint supports"](w).sum()))(1.0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda c: jv.Censored(jv.Exponential(), high=c).sample(KEY, 9),
        lambda w: jv.Histogram([w, 2.0], [0, 1, 2]).sample(KEY, 9),
    ],
)
def test_a_biased_second_derivative_raises(draw):
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        jax.hessian(lambda t: draw(t).sum())(1.0)


def test_a_sampler_that_is_not_differentiated_stays_out_of_the_way():
    def loss(t):
        fixed = jax.lax.stop_gradient(t)
        step = lambda total, key: (total + t * vectors(fixed).sample(key, 9).sum(), None)
        return jax.lax.scan(step, t * REFUSED["random count"](fixed).sum(), jax.random.split(KEY, 2))[0]

    value, gradient = jax.jit(jax.value_and_grad(loss))(1.0)
    assert gradient == pytest.approx(float(value), rel=1e-5)


def test_sampling_alone_compiles_no_derivative_code():
    assert "scan" not in str(jax.make_jaxpr(lambda a: jv.Gamma(a).sample(KEY, 9))(2.5))


@pytest.mark.parametrize("make", [jv.Gamma, heavy(lambda low: jv.Truncated(jv.Normal(), low, 4.0))])
def test_reverse_mode_outside_jit_and_vmap_agrees_with_one_key_at_a_time(make, key):
    keys, points = jax.random.split(key, 2), jnp.array([0.5, 2.0])
    total = lambda x, key: make(x).sample(key, 50).sum()
    together = jax.grad(jax.jit(lambda xs: jax.vmap(total)(xs, keys).sum()))(points)
    np.testing.assert_allclose(together[1], jax.grad(total)(points[1], keys[1]), rtol=1e-5)
