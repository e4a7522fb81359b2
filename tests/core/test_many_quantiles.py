"""A table or a run of chunks gives what solving for each quantile gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from jaxvariates.core import many_quantiles
from jaxvariates.core.many_quantiles import ENOUGH_FOR_A_TABLE
from jaxvariates.inversion.interpolated_quantile import COARSE, FINE, InterpolatedQuantile
from jaxvariates.inversion.look_up import with_table
from jaxvariates.inversion.tabulated_counts import TabulatedCounts
from jaxvariates.inversion.tail_cells import TailCells
from jaxvariates.jaxtools.chunks import in_chunks
from jaxvariates.numerics.tail_probability import TailProbability
from tests.catalogue import CASES
from tests.helpers import assert_same_draws, heavy, slow, with_overflow_on_top

SOLVED = [
    "Gamma",
    "Beta",
    "StudentT",
    "F",
    "InverseGamma",
    "LogGamma",
    "GeneralizedNormal",
    "InverseGaussian",
]
SOLVED += ["Maxwell", "VonMises", "NoncentralChiSquared", "NoncentralF", "PolyaGamma", "Stable"]
SOLVED += ["Poisson", "Binomial", "NegativeBinomial", "Hypergeometric", "LogSeries"]
SOLVED += ["Mixture", "Truncated", "Truncated-gamma", "Truncated-counts"]


@pytest.fixture
def ordinary_promotion():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def packed_probabilities(dtype, size=20_000, depth=18):
    rng = np.random.default_rng(0)
    return (0.5 * np.exp(-depth * rng.random(size) ** 2) * rng.choice([-1, 1], size)).astype(dtype)


def exact_quantiles(reference, packed):
    packed = np.asarray(packed, np.float64)
    return np.where(packed < 0, reference.isf(np.abs(packed)), reference.ppf(np.abs(packed)))


@pytest.mark.parametrize("reference", [stats.expon(), stats.cauchy(3), stats.pareto(0.5), stats.logistic(20)])
@pytest.mark.parametrize("grid", [FINE, COARSE], ids=["fine", "coarse"])
def test_interpolation_is_right_to_rounding_and_knows_nearly_all(grid, reference, dtype, ordinary_promotion):
    nodes = exact_quantiles(reference, grid.points(dtype)).astype(dtype)
    packed = packed_probabilities(dtype)
    x = np.asarray(InterpolatedQuantile.fit(jnp.asarray(nodes), grid, 3).at(jnp.asarray(packed), 0, grid))
    covered, exact = np.abs(packed) >= 2.0**-25, exact_quantiles(reference, packed)
    np.testing.assert_array_equal(~np.isnan(x), covered)
    rounding = np.finfo(dtype).eps * (np.abs(exact) + np.abs(packed) / reference.pdf(exact))
    assert np.max((np.abs(x - exact) / rounding)[covered]) < 16


@pytest.mark.parametrize("shape", [0.01, 0.05])
def test_a_table_follows_a_steep_quantile_down_to_the_least_float(shape, dtype, ordinary_promotion):
    reference, packed = stats.gamma(shape), np.random.default_rng(0).uniform(-0.5, 0.5, 20_000).astype(dtype)
    table = InterpolatedQuantile.fit(
        jnp.asarray(exact_quantiles(reference, FINE.points(dtype)), dtype), FINE, 3
    )
    x, exact = np.asarray(table.at(jnp.asarray(packed), 0, FINE)), exact_quantiles(reference, packed)
    assert np.isnan(x).mean() < 0.01
    known = ~np.isnan(x) & (exact > np.finfo(dtype).tiny)
    tolerance = 8 * np.finfo(dtype).eps * (1 - np.log(np.abs(packed))) / shape
    assert np.all(np.abs(x[known] / exact[known] - 1) < tolerance[known])


@pytest.mark.parametrize("even", [0, 1, 2])
def test_cells_tile_the_tails_and_their_points_are_found_in_them(even, dtype):
    cells, fractions = TailCells(bits=3, octaves=6, even=even), np.array([0.0, 0.25, 0.875])
    outer, inner = cells.tails(np.array([0.0, 1.0]))[:, : cells.per_half]
    np.testing.assert_array_equal(np.append(inner, 2.0**-7), np.append(0.5, outer))
    slot, fraction, covered = cells.locate(jnp.asarray(cells.packed(fractions, dtype)))
    numbers = np.arange(2 * cells.per_half)
    np.testing.assert_array_equal(cells.by_slot(numbers)[np.asarray(slot)], np.tile(numbers, 3))
    np.testing.assert_array_equal(fraction, np.repeat(fractions, 2 * cells.per_half))
    # These share their slots with probabilities that have cells.
    strays = np.array([0, 0.3 * 2.0**-32, 0.3 * 2.0**32, 0.0078, 0.5, np.inf, np.nan], dtype)
    assert covered.all() and not cells.locate(jnp.asarray(np.append(strays, -strays))).covered.any()


@pytest.mark.parametrize("flaw", [lambda p: 1e-4 * (p > 0.3), lambda p: 4e-2 * np.maximum(p - 0.3, 0)])
@pytest.mark.parametrize("grid", [FINE, COARSE], ids=["fine", "coarse"])
def test_a_cell_with_a_jump_or_a_kink_is_not_trusted(grid, flaw, dtype, ordinary_promotion):
    def quantile(packed):
        p = np.where(packed < 0, 1 + packed.astype(float), packed)
        return 1 + p + flaw(p)

    table = InterpolatedQuantile.fit(jnp.asarray(quantile(grid.points(dtype)), dtype), grid, 3)
    packed = np.linspace(0.2, 0.4, 5000, dtype=dtype)
    x = np.asarray(table.at(jnp.asarray(packed), 0, grid))
    outer, inner = grid.cells.tails(np.array([0.0, 1.0]))
    flawed = np.argmax(outer < 0.3)
    np.testing.assert_array_equal(np.isnan(x), (packed >= outer[flawed]) & (packed < inner[flawed]))
    assert np.nanmax(np.abs(x - quantile(packed))) < 8 * np.finfo(dtype).eps


@pytest.mark.parametrize(("p", "known"), [(0.3, 0.99), (1e-3, 0.99), (1e-4, 0.8)])
def test_a_table_of_counts_is_exact_where_it_answers(p, known, dtype):
    uniform = np.random.default_rng(0).uniform(-0.5, 0.5, 20_000).astype(dtype)
    reference, packed = stats.geom(p), np.append(uniform, packed_probabilities(dtype, depth=12))
    counts = np.arange(1, 300_000)
    log_cdf, log_sf = (jnp.asarray(f(counts), dtype) for f in (reference.logcdf, reference.logsf))

    def solve(packed):
        level = np.asarray(TailProbability.unpacked(jnp.asarray(packed)).log_tail)
        return 1 + np.where(packed < 0, np.searchsorted(-log_sf, -level), np.searchsorted(log_cdf, level))

    edges = jnp.asarray(solve(TabulatedCounts.points(dtype, 4 * len(packed))), jnp.int32)
    packed, target = np.tile(packed, 4), many_quantiles.Solver(solve).target
    table = TabulatedCounts.fit(edges, lambda k: (log_cdf[k - 1], log_sf[k - 1]), target, dtype, len(packed))
    k = np.asarray(jax.jit(lambda packed: table.at(packed, 0, target, len(packed)))(packed))
    assert np.mean(k[: len(uniform)] >= 0) > known
    np.testing.assert_array_equal(k[k >= 0], solve(packed)[k >= 0])


@pytest.mark.parametrize("unknown", [0, 1, 50, 51, 1000])
def test_whatever_a_table_does_not_know_is_computed(unknown):
    inputs = jnp.arange(1000.0).reshape(10, 100)

    def look_up(at_points, x, _):
        return jnp.where(x < unknown, jnp.nan, at_points[7])

    x = with_table(lambda x: x + 0.5, inputs, -jnp.arange(50.0), lambda y: y, look_up, inputs)
    np.testing.assert_array_equal(x, np.where(inputs < unknown, inputs + 0.5, -6.5))


@pytest.mark.parametrize("shape", [(1,), (7, 143), (64, 32)])
def test_chunks_reach_every_position(shape):
    x = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    np.testing.assert_array_equal(in_chunks(lambda x: x + 1, x, shape, 100), x + 1)


def test_packing_keeps_a_tail_that_only_its_logarithm_can_hold(dtype):
    logs = np.array([-0.7, -30, -90, -5000, -np.inf], dtype)
    u = TailProbability.from_logs(jnp.asarray(logs), jnp.log1p(-jnp.exp(logs)))
    for upper in (False, True):
        back = TailProbability.unpacked(u.flipped(upper).packed())
        np.testing.assert_allclose(back.log_tail, logs, rtol=4 * np.finfo(dtype).eps)
        assert np.all(back.upper == upper)


def with_and_without(call, monkeypatch):
    first = call()
    monkeypatch.setattr(many_quantiles, "ENOUGH_FOR_A_TABLE", 2**40)
    jax.clear_caches()
    try:
        return first, call()
    finally:
        jax.clear_caches()


@pytest.mark.parametrize("name", [slow(name) for name in SOLVED])
def test_a_table_changes_no_draw(name, precision, key, monkeypatch):
    case = CASES[name]
    points = list(zip(*case.arrays(precision), strict=True))
    invert = jax.jit(lambda law: law.sample(key, ENOUGH_FOR_A_TABLE, scheme="inversion"))
    draw = lambda: [with_overflow_on_top(invert(case.make(*p))) for p in points]
    u = np.asarray(jv.Uniform().sample(key, ENOUGH_FOR_A_TABLE, precision), float)
    for p, x, solved in zip(points, *map(np.asarray, with_and_without(draw, monkeypatch)), strict=True):
        steep = np.zeros(ENOUGH_FOR_A_TABLE, bool)
        if x.dtype.kind == "f":
            # Where rounding a probability moves its quantile by many places, that is the measure.
            with np.errstate(over="ignore"):
                moves = np.minimum(u, 1 - u) * np.exp(-np.asarray(case.make(*p).log_prob(solved), float))
            steep = moves > 50 * (np.abs(solved) + np.median(np.abs(solved)))
            assert np.all(np.abs(x - solved)[steep] <= 8 * np.finfo(precision).eps * moves[steep])
        assert_same_draws(x[~steep], solved[~steep])


@pytest.mark.slow
@pytest.mark.parametrize("a", [1.1, 2.0])
def test_counts_too_close_for_float32_to_tell_apart_agree_to_rounding(a, key, monkeypatch):
    draw = lambda: with_overflow_on_top(
        jax.jit(lambda d: d.sample(key, ENOUGH_FOR_A_TABLE, scheme="inversion"))(jv.Zipf(a))
    ).astype(float)
    k, solved = with_and_without(draw, monkeypatch)
    rounding = 4 * np.finfo(np.float32).eps * (1 + np.log(solved)) * solved / (a - 1)
    assert np.all(np.abs(k - solved) <= np.ceil(rounding))
    assert np.sum(k != solved) <= np.sum(np.minimum(rounding, 1))


@pytest.mark.parametrize(("name", "reference"), [heavy("Gamma", stats.gamma), slow("Poisson", stats.poisson)])
def test_each_law_of_a_small_batch_gets_its_own_table(name, reference):
    parameters = np.float32([[0.5, 3, 40], [1, 7, 300]])[:, None]
    p = np.random.default_rng(0).random((2, ENOUGH_FOR_A_TABLE + 1, 3), np.float32)
    x, exact = getattr(jv, name)(parameters).quantile(p), reference.ppf(p.astype(float), parameters)
    assert np.mean(~np.isclose(x, exact, rtol=1e-5, atol=0)) <= 5e-5 * (name == "Poisson")


@pytest.mark.parametrize(
    ("name", "reference"),
    [heavy("Gamma", stats.gamma), slow("Poisson", stats.poisson), slow("StudentT", stats.t)],
)
def test_a_larger_batch_gets_its_tables_in_turns(name, reference, dtype):
    """The last turn overlaps the one before, and some probabilities lie beyond any table."""
    parameters = np.geomspace(0.6, 300, 3 * 23, dtype=dtype).reshape(3, 1, 23)
    p = np.random.default_rng(0).random((3, 2001, 23)).astype(dtype)
    p[:, ::500] = 1e-12
    x, exact = (
        getattr(jv, name)(parameters).quantile(p),
        reference.ppf(p.astype(float), parameters.astype(float)),
    )
    close = np.isclose(x, exact, rtol=1e-5 if dtype == np.float32 else 1e-9, atol=0)
    assert np.mean(~close) <= 5e-5 * (name == "Poisson")


@pytest.mark.heavy
def test_a_mixture_with_a_gap_and_a_narrow_part_is_tabulated_to_rounding():
    weights, loc, scale = np.array([0.5, 0.499, 0.001]), np.array([0, 30, 1]), np.array([1, 2, 1e-3])
    p = np.random.default_rng(0).random(ENOUGH_FOR_A_TABLE, np.float32)
    x = np.asarray(jv.Mixture(weights, jv.Normal(loc, scale)).quantile(p), float)[:, None]
    reached, density = stats.norm.cdf(x, loc, scale) @ weights, stats.norm.pdf(x, loc, scale) @ weights
    assert np.all(np.abs(reached - p) < 8 * np.finfo(np.float32).eps * (p + density * np.abs(x[:, 0])))


@pytest.mark.heavy
def test_a_table_has_whole_tails_and_the_solvers_gradient():
    p = np.concatenate([np.geomspace(1e-30, 0.5, ENOUGH_FOR_A_TABLE - 2), [0, 1]]).astype(np.float32)
    x, slope = jax.jit(lambda a: jax.jvp(lambda a: jv.Gamma(a).isf(p), (a,), (1.0,)))(2.5)
    exact = [stats.gamma.isf(p.astype(float), 2.5 + step) for step in (0, -1e-5, 1e-5)]
    np.testing.assert_allclose(x, exact[0], rtol=2e-6)
    np.testing.assert_allclose(slope[:-2], (exact[2][:-2] - exact[1][:-2]) / 2e-5, rtol=1e-4)


@pytest.mark.parametrize("scheme", [heavy("sobol"), slow("latin_hypercube"), slow("inversion")])
def test_parameters_that_differ_are_solved_in_chunks_and_little_memory(scheme, key):
    rates, shape = np.linspace(0.5, 50, 50, dtype=np.float32), 20_001
    draw = jax.jit(lambda r: jv.Poisson(r).sample(key, shape, scheme=scheme)).lower(rates).compile()
    memory = draw.memory_analysis()
    assert memory.temp_size_in_bytes < 3.2 * memory.output_size_in_bytes
    u = jv.Uniform(np.zeros(50)).sample(key, shape, scheme=scheme)
    assert np.mean(np.asarray(draw(rates)) != stats.poisson.ppf(np.asarray(u, float), rates)) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["sobol", "latin_hypercube"])
@pytest.mark.parametrize("shape", [10**6 + 1, (333_333, 3)])
@pytest.mark.parametrize("make", [jv.Gamma, jv.Poisson])
def test_an_odd_sample_is_inverted_in_little_memory(make, shape, scheme, key):
    draw = jax.jit(lambda a: make(a).sample(key, shape, scheme=scheme))
    memory = draw.lower(np.float32(2.5)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 3 * memory.output_size_in_bytes


@pytest.mark.heavy
def test_a_law_for_each_position_is_inverted_in_little_memory_and_a_bad_one_spoils_no_other(key):
    a, b = np.random.default_rng(0).uniform(1, 5, (2, 600_000)).astype(np.float32)
    a[::1000] = -1
    draw = jax.jit(lambda a, b: jv.Gamma(a, b).sample(key, scheme="inversion")).lower(a, b).compile()
    memory = draw.memory_analysis()
    assert memory.temp_size_in_bytes < 3 * memory.output_size_in_bytes
    u = jv.Uniform().sample(key, len(a), scheme="inversion")
    np.testing.assert_allclose(
        stats.gamma.cdf(draw(a, b), a, scale=1 / b), np.where(a > 0, u, np.nan), atol=2e-6
    )


def test_a_truncation_makes_one_table_whatever_blocks_its_bases_sampler_takes(key, monkeypatch):
    sizes, by_table = [], many_quantiles._by_table
    monkeypatch.setattr(many_quantiles, "_by_table", lambda *xs: sizes.append(xs[-1].size) or by_table(*xs))
    jax.eval_shape(lambda a: jv.Truncated(jv.Beta(a, 3), 0.4, 0.8).sample(key, 600_000), np.float32(4))
    assert sizes == [600_000]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), 1])
def test_a_large_batch_of_intervals_is_drawn_in_blocks(shape, key):
    rates = np.linspace(1, 4, 10**6, dtype=np.float32)
    draw = jax.jit(lambda r: jv.Truncated(jv.Exponential(r), 1, 9).sample(key, shape)).lower(rates).compile()
    memory = draw.memory_analysis()
    assert memory.temp_size_in_bytes < 3 * memory.output_size_in_bytes
    u = np.asarray(jv.Uniform().sample(key, len(rates), scheme="inversion"), float)
    np.testing.assert_allclose(
        draw(rates).ravel()[u < 0.99], (1 + stats.truncexpon.ppf(u, 8 * rates) / rates)[u < 0.99], 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda a: jv.Mixture(np.ones(1000), jv.Normal(a * np.arange(1000, dtype=np.float32))),
        lambda a: jv.Compound(jv.Gamma(a), jv.Poisson),
    ],
    ids=["a mixture", "a compound"],
)
def test_many_components_are_inverted_in_little_memory(make, key):
    draw = jax.jit(lambda a: make(a).sample(key, 10**6, scheme="inversion"))
    memory = draw.lower(np.float32(2.5)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 3 * memory.output_size_in_bytes


@pytest.mark.parametrize(
    "case", [pytest.param(case, id=name, marks=pytest.mark.slow) for name, case in CASES.items()]
)
def test_every_law_can_be_inverted_at_any_size(case, key, x64, ordinary_promotion):
    """With float32 parameters under x64, so that the two widths meet."""
    law = case.make(*(array[0] for array in case.arrays(np.float32)))
    if law.event_shape:
        pytest.skip("A vector has no quantile.")
    for call in (
        lambda n: law.sample(key, n, scheme="inversion"),
        lambda n: law.quantile(jnp.full(n, np.float32(0.3))),
    ):
        few, many = (jax.eval_shape(lambda n=n, call=call: call(n)) for n in (10, 2**20))
        assert (many.shape, many.dtype) == ((2**20,), few.dtype)
