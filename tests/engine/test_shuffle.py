"""The keyed permutation behind Latin hypercubes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvariates.engine.shuffle import _side, shuffle
from jaxvariates.jaxtools.tracing import numpy_promotion
from jaxvariates.numerics.wide import Wide


@pytest.mark.parametrize("size", [400**2, 400**2 + 1])
def test_a_whole_permutation_has_the_entries_that_a_few_indices_get(size):
    seed, index = Wide(jnp.uint32(7), jnp.uint32(11)), np.arange(size, dtype=np.uint32)
    entries = jax.jit(numpy_promotion(lambda index: shuffle(index, size, seed)))
    whole = np.asarray(entries(index))
    np.testing.assert_array_equal(np.sort(whole), index)
    np.testing.assert_array_equal(entries(index[:5000]), whole[:5000])
    traced = jax.jit(numpy_promotion(lambda index, size: shuffle(index, size, seed)))
    np.testing.assert_array_equal(traced(index, np.uint32(size)), whole)


def test_a_traced_size_gets_the_least_square_that_holds_it():
    sides = np.arange(1, 46_341, dtype=np.uint32)
    for sizes in ((sides - 1) ** 2 + 1, sides**2 - sides + 1, sides**2):
        np.testing.assert_array_equal(jax.jit(numpy_promotion(_side))(sizes), sides)
