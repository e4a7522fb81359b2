"""Distrax's bijectors, whose own `Transformed` is the reference."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import assert_fits, heavy


@pytest.fixture(autouse=True)
def _ordinary_promotion():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def affine_coupling(w):
    inner = lambda h: distrax.ScalarAffine(h, log_scale=jnp.tanh(h))
    return distrax.MaskedCoupling(jnp.arange(4) % 2 == 0, lambda x: x @ w, inner)


def spline_coupling(w):
    conditioner = lambda x: (x @ w)[..., None] * jnp.cos(jnp.arange(13.0))
    inner = lambda h: distrax.RationalQuadraticSpline(h, -4.0, 4.0)
    return distrax.MaskedCoupling(jnp.arange(4) % 2 == 0, conditioner, inner)


def squashed(w):
    return distrax.Chain([distrax.Block(distrax.Sigmoid(), 1), affine_coupling(w)])


@pytest.mark.parametrize("flow", [affine_coupling, heavy(spline_coupling), heavy(squashed)])
def test_a_flow_has_distraxs_density_and_gradients(flow, key):
    w, normal = 0.3 * jnp.sin(jnp.arange(16.0)).reshape(4, 4), distrax.MultivariateNormalDiag(jnp.zeros(4))
    base = jv.Independent(jv.Normal(jnp.zeros(4)))
    y, log_q = jv.Transformed(base, flow(w)).sample_and_log_prob(key, 50)
    np.testing.assert_allclose(log_q, distrax.Transformed(normal, flow(w)).log_prob(y), rtol=1e-4)
    z = base.sample(key, 50)

    def ours(w):
        law = jv.Transformed(base, flow(w))
        return law.log_prob(y).sum() + sum(x.sum() for x in law.sample_and_log_prob(key, 50))

    def theirs(w):
        x, log_det = flow(w).forward_and_log_det(z)
        density = distrax.Transformed(normal, flow(w)).log_prob(y)
        return density.sum() + x.sum() + jnp.sum(normal.log_prob(z) - log_det)

    for mine, reference in zip(*(jax.jit(jax.value_and_grad(f))(w) for f in (ours, theirs)), strict=True):
        np.testing.assert_allclose(mine, reference, rtol=1e-4, atol=1e-3)


def test_an_affine_bijector_moves_the_mode():
    base, bijector = jv.Independent(jv.Gamma([2, 4])), distrax.Block(distrax.ScalarAffine(1.0, 2.0), 1)
    assert jv.Transformed(base, bijector).mode().tolist() == [3, 7]


def test_no_jacobian_is_computed():
    def log_prob(y):
        flow = affine_coupling(jnp.eye(4))
        return jv.Transformed(jv.Independent(jv.Normal(jnp.zeros(4))), flow).log_prob(y)

    assert "f32[7,4,4]" not in str(jax.make_jaxpr(log_prob)(jnp.ones((7, 4))))


@pytest.mark.heavy
def test_a_scalar_bijector_gives_a_cdf_and_a_batch(key):
    loc = np.array([0.0, 1.0])
    law, normal = jv.Transformed(jv.Normal(loc, 0.5), distrax.Tanh()), stats.norm(loc, 0.5)
    y = np.array([[-0.5], [0.9]])
    assert_fits(law.sample(key, 20_000), lambda y: normal.cdf(np.arctanh(np.clip(y, -1, 1))))
    np.testing.assert_allclose(law.cdf(y), normal.cdf(np.arctanh(y)), rtol=1e-4)
    np.testing.assert_allclose(law.log_prob(y), normal.logpdf(np.arctanh(y)) - np.log1p(-y * y), rtol=1e-4)
    with pytest.raises(ValueError, match="has its own inverse"):
        jv.Transformed(jv.Normal(), distrax.Tanh(), jnp.arctanh)
    with pytest.raises(ValueError, match="For a batch of bijectors"):
        jv.Transformed(jv.Normal(), distrax.ScalarAffine(jnp.zeros(3)))
