"""The guard of the stream promise: these values hold on every version of JAX and of this library."""

import json

import jax
import numpy as np
import pytest

from jaxvariates.diagnostics.recorded import differing_values
from tests.catalogue import COSTLY
from tests.helpers import slow
from tests.record import FILE, SAMPLERS, values

RECORDED = json.loads(FILE.read_text())


def assert_recorded(name, dtype):
    actual, expected = values(name, dtype), RECORDED[f"{name} {dtype}"]
    if actual.dtype.kind == "f":
        tolerance = 1e-5 if actual.dtype == np.float32 else 1e-10
        np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
    else:
        assert actual.tolist() == expected


# These only pass their arguments on to a class that is checked here too, or compile at length.
@pytest.mark.parametrize(
    "name", [slow(name) if name.startswith("random.") or name in COSTLY else name for name in SAMPLERS]
)
def test_a_key_gives_its_recorded_values(name, precision):
    assert_recorded(name, precision)


@pytest.mark.parametrize(
    ("flag", "value"), [("jax_threefry_partitionable", False), ("jax_default_prng_impl", "rbg")]
)
def test_jaxs_prng_flags_change_nothing(flag, value):
    before = getattr(jax.config, flag)
    jax.config.update(flag, value)
    try:
        for name in ("Normal", "Gamma", "scheme sobol", "random.uniform"):
            assert_recorded(name, np.dtype(np.float32))
    finally:
        jax.config.update(flag, before)


def test_the_demos_handful():
    assert differing_values() == []
