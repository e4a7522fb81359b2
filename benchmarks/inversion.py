"""Rows for what needs a quantile: schemes, truncations, and the quantile and cdf themselves."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import special

import jaxvariates as jv
from benchmarks.methods import beside_one_normal
from benchmarks.timing import OURS, Contender, N, Row, jitted, plain

RNG = np.random.default_rng(0)
SHARED, BY_POSITION = "inversion and truncation", "quantiles and cdfs, with parameters for each position"
# Name, parameters, and an interval to truncate to.
FAMILIES = [
    ("Gamma", (2.5,), (1.0, 4.0)),
    ("Beta", (4.0, 3.0), (0.4, 0.8)),
    ("StudentT", (5.0,), None),
    ("Poisson", (4.0,), (1, 9)),
    ("Binomial", (1000, 0.3), None),
]
# The laws whose tables take longest to solve for, or leave most to the solver.
COSTLY_TAILS = [
    ("VonMises", (0.5, 4.0)),
    ("Zipf", (2.0,)),
    ("Zipf", (1.2,)),
    ("NegativeBinomial", (5.0, 1e-4)),
    ("Hypergeometric", (300, 700, 100)),
    ("NoncentralChiSquared", (3.0, 2.0)),
    ("Stable", (1.5, 0.5)),
    ("Stable", (0.6, -0.9)),
    ("PolyaGamma", (1.0, 0.5)),
]
# SciPy's quantile and cdf, as functions of the argument and then our parameters.
IN_SCIPY: dict[str, tuple[Callable, Callable]] = {
    "Gamma": (lambda p, a: special.gammaincinv(a, p), lambda x, a: special.gammainc(a, x)),
    "Beta": (lambda p, a, b: special.betaincinv(a, b, p), lambda x, a, b: special.betainc(a, b, x)),
    "StudentT": (lambda p, df: special.stdtrit(df, p), lambda x, df: special.stdtr(df, x)),
    "Poisson": (special.pdtrik, special.pdtr),
    "Binomial": (special.bdtrik, special.bdtr),
}
# SciPy takes up to some microseconds for each, so it gets fewer.
FEWER = N // 50


def _varied(parameters: tuple) -> list[np.ndarray]:
    kinds = [np.int32 if isinstance(p, int) else np.float32 for p in parameters]
    return [(p * RNG.uniform(0.9, 1.1, N)).astype(kind) for p, kind in zip(parameters, kinds, strict=True)]


def _beside_scipy(name: str, function: str, parameters: Any) -> dict[str, Contender]:
    make, peer = getattr(jv, name), IN_SCIPY[name][function == "cdf"]
    x = make(*parameters).sample(jax.random.key(1)) if function == "cdf" else RNG.random(N, np.float32)
    few = [np.asarray(a)[:FEWER] if np.ndim(a) else a for a in (x, *parameters)]
    return {
        OURS: jitted(lambda _, x, *p: getattr(make(*p), function)(x), x, *parameters),
        "SciPy": plain(lambda: peer(*few), size=FEWER, dtype="float64"),
    }


def _truncated_normals(gradient: bool = False) -> dict[str, Contender]:
    [low] = _varied((0.5,))

    def contender(module: Any) -> Contender:
        def draw(key: Any, low: Any) -> Any:
            return module.truncated_normal(key, low, low + 1)

        return jitted(jax.value_and_grad(lambda key, low: draw(key, low).sum(), 1) if gradient else draw, low)

    return {OURS: contender(jv.random), "jax.random": contender(jax.random)}


def _with_gradient(draw: Callable) -> dict[str, Contender]:
    return beside_one_normal(lambda key, a: jax.value_and_grad(lambda a: draw(a, key).sum())(a), 2.5)


def rows() -> Iterator[Row]:
    def beside_normal(name: str, draw: Callable, *arguments: Any) -> Row:
        return Row(SHARED, name, lambda: beside_one_normal(draw, *arguments), {"one normal": 1 / 4})

    for name, parameters, interval in FAMILIES:
        make, label = getattr(jv, name), f"{name}({', '.join(f'{p:g}' for p in parameters)})"
        for scheme in ("inversion", "antithetic", "sobol", "latin_hypercube")[: 4 if interval else 1]:
            yield beside_normal(
                f"{label}, {scheme}",
                lambda key, *p, make=make, scheme=scheme: make(*p).sample(key, N, scheme=scheme),
                *parameters,
            )
        if interval:
            yield beside_normal(
                f"{label} on {list(interval)}",
                lambda key, ends, *p, make=make: jv.Truncated(make(*p), *ends).sample(key, N),
                interval,
                *parameters,
            )
        for function in ("quantile", "cdf"):
            yield Row(
                BY_POSITION,
                f"{label}.{function}",
                lambda n=name, f=function, p=parameters: _beside_scipy(n, f, _varied(p)),
                {"SciPy": 1.5},
            )
    for name, parameters in COSTLY_TAILS:
        yield beside_normal(
            f"{name}({', '.join(f'{p:g}' for p in parameters)}), inversion",
            lambda key, *p, name=name: getattr(jv, name)(*p).sample(key, N, scheme="inversion"),
            *parameters,
        )
    yield beside_normal(
        "Gamma(2.5), sobol in 5 dimensions",
        lambda key, a: jv.Gamma(a).sample(key, (N // 5, 5), scheme="sobol"),
        2.5,
    )
    yield beside_normal(
        "a batch of 4 gammas, sobol",
        lambda key, a: jv.Gamma(a).sample(key, N // 4, scheme="sobol"),
        np.float32([0.5, 1, 2.5, 9]),
    )
    yield beside_normal(
        "a batch of 100 gammas, sobol",
        lambda key, a: jv.Gamma(a).sample(key, N // 100, scheme="sobol"),
        np.geomspace(0.5, 50, 100, dtype=np.float32),
    )
    yield beside_normal(
        "a mixture of 2 normals, inversion",
        lambda key, loc: jv.Mixture([1, 2], jv.Normal(loc)).sample(key, N, scheme="inversion"),
        np.float32([0, 3]),
    )
    for name, draw in (
        ("Gamma(2.5), sobol", lambda a, key: jv.Gamma(a).sample(key, N, scheme="sobol")),
        ("Normal(2.5) on [1.0, 4.0]", lambda a, key: jv.Truncated(jv.Normal(a), 1.0, 4.0).sample(key, N)),
        ("Gamma(2.5) on [1.0, 4.0]", lambda a, key: jv.Truncated(jv.Gamma(a), 1.0, 4.0).sample(key, N)),
        ("Beta(2.5, 3), sobol", lambda a, key: jv.Beta(a, 3.0).sample(key, N, scheme="sobol")),
        ("NoncentralChiSquared(3, 2.5)", lambda a, key: jv.NoncentralChiSquared(3.0, a).sample(key, N)),
        ("a mixture's weight", lambda a, key: jv.Mixture([a, 1.0], jv.Normal([0, 3])).sample(key, N)),
        ("from_log_pdf", lambda a, key: jv.from_log_pdf(lambda x: a * x * x - x**4).sample(key, N)),
    ):
        yield Row(SHARED, f"{name}, with the gradient", partial(_with_gradient, draw))
    yield Row(SHARED, "StudentT(5).quantile", lambda: _beside_scipy("StudentT", "quantile", (5.0,)))
    yield Row(BY_POSITION, "truncated_normal", _truncated_normals, {"jax.random": 1})
    yield Row(BY_POSITION, "truncated_normal, with the gradient", partial(_truncated_normals, True))
