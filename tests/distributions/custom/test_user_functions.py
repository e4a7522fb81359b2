import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.catalogue import mixture
from tests.helpers import assert_count, assert_fits, assert_mean, heavy, slow

LINE, HALF_LINE = (-math.inf, math.inf), (0, math.inf)
U = np.r_[np.geomspace(1e-9, 1e-3, 200), np.linspace(1e-3, 0.5, 5000)]


def general(a=0.0, b=0.0, loc=0.0, scale=1.0, curve=0.0, slope=0.0, cauchy=0.0, offset=0.0):
    """One program for many densities, so that they share a compilation."""

    def log_pdf(x):
        z = (x - loc) / scale
        powers = jax.scipy.special.xlogy(a, jnp.abs(z)) + jax.scipy.special.xlogy(b, jnp.abs(1 - z))
        return powers - curve * z * z - slope * jnp.abs(z) - cauchy * jnp.log1p(z * z) + offset

    return log_pdf


def two(log_pdf, first, second):
    return lambda x: jnp.logaddexp(log_pdf(x, *first), log_pdf(x, *second))


def bump(x, low, width, weight, box):
    z = (x - low) / width
    return jnp.log(weight / width) + jnp.where(
        box > 0, jnp.where((z > 0) & (z < 1), 0, -jnp.inf), -0.5 * z * z
    )


DENSITIES = {
    "normal": (general(curve=0.5), LINE, stats.norm()),
    "kink": (general(loc=0.3, slope=1.0), LINE, stats.laplace(0.3)),
    "two poles": (general(a=-0.5, b=-0.5), (0, 1), stats.beta(0.5, 0.5)),
    "pole at zero": (general(a=-0.7, slope=1.0), HALF_LINE, stats.gamma(0.3)),
    "inner pole": (general(a=-0.5, loc=0.75, slope=1.0), LINE, stats.dgamma(0.5, 0.75)),
    "heavy tails": (general(cauchy=1.0), LINE, stats.cauchy()),
    "far narrow peak": (general(loc=1000.0, scale=0.5, curve=0.5), LINE, stats.norm(1000, 0.5)),
    "tiny scale": (general(scale=1e-9, curve=0.5), LINE, stats.norm(0, 1e-9)),
    "huge scale": (general(scale=1e9, curve=0.5), LINE, stats.norm(0, 1e9)),
    "offset": (general(curve=0.5, offset=-1e4), LINE, stats.norm()),
    "far modes": (
        two(bump, (-30.0, 0.125, 0.25, 0.0), (500.0, 2.0, 0.75, 0.0)),
        LINE,
        mixture(0.25, stats.norm(-30, 0.125), stats.norm(500, 2)),
    ),
    "gap and jumps": (
        two(bump, (0.125, 1.0, 0.25, 1.0), (3.0, 0.5, 0.75, 1.0)),
        LINE,
        mixture(0.25, stats.uniform(0.125, 1), stats.uniform(3, 0.5)),
    ),
}


@pytest.mark.parametrize(("log_pdf", "support", "reference"), DENSITIES.values(), ids=DENSITIES)
def test_inversion_meets_its_u_error(log_pdf, support, reference, precision):
    law, u = jv.from_log_pdf(log_pdf, support), U.astype(precision)
    limit = 1e-6 if precision == np.float32 else 1e-10
    assert law.u_error <= limit
    for x, tail, sign in ((law.quantile(u), reference.cdf, 1), (law.isf(u), reference.sf, -1)):
        x = np.asarray(x)
        rounding = sign * 2 * np.spacing(np.abs(x)).astype(np.float64)
        assert np.max(np.maximum(tail(x - rounding) - u, u - tail(x + rounding))) <= limit
    if np.isfinite(reference.var()):
        assert law.variance() == pytest.approx(reference.var(), rel=100 * limit)
    else:
        assert np.isnan(law.mean())


@pytest.mark.parametrize(
    ("log_pdf", "support", "message"),
    [
        (general(), LINE, "does not integrate.*from_pdf"),
        (general(cauchy=0.5), LINE, "does not integrate"),
        (general(a=-1.0), (0, 1), "does not integrate"),
        (general(loc=math.nan), LINE, "NaN.*support"),
        (lambda x: jnp.where(x * x < 0, 0, -jnp.inf), LINE, "no mass.*center"),
    ],
)
def test_a_failed_set_up_names_the_remedy(log_pdf, support, message):
    with pytest.raises(ValueError, match=message):
        jv.from_log_pdf(log_pdf, support)


def test_the_cdf_of_a_wide_array():
    """XLA has miscompiled the reduction that this needs."""
    x = np.linspace(-3, 3, 40_000, dtype=np.float32).reshape(2, -1)
    np.testing.assert_allclose(jv.from_log_pdf(general(curve=0.5)).cdf(x), stats.norm.cdf(x), atol=1e-6)


def test_a_tail_beyond_the_mesh_has_no_logarithm():
    law = jv.from_log_pdf(general(curve=0.5))
    assert law.sf(40.0) == 0
    with pytest.raises(ValueError, match=r"log_sf\(40\.0\) .* error"):
        law.log_sf(40.0)


def test_a_center_finds_what_the_scan_misses():
    island = two(bump, (5e3, 0.25, 1.0, 1.0), (5e3, 0.25, 1.0, 1.0))
    opaque = lambda x: jax.lax.while_loop(lambda s: ~s[0], lambda s: (True, island(x)), (False, x))[1]
    with pytest.raises(ValueError, match="no mass.*center"):
        jv.from_log_pdf(opaque)
    law = jv.from_log_pdf(opaque, center=5000.1)
    assert law.mean() == pytest.approx(5000.125, abs=1e-3)


def test_set_up_under_vmap_fails_only_where_it_must(key):
    x = jax.jit(jax.vmap(lambda t: jv.from_log_pdf(lambda x: -t * x * x).sample(key, 5000)))(
        jnp.array([0.5, 50.0, -1.0])
    )
    assert_fits(x[:2].T, stats.norm(0, [1, 0.1]))
    assert np.isnan(x[2]).all()


@pytest.mark.slow
def test_a_user_density_is_truncated_beyond_underflow(key):
    assert_mean(jv.Truncated(jv.from_log_pdf(general(curve=0.5)), 40).sample(key, 20_000), 40.02497)


@pytest.mark.parametrize("name", [heavy("normal"), *map(slow, ["kink", "heavy tails", "far narrow peak"])])
def test_transformed_density_rejection(key, name, precision):
    log_pdf, support, reference = DENSITIES[name]
    law = jv.from_log_pdf(log_pdf, support, method="rejection")
    assert law.acceptance_rate >= 0.95
    assert_fits(law.sample(key, 500_000), reference)
    with pytest.raises(ValueError, match="concave"):
        jv.from_log_pdf(general(a=2.0, curve=1.0), method="rejection")


def test_a_cdf_with_an_atom_and_a_flat_stretch(key):
    cdf = lambda x: 0.5 * jnp.clip(x, 0, 1) + jnp.where(x >= 2.5, 0.5, 0.0)
    law = jv.from_cdf(cdf)
    x = np.asarray(law.sample(key, 20_000))
    assert_count((x == 2.5).sum(), 20_000, 0.5)
    assert_fits(x[x != 2.5], stats.uniform)
    np.testing.assert_allclose(np.exp(law.log_prob([0.3, 2, 2.5])), [0.5, 0, 0.5], rtol=1e-6)
    with pytest.raises(ValueError, match="from 0 to 1"):
        jv.from_cdf(lambda x: 0.5 * cdf(x))


def test_masses_with_heavy_tails(key):
    power_law = lambda a: lambda k: -a * jnp.log(k)
    law, k = jv.from_log_pmf(power_law(2.0), (1, math.inf)), np.array([1, 7, 10**4, 10**6])
    np.testing.assert_allclose(law.sf(k), jv.Zipf(2.0).sf(k), rtol=1e-3, atol=1e-7)
    assert_count((law.sample(key, 10**6) > 20_000).sum(), 10**6, float(jv.Zipf(2.0).sf(20_000)))
    with pytest.raises(ValueError, match="finite sum"):
        jv.from_log_pmf(power_law(1.0), (1, math.inf))


def test_masses_looked_up_in_a_table():
    table = jnp.log(jnp.array([1.0, 0.0, 3.0]))
    np.testing.assert_allclose(
        jv.from_log_pmf(lambda k: table[k], (0, 2)).cdf([0, 1, 2]), [0.25, 0.25, 1], rtol=1e-6
    )
