"""What XLA would launch on an H100. These tests need JAX's CUDA plugin and `ptxas`, and no GPU."""

import importlib.util
import shutil

import jax
import numpy as np
import pytest

import jaxvariates as jv
from benchmarks.compiled_program import compiled, h100s, launches
from tests.catalogue import CASES
from tests.helpers import slow

pytestmark = [
    pytest.mark.kernel,
    pytest.mark.skipif(
        not (importlib.util.find_spec("jax_plugins") and shutil.which("ptxas")), reason="CUDA is missing."
    ),
]


def sampler(name, size, shared, dtype=np.float32):
    """A function and its arguments."""
    case = CASES[name]
    types = [jax.ShapeDtypeStruct(() if shared else (size,), array.dtype) for array in case.arrays(dtype)]
    return lambda key, *p: case.make(*p).sample(key, size if shared else ()), (jax.random.key(0), *types)


def may_wait(text):
    return " while(" in text or " conditional(" in text


def count_kernels(text):
    assert not may_wait(text)
    return launches(text)[0, 0]


@pytest.mark.parametrize(
    "name", ["Gamma", "Poisson", "Binomial", "Beta", *map(slow, ("VonMises", "Zipf", "Hypergeometric", "F"))]
)
def test_a_few_thousand_variates_take_at_most_four_kernels(name, set_kernels):
    set_kernels("0")
    assert count_kernels(compiled(*sampler(name, 4096, False), h100s()).as_text()) <= 4


@pytest.mark.parametrize("shared", [False, slow(True)])
@pytest.mark.parametrize(
    "name",
    [
        *("NegativeBinomial", "Binomial", "F", "VonMises", "Zipf", "Hypergeometric"),
        *map(slow, ("Gamma", "Poisson", "Beta", "NoncentralF", "PolyaGamma")),
    ],
)
def test_a_small_sample_has_no_loop_and_no_branch(name, shared, set_kernels):
    set_kernels("0")
    assert not may_wait(compiled(*sampler(name, 2**16, shared), h100s()).as_text())


def test_nor_has_a_dirichlet_sample(set_kernels, key):
    set_kernels("0")
    draw = lambda key, a: jv.Dirichlet(a).sample(key, 2**13)
    assert not may_wait(compiled(draw, (key, np.ones(8, np.float32)), h100s()).as_text())


@pytest.mark.parametrize(
    ("size", "shared"),
    [(2**26, True), (10**6 + 3, False), slow(2**28, False), slow(2**30, True), slow(1, True)],
)
@pytest.mark.parametrize(
    "name",
    ["Gamma", "Poisson", "Binomial", "Beta", *map(slow, ("F", "NegativeBinomial", "NoncentralChiSquared"))],
)
def test_the_kernel_needs_at_most_three_more_around_it(name, size, shared, set_kernels):
    set_kernels("1")
    key, *parameters = sampler(name, size, shared)[1]
    draw = lambda offset, key, *p: CASES[name].make(*p).sample(key, size if shared else 1, offset=offset)
    text = compiled(draw, (np.int32(0), key, *parameters), h100s()).as_text()
    assert count_kernels(text) <= 4 and text.count('custom_call_target="mosaic_gpu') == 1


@pytest.mark.parametrize("name", ["Beta", "NegativeBinomial", "Binomial"])
def test_the_kernel_compiles_in_float64(name, x64, set_kernels):
    set_kernels("1")
    text = compiled(*sampler(name, 10**6, False, np.float64), h100s()).as_text()
    assert count_kernels(text) <= 4 and "mosaic_gpu" in text


def test_each_device_of_a_mesh_runs_the_kernel(set_kernels, key):
    set_kernels("1")
    mesh, a = h100s(2), np.ones(2**21, np.float32)

    def by_out_sharding(key, a):
        return jv.Gamma(a).sample(key, out_sharding=jax.NamedSharding(mesh, jax.P("devices")))

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), jax.P("devices")), out_specs=jax.P("devices"))
    def by_shard_map(key, a):
        return jv.Poisson(a).sample(jax.random.fold_in(key, jax.lax.axis_index("devices")))

    for draw in (by_out_sharding, by_shard_map):
        text = compiled(draw, (key, a), mesh).as_text()
        assert count_kernels(text) <= 8 and "mosaic_gpu" in text and "all-" not in text
    # The compiler cannot split a kernel among devices, so automatic axes keep XLA's schedule.
    assert "mosaic_gpu" not in compiled(lambda key, a: jv.Gamma(a).sample(key), (key, a), mesh).as_text()
