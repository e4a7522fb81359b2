"""A key gives the values that it gave at release, in every branch and round of every sampler."""

import zlib

import jax
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates.algorithms import hoermann, sequential_search
from jaxvariates.diagnostics.recorded import differing_values
from tests.helpers import with_overflow_on_top
from tests.released.digest import FLIPS_ALLOWED, changed_blocks, digest
from tests.released.record import load
from tests.released.samplers import SAMPLERS

RECORDS = {dtype: load(f"values-{dtype}") for dtype in ("float32", "float64")}


def changed_regimes(name, dtype):
    """The regimes that differ from their records, and in how many blocks."""
    counts = {
        label: changed_blocks(draws, RECORDS[dtype.name][f"{name}({label})"], dtype)
        for label, draws in SAMPLERS[name].runs(dtype)
    }
    return {label: count for label, count in counts.items() if count > FLIPS_ALLOWED}


def runs():
    """In float64, CI leaves out the drop-in, and rows that only take a family down a second path."""
    for name in SAMPLERS:
        yield name, "float32"
        repeats = name.startswith("random.") or name.endswith(
            (" by inversion", "-table", "-hard", " by position")
        )
        yield pytest.param(name, "float64", marks=[pytest.mark.slow] * repeats)


@pytest.mark.parametrize(("name", "dtype"), list(runs()), indirect=["dtype"])
def test_a_key_gives_its_recorded_values(name, dtype):
    assert not changed_regimes(name, dtype)


@pytest.mark.parametrize("dtype", ["float64"], indirect=True)
@pytest.mark.parametrize(
    ("family", "parameters", "recorded"),
    [
        (jv.Zipf, (1.05,), 2138826539),
        (jv.LogSeries, (1 - 1e-15,), 2011529589),
        # Not the first release's digest: its gamma variate agrees with that only to rounding.
        (jv.NegativeBinomial, (0.5, 1e-15), 4225736111),
    ],
)
def test_counts_that_show_the_last_bit_of_an_exponential(family, parameters, recorded, dtype):
    draw = jax.jit(lambda law: law.sample(jax.random.key(2026, impl="threefry2x32"), 20_000))
    draws = with_overflow_on_top(draw(family(*parameters)))
    assert zlib.crc32(np.asarray(draws, "<i8").tobytes()) == recorded


@pytest.mark.parametrize("records", RECORDS.values(), ids=RECORDS)
def test_every_record_is_checked(records):
    assert records.keys() == {entry for name, sampler in SAMPLERS.items() for entry in sampler.entries(name)}


@pytest.mark.parametrize(
    ("module", "constant", "value", "regime"),
    [
        # Read only by the one draw in a thousand that lands in the far tail.
        (sequential_search, "_TERMS_FROM_ABOVE", 24, "9.99"),
        # Decides about one proposal in five thousand otherwise.
        (hoermann, "POISSON_MARGIN", 1.0078, "100.0"),
    ],
    ids=["far tail", "accept test"],
)
def test_a_swapped_constant_in_a_rare_branch_is_caught(module, constant, value, regime, monkeypatch):
    dtype = np.dtype(np.float32)
    before = dict(SAMPLERS["Poisson"].runs(dtype))[regime]
    monkeypatch.setattr(module, constant, value)
    jax.clear_caches()
    try:
        assert np.mean(dict(SAMPLERS["Poisson"].runs(dtype))[regime] != before) < 1e-3
        assert regime in changed_regimes("Poisson", dtype)
    finally:
        jax.clear_caches()


def test_a_digest_forgives_rounding_and_nothing_more(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    draws = rng.standard_cauchy(10**5).astype(dtype)
    record = digest(draws, exact=False)
    assert changed_blocks(draws * (1 + eps * rng.integers(-8, 9, draws.size)), record, dtype) == 0
    moved = np.argsort(np.abs(draws))[-30_000::5_000]
    draws[moved] *= 1.01
    assert changed_blocks(draws, record, dtype) == len(np.unique(moved // 1000)) > FLIPS_ALLOWED


@pytest.mark.parametrize(
    ("flag", "value"), [("jax_threefry_partitionable", False), ("jax_default_prng_impl", "rbg")]
)
def test_jaxs_prng_flags_change_nothing(flag, value):
    before = getattr(jax.config, flag)
    jax.config.update(flag, value)
    try:
        for name in ("Normal", "Gamma", "scheme sobol", "random.uniform"):
            assert not changed_regimes(name, np.dtype(np.float32))
    finally:
        jax.config.update(flag, before)


def test_the_demos_handful():
    assert differing_values() == []
