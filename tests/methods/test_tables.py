import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates.distributions.discrete.alias_table import GROUP_ABOVE
from tests.helpers import assert_fits

RNG = np.random.default_rng(0)
WEIGHTS = np.stack(
    [
        np.ones(100),
        RNG.exponential(size=100) * (RNG.random(100) < 0.5),
        np.r_[1e30, np.full(99, 1e26)],
        np.geomspace(1e-30, 3e38, 100),
        np.eye(100)[99] * 1e-37,
    ]
).astype(np.float32)
SHARES = WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True, dtype=np.float64)


def joined(words):
    return np.asarray(words.high).astype(object) * 2**32 + np.asarray(words.low).astype(object)


def test_an_alias_table_holds_exactly_the_shares_of_a_cutpoint_table(precision):
    weights = WEIGHTS.astype(precision)
    shares = np.diff(joined(jv.cutpoint_table(weights).cumulative), prepend=0)
    assert (shares.sum(axis=1) == 2**63).all() and (shares[WEIGHTS == 0] == 0).all()
    np.testing.assert_allclose(
        (shares / 2**63).astype(float), SHARES, rtol=8 * np.finfo(precision).eps, atol=2.0**-56
    )
    table = jv.alias_table(weights)
    for kept, aliases, expected in zip(joined(table.kept), np.asarray(table.aliases), shares, strict=True):
        held = kept.copy()
        np.add.at(held, aliases, 2**56 - kept)
        assert held.tolist() == [*expected, *[0] * 28]


def large_weights(dtype):
    size, rng = GROUP_ABOVE + 1001, np.random.default_rng(1)
    rows = [
        rng.random(size) * (rng.random(size) < 0.5),
        np.exp(6 * rng.normal(size=size)),
        1 + np.finfo(dtype).eps * rng.integers(-2, 3, size),
        np.where(np.arange(size) % 1999 == 0, 3e38, 0),
    ]
    return np.stack(rows).astype(dtype)


def test_a_two_level_alias_table_holds_every_share_to_rounding(precision):
    weights = large_weights(precision)
    table = jv.alias_table(weights)
    for row, expected in enumerate(weights.astype(np.longdouble)):
        kept, aliases = joined(table.kept)[row], np.asarray(table.aliases[row])
        groups = kept.copy()
        np.add.at(groups, aliases, 2**63 // kept.size - kept)
        own = np.asarray(table.groups.kept[row]).view(precision).astype(np.longdouble)
        block, _, lane = np.unravel_index(np.arange(own.size), (own.size // 4096, 16, 256))
        held = own.copy()
        np.add.at(held, 4096 * block + 256 * np.asarray(table.groups.aliases[row], int) + lane, 1 - own)
        held *= groups.astype(np.longdouble)[256 * block + lane] / 2.0**67
        expected = np.pad(expected / expected.sum(), (0, own.size - expected.size))
        assert not held[expected == 0].any()
        np.testing.assert_allclose(held, expected, rtol=32 * np.finfo(precision).eps, atol=2.0**-56)


def test_a_two_level_alias_table_draws_in_a_batch_and_fails_by_row(key):
    weights = large_weights(np.float32)
    cdf = np.pad(weights.cumsum(axis=1, dtype=np.float64), ((0, 0), (1, 0)))
    weights[2, 5] = np.nan
    x = np.asarray(jax.jit(lambda w: jv.alias(key, jv.alias_table(w), 200_000))(weights))
    assert (x[:, 2] == np.iinfo(np.int32).min).all()
    for row in (0, 1, 3):
        assert weights[row, x[:, row]].all()
        assert_fits(x[:, row], lambda k, row=row: cdf[row, k.astype(int) + 1] / cdf[row, -1])


@pytest.mark.parametrize("method", ["cutpoint", "alias"])
def test_tables_are_built_in_a_batch_from_traced_weights(key, method):
    draw = jax.jit(lambda weights: getattr(jv, method)(key, getattr(jv, f"{method}_table")(weights), 50_000))
    x, cdf = np.asarray(draw(WEIGHTS)), np.pad(SHARES.cumsum(axis=1), ((0, 0), (1, 0)))
    assert_fits(x, lambda k: cdf[np.arange(5), k.astype(int) + 1])
    spoiled = WEIGHTS.copy()
    spoiled[0, 0], spoiled[1] = -1, 0
    y = np.asarray(draw(spoiled))
    assert (y[:, :2] == np.iinfo(np.int32).min).all() and (y[:, 2:] == x[:, 2:]).all()


def test_a_lopsided_table_draws_as_plain_search_does(key):
    weights = np.r_[np.full(10**5, 1e-7), 1.0]
    np.testing.assert_array_equal(
        jv.cutpoint(key, jv.cutpoint_table(weights, 4), 10**5),
        jv.Categorical(weights, method="search").sample(key, 10**5),
    )


def test_categorical_with_unsorted_and_repeated_values(key):
    law = jv.Categorical([1, 2, 3, 4, 0], [2.5, -1.0, 2.5, 0.0, 9.0])
    np.testing.assert_allclose(np.exp(law.log_prob([-1, 0, 1, 2.5, 9])), [0.2, 0.4, 0, 0.4, 0], rtol=1e-6)
    np.testing.assert_array_equal(law.quantile(law.cdf(jnp.array([-1, 0, 2.5]))), [-1, 0, 2.5])
    assert law.support == (-1, 2.5)
    assert jv.Categorical([0, 1], np.eye(2)).sample(key, 3).tolist() == [[0, 1]] * 3


def test_a_value_that_is_repeated_many_times_keeps_its_mass():
    law = jv.Categorical(np.tile([1, 2, 5], 10**5), np.tile([2.0, 0.0, 1.0], 10**5))
    np.testing.assert_allclose(np.exp(law.log_prob(np.arange(3.0))), [2 / 8, 5 / 8, 1 / 8], rtol=1e-5)


def test_logits_keep_masses_that_underflow(key):
    law = jv.Categorical.from_logits([1e4, -np.inf, 1e4 - 500])
    assert law.log_prob([0, 1, 2]).tolist() == [0, -np.inf, -500]
    assert not law.sample(key, 100).any()


@pytest.mark.parametrize("size", [3, 100_000])
def test_weights_whose_sum_overflows_or_is_not_a_number(key, size):
    draw = jax.jit(lambda weights: jv.cutpoint(key, jv.cutpoint_table(weights), 3000))
    weights = np.full(size, 3e38, np.float32)
    assert_fits(draw(weights), lambda k: (k + 1) / size)
    for bad in (np.nan, np.inf, -1.0):
        assert (draw(np.where(np.arange(size) == 1, bad, weights)) == np.iinfo(np.int32).min).all()


def test_one_changed_weight_is_not_drawn_from_a_stale_table(key):
    weights = np.ones(1000, np.float32)
    law = jv.Categorical(weights)
    changed = jax.tree.map(lambda x: jnp.asarray(x).at[333].set(1e12) if x is law.weights else x, law)
    assert (changed.sample(key, 100) == 333).all()
