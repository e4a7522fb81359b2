"""A value that its dtype cannot hold is a failure, and input at the limits of a dtype works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import THRESHOLD, assert_fits, heavy, slow

FAILED = np.iinfo(np.int32).min


@pytest.mark.parametrize(
    "call",
    [
        lambda key: jv.Poisson(1e10).sample(key),
        lambda key: jv.Geometric(1e-9).quantile(0.95),
        lambda key: jv.Affine(jv.Geometric(1e-9), -5).sample(key, 100),
        heavy(lambda key: jv.Binomial(1000, 0.5).sample(key, (), jnp.int8)),
        heavy(lambda key: jv.Mixture([1, 1], [jv.Geometric(1e-9), jv.Normal()]).sample(key, 1000)),
        slow(lambda key: jv.Sum(jv.DiscreteUniform(2**30, 2**30 + 9), count=3).sample(key)),
        slow(lambda key: jv.Zipf(1.05).sample(key, 100, jnp.float32)),
        slow(lambda key: jv.Truncated(jv.Geometric(1e-9), 5).sample(key, 100)),
    ],
)
def test_a_count_that_overflows_is_refused(call, key):
    with pytest.raises(ValueError, match="too large for int.*x64.*Truncated"):
        call(key)


def test_only_the_counts_that_overflow_fail(key):
    x = np.asarray(jax.jit(lambda: jv.Geometric(1e-9).sample(key, 10_000))())
    assert stats.binomtest(int(np.sum(x == FAILED)), len(x), np.exp(-1e-9 * 2**31)).pvalue > THRESHOLD
    assert jv.Censored(jv.Geometric(1e-12), high=7).sample(key) == 7


@pytest.mark.heavy
def test_an_inverse_wishart_that_overflows(key):
    draw = lambda: jv.InverseWishart(2.1, np.eye(3)).sample(key, 2000)
    with pytest.raises(ValueError, match="too large for its dtype"):
        draw()
    x = np.asarray(jax.jit(draw)(), float)
    kept = x[~np.isnan(x).any(axis=(1, 2))]
    scales = np.sqrt(np.einsum("nii->ni", kept))
    assert (
        1900 < len(kept) < 2000 and np.linalg.eigvalsh(kept / scales[:, None] / scales[..., None]).min() > 0
    )


def test_subnormal_weights(key):
    weights = np.float32([1e-38, 1e-38, 2e-38])
    with pytest.raises(ValueError, match="subnormal"):
        jv.resample(key, weights)
    assert np.all(jax.jit(jv.resample)(key, weights) == FAILED)
    np.testing.assert_array_equal(jv.resample(key, np.float32([1e-40, 0, 1])), 2)


def test_input_that_would_be_misread(key):
    with pytest.raises(ValueError, match="loc has masked entries"):
        jv.Normal(np.ma.masked_less([1.0, -999], 0))
    with pytest.raises(ValueError, match=r"temperature must have one value for each row.*\(4, 1\)"):
        jv.sample_logits(key, np.zeros((4, 9)), temperature=np.ones((4, 1)))


def test_the_least_integer_as_an_end(key):
    assert_fits(jv.DiscreteUniform(-(2**31), 0).sample(key, 10_000), stats.randint(-(2**31), 0))


def test_float8_logits(key):
    logits = jax.random.normal(jax.random.key(1), (8, 400)).astype(jnp.float8_e4m3fn)
    draw = lambda x: jv.sample_logits(key, x, top_k=5, top_p=0.9)
    np.testing.assert_array_equal(draw(logits), draw(logits.astype(np.float32)))


@pytest.mark.parametrize("law", [jv.Normal(), jv.Censored(jv.Normal(), 0.0)])
def test_draws_and_log_densities_in_a_narrow_dtype(law, key):
    x, log_prob = law.sample_and_log_prob(key, 9, jnp.bfloat16)
    np.testing.assert_array_equal(x, law.sample(key, 9, jnp.bfloat16))
    np.testing.assert_allclose(log_prob, law.log_prob(law.sample(key, 9)), rtol=1e-6)
    assert x.dtype == jnp.bfloat16


def test_the_drop_in_at_its_limits(key):
    assert jax.eval_shape(lambda key: jv.random.normal(key, (10**12,)), key).shape == (10**12,)
    with pytest.raises(ValueError, match="too large"):
        jv.random.normal(key, (10**12,))
    np.testing.assert_array_equal(jv.random.binomial(key, np.inf, np.float32([0.5, 2])), [np.inf, np.nan])


def test_a_key_whose_data_has_two_axes():
    seed = lambda n: jnp.arange(4, dtype=np.uint32).reshape(2, 2) + n.astype(np.uint32)
    unused = dict.fromkeys(("split", "random_bits", "fold_in"), lambda *_: None)
    kind = jax.extend.random.define_prng_impl(key_shape=(2, 2), seed=seed, **unused)
    first, second = (jv.random.normal(jax.random.key(n, impl=kind), (5000,)) for n in (0, 1))
    assert_fits(first - second, stats.norm(0, 2**0.5))


def test_under_jaxs_debugging_flags(key):
    a = jnp.ones(3)
    with jax.transfer_guard("disallow"):
        x = jv.Gamma(a).sample(key)
    with jax.debug_infs(True):
        y = jv.from_log_pdf(lambda x: -(x**4)).sample(key, 3)
    assert np.isfinite([x, y]).all()


@pytest.mark.heavy
def test_a_thin_sliver_of_a_normal_in_a_box(key):
    law = jv.Truncated(jv.MultivariateNormal([-0.5, -0.5], [[1e4, -9999.9375], [-9999.9375, 1e4]]), 0.0)
    # The sum s of the coordinates is normal, and the box leaves a length s of the nearly flat difference.
    total = stats.norm(-1, 0.125**0.5)
    moments = [total.expect(lambda s, k=k: s**k, lb=0, ub=5) for k in (1, 2)]
    np.testing.assert_allclose(law.sample(key, 200_000).mean(axis=0), moments[1] / moments[0] / 2, rtol=0.015)
    expected = total.logpdf(0.2) - np.log(moments[0])
    np.testing.assert_allclose(law.log_prob(np.float32([0.1, 0.1])), expected, atol=0.02)
