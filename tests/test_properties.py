"""Seeded property tests over parameters and shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxvariates as jv
from jaxvariates.diagnostics import goodness_of_fit
from tests.helpers import THRESHOLD, slow

KEY = jax.random.key(11)
LEVELS = np.array([1e-12, 1e-4, 0.1, 0.5, 0.8, 0.999], np.float32)


def seeded(examples):
    """No shrinking, since each nested example compiles anew."""
    return settings(
        max_examples=examples, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
    )


def magnitudes(low, high):
    return st.floats(np.log(low), np.log(high)).map(lambda x: np.float32(np.exp(x)))


CONCENTRATION, PROBABILITY = (
    magnitudes(1e-4, 1e8),
    magnitudes(1e-12, 1 - 1e-7) | magnitudes(1e-7, 0.5).map(lambda q: 1 - q),
)
COUNT = magnitudes(1, 2e9).map(np.int32)
ANYTHING = st.floats(width=32).map(np.float32)
FAMILIES = [
    pytest.param(jv.Gamma, [CONCENTRATION, magnitudes(1e-3, 1e3)], id="Gamma"),
    slow(jv.Poisson, [magnitudes(1e-8, 2e9)], id="Poisson"),
    slow(jv.Beta, [CONCENTRATION, CONCENTRATION], id="Beta"),
    slow(jv.StudentT, [magnitudes(0.5, 1e8)], id="StudentT"),
    slow(jv.F, [magnitudes(0.01, 1e7), magnitudes(1, 1e7)], id="F"),
    slow(jv.LogGamma, [CONCENTRATION], id="LogGamma"),
    slow(jv.InverseGaussian, [magnitudes(1e-4, 1e4), magnitudes(1e-4, 1e4)], id="InverseGaussian"),
    slow(jv.NoncentralChiSquared, [magnitudes(1e-2, 1e5), magnitudes(1e-4, 1e6)], id="NoncentralChiSquared"),
    slow(lambda kappa: jv.VonMises(0, kappa), [CONCENTRATION], id="VonMises"),
    slow(jv.Binomial, [COUNT, PROBABILITY], id="Binomial"),
    slow(jv.NegativeBinomial, [magnitudes(1e-4, 1e4), magnitudes(1e-4, 1)], id="NegativeBinomial"),
    slow(
        lambda a, b, share: jv.Hypergeometric(a, b, jnp.minimum(share, jnp.maximum(a, b))),
        [COUNT] * 3,
        id="Hypergeometric",
    ),
    slow(lambda q: jv.LogSeries(1 - q), [magnitudes(1e-7, 0.99)], id="LogSeries"),
]


@pytest.mark.parametrize(("family", "strategies"), FAMILIES)
@seeded(40)
@given(data=st.data())
def test_any_parameters_fit_and_invert(family, strategies, data):
    dist = family(*(data.draw(strategy) for strategy in strategies))
    assert goodness_of_fit(dist.sample(KEY, 2000), dist).pvalue > THRESHOLD
    x = np.asarray(dist.quantile(LEVELS))
    assert np.all(x[1:] >= x[:-1])
    step = 1e-5 * np.abs(x) + np.float32(3e-38) if x.dtype.kind == "f" else (1e-5 * x).astype(x.dtype)
    assert np.all(dist.cdf(x + step) >= LEVELS * (1 - 3e-5))
    assert np.all(dist.cdf(x - step - (x.dtype.kind == "i")) <= LEVELS * (1 + 3e-5))


@jax.jit
def _draw_traced(a, b):
    return jv.Gamma(a, b).sample(KEY, 50), jv.Uniform(a, b).sample(KEY, 50)


@seeded(150)
@given(ANYTHING, ANYTHING)
def test_any_float_raises_or_gives_draws_and_tracing_agrees(a, b):
    for family, traced in zip((jv.Gamma, jv.Uniform), _draw_traced(a, b), strict=True):
        try:
            family(a, b)
        except ValueError:
            assert np.isnan(traced).all()
        else:
            assert np.isfinite(traced).all()


@seeded(8)
@given(st.lists(st.integers(0, 3), max_size=2), st.lists(st.integers(1, 3), max_size=2))
def test_any_shapes_broadcast(shape, batch):
    x = jv.Laplace(np.zeros(batch), np.ones(batch[-1:])).sample(KEY, shape)
    assert x.shape == (*shape, *batch)
    np.testing.assert_array_equal(x.ravel(), jv.Laplace().sample(KEY, 81)[: x.size])
