"""Measurements that are not a race for one call: each returns the rows of a small table."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxvariates as jv
from benchmarks.pipelines import simulation_variance
from benchmarks.timing import KEY, N, jitted, optional, seconds

SHAPES = np.geomspace(1e-4, 1e8, 13)
COUNTS = np.geomspace(1e-2, 2e9, 16)
RANGES = {
    "Gamma(x)": (jv.Gamma, SHAPES),
    "Beta(x, x)": (lambda x: jv.Beta(x, x), SHAPES),
    "StudentT(x)": (jv.StudentT, SHAPES),
    "VonMises(0, x)": (lambda x: jv.VonMises(0, x), SHAPES),
    "Zipf(1 + x)": (lambda x: jv.Zipf(1 + x), SHAPES[:9]),
    "Poisson(x)": (jv.Poisson, COUNTS),
    "Binomial(x, 0.3)": (lambda x: jv.Binomial(jnp.ceil(x), 0.3), COUNTS),
    "NegativeBinomial(x, 0.5)": (lambda x: jv.NegativeBinomial(x, 0.5), SHAPES),
    "Hypergeometric(x, 10^9, x)": (lambda x: jv.Hypergeometric(jnp.ceil(x), 10**9, jnp.ceil(x)), COUNTS[2:]),
    "NoncentralChiSquared(3, x)": (lambda x: jv.NoncentralChiSquared(3, x), SHAPES),
}


def _best(call: Callable, repeats: int = 3) -> float:
    return min(seconds(lambda: jax.block_until_ready(call()))[0] for _ in range(repeats))


def robustness() -> list[dict]:
    """ns a variate over the whole range of each family whose cost can depend on its parameters."""
    table = []
    for name, (make, points) in RANGES.items():
        draw = jax.jit(lambda key, x, make=make: make(x).sample(key, N))
        ns = [_best(lambda x=x, draw=draw: draw(KEY, x)) / N * 1e9 for x in map(jnp.float32, points)]
        table.append(
            {
                "family": name,
                "median ns": np.median(ns),
                "slowest ns": max(ns),
                "slowest / median": max(ns) / np.median(ns),
                "_x": list(points),
                "_ns": ns,
            }
        )
    return table


def growth() -> list[dict]:
    """From 10^6 to 10^8 variates. Memory is the compiler's figure for temporaries and output."""
    table = []
    for law in jax.device_put(
        (jv.Normal(), jv.Gamma(2.5), jv.Beta(4, 3), jv.NoncentralF(5, 12, 2), jv.Poisson(100))
    ):
        ns, peaks = [], []
        for n in (10**6, 10**8):
            draw = jax.jit(lambda key, law, n=n: law.sample(key, n)).lower(KEY, law).compile()
            ns.append(_best(lambda draw=draw, law=law: draw(KEY, law), 2 if n > N else 5) / n * 1e9)
            memory = draw.memory_analysis()
            peaks.append(1 + memory.temp_size_in_bytes / memory.output_size_in_bytes)
        table.append(
            {
                "law": repr(law),
                "ns at 10^6": ns[0],
                "ns at 10^8": ns[1],
                "peak / output at 10^6": peaks[0],
                "peak / output at 10^8": peaks[1],
            }
        )
    return table


def _import_time() -> float:
    """With bytecode cached, as it is for an installed package. The first run writes it."""
    script = "import time, jax; t = time.perf_counter(); import jaxvariates; print(time.perf_counter() - t)"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        runs = [subprocess.check_output([sys.executable, "-c", script], env=environment) for _ in range(4)]
    return float(np.median([float(output) for output in runs[1:]]))


def start_up() -> list[dict]:
    """Importing, and compiling a model with many sampling sites."""
    table = [{"what": "import, after JAX", "seconds": _import_time()}]
    for sites in (3, 30):

        def model(key: jax.Array, x: jax.Array, sites: int = sites) -> jax.Array:
            for i, own in enumerate(jax.random.split(key, sites)):
                x = (jv.Gamma, jv.Exponential, jv.LogNormal)[i % 3](1 + jnp.tanh(x)).sample(own)
            return x

        jax.clear_caches()
        table.append(
            {
                "what": f"compile {sites} sampling sites",
                "seconds": seconds(jitted(model, jnp.ones(100)).prepare())[0],
            }
        )
    return table


def first_calls() -> list[dict]:
    """The first call for 10^4 draws, under `jit` with a run-time parameter, over `jax.random.gamma`'s."""

    def mean_of_mixture(a: jax.Array, key: jax.Array) -> jax.Array:
        mixture = jv.Mixture([1, 2], [jv.Normal(a), jv.Normal(0, a)])
        return jv.Truncated(mixture, 0.5, 4.0).sample(key, 10**4).mean()

    def mean_square(a: jax.Array, key: jax.Array) -> jax.Array:
        return jnp.mean(jv.from_log_pdf(lambda x: -a * x**4).sample(key, 10**4) ** 2)

    def first(draw: Callable) -> float:
        times = []
        for _ in range(3):
            jax.clear_caches()
            times.append(seconds(jitted(draw, 2.5).prepare())[0])
        return float(np.median(times))

    programs = {
        "a truncated normal": (2, lambda key, a: jv.Truncated(jv.Normal(a), 1, 4).sample(key, 10**4)),
        "a truncated gamma": (2, lambda key, a: jv.Truncated(jv.Gamma(a), 1, 4).sample(key, 10**4)),
        "a truncated Poisson": (2, lambda key, a: jv.Truncated(jv.Poisson(a), 1, 9).sample(key, 10**4)),
        "from_log_pdf": (2, lambda key, a: jv.from_log_pdf(lambda x: -a * x**4).sample(key, 10**4)),
        "a gradient through from_log_pdf": (3, lambda key, a: jax.grad(mean_square)(a, key)),
        "a gradient through a truncated mixture": (3, lambda key, a: jax.grad(mean_of_mixture)(a, key)),
    }
    unit = first(lambda key, a: jax.random.gamma(key, a, (10**4,)))
    times = {name: first(draw) for name, (_, draw) in programs.items()}
    return [
        {"what": name, "seconds": time, "ratio": time / unit, "target": programs[name][0]}
        for name, time in times.items()
    ]


def gradient_accuracy() -> list[dict]:
    """The greatest relative error of d(gamma draw) / d(concentration), in float32, over 2,000 draws."""
    table = []
    for a in (0.3, 2.5, 100.0):

        def error(x: np.ndarray, slope: np.ndarray, a: float = a) -> float:
            x = np.asarray(x, np.float64)
            exact = (
                (stats.gamma.logcdf(x, a - 1e-5) - stats.gamma.logcdf(x, a + 1e-5))
                / 2e-5
                * stats.gamma.cdf(x, a)
                / stats.gamma.pdf(x, a)
            )
            return float(np.max(np.abs(np.asarray(slope) / exact - 1)))

        row, shapes = {"concentration": a}, jnp.full(2000, a)
        for name, module in (("jaxvariates", jv.random), ("jax.random", jax.random)):
            row[name] = error(*jax.jvp(lambda a, m=module: m.gamma(KEY, a), (shapes,), (jnp.ones(2000),)))
        if torch := optional("torch"):
            leaf = torch.full((2000,), a, requires_grad=True)
            (x := torch.distributions.Gamma(leaf, 1.0).rsample()).sum().backward()
            row["PyTorch"] = error(x.detach().cpu().numpy(), leaf.grad.cpu().numpy())
        table.append(row)
    return table


def estimator_variance() -> list[dict]:
    """d E[X^2] / d rate for Poisson(4), which is 9: 500 runs of 200 draws."""
    table = []
    for name in ("difference", "score"):
        gradient = jax.grad(
            lambda rate, key, name=name: (
                jv.expectation(key, jnp.square, jv.Poisson(rate), 200, gradient=name).mean
            )
        )
        runs = jax.lax.map(lambda key, gradient=gradient: gradient(4.0, key), jax.random.split(KEY, 500))
        table.append(
            {"estimator": name, "mean": float(runs.mean()), "variance for one draw": 200 * float(runs.var())}
        )
    return table


def sobol_convergence() -> list[dict]:
    """The RMS error, over 20 scrambles, of the mean of prod(1 + (u - 1/2) / 2) in 5 dimensions."""

    def rms(points: list) -> float:
        return float(
            np.sqrt(
                np.mean(
                    [
                        (np.prod(0.75 + 0.5 * np.asarray(u, np.float64), axis=1).mean() - 1) ** 2
                        for u in points
                    ]
                )
            )
        )

    keys = jax.random.split(KEY, 20)
    runs = {
        "independent": [jv.Uniform().sample(key, (2**16, 5)) for key in keys],
        "sobol": [jv.Uniform().sample(key, (2**16, 5), scheme="sobol") for key in keys],
        "SciPy's Sobol": [stats.qmc.Sobol(5, seed=seed).random(2**16) for seed in range(20)],
    }
    return [
        {"n": f"2^{power}"} | {name: rms([u[: 2**power] for u in points]) for name, points in runs.items()}
        for power in (6, 8, 10, 12, 14, 16)
    ]


STUDIES = {
    f.__name__: f
    for f in (
        robustness,
        growth,
        start_up,
        first_calls,
        gradient_accuracy,
        estimator_variance,
        simulation_variance,
        sobol_convergence,
    )
}
