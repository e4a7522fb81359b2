"""Write random programs of one or two draws, and judge each gradient against that of the exact expectation.

`python -m tests.montecarlo.generated FIRST LAST` tries a range of seeds, and prints each wrong gradient.
"""

import collections
import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.random import split
from scipy import stats

import jaxvariates as jv

# Each takes a value of about unit size, and a number in (-1, 1). Its source is kept for the report.
UNARY = """
jnp.tanh(x + c); jnp.sin(2 * x); x * c + 1; jnp.exp(-x * x); nn.softplus(x); nn.gelu(x); nn.sigmoid(3 * x)
nn.elu(x - c); nn.relu(x - c); nn.leaky_relu(x); nn.hard_tanh(x); nn.selu(x + c); jnp.abs(x - c)
jnp.clip(x, -1, c); jnp.log1p(x * x); x / (1 + jnp.abs(x)); jnp.sqrt(jnp.abs(x) + 0.1); jnp.logaddexp(x, c)
jax.scipy.special.ndtr(x); jnp.where(x > c, x - c, 0); jnp.where(jnp.abs(x) < 1, x * x / 2, jnp.abs(x) - 0.5)
x * jnp.sign(x); (x - c) * (x < c); jnp.where(x > c, x, c); jnp.where(x == c, 9, x); nn.softmax(x * V)[0]
nn.logsumexp(x * V); nn.standardize(x * V + V[::-1])[0]; jnp.median(x * V + c)
jnp.linalg.cholesky(jnp.eye(3) + jnp.outer(x * V, x * V))[1, 0]; jnp.linalg.norm(x + V)
lax.fori_loop(0, 3, lambda _, y: jnp.cos(y) + x / 2, x); lax.cond(x > 0, jnp.sin, jnp.tanh, x)
jax.checkpoint(jnp.cos)(x); x > c; jnp.where(x > c, x, 0); jnp.floor(x); jnp.round(2 * x); x % 1
jnp.sign(x - c); x.astype(int); jnp.heaviside(x, 1); (x - c) / jnp.abs(x - c + 1e-30); jnp.arctan(1 / (x - c))
jnp.isfinite(jnp.log(x - c)); nn.relu(x - c) != 0; jnp.arctan2(x, c); jnp.nan_to_num(jnp.sqrt(x), nan=1)
jnp.argmax(x * V + c * V[::-1]); jnp.interp(x, V, V, left=1, right=-1); jnp.searchsorted(V, x)
jnp.quantile(V, nn.sigmoid(x), method="lower"); jnp.linalg.slogdet(jnp.diag(x - V))[0]; jnp.maximum(x, c) == c
jnp.copysign(1, x); lax.cond(x > c, jnp.sin, jnp.cos, x)
lax.while_loop(lambda y: y < jnp.tanh(x), lambda y: y + 0.5, -1 + 0 * x); with_rule(x)
jnp.select([x < c, x < 1], [x, c], 2); jnp.arctan(jnp.tan(x)); jnp.where(x > c, x + 0.2, x)
jnp.digitize(x, V); jnp.modf(x)[0]
"""
BINARY = """
x + y; x * jnp.tanh(y); jnp.maximum(x, y); jnp.where(x > y, x, y); jnp.hypot(x, y + 9); x / (1 + y * y)
jnp.logaddexp(x, y); jnp.where(x > y, x - y, 0); jnp.sort(jnp.stack([x, y]))[0]; x > y; jnp.where(x > 0, y, 0)
jnp.arctan2(x, y); jnp.where(x * y > 0, x, 0); jnp.tanh(x / y); jnp.argmin(jnp.stack([x, y]))
"""
# The ways in which a textbook lets a parameter act on a draw, which stands at the @.
MOVED = """
@ + t + 0.1357; @ * (1.0357 + t); @ / (1.0357 + t); 0.6357 + t - @; (1.0357 + t) * jnp.exp(0.3 * @)
jnp.exp(t + (0.3357 + t) * @); 1.0 * (@ < 0.4357 + t); 1.0 * (jnp.exp(0.5 * @) * (1 + t) > 1.2357 - t)
"""
V = np.array([-0.7, 0.2, 0.9], np.float32)
with_rule = jax.custom_jvp(lambda x: jnp.round(x))
with_rule.defjvp(lambda primals, tangents: (jnp.round(*primals), 0 * tangents[0]))
NAMES = {"jax": jax, "jnp": jnp, "lax": jax.lax, "nn": jax.nn, "jv": jv, "V": V, "with_rule": with_rule}
NAMES |= {"split": split, "fold_in": jax.random.fold_in}


class Law(NamedTuple):
    """Its source and its reference, as functions of a number t near 0."""

    source: str
    reference: Callable


LAWS = [
    Law("jv.Normal(0.3 + t)", lambda t: stats.norm(0.3 + t)),
    Law("jv.Normal(0.1, 1 + t)", lambda t: stats.norm(0.1, 1 + t)),
    Law("jv.Laplace(t, 0.6)", lambda t: stats.laplace(t, 0.6)),
    Law("jv.Exponential(1.5 + t)", lambda t: stats.expon(0, 1 / (1.5 + t))),
    Law("jv.Uniform(-1, 1.3 + t)", lambda t: stats.uniform(-1, 2.3 + t)),
    Law("jv.Affine(jv.Uniform(-1, 1), t, 1)", lambda t: stats.uniform(t - 1, 2)),
    Law("jv.Rayleigh(1 + t)", lambda t: stats.rayleigh(0, 1 + t)),
    Law("jv.Normal()", lambda t: stats.norm()),
    Law("jv.Bernoulli(0.4 + t)", lambda t: stats.bernoulli(0.4 + t)),
    Law("jv.Geometric(0.7 + t / 2)", lambda t: stats.geom(0.7 + t / 2, -1)),
]
# These take long to compile, so they are chosen less often.
RARER_LAWS = [
    Law("jv.Gamma(2 + t, 2)", lambda t: stats.gamma(2 + t, scale=0.5)),
    Law("jv.Poisson(1.2 + t)", lambda t: stats.poisson(1.2 + t)),
]
# Two keys from one, and whether they are the same. The second then repeats the first draw.
KEYS = {
    "split(key)": False,
    "[fold_in(key, 3), fold_in(key, 4)]": False,
    "[key, split(key)[0]]": False,
    "jax.vmap(fold_in, (None, 0))(key, jnp.arange(2))": False,
    "lax.scan(lambda key, _: tuple(split(key)), key, length=2)[1]": False,
    "[key, key]": True,
    "[split(key)[1], fold_in(key, 1)]": True,
    "lax.map(lambda i: fold_in(key, i // 2), jnp.arange(2))": True,
}


class Program(NamedTuple):
    """f(x, y, t) of two draws. The parameter p gives t = p / at - 1, so that `at` may have any size."""

    formula: str
    laws: tuple[Law, ...]
    keys: str | None
    at: float
    gradient: str = "auto"

    def function(self):
        def f(x, y, t):
            return 1.0 * eval(self.formula, NAMES | {"x": 1.0 * x, "y": 1.0 * y, "t": t})

        return f

    def mean(self, key, p, n):
        """By `simulate` if there are keys to make, and else by `expectation`."""
        t, f = p / self.at - 1, self.function()
        laws = [eval(law.source, NAMES | {"t": t}) for law in self.laws]
        if self.keys is None:
            return jv.expectation(key, lambda xs: f(xs[0], xs[-1], t), laws, n).mean

        def run(key):
            keys = eval(self.keys, NAMES | {"key": key})
            xs = [law.sample(keys[i]) for i, law in enumerate(laws)]
            return f(xs[0], xs[-1], t)

        return jv.simulate(key, run, n, gradient=self.gradient).mean


def _entries(table):
    return [entry.strip() for line in table.strip().splitlines() for entry in line.split(";")]


def write(seed):
    rng = np.random.default_rng(seed)
    pick = lambda options: options[rng.integers(len(options))]

    def applied(inner):
        c = round(rng.uniform(-1, 1), 2)
        return f"(lambda x, c={c}: 1.0 * ({pick(_entries(UNARY))}))({inner})"

    def chain(name):
        """The odd number keeps a count from lying just on a kink, where the mean has no derivative."""
        name = pick(_entries(MOVED)).replace("@", name) if rng.random() < 0.3 else name
        for _ in range(rng.choice(3, p=[0.2, 0.55, 0.25])):
            name = applied(name)
        return name

    count, keys = rng.integers(1, 3), pick(list(KEYS)) if rng.random() < 0.6 else None
    formula = applied(chain("x"))
    if count == 2:
        formula = f"(lambda x, y: 1.0 * ({pick(_entries(BINARY))}))({chain('x')}, {chain('y')})"
    laws = tuple(pick(LAWS if rng.random() < 0.97 else RARER_LAWS) for _ in range(count))
    if keys and KEYS[keys]:
        laws = laws[:1] * count
    at = float(np.float32(10 ** rng.uniform(-6, 3)))
    return Program(formula, laws, keys, at, pick(["auto", "coupled", "score"]))


@functools.cache
def _nodes(law, t, width, shift):
    """Points and weights. The cells stay put as t moves their weights, so a jump in f adds no noise."""
    if hasattr(reference := law.reference(t), "pmf"):
        return np.arange(16.0), reference.pmf(np.arange(16))
    edges = np.arange(-7, 9, width) + shift * width
    masses = np.diff(reference.cdf(edges))
    return (edges[1:] + edges[:-1]) / 2, masses


def exact_slope(program):
    """The derivative in t by differences of the quadrature, and an estimate of its error."""
    is_single = len(program.laws) == 1 or KEYS.get(program.keys, False)
    f = jax.jit(jax.vmap(program.function(), (0, 0, None)))

    def mean(t, shift):
        width = 2e-4 if is_single else 0.02
        (x, weights), (y, others) = (_nodes(program.laws[i], t, width, shift + 0.37 * i) for i in (0, -1))
        x, y, weights = (x, x, weights) if is_single else (*np.meshgrid(x, y), np.outer(others, weights))
        values = np.asarray(f(np.float32(x).ravel(), np.float32(y).ravel(), np.float32(t)), np.float64)
        return np.where(weights.ravel() > 0, values, 0) @ weights.ravel()

    # Each step is a whole number of cells, and each has a grid of its own.
    grids = (0.02, 0.123), (0.04, 0.456), (0.02, 0.789)
    slopes = [(mean(step, shift) - mean(-step, shift)) / (2 * step) for step, shift in grids]
    return np.mean(slopes), 2 * np.ptp(slopes)


def judge(seed, groups=64, runs=1024):
    """One of "right", "refused" and "wrong"; or "undefined" if the expectation is rough or not finite."""
    program = write(seed)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        exact, doubt = exact_slope(program)
        if not doubt < 0.05 * max(abs(exact), 1):
            return "undefined", ""
        gradient = jax.jit(jax.grad(lambda p, key: program.mean(key, p, runs)))
        try:
            slopes = (
                np.array([gradient(program.at, key) for key in split(jax.random.key(seed), groups)])
                * program.at
            )
        except NotImplementedError as error:
            return "refused", str(error)
    if np.isnan(slopes).any():
        return "refused", "NaN"
    # Student's t with 63 degrees of freedom passes 5.5 about once in a million.
    allowed = 5.5 * slopes.std(ddof=1) / np.sqrt(groups) + doubt + 2e-3
    verdict = "right" if abs(slopes.mean() - exact) <= allowed else "wrong"
    return verdict, f"{slopes.mean():.4f} for {exact:.4f}, within {allowed:.4f}: {program}"


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        verdict, details = judge(seed)
        counts[verdict] += 1
        print(seed, verdict, details * (verdict == "wrong"), flush=True)
        jax.clear_caches() if seed % 150 == 0 else None
    print(dict(counts))
    sys.exit(counts["wrong"] > 0)
