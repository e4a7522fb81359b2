import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates.jaxtools.nodes import for_each


@pytest.mark.parametrize("batch", [(), (1,), (2,), (2, 1), (1, 2), (2, 1, 3), (1, 1)])
def test_each_element_keeps_its_place_in_the_batch(batch):
    loc = np.arange(np.prod(batch), dtype=np.float32).reshape(batch)
    scalars, vectors = for_each(jv.Normal(loc), lambda one: (one.loc, jnp.stack([one.loc, -one.loc])))
    np.testing.assert_array_equal(scalars, loc, strict=True)
    np.testing.assert_array_equal(vectors, np.stack([loc, -loc], axis=-1), strict=True)
