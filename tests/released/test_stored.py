"""What users stored with a released version opens, whole, and gives the same draws."""

import pickle

import jax
import numpy as np
import pytest

import jaxvariates as jv
from tests.helpers import assert_same_draws
from tests.released import stored
from tests.released.record import FORMATS, load

RECORDS = {name: load(name) for name in FORMATS}
OLDEST, NEWEST = RECORDS[FORMATS[0]], RECORDS[FORMATS[-1]]


def stored_leaves(records, name):
    prefix = f"{name}/leaves/"
    return {entry.removeprefix(prefix): leaf for entry, leaf in records.items() if entry.startswith(prefix)}


def template(name):
    """A law with other values than the stored one, and the leaves of formats 1 and 2."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jv.interop.with_format(stored.STORED[name](2.0), 2)


def restored(leaves, template):
    """As a checkpoint is: into a template whose leaves have the same paths and types."""
    forms = lambda named: [(path, leaf.shape, leaf.dtype) for path, leaf in named.items()]
    assert forms(stored.named_leaves(template)) == forms(leaves)
    return jax.tree.unflatten(jax.tree.structure(template), leaves.values())


@pytest.mark.parametrize("name", stored.STORED)
def test_leaves_and_pickles_give_their_draws(name):
    assert f"{name}/draws" in NEWEST
    other = template(name)
    for records in (records for records in RECORDS.values() if f"{name}/draws" in records):
        laws = [restored(stored_leaves(records, name), other)]
        if f"{name}/pickle" in records:
            laws.append(pickle.loads(records[f"{name}/pickle"].tobytes()))
            np.testing.assert_equal(stored.named_leaves(laws[1]), stored_leaves(records, name))
            laws.append(pickle.loads(pickle.dumps(laws[1])))
        # A loader that does not compare shapes needs no older template.
        newest = jv.interop.with_format(other)
        laws.append(jax.tree.unflatten(jax.tree.structure(newest), stored_leaves(records, name).values()))
        laws.append(jv.interop.with_format(laws[-1]))
        assert all(np.size(leaf) for leaf in jax.tree.leaves(laws[-1]))
        for law in laws:
            # As NumPy leaves, they all share one compiled program.
            assert_same_draws(stored.draws(jax.tree.map(np.asarray, law)), records[f"{name}/draws"])


def test_every_public_class_of_law_is_stored():
    pickles = (pickle.loads(data.tobytes()) for entry, data in NEWEST.items() if entry.endswith("/pickle"))
    public = {x for x in vars(jv).values() if isinstance(x, type) and issubclass(x, jv.Distribution)}
    assert public - set(map(type, pickles)) == {jv.Distribution}


def test_a_users_attributes_survive():
    law = pickle.loads(OLDEST["subclass with a cdf/pickle"].tobytes())
    assert (law.top, law.kind, law.bounds) == (1.0, "ramp", (0, None))


@pytest.mark.parametrize("name", ["from_log_pdf-data", "from_log_pmf"])
def test_an_old_checksum_does_not_hide_a_change_that_it_left_out(name):
    edit = lambda x: (
        np.where(np.arange(2500) == 1, x + 9, x) if x.shape == (2500,) and x.dtype.kind == "f" else x
    )
    with pytest.raises(ValueError, match="leaves have changed"):
        stored.draws(jax.tree.map(edit, restored(stored_leaves(OLDEST, name), template(name))))
