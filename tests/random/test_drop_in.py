"""`jax.random` is the reference for names, shapes, dtypes and errors. SciPy is the one for laws."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxvariates import random
from tests.helpers import assert_count, assert_fits, assert_mean, slow

N = 20_000
COLUMN = np.array([[1.5], [2.5]], np.float32)

# name: the arguments, and the law of the result (of its first coordinate, for a vector).
LAWS = {
    "uniform": ({"minval": -1.0, "maxval": 3.0}, stats.uniform(-1, 4)),
    "normal": ({}, stats.norm),
    "lognormal": ({"sigma": 0.5}, stats.lognorm(0.5)),
    "truncated_normal": ({"lower": 6.0, "upper": 7.0}, stats.truncnorm(6, 7)),
    "multivariate_normal": (
        {"mean": np.ones(2), "cov": np.array([[4.0, 2], [2, 1]]), "method": "svd"},
        stats.norm(1, 2),
    ),
    "exponential": ({}, stats.expon),
    "laplace": ({}, stats.laplace),
    "logistic": ({}, stats.logistic),
    "cauchy": ({}, stats.cauchy),
    "gumbel": ({"mode": "low"}, stats.gumbel_r),
    "pareto": ({"b": 2.5}, stats.pareto(2.5)),
    "rayleigh": ({"scale": 2.5}, stats.rayleigh(scale=2.5)),
    "weibull_min": ({"scale": 2.0, "concentration": 1.5}, stats.weibull_min(1.5, scale=2)),
    "triangular": ({"left": 0.0, "mode": 1.0, "right": 4.0}, stats.triang(0.25, 0, 4)),
    "wald": ({"mean": 2.5}, stats.invgauss(2.5)),
    "gamma": ({"a": 0.3}, stats.gamma(0.3)),
    "loggamma": ({"a": 0.3}, stats.loggamma(0.3)),
    "dirichlet": ({"alpha": np.array([2.0, 0.0, 3.0])}, stats.beta(2, 3)),
    "beta": ({"a": 0.5, "b": 2.0}, stats.beta(0.5, 2)),
    "chisquare": ({"df": 2.5}, stats.chi2(2.5)),
    "t": ({"df": 2.5}, stats.t(2.5)),
    "f": ({"dfnum": 2.5, "dfden": 7.0}, stats.f(2.5, 7)),
    "maxwell": ({}, stats.maxwell),
    "double_sided_maxwell": (
        {"loc": 0.0, "scale": 2.0},
        lambda x: 0.5 + 0.5 * np.sign(x) * stats.maxwell.cdf(abs(x) / 2),
    ),
    "generalized_normal": ({"p": 1.5}, stats.gennorm(1.5)),
    "ball": ({"d": 2}, stats.semicircular),
    "bernoulli": ({"p": 0.3}, stats.bernoulli(0.3)),
    "rademacher": ({}, lambda k: 0.5 * (k >= -1) + 0.5 * (k >= 1)),
    "poisson": ({"lam": 30.0}, stats.poisson(30)),
    "geometric": ({"p": 0.2}, stats.geom(0.2)),
    "binomial": ({"n": 100.0, "p": 0.3}, stats.binom(100, 0.3)),
    "randint": ({"minval": -5, "maxval": 1000, "dtype": np.int8}, stats.randint(-5, 128)),
    "categorical": ({"logits": np.log([1.0, 2.0, 1.0])}, stats.binom(2, 0.5)),
    "choice": ({"a": 3, "p": np.array([1.0, 2.0, 1.0])}, stats.binom(2, 0.5)),
}
COMPILE_SLOWLY = {"loggamma", "beta", "chisquare", "f", "generalized_normal", "ball", "dirichlet", "binomial"}


def test_every_public_name_and_signature():
    for name in dir(jax.random):
        if not name.startswith("_"):
            assert name in random.__all__
            if inspect.isfunction(theirs := getattr(jax.random, name)):
                assert inspect.signature(getattr(random, name)) == inspect.signature(theirs)


@pytest.mark.parametrize("name", [slow(name) if name in COMPILE_SLOWLY else name for name in LAWS])
def test_laws_shapes_and_dtypes(key, name, precision):
    arguments, law = LAWS[name]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        x = getattr(random, name)(key, shape=(N,), **arguments)
        like = jax.eval_shape(lambda: getattr(jax.random, name)(key, shape=(N,), **arguments))
    assert (x.shape, x.dtype) == (like.shape, like.dtype)
    x = np.asarray(x if x.ndim == 1 else x[:, 0])
    assert_fits(x.astype(np.int64) if x.dtype.kind in "bi" or name == "binomial" else x, law)


@pytest.mark.parametrize(
    "call",
    [
        lambda r, key: r.gamma(key, COLUMN, (3,)),
        lambda r, key: r.normal(key, (3,), int),
        lambda r, key: r.randint(key, (3,), 0, 5, float),
        lambda r, key: r.bernoulli(key, 1),
        lambda r, key: r.gumbel(key, mode="best"),
        lambda r, key: r.choice(key, 3, (5,), replace=False),
        lambda r, key: r.choice(key, 3, p=np.ones(4)),
        lambda r, key: r.normal(0),
        lambda r, key: r.normal(jax.random.split(key)),
        lambda r, key: r.normal(key, size=3),
    ],
)
def test_errors_are_jaxs(key, call):
    with pytest.raises((TypeError, ValueError)) as theirs:
        call(jax.random, key)
    with pytest.raises(theirs.type):
        call(random, key)


def test_bad_values_do_not_raise(key):
    assert np.isnan(random.gamma(key, -1.0)) and random.poisson(
        key, jnp.array([-1, jnp.nan, 0])
    ).tolist() == [-1, -1, 0]
    assert random.randint(key, (), 5, 2) == 5 and random.uniform(key, minval=2.0, maxval=2.0) == 2
    assert random.categorical(key, jnp.full(3, -jnp.inf)) == -1


def test_method_is_accepted_and_changes_nothing(key):
    assert random.gamma(key, 2.0, method="approximate") == random.gamma(key, 2.0)


def test_complex_normals_and_whole_range_integers(key):
    assert_mean(np.abs(random.normal(key, (N,), jnp.complex64)) ** 2, 1)
    assert_fits(np.asarray(random.randint(key, (N,), 0, 256, jnp.uint8), np.int64), stats.randint(0, 256))


def test_categorical_rows_axes_and_masks(key):
    logits = np.log(np.array([[1.0, 3.0], [1.0, 0.5], [2.0, 0.5]], np.float32)) + np.float32(
        [[0], [-np.inf], [0]]
    )
    for x in (
        random.categorical(key, logits, 0, (N, 2)),
        random.categorical(key, np.tile(logits.T, (N, 1, 1))),
    ):
        assert x.shape == (N, 2) and not (x == 1).any()
        assert_mean(x == 0, [1 / 3, 6 / 7])


def test_categorical_memory_is_not_a_product(key):
    draw = jax.jit(lambda logits: random.categorical(key, logits, shape=(10**5,)))
    assert draw.lower(jnp.zeros(10**5)).compile().memory_analysis().temp_size_in_bytes < 10**7


def test_without_replacement(key):
    p, keys = jnp.array([0.5, 0.0, 0.3, 0.2]), jax.random.split(key, N)
    for draw in (
        lambda k: random.choice(k, 4, (3,), False, p),
        lambda k: random.categorical(k, jnp.log(p), shape=(3,), replace=False),
    ):
        x = np.asarray(jax.vmap(draw)(keys))
        assert (np.sort(x) == [0, 2, 3]).all()
        assert_count(((x[:, 0] == 2) & (x[:, 1] == 0)).sum(), N, 0.3 * 0.5 / 0.7)


def test_choice_along_an_axis_and_multinomial(key):
    assert random.choice(key, jnp.zeros((2, 5, 3)), (4, 6), axis=1).shape == (2, 4, 6, 3)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        x = random.multinomial(key, np.full(400, 50), np.tile(np.float32([0.2, 0.8, 0]), (400, 1)))
    assert x.dtype == np.float32
    assert_mean(x, [10, 40, 0])
