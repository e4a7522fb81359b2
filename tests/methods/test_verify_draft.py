"""Each token that speculative sampling gives follows the target's law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import THRESHOLD, assert_count, heavy

N, V = 60_000, 5
# Each model is a Markov chain: the logits depend on the last token.
DRAFT, TARGET = np.random.default_rng(0).normal(size=(2, V, V))


@jax.jit
def speculate(key, draft, target):
    keys, last, tokens = jax.random.split(key, 3), jnp.zeros(N, int), []
    for own in keys[:2]:
        tokens.append(jv.sample_logits(own, draft[tokens[-1] if tokens else last]))
    path = jnp.stack([last, *tokens], axis=-1)
    return jv.verify_draft(keys[2], path[:, 1:], draft[path[:, :-1]], target[path])


@pytest.mark.parametrize("settings", [{}, {"top_k": 3, "temperature": 0.7}, {"temperature": 0}], ids=str)
def test_every_token_follows_the_target(settings, precision, key):
    draft = jv.filter_logits(DRAFT, top_k=4)
    target = jv.filter_logits(TARGET, **settings)
    tokens, count = map(np.asarray, speculate(key, draft, target))
    np.testing.assert_array_equal(tokens >= 0, np.arange(3) < count[:, None])
    assert np.all(tokens >= -1)
    p, q = (np.exp(np.asarray(x, float)) for x in (target, draft))
    assert_count(np.sum(count > 1), N, np.minimum(p[0], q[0]).sum())
    before = np.c_[np.zeros(N, int), tokens[:, :-1]]
    for place, last in np.ndindex(3, V):
        seen = np.bincount(tokens[(count > place) & (before[:, place] == last), place], minlength=V)
        possible = p[last] > 0
        assert not seen[~possible].any()
        if seen.sum() > 100 and possible.sum() > 1:
            expected = seen.sum() * p[last, possible] / p[last].sum()
            assert stats.chisquare(seen[possible], expected).pvalue > THRESHOLD


@pytest.mark.parametrize("length", [3, heavy(0)])
def test_a_perfect_draft_is_accepted_and_rows_with_keys_stand_alone(length, key):
    logits = np.random.default_rng(1).normal(size=(16, length + 1, 200)).astype(jnp.bfloat16)
    keys, drafted = jax.random.split(key, 16), np.arange(16 * length).reshape(16, length)
    tokens, count = jv.verify_draft(keys, drafted, logits[:, :-1], logits)
    assert np.all(count == length + 1) and np.all(tokens[:, :-1] == drafted)
    alone = [jv.verify_draft(keys[i], drafted[i], logits[i, :-1], logits[i])[0] for i in range(16)]
    np.testing.assert_array_equal(alone, tokens)


def test_bad_input(key):
    draft, target = np.zeros((2, 1, 3), np.float32), np.zeros((2, 2, 3), np.float32)
    with pytest.raises(ValueError, match="the shapes must be"):
        jv.verify_draft(key, [[0], [1]], draft, draft)
    with pytest.raises(TypeError, match="must be integers"):
        jv.verify_draft(key, [[0.5], [1]], draft, target)
    with pytest.raises(ValueError, match="a draft token has no probability"):
        jv.verify_draft(key, [[3], [1]], draft, target)
    target[0, 1, 1] = np.nan
    tokens, count = jax.jit(jv.verify_draft)(key, np.array([[0], [1]]), draft, target)
    assert count.tolist() == [-(2**31), 2] and np.all(tokens[0] == -(2**31))
