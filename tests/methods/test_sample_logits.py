"""Tokens follow the rule, written out with a sort in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxvariates as jv
from tests.helpers import THRESHOLD, heavy


def probabilities(logits, temperature=1.0, top_k=10**9, top_p=1.0, min_p=0.0):
    p = special.softmax(np.asarray(logits, float) / temperature)
    p = np.where(p >= np.sort(p)[::-1][min(top_k, len(p)) - 1], p, 0)
    p = np.where((p[None] * (p[None] > p[:, None])).sum(1) < top_p * p.sum(), p, 0)
    p = np.where(p >= min_p * p.max(), p, 0)
    return p / p.sum()


def assert_follows(tokens, p):
    counts = np.bincount(tokens, minlength=len(p))
    assert not counts[p == 0].any()
    groups = np.minimum(np.cumsum(np.sort(p)) * 20, 19).astype(int)[np.argsort(np.argsort(p))]
    seen, expected = (np.bincount(groups, x) for x in (counts, p * len(tokens)))
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > THRESHOLD


SETTINGS = [
    (1.0, 10**6, 0.8, 0.0),
    (0.7, 20, 1.0, 0.0),
    (2.0, 150, 0.3, 0.0),
    (1.0, 40, 0.9, 0.4),
    (3.0, 70, 1.0, 0.0),
]


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16])
def test_each_row_follows_its_own_settings(dtype, key):
    logits = np.round(np.random.default_rng(0).normal(size=300), 1).astype(dtype)
    logits[::7] = -np.inf
    settings = dict(
        zip(
            ("temperature", "top_k", "top_p", "min_p"),
            map(np.array, zip(*SETTINGS, strict=True)),
            strict=True,
        )
    )
    tokens = jv.sample_logits(key, jnp.broadcast_to(logits, (4000, len(SETTINGS), 300)), **settings)
    for drawn, own in zip(tokens.T, SETTINGS, strict=True):
        assert_follows(drawn, probabilities(logits, *own))
    filtered = jv.filter_logits(jnp.broadcast_to(logits, (len(SETTINGS), 300)), **settings)
    assert filtered.dtype == np.float32
    np.testing.assert_allclose(np.exp(filtered), [probabilities(logits, *own) for own in SETTINGS], rtol=1e-5)


def test_top_k_in_a_long_vocabulary(key):
    logits = np.random.default_rng(0).normal(size=9000).astype(np.float32)
    k = np.array([3, 64, 65, 500])
    tokens = jv.sample_logits(key, np.broadcast_to(logits, (600, 4, 9000)), top_k=k, temperature=1e3)
    ranks = np.argsort(np.argsort(-logits))[tokens]
    assert np.all((ranks.max(0) < k) & (ranks.max(0) >= 0.95 * (k - 1)))


def test_settings_that_cut_nothing_change_no_token(key):
    logits = jax.random.normal(key, (50, 300))
    plain = jv.sample_logits(key, logits)
    np.testing.assert_array_equal(jv.sample_logits(key, logits, top_k=300, top_p=1, min_p=0), plain)
    np.testing.assert_array_equal(jv.sample_logits(key, logits, top_k=-(np.arange(50) % 2)), plain)
    np.testing.assert_array_equal(jax.jit(jv.sample_logits)(key, logits[:7]), plain[:7])


def test_limits_and_bad_rows(key):
    logits = np.zeros((50, 300), np.float32)
    logits[:, [140, 290]] = 1
    logits[0, 3], logits[1], logits[2, 200] = np.nan, -np.inf, np.inf
    for settings, expected in [
        ({"temperature": 0}, {140}),
        ({"top_p": 0}, {140, 290}),
        ({"top_k": 1}, {140, 290}),
    ]:
        tokens = jv.sample_logits(key, logits, **settings)
        assert np.all(tokens[:3] == -(2**31)) and set(tokens[3:].tolist()) == expected
        filtered = np.asarray(jv.filter_logits(logits, **settings))
        assert np.isnan(filtered[:3]).all() and set(np.nonzero(filtered[3:] > -np.inf)[1]) == expected
        np.testing.assert_allclose(np.exp(filtered[3:]).sum(1), 1, rtol=1e-6)
    for name, value in (("temperature", -1), ("top_k", 2.5), ("top_p", 1.5), ("min_p", np.nan)):
        with pytest.raises(ValueError, match=f"sample_logits: {name} must be"):
            jv.sample_logits(key, logits, **{name: value})


@pytest.mark.heavy
def test_weighing_few_blocks_changes_no_token(key):
    """A row of ties, or one with a NaN, makes every block be weighed."""
    logits = np.random.default_rng(0).standard_normal((9, 40_000), np.float32)
    draw = jax.jit(lambda x: jv.sample_logits(key, x, top_k=20, top_p=0.95))
    expected = np.asarray(draw(logits))
    assert np.all(logits[np.arange(9), expected] >= np.sort(logits)[:, -20])
    for last in np.zeros(40_000), np.r_[np.nan, np.arange(39_999.0)]:
        logits[-1] = last
        np.testing.assert_array_equal(draw(logits)[:-1], expected[:-1])
    assert draw(logits)[-1] == np.iinfo(np.int32).min


@pytest.mark.heavy
def test_filtered_logits_in_a_long_vocabulary():
    logits = 2 * np.random.default_rng(0).standard_normal((3, 40_000), np.float32)
    for top_k in 50, 3000:
        filtered = np.asarray(jv.filter_logits(logits, top_k=top_k, top_p=0.9))
        for row, own in zip(logits, filtered, strict=True):
            order = np.argsort(-row)[:top_k]
            np.testing.assert_allclose(np.exp(own[order]), probabilities(row[order], top_p=0.9), rtol=1e-5)
            assert np.all(np.delete(own, order) == -np.inf)


def test_filtered_logits_differentiate_in_those_that_are_kept(dtype):
    logits, t = np.array([0.3, -np.inf, 2.0, -4.0, 1.0, 0.0], dtype), dtype.type(0.7)
    log_p = lambda x, t: jv.filter_logits(x, temperature=t, top_k=4, top_p=0.95)[4]
    p = probabilities(logits, t, 4, 0.95)
    slopes, in_t = jax.jit(jax.grad(log_p, (0, 1)))(logits, t)
    expected, tolerance = (np.eye(6)[4] - p) / t, 100 * np.finfo(dtype).eps
    assert np.count_nonzero(p) == 3
    np.testing.assert_allclose(slopes, expected, rtol=tolerance)
    np.testing.assert_allclose(in_t, -expected[p > 0] @ logits[p > 0] / t, rtol=tolerance)


@pytest.mark.parametrize("make_key", [jax.random.key, heavy(jax.random.PRNGKey)])
def test_a_row_with_its_own_key_depends_on_no_other(make_key):
    keys, top_k = jax.random.split(make_key(3), 24), np.arange(24) * 5 - 10
    logits = np.random.default_rng(0).normal(size=(24, 300)).astype(jnp.bfloat16)
    draw = lambda rows: jv.sample_logits(keys[rows], logits[rows], top_k=top_k[rows], top_p=0.8)
    tokens, order = draw(np.arange(24)), np.random.default_rng(0).permutation(24)
    np.testing.assert_array_equal(draw(order), tokens[order])
    np.testing.assert_array_equal([draw(row) for row in range(24)], tokens)
    with pytest.raises(ValueError, match="one key, or one for each row"):
        jv.sample_logits(keys[:5], logits)
