"""The law of a sum is right to 1% of each tail, light or heavy, or it is an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from tests.helpers import assert_fits, heavy, slow

TAILS = 10.0 ** -np.array([1, 3, 5, 7, 10])


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        heavy(jv.Sum(jv.Exponential(), count=10), stats.gamma(10), id="exponentials"),
        slow(jv.Sum(jv.Exponential(), count=1000), stats.gamma(1000), id="many exponentials"),
        slow(jv.Sum([jv.Normal(5), jv.Normal(1, 0.1)]), stats.norm(6, np.sqrt(1.01)), id="normals"),
        heavy(jv.Sum(jv.Cauchy(), count=10), stats.cauchy(0, 10), id="Cauchy"),
        slow(jv.Sum([jv.Cauchy(1, 2), jv.Cauchy()]), stats.cauchy(1, 3), id="listed Cauchy"),
        slow(jv.Sum(jv.InverseGamma(0.5, 0.5), count=4), stats.levy(scale=16), id="Levy"),
        slow(jv.Sum(jv.Geometric(0.25), count=20), stats.nbinom(20, 0.25), id="counts"),
        slow(jv.Sum(jv.Bernoulli(0.5), count=jv.Poisson(80)), stats.poisson(40), id="thinning"),
    ],
)
def test_tails_and_densities_keep_their_relative_accuracy(law, reference):
    lower, upper = (x.astype(np.float32).astype(float) for x in (reference.ppf(TAILS), reference.isf(TAILS)))
    np.testing.assert_allclose(law.cdf(lower), reference.cdf(lower), rtol=1e-2)
    np.testing.assert_allclose(law.sf(upper), reference.sf(upper), rtol=1e-2)
    x, density = np.append(lower[:4], upper[:4]), getattr(reference, "logpdf", None) or reference.logpmf
    np.testing.assert_allclose(law.log_prob(x), density(x), atol=1e-2)


@pytest.mark.heavy
def test_a_tail_below_the_lattices_error_is_right_or_refused():
    law = jv.Sum(jv.Exponential(), count=10)
    assert law.sf([35.7947] * 5) == pytest.approx(1e-7, rel=1e-3)
    assert law.sf([1e3] * 5).tolist() == [0] * 5
    with pytest.raises(ValueError, match=r"^Sum: log_sf\(1000\.0\) .* error") as error:
        law.log_sf(1e3)
    assert "count" not in str(error.value)


@pytest.mark.parametrize(
    ("law", "p", "expected"),
    [
        heavy(jv.Sum(jv.LogNormal(0, 2), count=jv.Poisson(100)), 0.999, 5853.05),
        heavy(jv.Sum(jv.Pareto(2.5), count=jv.Poisson(50)), 0.995, 133.75),
        slow(jv.Sum(jv.Cauchy(), count=5), 0.999, stats.cauchy.ppf(0.999, 0, 5)),
        slow(jv.Sum(jv.Exponential(), count=10), 1e-9, stats.gamma.ppf(1e-9, 10)),
    ],
    ids=["lognormal", "Pareto", "Cauchy", "lower tail"],
)
def test_quantiles(law, p, expected):
    assert law.quantile(p) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "law",
    [
        slow(jv.Sum(jv.Pareto(1.0), count=3)),
        slow(jv.Sum(jv.LogNormal(0, 2), count=jv.NegativeBinomial(3, 0.3))),
        slow(jv.Sum([jv.Geometric(0.5), jv.Normal(0, 0.3)])),
        slow(jv.Sum([1.5, jv.Exponential()])),
    ],
    ids=["Pareto", "random count", "atoms in a term", "a number"],
)
def test_the_cdf_fits_the_exact_draws(key, law):
    x = np.asarray(law.sample(key, 50_000))
    atom = np.exp(float(law.random_count.log_prob(0))) if law.random_count else 0
    assert float(law.cdf(0.0)) == pytest.approx(np.mean(x <= 0), abs=0.01) and law.cdf_error < 1e-3
    assert_fits(x[x != 0], lambda x: (np.asarray(law.cdf(x), float) - atom) / (1 - atom))


@pytest.mark.parametrize(
    ("law", "x", "expected"),
    [
        heavy(jv.Sum(jv.Categorical([1, 1], [0, 2]), count=3), [0, 1, 2], [1 / 8, 0, 3 / 8]),
        slow(jv.Sum(jv.Uniform(1, 1.25), count=jv.Poisson(1)), [0.5, 1.1, 1.5], [0, 4 / np.e, 0]),
        slow(jv.Sum(jv.Exponential(), count=3), [0, 1e-3, 1], stats.gamma.pdf([0, 1e-3, 1], 3)),
    ],
    ids=["odd counts", "gaps", "end"],
)
def test_a_density_of_zero_is_no_error(law, x, expected):
    np.testing.assert_allclose(np.exp(law.log_prob(x)), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_heavy_tail_differentiates():
    slope = jax.grad(lambda scale: jv.Sum(jv.Cauchy(0.0, scale), count=10).sf(1e4))(2.0)
    assert slope == pytest.approx(10 / np.pi / 1e4, rel=1e-2)


def test_a_bad_random_count_is_the_one_cause_named(key):
    with pytest.raises(ValueError, match=r"^Sum: a random count must lie in \[0, 2\^24\], but got -1\.$"):
        jv.Sum(jv.Normal(), count=jv.DiscreteUniform(-1, 3)).sample(key, 100)


@pytest.mark.slow
def test_a_number_among_the_terms_shifts_the_sum_exactly():
    shifts = np.float32([1.5, -100])
    make = lambda shifts: jv.Sum([shifts, jv.Exponential()], count=2)
    x, reference = 2 * shifts + np.float32([[0.01], [2]]), stats.gamma(2, 2 * shifts)
    np.testing.assert_allclose(make(shifts).cdf(x), reference.cdf(x), rtol=1e-3)
    np.testing.assert_allclose(make(shifts).quantile(0.3), reference.ppf(0.3), atol=1e-4)
    slopes = jax.grad(lambda shifts: make(shifts).cdf(x[1]).sum())(shifts)
    np.testing.assert_allclose(slopes, -2 * reference.pdf(x[1]), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("function", ["cdf", "log_prob"])
def test_reverse_mode_in_the_bulk(function):
    """Two exponentials with rates r and 2."""
    exact = {
        "cdf": lambda x, r: 1 - (2 * jnp.exp(-r * x) - r * jnp.exp(-2 * x)) / (2 - r),
        "log_prob": lambda x, r: jnp.log(2 * r / (2 - r) * (jnp.exp(-r * x) - jnp.exp(-2 * x))),
    }[function]
    found = lambda x, r: getattr(jv.Sum([jv.Exponential(r), jv.Exponential(2.0)]), function)(x)
    np.testing.assert_allclose(
        jax.grad(found, (0, 1))(2.0, 1.0), jax.grad(exact, (0, 1))(2.0, 1.0), rtol=0.01
    )


@pytest.mark.slow
def test_a_large_batch_is_right_and_takes_bounded_memory():
    def both(rate):
        x, slope = jax.vjp(lambda rate: jv.Sum(jv.Exponential(rate), count=3).cdf(1.0), rate)
        return x, slope(np.ones(rate.shape, np.float32))[0]

    rates = np.linspace(1, 4, 35, dtype=np.float32)
    cdf, slope = jax.jit(both)(rates)
    np.testing.assert_allclose(cdf, stats.gamma.cdf(rates, 3), rtol=1e-3)
    np.testing.assert_allclose(slope, stats.gamma.pdf(rates, 3), rtol=2e-3)
    memory = jax.jit(both).lower(np.ones(4096, np.float32)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2**30


@pytest.mark.slow
@pytest.mark.parametrize(("low", "outputs"), [(None, 4), (2.0, 5)])
def test_many_quantiles_of_a_batch_are_solved_a_law_at_a_time(low, outputs, key):
    """No position gets a lattice of its own. A truncation holds the whole batch's too, for its masses."""

    def draw(rates):
        law = jv.Sum(jv.Exponential(rates), count=3)
        return (law if low is None else jv.Truncated(law, low)).sample(key, 250_000, scheme="inversion")

    rates = np.float32([0.5, 1, 2, 3])
    compiled = jax.jit(draw).lower(rates).compile()
    memory = compiled.memory_analysis()
    assert memory.temp_size_in_bytes < outputs * memory.output_size_in_bytes
    reference, u = (
        stats.gamma(3, scale=1 / rates),
        jv.Uniform(0 * rates).sample(key, 250_000, scheme="inversion"),
    )
    np.testing.assert_allclose(1 - reference.sf(compiled(rates)) / reference.sf(low or 0), u, atol=1e-4)
