import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from numpyro import distributions as nd
from numpyro import infer
from scipy import stats

import jaxvariates as jv
from jaxvariates.interop import from_numpyro, from_scipy, scipy_sources, to_numpyro
from tests.helpers import assert_fits, assert_mean, heavy, slow


@pytest.fixture(autouse=True)
def _ordinary_promotion():
    """NumPyro and Optax do not run under the strict flags."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


SHAPES = {
    "triang": (0.3,),
    "truncnorm": (-1, 2),
    "bernoulli": (0.3,),
    "randint": (2, 9),
    "binom": (9, 0.3),
    "geom": (0.3,),
    "nbinom": (4, 0.3),
    "hypergeom": (20, 7, 12),
    "logser": (0.3,),
    "erlang": (3,),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*scipy_sources._WITH_LOC_AND_SCALE, *scipy_sources._STANDARD])
def test_scipy_families_are_converted_by_name(name):
    family = getattr(stats, name)
    shapes = SHAPES.get(name, (2.5, 5.5, 1.5)[: family.numargs])
    frozen = (
        family(*shapes, loc=2) if isinstance(family, stats.rv_discrete) else family(*shapes, loc=2, scale=3)
    )
    frozen = family(*shapes) if name == "vonmises" else frozen  # Otherwise its draws and its cdf disagree.
    x = frozen.ppf([0.2, 0.7])
    np.testing.assert_allclose(from_scipy(frozen).cdf(x), frozen.cdf(x), rtol=1e-5)


@pytest.mark.parametrize(
    "frozen",
    [stats.expon(1, scale=2), stats.skewnorm(4, scale=2), stats.skellam(3, 5), slow(stats.arcsine())],
    ids=lambda d: d.dist.name,
)
def test_a_scipy_distribution_samples_under_jit(key, frozen):
    law = from_scipy(frozen)
    assert_fits(jax.jit(lambda key: law.sample(key, 20_000))(key), frozen)
    x = frozen.ppf(np.linspace(0.001, 0.999, 300)).astype(np.float32)
    np.testing.assert_allclose(law.cdf(x), frozen.cdf(x), atol=1e-6, rtol=0)


def test_numpyro_distributions_serve_as_parts(key):
    gumbel = from_numpyro(nd.Gumbel(jnp.array([0.0, 5.0]), 2.0))
    assert_fits(gumbel.sample(key, 5000), stats.gumbel_r([0, 5], 2))
    assert_mean(jv.Mixture([1, 3], gumbel).sample(key, 5000), 3.75 + 2 * np.euler_gamma)
    assert_mean(jv.Sum([from_numpyro(nd.Normal(1, 2)), from_numpyro(nd.Logistic(2, 1))]).sample(key, 5000), 3)
    assert_fits(
        jv.rejection(key, jv.Normal().log_prob, from_numpyro(nd.Logistic(0, 1)), 0.5, 500), stats.norm
    )


def conjugate_model(prior):
    def model(waits):
        rate = numpyro.sample("rate", to_numpyro(prior()))
        with numpyro.plate("data", len(waits)):
            numpyro.sample("waits", to_numpyro(jv.Exponential(rate)), obs=waits)

    return model


WAITS = jnp.array([0.3, 1.2, 0.1, 0.7, 0.4, 0.3])
POSTERIOR = stats.gamma(3 + 6, scale=1 / (1 + 3))


@pytest.mark.heavy
def test_nuts_with_a_prior_from_a_log_density(key):
    prior = jv.from_log_pdf(lambda x: 2 * jnp.log(x) - x, (0, jnp.inf))
    mcmc = infer.MCMC(
        infer.NUTS(conjugate_model(lambda: prior)), num_warmup=300, num_samples=2000, progress_bar=False
    )
    mcmc.run(key, WAITS)
    rate = mcmc.get_samples()["rate"]
    assert (rate.mean(), rate.std()) == pytest.approx((POSTERIOR.mean(), POSTERIOR.std()), rel=0.12)


@pytest.mark.parametrize(
    "prior",
    [heavy(lambda: jv.Gamma(3.0)), slow(lambda: jv.from_log_pdf(lambda x: 2 * jnp.log(x) - x, (0, jnp.inf)))],
)
def test_svi_with_our_guide(key, prior):
    def guide(waits):
        a, b = (numpyro.param(name, 2.0, constraint=nd.constraints.positive) for name in "ab")
        numpyro.sample("rate", to_numpyro(jv.Gamma(a, b)))

    svi = infer.SVI(
        conjugate_model(prior),
        guide,
        optax.adam(optax.cosine_decay_schedule(0.1, 2000)),
        infer.Trace_ELBO(16),
    )
    fitted = svi.run(key, 2000, WAITS, progress_bar=False).params
    assert (fitted["a"], fitted["b"]) == pytest.approx((9, 4), rel=0.15)


class Model(eqx.Module):
    noise: jv.Distribution
    choice: jv.Distribution


def test_training_inside_an_equinox_module(key):
    def loss(model, key):
        picks = jv.expectation(key, lambda k: k == 7, model.choice, 256).mean
        return jnp.mean((model.noise.sample(key, 256) - 3) ** 2) + (model.noise.scale - 1) ** 2 - picks

    @eqx.filter_jit
    def step(model, state, key):
        updates, state = optimiser.update(eqx.filter_grad(loss)(model, key), state)
        return eqx.apply_updates(model, updates), state

    model, optimiser = (Model(jv.Normal(), jv.Categorical.from_logits(np.zeros(20))), optax.adam(0.05))
    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for step_key in jax.random.split(key, 300):
        model, state = step(model, state, step_key)
    assert (model.noise.loc, model.noise.scale) == pytest.approx((3, 0.5), abs=0.15)
    assert (model.choice.sample(key, 500) == 7).mean() > 0.9


def double(x):
    return 2 * x


def test_pickle_keeps_the_draws(key):
    law = jv.Mixture([1, 2], [jv.Transformed(jv.Normal(), double), jv.Exponential()])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(law)).sample(key, 9), law.sample(key, 9))
    assert repr(law) == (
        "Mixture(weights=[1.0, 2.0], components=[Transformed(base=Normal(loc=0.0, scale=1.0), "
        "forward=<function double>), Exponential(rate=1.0)])"
    )


@pytest.mark.parametrize(
    "make",
    [
        jv.Weibull,
        slow(jv.Gamma),
        slow(lambda t: jv.from_quantile(lambda u: t * u)),
        slow(lambda t: jv.Truncated(jv.Normal(t), 0.0)),
        slow(lambda t: jv.from_log_pdf(lambda x: -t * x**4)),
        slow(lambda t: jv.Mixture([t, 1.0], [jv.Normal(), jv.Beta(t, 2.0)])),
        slow(lambda t: jv.StudentT(t)),
    ],
)
def test_debugging_flags_find_nothing(key, make):
    def loss(t):
        law = make(t)
        x = law.sample(key, 100)
        return jnp.sum(x + law.log_prob(x) + law.cdf(x))

    with jax.checking_leaks(), jax.debug_nans():
        assert np.isfinite(loss(2.0)) and np.isfinite(jax.jit(jax.grad(loss))(2.0))


@pytest.mark.parametrize(("loc", "scale"), [(3, 1), slow(-9, 2.5)])
def test_scipys_von_mises_is_wrapped(key, loc, scale):
    frozen = stats.vonmises(2, loc=loc, scale=scale)
    law = from_scipy(frozen)
    x, theirs = np.asarray(law.sample(key, 20_000)), frozen.rvs(20_000, random_state=0)
    assert np.abs(x).max() <= np.pi and stats.ks_2samp(x, theirs).pvalue > 1e-6
    assert_fits(theirs, law.cdf)


DATA = np.array([-1.0, 0.5, 0.7, 4.0])
KERNEL_ESTIMATE = stats.gaussian_kde(DATA, weights=[1, 2, 3, 4])


@pytest.mark.parametrize(
    ("source", "cdf"),
    [
        (stats.Normal(mu=1, sigma=2), None),
        (stats.Uniform(a=1, b=3), None),
        (stats.truncate(stats.Normal(), -1, 2), None),
        (stats.make_distribution(stats.gamma)(a=2.5), None),
        (stats.make_distribution(stats.poisson)(mu=2.5), None),
        (stats.Mixture([stats.Normal(), 2 * stats.Normal() + 3], weights=[0.25, 0.75]), None),
        (stats.poisson_binom([0.1, 0.6, 0.7]), None),
        (KERNEL_ESTIMATE, np.vectorize(lambda x: KERNEL_ESTIMATE.integrate_box_1d(-np.inf, x))),
    ],
    ids=[
        "Normal",
        "Uniform",
        "truncate",
        "made",
        "made discrete",
        "Mixture",
        "poisson_binom",
        "gaussian_kde",
    ],
)
def test_scipys_other_objects(source, cdf):
    x = np.array([0.0, 1.0, 2.0])
    np.testing.assert_allclose(from_scipy(source).cdf(x), (cdf or source.cdf)(x), atol=1e-6)


def test_a_tabulated_tail_is_right_or_refused():
    frozen = stats.fisk(8)
    law = from_scipy(frozen)
    assert law.sf(frozen.isf(1e-7)) == pytest.approx(1e-7, rel=1e-2)
    for beyond in (lambda: law.sf(frozen.isf(1e-11)), lambda: law.isf(1e-11)):
        with pytest.raises(ValueError, match="error"):
            beyond()


def test_a_factor_is_not_squared(key):
    factor = np.array([[1, 0], [1, 1e-4]])
    scipys = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(factor))
    for law in (from_numpyro(nd.MultivariateNormal(0.0, scale_tril=factor)), from_scipy(scipys)):
        x = np.asarray(law.sample(key, 5000), float)
        assert_fits(np.diff(x), stats.norm(0, 1e-4))
        np.testing.assert_allclose(law.log_prob(x[:9]), scipys.logpdf(x[:9]), atol=2e-2)


def test_a_numpyro_law_is_stored_whatever_order_a_process_gives_its_fields(key, monkeypatch):
    make = lambda: from_numpyro(nd.Gumbel(5.0, 2.0).expand((3,)))
    pickled, leaves = pickle.dumps(make()), jax.tree.leaves(make())
    for name in ("gather_pytree_data_fields", "gather_pytree_aux_fields"):
        gather = getattr(nd.Distribution, name).__func__
        monkeypatch.setattr(nd.Distribution, name, classmethod(lambda cls, gather=gather: gather(cls)[::-1]))
    for law in (pickle.loads(pickled), jax.tree.unflatten(jax.tree.structure(make()), leaves)):
        assert_fits(law.sample(key, 2000), stats.gumbel_r(5, 2))


def test_numpyros_conventions():
    assert to_numpyro(jv.Bernoulli(0.3)).enumerate_support().tolist() == [0, 1]
    enumerated = jax.jit(lambda p: to_numpyro(jv.Binomial(3, p)).enumerate_support(False))(
        jnp.array([0.2, 0.9])
    )
    np.testing.assert_array_equal(enumerated, nd.Binomial(3, jnp.array([0.2, 0.9])).enumerate_support(False))
    assert to_numpyro(jv.Categorical([[1, 0, 2]] * 2)).enumerate_support().shape == (3, 2)
    assert not any(to_numpyro(law).has_enumerate_support for law in (jv.Poisson(2), jv.Uniform()))
    mixture = jv.Mixture([1, 2], [jv.Dirichlet([1, 2, 3]), jv.Dirichlet([3, 1, 1])])
    assert to_numpyro(mixture).support is nd.constraints.simplex


def test_a_site_has_our_entropy_and_divergence():
    site, prior = to_numpyro(jv.Gamma(3.0, 2.0)), nd.Gamma(2.0, 1.0)
    expected = nd.kl_divergence(nd.Gamma(3.0, 2.0), prior)
    np.testing.assert_allclose(site.entropy(), stats.gamma(3, scale=0.5).entropy(), rtol=1e-5)
    for p, q in (
        (site, prior),
        (site, to_numpyro(jv.Gamma(2.0))),
        (nd.Gamma(3.0, 2.0), to_numpyro(jv.Gamma(2.0))),
    ):
        np.testing.assert_allclose(nd.kl_divergence(p, q), expected, rtol=1e-5)
    both = (d.expand([4]).to_event(1) for d in (site, prior))
    np.testing.assert_allclose(nd.kl_divergence(*both), 4 * expected, rtol=1e-5)
