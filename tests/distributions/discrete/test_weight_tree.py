import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import THRESHOLD, assert_count, heavy


def assert_follows(draws, weights):
    counts, p = np.bincount(draws, minlength=len(weights)), weights / weights.sum()
    assert len(counts) == len(weights) and not counts[weights == 0].any()
    order = np.argsort(p)
    groups = np.minimum(np.cumsum(p[order]) * 30, 29).astype(int)
    seen, expected = (np.bincount(groups, x[order]) for x in (counts, p * len(draws)))
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > THRESHOLD


def after(tree, history):
    return jax.lax.scan(lambda tree, step: (tree.update(*step), None), tree, history)[0]


@pytest.mark.parametrize("size", [300, heavy(5000)])
def test_no_history_makes_it_drift(size, precision, key):
    rng, weights = np.random.default_rng(0), np.zeros(size, precision)
    indices = rng.integers(size, size=(4 * size // 10, 64))
    # The weights fall by twelve orders of magnitude, and many indices are repeated within an update.
    scales = np.where(np.arange(len(indices)) < len(indices) // 4, 1e6, 1e-6)[:, None]
    values = (scales * rng.exponential(size=indices.shape) * (rng.random(indices.shape) < 0.7)).astype(
        precision
    )
    tree = jax.jit(after)(jv.WeightTree(weights), (indices, values))
    for index, value in zip(indices.flat, values.flat, strict=True):
        weights[index] = value
    assert weights.max() < 1e-4
    np.testing.assert_array_equal(tree.weights, weights)
    p = weights.astype(float) / weights.sum(dtype=float)
    np.testing.assert_allclose(np.exp(tree.log_prob(np.arange(size))), p, rtol=100 * np.finfo(precision).eps)
    draws = tree.sample(key, 100_000)
    assert_follows(draws, weights.astype(float))
    np.testing.assert_array_equal(jv.WeightTree(weights).sample(key, 100_000), draws)


def test_an_update_in_a_scan_copies_nothing(key):
    def step(tree, key):
        indices = tree.sample(key, 32)
        return tree.update(indices, 1 / (1 - tree.log_prob(indices))), None

    run = jax.jit(lambda tree: jax.lax.scan(step, tree, jax.random.split(key, 5))[0], donate_argnums=0)
    compiled = run.lower(jv.WeightTree(np.ones(2**16))).compile()
    assert not re.search(r"f32\[(4369,16|69904)\]\S* copy\(", compiled.as_text())
    assert compiled.memory_analysis().temp_size_in_bytes < 2**16


@pytest.mark.heavy
def test_a_batch_of_trees_and_their_functions(key):
    weights = np.array([[1, 0, 3], [2, 2, 0]], jnp.bfloat16)
    tree = jv.WeightTree(weights).update([[1], [2]], [[4], [0]])
    np.testing.assert_array_equal(tree.weights, [[1, 4, 3], [2, 2, 0]])
    draws = tree.sample(key, 20_000)
    assert_count(np.sum(draws[:, 0] == 2), 20_000, 3 / 8)
    assert_count(np.sum(draws[:, 1] == 0), 20_000, 1 / 2)
    np.testing.assert_allclose(tree.mean(), [10 / 8, 0.5], rtol=1e-6)
    np.testing.assert_allclose(tree.cdf(1), [5 / 8, 1], rtol=1e-6)
    np.testing.assert_allclose(tree.entropy(), stats.entropy([[1, 4, 3], [2, 2, 0]], axis=1), rtol=1e-6)
    assert tree.mode().tolist() == [1, 0] and tree.quantile(0.7).tolist() == [2, 1]
    assert jax.vmap(lambda tree: tree.update(0, 9).weights[0])(tree).tolist() == [9, 9]
    assert jv.WeightTree([2]).update([], []).sample(key) == 0


def test_bad_input(key):
    tree = jv.WeightTree([1, 2, 3])
    for bad in -1, np.nan, np.inf:
        with pytest.raises(ValueError, match="WeightTree: weights must be non-negative"):
            jv.WeightTree([1, bad])
        with pytest.raises(ValueError, match="WeightTree: weights must be non-negative"):
            tree.update([0], [bad])
    with pytest.raises(ValueError, match="indices must be from 0 to 2"):
        tree.update([3], [1])
    with pytest.raises(ValueError, match="positive and finite sum"):
        jv.WeightTree([0, 0, 0]).sample(key)
    draw = jax.jit(lambda index, weight: tree.update(index, weight).sample(key))
    assert [draw(*bad) for bad in ((0, -1.0), (0, np.nan), (3, 1.0), (-1, 1.0))] == [-(2**31)] * 4
