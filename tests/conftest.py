"""Every test runs under strict dtype and rank promotion."""

import jax
import pytest

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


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
