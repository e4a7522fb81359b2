"""A table of slopes gives the derivatives that working out each draw's gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from jaxvariates.core import many_slopes
from jaxvariates.core.many_quantiles import ENOUGH_FOR_A_TABLE
from jaxvariates.inversion.interpolated_slopes import InterpolatedSlopes, points_among
from jaxvariates.jaxtools.tracing import numpy_promotion
from tests.helpers import heavy, slow

N = 2 * ENOUGH_FOR_A_TABLE


@numpy_promotion
def in_a_table(x, slope, log_odds):
    points = np.asarray(points_among(x), np.float64)
    values = (jnp.asarray(y, x.dtype) for y in (points, slope(points)[None], log_odds(points)))
    return np.asarray(InterpolatedSlopes.fit(*values).at(x, jnp.int32(0))[0])


@pytest.mark.parametrize("order", ["random", "sobol"])
def test_it_knows_nearly_every_slope_to_rounding(order, dtype):
    sobol = order == "sobol"
    u = stats.qmc.Sobol(1, rng=0).random(N)[:, 0] if sobol else np.random.default_rng(0).random(N)
    x = (-np.log(u)).astype(dtype)
    found = in_a_table(x, lambda x: x * np.log(x), lambda x: np.log(np.expm1(x)))
    known, x = ~np.isnan(found), x.astype(float)
    assert known.mean() > 0.99
    assert np.all(
        (np.abs(found - x * np.log(x)) < 100 * np.finfo(dtype).eps * x * (1 + abs(np.log(x))))[known]
    )


def test_it_does_not_know_a_cell_that_hides_a_narrow_peak(dtype):
    x = np.append(np.random.default_rng(0).logistic(size=N), 0.3).astype(dtype)
    assert not np.isnan(in_a_table(x, np.ones_like, lambda x: x)[-1])
    assert np.isnan(in_a_table(x, np.ones_like, lambda x: x + 1e-3 * (x > 0.3))[-1])


def two_normals(weight, loc, scale):
    return jv.Mixture(jnp.stack([weight, 1]), jv.Normal(jnp.stack([loc, 0]), jnp.stack([scale, 1])))


def gamma_density(a, rate):
    return jv.from_log_pdf(lambda x: (a - 1) * jnp.log(x) - rate * x, (0, np.inf))


@pytest.mark.parametrize(
    "make, parameters, scheme",
    [
        heavy(jv.InverseGaussian, (1, 2), "independent"),
        slow(jv.Beta, (0.05, 5), "sobol"),
        slow(jv.StudentT, (3, 1, 2), "latin_hypercube"),
        slow(jv.NoncentralChiSquared, (3, 2), "independent"),
        slow(two_normals, (0.5, 3, 0.5), "independent"),
        # Drawn directly at 0. Else the two programs would round a draw apart by much of so narrow a peak.
        slow(two_normals, (1e-3, 0, 1e-3), "independent"),
        slow(lambda a, low: jv.Truncated(jv.Gamma(a), low, 4), (2.5, 1), "independent"),
        slow(gamma_density, (0.3, 2), "independent"),
    ],
)
def test_a_sample_has_the_same_slopes_without_it(make, parameters, scheme, precision, key, monkeypatch):
    def slopes(least):
        monkeypatch.setattr(many_slopes, "ENOUGH_FOR_A_TABLE", least)
        jax.clear_caches()
        traced = jax.jit(jax.jacfwd(lambda p: make(*p).sample(key, N, scheme=scheme)))
        return np.asarray(traced(jnp.array(parameters, precision)), float)

    exact, found = slopes(N + 1), slopes(ENOUGH_FOR_A_TABLE)
    assert np.any(found != exact)
    size = np.abs(exact) + np.abs(exact).mean(axis=0)
    assert np.max(np.abs(found - exact) / size) < 500 * np.finfo(precision).eps
    assert np.all(np.abs((found - exact).mean(axis=0)) < 10 * np.finfo(precision).eps * size.mean(axis=0))


@pytest.mark.heavy
def test_first_and_second_derivatives_of_a_scale_family(precision, key):
    """An inverse Gaussian draw is proportional to a factor in both of its parameters."""

    def cubes(factor):
        return jnp.mean(jv.InverseGaussian(factor, 2 * factor).sample(key, (2, N // 2)) ** 3)

    value, slope = jax.jit(jax.value_and_grad(cubes))(1.0)
    curvature = jax.jit(jax.grad(jax.grad(cubes)))(1.0)
    np.testing.assert_allclose([slope, curvature], [3 * value, 6 * value], 300 * np.finfo(precision).eps)


@pytest.mark.slow
def test_under_vmap_each_row_has_its_own(key):
    def mean(key, factor):
        return jv.InverseGaussian(factor, 2 * factor).sample(key, N).mean()

    factors = jnp.array([0.1, 1, 30])
    values, slopes = jax.vmap(jax.value_and_grad(mean, 1))(jax.random.split(key, 3), factors)
    np.testing.assert_allclose(slopes, values / factors, 1e-5)


@pytest.mark.slow
def test_a_density_with_only_a_reverse_rule_does_without(key):
    tilted = jax.custom_vjp(lambda loc, x: loc * x)
    tilted.defvjp(lambda loc, x: (loc * x, (loc, x)), lambda saved, g: (g * saved[1], g * saved[0]))

    def mean(loc):
        return jv.from_log_pdf(lambda x: tilted(loc, x) - 0.5 * x * x).sample(key, N).mean()

    np.testing.assert_allclose(jax.grad(mean)(1.0), 1, 1e-5)


@pytest.mark.slow
def test_a_gradient_takes_bounded_memory(key):
    gradient = jax.jit(jax.grad(lambda a: jv.Beta(a, 3).sample(key, 10**6, scheme="sobol").sum()))
    assert gradient.lower(2.0).compile().memory_analysis().temp_size_in_bytes < 10 * 4 * 10**6


@pytest.mark.slow
def test_inside_shard_map(key):
    def slope(loc):
        return jax.grad(lambda m: jv.from_log_pdf(lambda x: m * x - x * x / 2).sample(key, N).mean())(loc[0])[
            None
        ]

    mesh, rows = jax.make_mesh((1,), ("rows",), (jax.sharding.AxisType.Auto,)), jax.P("rows")
    found = jax.jit(jax.shard_map(slope, mesh=mesh, in_specs=rows, out_specs=rows))(jnp.ones(1))
    np.testing.assert_allclose(found, 1, 1e-5)
