import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates.jaxtools.nodes import for_each, over_batch


@pytest.mark.parametrize("batch", [(), (1,), (2,), (2, 1), (1, 2), (2, 1, 3), (1, 1)])
def test_each_element_keeps_its_place_in_the_batch(batch):
    loc = np.arange(np.prod(batch), dtype=np.float32).reshape(batch)
    scalars, vectors = for_each(jv.Normal(loc), lambda one: (one.loc, jnp.stack([one.loc, -one.loc])))
    np.testing.assert_array_equal(scalars, loc, strict=True)
    np.testing.assert_array_equal(vectors, np.stack([loc, -loc], axis=-1), strict=True)


def test_a_batch_taken_in_turns_gives_the_same_values_and_gradients():
    loc, x = np.float32([[1], [2]]) * np.arange(4, dtype=np.float32), np.ones((3, 2, 4), np.float32)

    def run(at_once):
        def squares(loc, scale):
            y = over_batch(jv.Normal(loc, scale), lambda one, x: one.loc + one.scale * x, x, at_once=at_once)
            return (y**2).sum(), y

        return jax.grad(squares, (0, 1), has_aux=True)(loc, 2.0)

    jax.tree.map(np.testing.assert_array_equal, run(3), run(None))
