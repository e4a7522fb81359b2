"""A table is never drawn from once any entry of what it was made from has changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates.core.checksum import checksum, sampled_bits
from tests.helpers import assert_count


def with_entry(law, size, index, value):
    is_source = lambda x: np.shape(x) == (size,) and x.dtype.kind == "f"
    return jax.tree.map(lambda x: jnp.asarray(x).at[index].set(value) if is_source(x) else x, law)


@pytest.mark.parametrize(
    ("make", "value"),
    [
        (jv.Categorical, 1e6),
        (lambda w: jv.Categorical(w, method="alias"), 1e6),
        (lambda w: jv.Categorical(w, method="search"), 1e6),
        (lambda w: jv.Categorical.from_logits(0 * w), np.log(1e6)),
    ],
    ids=["cutpoint", "alias", "search", "logits"],
)
def test_a_categorical_follows_any_changed_weight(key, make, value):
    law = make(jnp.ones(4096))
    for index in (1, 2046, 4095):
        assert_count((with_entry(law, 4096, index, value).sample(key, 2000) == index).sum(), 2000, 0.99592)
    assert (with_entry(law, 4096, 1, np.nan).sample(key, 2000) == np.iinfo(np.int32).min).all()


@pytest.mark.heavy
def test_a_law_from_a_function_refuses(key):
    logs = jnp.zeros(5000)
    law = jv.from_log_pmf(lambda k: logs[k], (0, 4999))
    shortened = jax.tree.map(lambda x: x - 1 if x is law.high else x, law)
    for changed in (with_entry(law, 5000, 1, 9.0), shortened):
        with pytest.raises(ValueError, match="^from_log_pmf: its leaves have changed"):
            changed.sample(key, 9)


@pytest.mark.slow
def test_a_table_made_for_an_interval_does_not_serve_a_wider_one(key):
    law = jv.Truncated(jv.from_log_pmf(lambda k: -0.01 * k), 2, 5)
    moved = lambda step: jax.tree.map(lambda x: x + step if x is law.high else x, law)
    assert moved(-1).sample(key, 99).max() == 4
    with pytest.raises(ValueError, match="leaves have changed"):
        moved(1).sample(key, 99)


@pytest.mark.parametrize("size", [7, 2049])
@pytest.mark.parametrize("kind", ["float32", "float64", "int32", "int64"])
def test_a_checksum_sees_the_least_change_in_any_entry(size, kind, x64):
    leaf = np.ones(size, kind)
    rows = np.where(
        np.eye(size + 1, size, dtype=bool), np.nextafter(leaf, 2 * leaf) if "f" in kind else 2, leaf
    )
    sums = np.asarray(jax.jit(jax.vmap(checksum))(rows))
    assert (sums[:-1] != sums[-1]).any(axis=1).all() and sums[0].shape == sampled_bits(leaf).shape
