"""A parameter on the edge of its range gives the limiting law, alone or as one entry of a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from jaxvariates.diagnostics import goodness_of_fit
from tests.helpers import THRESHOLD, assert_count, assert_fits, assert_mean, assert_same_draws, heavy, slow

INF = np.inf
N = 20_000

# The family, ordinary parameters, then parameters on an edge and the point that they give.
POINT_MASSES = {
    "Normal": (jv.Normal, (1.0, 2.0), [((3.0, 0.0), 3)]),
    "Cauchy": (jv.Cauchy, (1.0, 2.0), [((3.0, 0.0), 3)]),
    "Uniform": (jv.Uniform, (0.0, 1.0), [((2.0, 2.0), 2)]),
    "Exponential": (jv.Exponential, (2.0,), [((INF,), 0)]),
    "Weibull": (jv.Weibull, (2.0, 3.0, 1.0), [((2.0, 0.0, 1.0), 1), ((INF, 3.0, 1.0), 4)]),
    "Pareto": (jv.Pareto, (3.0, 2.0), [((0.5, 0.0), 0), ((INF, 2.0), 2)]),
    "Power": (jv.Power, (2.0,), [((0.0,), 0), ((INF,), 1)]),
    "Triangular": (jv.Triangular, (0.0, 1.0, 3.0), [((2.0, 2.0, 2.0), 2)]),
    "HalfNormal": (jv.HalfNormal, (2.0,), [((0.0,), 0)]),
    "LogNormal": (jv.LogNormal, (1.0, 2.0), [((0.0, 0.0), 1)]),
    "Gamma": (jv.Gamma, (2.0, 1.0), [((0.0, 1.0), 0), ((2.0, INF), 0)]),
    "Bernoulli": (jv.Bernoulli, (0.3,), [((0.0,), 0), ((1.0,), 1)]),
    "Poisson": (jv.Poisson, (3.0,), [((0.0,), 0)]),
    "Geometric": (jv.Geometric, (0.3,), [((1.0,), 0)]),
    "Affine": (lambda *p: jv.Affine(jv.Exponential(), *p), (1.0, 2.0), [((3.0, 0.0), 3)]),
    "Affine-counts": (lambda *p: jv.Affine(jv.Geometric(0.3), *p), (1, 2), [((3, 0), 3)]),
}
MORE_POINT_MASSES = {
    "Erlang": (jv.Erlang, (2, 1.0), [((0, 1.0), 0)]),
    "ChiSquared": (jv.ChiSquared, (2.0,), [((0.0,), 0)]),
    "InverseGamma": (jv.InverseGamma, (3.0, 2.0), [((0.5, 0.0), 0)]),
    "Maxwell": (jv.Maxwell, (2.0,), [((0.0,), 0)]),
    "Beta": (jv.Beta, (2.0, 3.0), [((0.0, 1.0), 0), ((1.0, 0.0), 1), ((INF, 2.0), 1), ((0.0, INF), 0)]),
    "StudentT": (jv.StudentT, (5.0, 1.0, 2.0), [((1.0, 3.0, 0.0), 3)]),
    "InverseGaussian": (jv.InverseGaussian, (1.0, 2.0), [((3.0, INF), 3), ((0.0, 1.0), 0)]),
    "VonMises": (jv.VonMises, (0.0, 2.0), [((1.0, INF), 1)]),
    "NoncentralChiSquared": (jv.NoncentralChiSquared, (1.0, 2.0), [((0.0, 0.0), 0)]),
    "Binomial": (jv.Binomial, (9, 0.3), [((9, 0.0), 0), ((9, 1.0), 9), ((0, 0.5), 0)]),
    "NegativeBinomial": (jv.NegativeBinomial, (2.0, 0.3), [((0.0, 0.3), 0), ((2.0, 1.0), 0)]),
    "Zipf": (jv.Zipf, (4.0,), [((INF,), 1)]),
    "LogSeries": (jv.LogSeries, (0.3,), [((0.0,), 1)]),
}


@pytest.mark.parametrize(
    ("family", "ordinary", "edges"),
    [pytest.param(*row, id=name) for name, row in POINT_MASSES.items()]
    + [slow(*row, id=name) for name, row in MORE_POINT_MASSES.items()],
)
def test_a_point_mass_in_a_batch(key, family, ordinary, edges, precision):
    rows, points = [*(row for row, _ in edges), ordinary], np.array([point for _, point in edges])
    x = (np.append(points, 1) + np.array([[-1], [0], [1]])).astype(precision)

    @jax.jit
    def everything(law):
        located = [
            law.sample(key, 50),
            law.quantile(np.array([[0], [0.4], [1]], precision)),
            jnp.stack([end.astype(precision) for end in law.support]),
        ]
        return *located, law.mean()[None], law.variance()[None], law.cdf(x), law.sf(x), law.log_prob(x)

    batch = lambda rows: family(*map(np.array, zip(*rows, strict=True)))
    results = [np.asarray(y) for y in everything(batch(rows))]
    *located, variance, cdf, sf, log_prob = (y[:, :-1] for y in results)
    assert all((y == points).all() for y in located) and not variance.any()
    assert (cdf.T == [0, 1, 1]).all() and (sf.T == [1, 0, 0]).all() and (log_prob.T == [-INF, 0, -INF]).all()
    for beside_edges, alone in zip(results, everything(batch([ordinary] * len(rows))), strict=True):
        np.testing.assert_array_equal(beside_edges[:, -1], alone[:, -1])


def test_edges_alone(key):
    laws = jv.Normal(3, 0), jv.Uniform(2, 2), jv.Gamma(0)
    assert [law.sample(key, 2).tolist() for law in laws] == [[3, 3], [2, 2], [0, 0]]
    assert jv.Poisson(0.0).quantile(1.0) == 0


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (jv.StudentT(INF), stats.norm()),
        slow(jv.F(4, INF), stats.chi2(4, scale=1 / 4)),
        slow(jv.F(INF, 9), stats.invgamma(4.5, scale=4.5)),
        slow(jv.GeneralizedNormal(INF), stats.uniform(-1, 2)),
        slow(jv.NoncentralF(4, INF, 2), stats.ncx2(4, 2, scale=1 / 4)),
    ],
    ids=lambda law: repr(law) if isinstance(law, jv.Distribution) else "",
)
def test_infinite_degrees_of_freedom(key, law, reference):
    p = np.array([1e-4, 0.3, 0.5, 0.9])
    x = reference.ppf(p)
    assert_fits(law.sample(key, N), reference)
    np.testing.assert_allclose(law.cdf(x), p, rtol=1e-3)
    np.testing.assert_allclose(law.quantile(p), x, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(law.log_prob(x), reference.logpdf(x), atol=1e-4)
    assert (law.mean(), law.variance()) == pytest.approx(reference.stats(), rel=1e-5)


@pytest.mark.heavy
def test_a_noncentral_chi_squared_with_no_degrees_of_freedom_has_an_atom(key):
    law, j = jv.NoncentralChiSquared(0, 2), np.arange(1, 40)[:, None]
    x = np.asarray(law.sample(key, N))
    assert_count((x == 0).sum(), N, 0.36788)
    beyond = lambda x: (stats.poisson.pmf(j, 1) * stats.chi2.cdf(x, 2 * j)).sum(axis=0)
    assert_fits(x[x > 0], lambda x: beyond(x) / (1 - np.exp(-1)))
    np.testing.assert_allclose(law.cdf([-1, 0, 2]), [0, np.exp(-1), np.exp(-1) + beyond(2)[0]], rtol=1e-5)
    np.testing.assert_allclose(law.quantile([0.3, np.exp(-1) + beyond(2)[0]]), [0, 2], rtol=1e-5)
    assert law.log_prob(0.0) == -1


def test_a_dirichlet_class_with_no_concentration(key):
    law = jv.Dirichlet([[1, 0, 2], [0, 3, 0]])
    x = np.asarray(law.sample(key, N))
    assert not x[:, 0, 1].any() and (x[:, 1] == [0, 1, 0]).all()
    assert_fits(x[:, 0, 0], stats.beta(1, 2))
    np.testing.assert_allclose(law.log_prob([[0.25, 0, 0.75], [0, 1, 0]]), [np.log(1.5), 0], atol=1e-6)
    assert np.isneginf(law.log_prob([0.2, 0.1, 0.7])).all()
    assert np.array_equal(law.support, [[[0, 0, 0], [0, 1, 0]], [[1, 0, 1], [0, 1, 0]]])


def test_supports_leave_out_what_has_no_mass():
    assert jv.Mixture([1, 0], [jv.Uniform(), jv.Exponential()]).support == (0, 1)
    assert jv.Histogram([0, 1, 0], [0, 1, 2, 3]).quantile([0, 1]).tolist() == [1, 2]
    assert jv.Censored(jv.Geometric(1.0), 0, 9).support == (0, 0)
    assert jv.Sum(jv.Normal(), count=jv.Poisson(0)).support == (0, 0)
    assert np.array_equal(jv.Multinomial(5, [0, 1]).support, [[0, 5], [0, 5]])


@pytest.mark.heavy
def test_a_point_mass_inside_combinators(key):
    law = jv.Affine(jv.Mixture([1, 3], jv.Exponential(np.array([INF, 1]))), scale=2.0)
    x = law.sample(key, N)
    assert_count((x == 0).sum(), N, 0.25)
    np.testing.assert_allclose(np.exp(law.log_prob([0, 2])), [0.25, 0.375 / np.e], rtol=1e-6)
    np.testing.assert_allclose(law.quantile([0.2, 0.625]), [0, 2 * np.log(2)], rtol=1e-6)
    assert goodness_of_fit(x, law).pvalue > THRESHOLD
    assert (jv.Truncated(jv.Normal(3, 0), 3, 5).sample(key, 5) == 3).all()


def test_a_conditional_law_may_reach_an_edge(key):
    x = jv.Compound(jv.Bernoulli(0.3), lambda n: jv.HalfNormal(n)).sample(key, N)
    assert_count((x == 0).sum(), N, 0.7)


@pytest.mark.heavy
def test_derivatives_on_an_edge_are_right_or_nan(key):
    slopes = lambda make: jax.jacfwd(lambda t: make(t).sample(key, N))(0.0)
    assert_same_draws(slopes(lambda scale: jv.Normal(3.0, scale)), jv.Normal().sample(key, N))
    assert_mean(slopes(lambda width: jv.Uniform(2.0, 2.0 + width)), 0.5)
    gradient = jax.grad(lambda a: jv.Power(a).sample(key, N).mean(axis=0).sum())(jnp.array([0.0, 1.0]))
    assert np.isnan(gradient[0]) and gradient[1] == pytest.approx(0.25, abs=0.01)
    with pytest.raises(NotImplementedError, match="expectation"):
        jax.grad(lambda w: jv.Mixture([w, 1.0], jv.Normal(0.0, np.array([0.0, 1.0]))).sample(key, 9).sum())(
            1.0
        )


@pytest.mark.parametrize("bad", [lambda: jv.Beta(0, 0), lambda: jv.Dirichlet([0, 0]), lambda: jv.StudentT(0)])
def test_an_edge_with_no_limit_is_refused(bad):
    with pytest.raises(ValueError, match="must"):
        bad()


@pytest.mark.parametrize(
    "make, edge, slopes",
    [
        (jv.Poisson, 0.0, [0, -1, 0, 0, 0]),
        (jv.Geometric, 1.0, [0, 1, 0, 0, 0]),
        heavy(lambda p: jv.NegativeBinomial(2.5, p), 1.0, [0, 2.5, 0, 0, 0]),
        heavy(lambda p: jv.Binomial(3, p), 0.0, [0, -3, 0, 0, 0]),
        heavy(lambda p: jv.Binomial(3, p), 1.0, [0, 0, 0, -3, 0]),
        heavy(lambda p: jv.Binomial(1, p), 1.0, [0, -1, 0, 0, 0]),
        heavy(jv.Bernoulli, 0.0, [0, -1, 0, 0, 0]),
        (lambda w: jv.Categorical(jnp.stack([w, 1, 1, w])), 0.0, [0, 0.5, 0, -0.5, 0]),
        heavy(lambda w: jv.Mixture(jnp.stack([w, 1]), jv.Uniform([-2, 1], [0, 3])), 0.0, [0.5, 1, 1, 0.5, 0]),
    ],
)
def test_tails_differentiate_on_an_edge(make, edge, slopes, dtype):
    def tails(parameter):
        return jnp.stack([make(parameter).cdf(np.arange(-1, 4)), -make(parameter).sf(np.arange(-1, 4))])

    np.testing.assert_allclose(jax.jacrev(tails)(edge), [slopes, slopes], atol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize("make, x", [(jv.Gumbel, -1000.0), (lambda scale: jv.Rayleigh(1 + scale), 1e30)])
def test_tails_are_flat_where_a_hazard_overflows(make, x):
    assert jax.grad(lambda p: make(p).cdf(x))(0.0) == jax.grad(lambda p: make(p).sf(x))(0.0) == 0


@pytest.mark.parametrize("layout", ["batched", heavy("listed"), heavy("many")])
def test_a_mixture_differentiates_in_a_weight_of_zero(layout, dtype):
    x, others = np.array([-1.0, 0.5, 3.0]), 11 if layout == "many" else 1
    components = [jv.Laplace(), jv.Normal(1)] if layout == "listed" else jv.Normal([0] + [1] * others)
    first, second = stats.laplace() if layout == "listed" else stats.norm(), stats.norm(1)

    def values(weight):
        law = jv.Mixture(jnp.append(weight, np.full(others, 1 / others)), components)
        return jnp.stack([law.log_prob(x), law.cdf(x)])

    ratio, gain = first.pdf(x) / second.pdf(x), first.cdf(x) - second.cdf(x)
    tolerance = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(jax.jacrev(values)(0.0), [ratio - 1, gain], tolerance, tolerance)
    np.testing.assert_allclose(jax.hessian(values)(0.0), [1 - ratio**2, -2 * gain], tolerance, tolerance)


def test_an_excluded_end_at_the_types_limit(key, dtype):
    end = 2 ** (8 * dtype.itemsize - 1)
    law = jv.DiscreteUniform(0, end)
    assert_fits(np.asarray(law.sample(key, N)) / end, stats.uniform)
    assert law.support == (0, end - 1) and law.mean() == pytest.approx(end / 2)
    assert law.cdf(end // 4) == pytest.approx(0.25) and law.quantile(0.75) == pytest.approx(0.75 * end)
    assert (jv.DiscreteUniform(end - 1, end).sample(key, N) == end - 1).all()
    with pytest.raises(ValueError, match="at most"):
        jv.DiscreteUniform(0, end * 1.5)


def test_a_number_is_a_point_mass(key):
    law = jv.Mixture([0.3, 0.7], [0.0, jv.Gamma(2)])
    x = np.asarray(law.sample(key, N))
    assert_count((x == 0).sum(), N, 0.3)
    assert_fits(x[x > 0], stats.gamma(2))
    np.testing.assert_allclose(np.exp(law.log_prob([0, 1])), [0.3, 0.7 / np.e], rtol=1e-6)
    assert law.cdf(0.0) == pytest.approx(0.3) and law.mean() == pytest.approx(1.4)
    inflated = jv.Mixture([1, 1], [0, jv.Geometric(0.5)])
    assert inflated.sample(key).dtype == np.int32 and np.exp(inflated.log_prob(0)) == pytest.approx(0.75)
    assert jax.grad(lambda c: jv.Sum([c, jv.Normal()]).sample(key))(2.0) == 1
