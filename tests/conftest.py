"""Every test runs under strict dtype and rank promotion."""

import os

import jax
import pytest

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """Nearly all the time goes on compiling, so the quick suite has LLVM optimise less.

    `make test-all`, the demo, the notebooks and the battery compile as a user's program does.
    """
    if config.option.markexpr == "not slow":
        older_emitters = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + older_emitters)


@pytest.fixture
def key():
    return jax.random.key(20261220)


def _precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)


dtype = pytest.fixture(_precision, name="dtype", params=["float32", "float64"])
# For tests that compile a great deal: float64 runs with the slow ones.
precision = pytest.fixture(
    _precision, name="precision", params=["float32", pytest.param("float64", marks=pytest.mark.slow)]
)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled program maps memory, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()
