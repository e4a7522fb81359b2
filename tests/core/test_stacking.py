"""A law that JAX has stacked is the batch of those laws, and survives what users do with pytrees."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from tests.helpers import assert_same_draws, slow

# Each takes a vector of two numbers, and has other parameters that are shared.
LAWS = {
    "Independent": lambda m: jv.Independent(jv.Normal(m, m[0])),
    "Affine": lambda m: jv.Affine(jv.Exponential(m[0]), m, 2.0),
    "Affine of a vector": lambda m: jv.Affine(jv.Independent(jv.Normal(m)), m[0], 2.0),
    "Mixture": lambda m: jv.Mixture(m, jv.Normal(m, m[0])),
    "listed Mixture": lambda m: jv.Mixture(m, [jv.Normal(m), jv.Laplace(m[0])]),
    "Mixture of one family": lambda m: jv.Mixture(m, [jv.Normal(m), jv.Normal(m[0])]),
    "Censored": lambda m: jv.Censored(jv.Normal(m[0]), -m, 3.0),
    "Transformed": lambda m: jv.Transformed(jv.Normal(m), lambda x: x + m[0], lambda y: y - m[0]),
    "Categorical": lambda m: jv.Categorical(jnp.stack([m, m[::-1]]), values=m),
    "indexed": lambda m: jv.Normal(jnp.outer(m, m), m[0])[1],
    "Truncated": lambda m: jv.Truncated(jv.Normal(m), m[0]),
    "Sum": lambda m: jv.Sum([jv.Normal(m), jv.Normal(m[0])]),
    "Compound": lambda m: jv.Compound(jv.Normal(m), lambda j: jv.Normal(j, m[0])),
    "GaussianCopula": lambda m: jv.GaussianCopula([jv.Normal(m), jv.Exponential(m[0])], jnp.eye(2)),
    "MultivariateNormal": lambda m: jv.MultivariateNormal(jnp.outer(m, m), jnp.diag(m)),
    "box": lambda m: jv.Truncated(jv.MultivariateNormal(jnp.outer(m, m), jnp.diag(m)), 0.0),
    "Multinomial": lambda m: jv.Multinomial(jnp.array([3, 9]), m),
    "BrownianMotion": lambda m: jv.BrownianMotion(jnp.cumsum(m), m),
    "Histogram": lambda m: jv.Histogram(jnp.outer(m, m), jnp.append(0.0, jnp.cumsum(m))),
}


@pytest.mark.parametrize("rows", [2, slow(3)])
@pytest.mark.parametrize("name", [*list(LAWS)[:10], *map(slow, list(LAWS)[10:])])
def test_parameters_of_unequal_rank(name, rows, key):
    m = jnp.arange(1.0, 2 * rows + 1).reshape(rows, 2) / 2
    stacked, laws = jax.vmap(LAWS[name])(m), [LAWS[name](row) for row in m]
    x = stacked.sample(key)
    assert x.shape == (rows, *laws[0].batch_shape, *laws[0].event_shape)
    expected = np.stack([law.log_prob(row) for law, row in zip(laws, x, strict=True)])
    np.testing.assert_allclose(stacked.log_prob(x), expected, rtol=1e-4, atol=1e-5)


def test_a_policy_that_a_rollout_stored(key):
    locs = jnp.arange(18.0).reshape(3, 3, 2)
    policy = lambda loc, scale: jv.Independent(jv.Normal(loc, scale))
    step = lambda scale, loc: (2 * scale, jax.vmap(policy, (0, None))(loc, scale))
    stored = jax.lax.scan(step, 1.0, locs)[1]
    plain = policy(locs, jnp.array([1.0, 2, 4])[:, None, None])
    for law in (stored, pickle.loads(pickle.dumps(stored)), jax.jit(lambda d: d)(stored)):
        assert law.batch_shape == (3, 3)
        assert_same_draws(law.sample(key, 2), plain.sample(key, 2))
        np.testing.assert_allclose(law.entropy(), plain.entropy())
        np.testing.assert_allclose(jv.kl_divergence(law, plain), 0, atol=1e-6)
        np.testing.assert_allclose(jv.Affine(law[1:], 1.0).variance(), plain[1:].variance())
    assert jax.eval_shape(lambda: stored).batch_shape == (3, 3)
    slopes = jax.grad(lambda law: law.entropy().sum())(stored)
    np.testing.assert_allclose(slopes.base.scale, 2 / stored.base.scale)


def test_a_leaf_that_is_replaced_broadcasts_as_an_array_does():
    law, scale = jv.Normal(np.zeros((2, 2)), 1.0), np.float32([1, 2])
    edited = jax.tree.map(lambda x: x if x.ndim else scale, law)
    np.testing.assert_array_equal(edited.variance(), [[1, 4], [1, 4]])
