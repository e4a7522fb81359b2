"""A law that is converted or saved is still the same law."""

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as orbax
import pytest
from flax import serialization
from numpyro.distributions import biject_to
from scipy import stats

import jaxvariates as jv
from tests.helpers import assert_fits, assert_same_draws, heavy

pytestmark = pytest.mark.usefixtures("numpy_rules")


@pytest.fixture
def numpy_rules():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.mark.parametrize(
    "make",
    [
        lambda: jv.Censored(jv.Normal(), 0.0),
        lambda: jv.Mixture([1, 1], [0.0, jv.Normal()]),
        heavy(lambda: jv.from_cdf(lambda x: 0.9 * jax.nn.sigmoid(x) + 0.1 * (x >= 1))),
        heavy(lambda: jv.NoncentralChiSquared(0, 1)),
    ],
)
def test_a_law_with_an_atom_is_no_latent_site(make):
    with pytest.raises(ValueError, match="cannot be a latent site"):
        biject_to(jv.interop.to_numpyro(make()).support)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jv.Independent(jv.Dirichlet(np.ones((2, 3)))),
        lambda: jv.RelaxedCategorical(np.zeros(3), 1.0),
        lambda: jv.Transformed(
            jv.Independent(jv.Exponential(np.ones(3))), jnp.cumsum, lambda y: jnp.diff(y, prepend=0)
        ),
        heavy(lambda: jv.Mixture([1, 1], jv.Wishart([3, 4], np.eye(2)))),
        heavy(lambda: jv.Affine(jv.Dirichlet([1, 2, 3]), 1.0, 2.0)),
    ],
)
def test_a_site_reaches_only_the_true_support(make, key):
    law = make()
    transform = biject_to(jv.interop.to_numpyro(law).support)
    free = jax.random.normal(key, transform.inverse_shape((20, *law.event_shape)))
    assert np.isfinite(law.log_prob(x := transform(free))).all()
    np.testing.assert_allclose(transform.inv(x + 0), free, atol=1e-3)


def test_a_von_mises_law_in_scipy_keeps_its_support():
    frozen = jv.interop.to_scipy(jv.VonMises(3, 2))
    assert_fits(frozen.rvs(5000, random_state=0), frozen)
    assert jv.interop.from_scipy(frozen).mean() == 3


def test_a_poisson_binomial_of_many_trials(key):
    p = np.linspace(0.1, 0.9, 100)
    masses = stats.poisson_binom(p).pmf(np.arange(101))
    x = jv.interop.from_scipy(stats.poisson_binom(p)).sample(key, 10_000)
    assert_fits(x, lambda k: np.cumsum(masses)[k.astype(int)])


LAWS = [
    lambda t: jv.Mixture([1, t], [jv.Normal([0, t]), jv.Laplace(t)]),
    heavy(lambda t: jv.from_log_pdf(lambda x: -t * x**4)),
    heavy(lambda t: jv.alias_table(np.arange(40) + t)),
]


@pytest.mark.parametrize("make", LAWS)
def test_flax_and_orbax_round_trips(make, key, tmp_path):
    law, template = make(1.0), make(2.0)
    with orbax.PyTreeCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "law", {"law": law})
        by_orbax = checkpointer.restore(tmp_path / "law", item={"law": template})["law"]
    for restored in (by_orbax, serialization.from_bytes(template, serialization.to_bytes(law))):
        assert_same_draws(restored.sample(key, 50), law.sample(key, 50))
