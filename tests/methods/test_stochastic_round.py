import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from tests.helpers import assert_count, heavy

FLOATS = [
    jnp.bfloat16,
    jnp.float8_e4m3fn,
    *map(
        heavy,
        (jnp.float16, jnp.float8_e5m2, jnp.float8_e4m3fnuz, jnp.float8_e5m2fnuz, jnp.float8_e4m3b11fnuz),
    ),
]


def every_value(target):
    size = np.dtype(target).itemsize
    with np.errstate(invalid="ignore"):
        values = np.arange(256**size, dtype=f"u{size}").view(target).astype(np.float64)
    return values[~(np.abs(values) < np.finfo(np.float32).tiny) | (values == 0)]


def assert_rounds_fairly(rounded, x, below, above):
    rounded = np.asarray(rounded).astype(np.float64)
    assert np.all((rounded == below) | (rounded == above))
    for ups, chance in zip(np.sum(rounded == above, axis=0), (x - below) / (above - below), strict=True):
        assert_count(ups, len(rounded), chance)


@pytest.mark.parametrize("target", FLOATS)
def test_floats_are_unbiased_and_representable_ones_stay(target, dtype, key):
    values = every_value(target)
    same = jv.stochastic_round(key, values.astype(dtype), target)
    assert same.dtype == target
    np.testing.assert_array_equal(np.asarray(same).astype(np.float64), values)

    grid, rng = np.unique(values[np.isfinite(values)]), np.random.default_rng(0)
    middle = len(grid) // 2 + (np.arange(-3, 3) if target != jnp.bfloat16 else np.array([-2, 1]))
    cells = np.r_[0, len(grid) - 2, middle, rng.integers(len(grid) - 1, size=30)]
    below, above = grid[cells], grid[cells + 1]
    x = (below + (above - below) * rng.choice([0.004, 0.3, 0.5, 0.99], len(cells))).astype(dtype)
    assert_rounds_fairly(jv.stochastic_round(key, np.tile(x, (20_000, 1)), target), x, below, above)


@pytest.mark.parametrize("source", [np.float32, jnp.bfloat16])
def test_integers_are_unbiased(source, key):
    x = np.array([-127.5, -2.25, -0.004, 0.004, 0.75, 126.5], source)
    rounded, x = jv.stochastic_round(key, np.tile(x, (20_000, 1)), np.int8), x.astype(np.float64)
    assert rounded.dtype == np.int8
    assert_rounds_fairly(rounded, x, np.floor(x), np.ceil(x))


def test_what_an_integer_cannot_hold(key):
    assert jv.stochastic_round(key, [-128, 127, 3], np.int8).tolist() == [-128, 127, 3]
    for bad in 127.5, -128.5, np.inf, np.nan, 300:
        with pytest.raises(ValueError, match="int8 cannot hold"):
            jv.stochastic_round(key, [1, bad], np.int8)
    rounded = jax.jit(lambda x: jv.stochastic_round(key, x, np.int32))(np.array([2.0**31, 5, np.nan]))
    assert rounded.tolist() == [-(2**31), 5, -(2**31)]
    with pytest.raises(ValueError, match="dtype must be an integer or a signed floating type"):
        jv.stochastic_round(key, 1.0, bool)


def test_the_derivative_is_the_identity_and_a_prefix_is_stable(key):
    x, rounded = np.linspace(-3, 3, 50, dtype=np.float32), lambda x: jv.stochastic_round(key, x, jnp.bfloat16)
    np.testing.assert_array_equal(jax.grad(lambda x: rounded(x).astype(x.dtype).sum())(x), 1)
    np.testing.assert_array_equal(jax.jit(rounded)(x[:20]), rounded(x)[:20])
