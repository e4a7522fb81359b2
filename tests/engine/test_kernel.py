"""The kernel gives XLA's values. It runs on the GPU that JAX finds, or else in Pallas's interpret mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvariates as jv
from benchmarks.simulated_device import simulated
from tests.catalogue import CASES
from tests.helpers import assert_nearly_all_same, assert_same_draws, slow

pytestmark = pytest.mark.kernel


def launches(function, *arguments):
    platform = "cpu" if jax.default_backend() == "cpu" else "cuda"
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    return "mosaic_gpu" in text or "callback" in text


@pytest.fixture
def both_ways(set_kernels):
    """Gives a function's result from the kernel, and from XLA."""
    if jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11, 2):
        pytest.skip("Interpret mode needs JAX 0.11.2.")
    if jax.default_backend() != "cpu" and float(getattr(jax.devices()[0], "compute_capability", 0)) < 9:
        pytest.skip("The kernel needs NVIDIA's Hopper or later.")

    def run(function, *arguments):
        set_kernels("0")
        expected = jax.jit(function)(*arguments)
        set_kernels("1")
        on_device = function if jax.default_backend() != "cpu" else lambda *xs: simulated(function)(*xs)[0]
        assert launches(on_device, *arguments)
        return jax.jit(on_device)(*arguments), expected

    return run


OTHERS = "ChiSquared", "F", "Dirichlet", "Multinomial", "Hypergeometric", "VonMises", "Zipf", "PolyaGamma"


@pytest.mark.parametrize(
    "name", ["Gamma", "Poisson", "Binomial", "Beta", *map(slow, ("NegativeBinomial", *OTHERS))]
)
def test_every_regime_at_a_far_offset(name, dtype, both_ways, key):
    case = CASES[name]
    draw = lambda key, *p: case.make(*p).sample(key, 101, offset=2**40)
    # Zipf counts reach the millions, where a rounding in float32 moves them.
    compare = assert_nearly_all_same if name == "Zipf" else assert_same_draws
    # Interpret mode calls back from other threads, which see only the global precision.
    jax.config.update("jax_enable_x64", dtype == np.float64)
    try:
        compare(*both_ways(draw, key, *case.arrays(dtype)))
    finally:
        jax.config.update("jax_enable_x64", False)


def test_the_far_tail_of_a_search(both_ways, key):
    x, expected = both_ways(lambda key, rate: jv.Poisson(rate).sample(key, 5000), key, 9.0)
    assert np.max(expected) > 20
    np.testing.assert_array_equal(x, expected)


def test_one_variate_and_bad_parameters(both_ways, key):
    draw = lambda key, a: (jv.Gamma(a[0]).sample(key), jv.Gamma(a).sample(key))
    np.testing.assert_allclose(*map(np.hstack, both_ways(draw, key, np.float32([0.3, -1, np.nan]))), 1e-5)


def test_gradients_under_vmap_and_scan(both_ways, key):
    def total(a, key):
        step = lambda total, key: (total + jv.Beta(a, 2.0).sample(key, 5).sum(), None)
        return jax.lax.scan(step, 0.0, jax.random.split(key, 2))[0]

    slopes = jax.vmap(jax.value_and_grad(total))
    np.testing.assert_allclose(
        *both_ways(slopes, jnp.array([0.2, 1.0, 30.0]), jax.random.split(key, 3)), 1e-4
    )


def test_an_export_keeps_xla(set_kernels, key):
    set_kernels("1")
    draw = jax.jit(lambda key: jv.Gamma(2.5).sample(key, 1000))
    assert "mosaic_gpu" not in jax.export.export(draw, platforms=["cuda"])(key).mlir_module()


@pytest.mark.parametrize(("setting", "is_on"), [("", False), ("0", False), ("1", True)])
def test_the_switch(setting, is_on, set_kernels, key):
    set_kernels(setting)
    assert ("kernel_or_xla" in str(jax.make_jaxpr(jv.Gamma(2.5).sample)(key))) == is_on


def test_a_bad_setting_is_refused(set_kernels, key):
    set_kernels("yes")
    with pytest.raises(ValueError, match="JAXVARIATES_KERNELS must be 0 or 1, but is 'yes'"):
        jv.Gamma(2.5).sample(key)
