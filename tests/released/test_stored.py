"""What users stored with a released version opens, whole, and gives the same draws."""

import pickle

import jax
import numpy as np
import pytest

from tests.helpers import assert_same_draws
from tests.released import stored
from tests.released.record import load

RECORDS = load("stored")


def stored_leaves(name):
    prefix = f"{name}/leaves/"
    return {entry.removeprefix(prefix): leaf for entry, leaf in RECORDS.items() if entry.startswith(prefix)}


def restored(name):
    """As a checkpoint is: into a template with other values, whose leaves have the same paths and types."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        template = stored.STORED[name](2.0)
    leaves = stored_leaves(name)
    forms = lambda named: [(path, leaf.shape, leaf.dtype) for path, leaf in named.items()]
    assert forms(stored.named_leaves(template)) == forms(leaves)
    return jax.tree.unflatten(jax.tree.structure(template), leaves.values())


@pytest.mark.parametrize("name", stored.STORED)
def test_leaves_and_pickles_give_their_draws(name):
    laws = [restored(name)]
    if f"{name}/pickle" in RECORDS:
        laws.append(pickle.loads(RECORDS[f"{name}/pickle"].tobytes()))
        np.testing.assert_equal(stored.named_leaves(laws[1]), stored_leaves(name))
        laws.append(pickle.loads(pickle.dumps(laws[1])))
    for law in laws:
        # As NumPy leaves, they all share one compiled program.
        assert_same_draws(stored.draws(jax.tree.map(np.asarray, law)), RECORDS[f"{name}/draws"])


def test_a_users_attributes_survive():
    law = pickle.loads(RECORDS["subclass with a cdf/pickle"].tobytes())
    assert (law.top, law.kind, law.bounds) == (1.0, "ramp", (0, None))


@pytest.mark.parametrize("name", ["from_log_pdf-data", "from_log_pmf"])
def test_an_old_checksum_does_not_hide_a_change_that_it_left_out(name):
    edit = lambda x: (
        np.where(np.arange(2500) == 1, x + 9, x) if x.shape == (2500,) and x.dtype.kind == "f" else x
    )
    with pytest.raises(ValueError, match="leaves have changed"):
        stored.draws(jax.tree.map(edit, restored(name)))
