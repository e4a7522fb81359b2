"""Every test runs under strict dtype and rank promotion."""

import itertools
import os
import tempfile

import jax
import pytest

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--compile-quickly", action="store_true", help="lower LLVM's optimisation level")
    parser.addoption(
        "--slice", help="K/N runs every Nth of the selected tests from the Kth; K may be a commit's hash"
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Neighbouring tests go to different slices, so each slice meets every part of the suite."""
    if config.option.slice:
        start, count = config.option.slice.split("/")
        items[:] = items[int(start, 16) % int(count) :: int(count)]


def pytest_configure(config):
    """Nearly all the time goes on compiling, so `make test` and `make test-heavy` have LLVM optimise less.

    The guard, `make test-all`, the demo, the notebooks and the battery compile as a user's program does.
    """
    if config.option.compile_quickly:
        older_emitters = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + older_emitters)
    # A program that one test has compiled serves the other modules and the other worker too.
    if not jax.config.jax_compilation_cache_dir:
        if not hasattr(config, "workerinput"):
            folder = tempfile.TemporaryDirectory()
            config.add_cleanup(folder.cleanup)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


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


@pytest.fixture
def set_kernels(monkeypatch):
    """The switch is read while tracing, so traces from before and after must be forgotten."""

    def set_to(setting):
        monkeypatch.setenv("JAXVARIATES_KERNELS", setting)
        jax.clear_caches()

    yield set_to
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled program maps memory, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()


_finished = itertools.count(1)


@pytest.fixture(autouse=True)
def _release_within_a_long_module():
    """With its slow tests, one module alone would pass that limit."""
    yield
    if next(_finished) % 64 == 0:
        jax.clear_caches()
