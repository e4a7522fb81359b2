"""What every distribution promises, driven by the catalogue."""

import copy
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.catalogue import CASES, COSTLY, SCALARS, cases, watched
from tests.helpers import assert_fits, assert_same_draws, with_overflow_on_top

TAILS = np.array([1e-20, 1e-9, 1e-4, 0.02, 0.21, 0.47])


def ordinary(case, dtype=np.float32):
    return [array[0] for array in case.arrays(dtype)]


def whole_range(case, dtype):
    return case.arrays(dtype) if case.batched else ordinary(case, dtype)


def finite_change(function, x, step):
    """NaN where the step leaves the support."""
    change = np.abs(function(x + step) - function(x))
    return np.where(np.isfinite(change), change, np.nan)


def has_failed(x):
    x = np.asarray(x)
    return np.isnan(x) if x.dtype.kind == "f" else x == np.iinfo(x.dtype).min


@cases(quick=CASES.keys() - COSTLY)
def test_draws_fit_and_bad_traced_parameters_stay_in_place(case, precision, key):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def draw(*parameters):
        dist = case.make(*parameters)
        x = dist.sample(key, 40_000)
        assert x.shape == (40_000, *dist.batch_shape, *dist.event_shape)
        return x, dist.support

    parameters = whole_range(case, precision)
    drawn, (low, high) = jax.tree.map(np.asarray, draw(*parameters))
    x = with_overflow_on_top(drawn)
    assert x.dtype in (precision, jnp.result_type(int))
    assert np.all((x >= low) & (x <= high) & np.isfinite(x))
    assert_fits(watched(x, jax.eval_shape(case.make, *parameters)), case.frozen(parameters))

    for i, parameter in enumerate(parameters):
        spoiled = np.array(parameter)
        spoiled.flat[0] = np.nan if spoiled.dtype.kind == "f" else np.iinfo(spoiled.dtype).min
        y = np.asarray(draw(*parameters[:i], spoiled[()], *parameters[i + 1 :])[0])
        assert has_failed(y[:, 0] if case.batched else y).all()
        if case.batched:
            np.testing.assert_array_equal(y[:, 1:], drawn[:, 1:])


@cases(SCALARS, quick={"Normal", "Weibull", "Triangular", "Gamma", "Beta", "Poisson", "Geometric", "Mixture"})
def test_functions_match_scipy(case, precision):
    parameters = whole_range(case, precision)
    dist, reference = case.make(*parameters), case.frozen(parameters)
    double = precision == np.float64
    rtol, atol = (1e-11 if double else 1e-5), (case.u_error or (0, 0))[int(double)]
    tails = TAILS[2:] if case.u_error else TAILS
    p = np.broadcast_to(tails.reshape((-1,) + (1,) * case.batched), (len(tails), *dist.batch_shape)).astype(
        precision
    )
    # Both halves go through one compiled call: p for the lower tail, and 1 - p by isf.
    quantiles = jax.jit(lambda dist, p: (dist.quantile(p), dist.isf(p)[::-1]))(dist, p)
    x = with_overflow_on_top(np.concatenate(quantiles))
    upper = np.concatenate([np.zeros(p.shape, bool), np.ones(p.shape, bool)])
    wanted = np.concatenate([p, p[::-1]]).astype(np.float64)
    assert np.all(x[1:] >= x[:-1])

    with np.errstate(all="ignore"):
        if x.dtype.kind == "f":
            limits = np.finfo(precision)
            step = rtol * np.abs(x.astype(np.float64)) + 2 * float(limits.tiny)
            before, after = (
                np.where(np.isinf(x), np.sign(x) * limits.max / 2, x - step),
                np.where(np.isinf(x), x, x + step),
            )
            before, after = (
                np.where(np.isneginf(x), -np.inf, before),
                np.where(np.isneginf(x), -limits.max / 2, after),
            )
            regular = (np.abs(x) < limits.max / 2) & (np.abs(x) > 1e3 * limits.tiny)
        else:
            step = np.floor(rtol * np.abs(x.astype(np.float64)))
            before, after = x - 1.0 - step, np.where(x == np.iinfo(x.dtype).max, np.inf, x + step)
            regular = x < np.iinfo(x.dtype).max
        # The true quantile lies within the relative tolerance, or its probability is within rounding.
        slack = wanted * (1 - np.log(wanted)) * rtol / 10 + atol
        least = np.where(upper, reference.sf(after), reference.cdf(before))
        most = np.where(upper, reference.sf(before), reference.cdf(after))
        assert np.all((least <= wanted + slack) & (most >= wanted - slack)), (
            x,
            least / wanted,
            most / wanted,
        )

        point = x.astype(np.float64)
        log_density = getattr(reference, "logpdf" if x.dtype.kind == "f" else "logpmf")
        expected = {
            "log_cdf": np.log(reference.cdf(point)),
            "log_sf": np.log(reference.sf(point)),
            "log_prob": log_density(point),
        }
        # A value may also be off by what a few roundings of x and the parameters would do.
        spread = (np.abs(point) + np.abs(np.median(point, axis=0))) * np.finfo(precision).eps * 4
        moved = {
            "log_cdf": spread * np.exp(expected["log_prob"] - expected["log_cdf"]),
            "log_sf": spread * np.exp(expected["log_prob"] - expected["log_sf"]),
            "log_prob": np.fmax(*(finite_change(log_density, point, step) for step in (spread, -spread))) * 2
            if x.dtype.kind == "f"
            else 0,
        }
        for name, value in expected.items():
            actual = np.asarray(getattr(dist, name)(x), np.float64)
            allowed = rtol * (1 + np.abs(value) / 5) + np.where(np.isfinite(moved[name]), moved[name], 0)
            # SciPy's own log-densities cancel at large parameters.
            allowed += (
                1e-14
                * max(
                    float(np.max(np.abs(a)))
                    for a in parameters
                    if np.max(np.abs(a)) < 1e7 or a is parameters[0]
                )
                * (name == "log_prob")
            )
            close = (np.abs(actual - value) <= allowed) | (
                np.abs(np.exp(actual) - np.exp(value)) <= atol * (30 if name == "log_prob" else 1)
            )
            assert np.all(close | (actual == value) | ~regular), (name, actual - value)

        for actual, value in ((dist.mean(), reference.mean()), (dist.variance(), reference.var())):
            finite = np.isfinite(value)
            assert np.array_equal(np.isfinite(actual), np.broadcast_to(finite, actual.shape))
            tolerance = (1e-7 if case.u_error else 1e-9) if double else 1e-4
            np.testing.assert_allclose(
                np.where(finite, actual, 0),
                np.where(finite, value, 0),
                rtol=tolerance,
                atol=tolerance * 1e-2 * (np.abs(value) < 1e-30).any(),
            )


@cases()
def test_a_variate_depends_on_its_position_alone(case, key):
    parameters = ordinary(case)
    dist = case.make(*parameters)
    long = np.asarray(dist.sample(key, 3000))
    assert_same_draws(dist.sample(key, 100), long[:100])
    chunks = [dist.sample(key, 100, offset=start) for start in (1, 101, 2900)]
    assert_same_draws(np.concatenate(chunks), long[np.r_[1:201, 2900:3000]])
    for far in (2**32 - 50, 2**63 - 50):
        first, second = dist.sample(key, 100, offset=far), dist.sample(key, 100, offset=far + 50)
        assert_same_draws(first[50:], second[:50])
        assert not np.array_equal(second, long[:100])
    assert_same_draws(jax.jit(lambda k, *p: case.make(*p).sample(k, 100))(key, *parameters), long[:100])
    if case.batched:
        assert_same_draws(case.make(*(np.full(100, p) for p in parameters)).sample(key), long[:100])
    keys = jax.random.split(key, 3)
    assert_same_draws(
        jax.vmap(lambda k: dist.sample(k, 100))(keys), np.stack([dist.sample(k, 100) for k in keys])
    )


@cases()
def test_keys_shapes_and_dtypes(case):
    dist = case.make(*ordinary(case))
    typed = dist.sample(jax.random.key(7), 100)
    np.testing.assert_array_equal(dist.sample(jax.random.PRNGKey(7), 100), typed)
    assert np.isfinite(dist.sample(jax.random.key(7, impl="rbg"), 100)).all()
    assert dist.sample(jax.random.key(7), (0, 2)).shape == (0, 2, *dist.event_shape)
    narrow = dist.sample(jax.random.key(7), 100, jnp.bfloat16)
    assert narrow.dtype == jnp.bfloat16
    np.testing.assert_allclose(narrow.astype(np.float32), typed, rtol=2**-6, atol=1e-6)
    low, high = dist.support
    assert np.all(
        (np.asarray(narrow, np.float32) >= np.asarray(low))
        & (np.asarray(narrow, np.float32) <= np.asarray(high))
    )


@cases(quick=CASES.keys() - COSTLY)
def test_concrete_bad_parameters_raise(case):
    parameters = ordinary(case)
    for i in range(len(parameters) if case.batched else 0):
        with pytest.raises(ValueError, match=r"\w+: \w+ must be .*nan"):
            case.make(*parameters[:i], np.float32(np.nan), *parameters[i + 1 :])
    if not case.batched:
        with pytest.raises(ValueError, match="NaN"):
            case.make(np.float32(np.nan)).sample(jax.random.key(0), 3)


@cases(quick=CASES)
def test_lowers_for_cuda_and_tpu_without_callbacks_or_64_bit_types(case, key):
    draw = jax.jit(lambda k, *p: case.make(*p).sample(k, 3000))
    text = jax.export.export(draw, platforms=["cuda", "tpu"])(key, *ordinary(case)).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert "xf64>" not in text and "<f64>" not in text and "3000xi64>" not in text and "xui64>" not in text


@cases()
def test_a_jitted_call_transfers_nothing(case, key):
    parameters = jax.device_put(ordinary(case))
    passed = jax.jit(lambda key, *p: case.make(*p).sample(key, 100))
    closed_over = jax.jit(lambda key: case.make(*parameters).sample(key, 100))
    with jax.transfer_guard("disallow"):
        both = passed(key, *parameters), closed_over(key)
    assert_same_draws(*both)


@cases()
def test_is_an_immutable_pytree(case, key):
    dist = case.make(*ordinary(case))
    drawn = dist.sample(key, 100)
    for twin in (jax.jit(lambda d: d)(dist), jax.tree.map(lambda x: x, dist), copy.deepcopy(dist)):
        np.testing.assert_array_equal(twin.sample(key, 100), drawn)
    stacked = jax.tree.map(lambda x: jnp.stack([x, x]), dist)
    assert stacked.batch_shape == (2,)
    assert_same_draws(jax.vmap(lambda d: d.sample(key, 100))(stacked)[1], drawn)
    assert_same_draws(jax.lax.scan(lambda _, d: (None, d.sample(key, 100)), None, stacked)[1][1], drawn)
    assert "object at" not in repr(dist) and len(repr(dist)) < 400
    with pytest.raises(AttributeError, match="immutable"):
        dist.anything = 1


@cases(quick={"Gamma", "Binomial", "Truncated", "Mixture", "MultivariateNormal"})
def test_a_stacked_law_is_the_batch_of_those_laws(case, key):
    """Only one parameter has a batch of its own, so the others gain the new axis in another place."""
    first, rows = ordinary(case)[0], 2
    later = [[array[min(i, len(array) - 1)] for array in case.arrays(np.float32)] for i in range(rows)]
    laws = [case.make(np.stack([p[0]] * 2) if case.batched else first, *p[1:]) for p in later]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *laws)
    assert stacked.batch_shape == (rows, *laws[0].batch_shape)
    x = jax.jit(lambda law: law.sample(key))(stacked)
    assert x.shape == stacked.batch_shape + stacked.event_shape
    log_prob = jax.jit(lambda law, x: law.log_prob(x))
    expected = np.stack([log_prob(law, row) for law, row in zip(laws, x, strict=True)])
    np.testing.assert_allclose(log_prob(stacked, x), expected, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(log_prob(stacked[1], x[1]), expected[1], rtol=1e-4, atol=1e-5)
