"""What each scheduling threshold of a CPU is worth: a call that it serves, with it and without it.

A threshold must save at least a third of the time or of the memory, or it is deleted.
"""

import contextlib
import re
import sys
import time
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxvariates as jv
from benchmarks.timing import hardware

HEADING = """# Scheduling thresholds

Written by `python -m benchmarks.thresholds`, on {}.
Each row turns one threshold off, and gives the cost of a call that it serves, divided by the cost with it.
The thresholds of the accelerator's schedule are not here, since we have not timed them.

| threshold, and the value that turns it off | time | memory | compilation |
|---|---|---|---|"""
NEVER = 2**60
MILLION = 10**6


def draws(make: Callable, shape: object = MILLION, **options: object) -> Callable:
    return lambda key, a: make(a).sample(key, shape, **options)


def slope(function: Callable) -> Callable:
    return lambda key, a: jax.grad(lambda a: function(key, a).sum())(a)


def spread(size: int, low: float = 1, high: float = 5) -> np.ndarray:
    return np.random.default_rng(0).uniform(low, high, size).astype(np.float32)


def inverted(make: Callable, shape: object = MILLION) -> Callable:
    return draws(make, shape, scheme="inversion")


def wasteful(key: jax.Array, bound: jax.Array) -> jax.Array:
    return jv.rejection(key, lambda x: -0.5 * x * x, jv.Laplace(), bound, ())


def mixed(count: int) -> Callable:
    return lambda key, x: jv.Mixture(jnp.ones(count), jv.Normal(x[:count])).log_prob(x)


LOGITS = spread(8 * 128_000, -9, 9).reshape(8, -1)
TRIALS = [
    ("core.sampling._FEW_DRAWS", 0, draws(lambda a: jv.Truncated(jv.Gamma(a), 1, 3), ()), spread(MILLION)),
    ("engine.layout._SHORT_ROW", 1, draws(jv.Poisson, 500000), spread(2)),
    ("engine.shuffle._GATHER_FROM", NEVER, draws(jv.Uniform, MILLION + 500, scheme="latin_hypercube"), 0.0),
    (
        "engine.shuffle._RARE_STRAYS",
        0,
        draws(jv.Uniform, 5, scheme="latin_hypercube"),
        spread(200000, 0, 0.5),
    ),
    ("engine.layout._TILE_ABOVE", NEVER, draws(jv.Gamma, MILLION + 1), 2.5),
    ("engine.layout.ROW_BLOCK", NEVER, draws(jv.Gamma, 10 * MILLION), 2.5),
    ("engine.layout.ROW_BLOCK", NEVER, draws(lambda a: jv.Beta(a, a)), 2.5),
    (
        "algorithms.marsaglia_tsang._SLOPES_AT_ONCE",
        NEVER,
        slope(draws(jv.Gamma, ())),
        spread(MILLION).astype(float),
    ),
    ("engine.rejection_loop.GATHER_ABOVE+engine.cpu_schedule.GATHER_ABOVE", NEVER, draws(jv.Gamma), 1.0),
    ("engine.rejection_loop.GATHER_ABOVE+engine.cpu_schedule.GATHER_ABOVE", 0, draws(jv.Gamma, 64), 1.0),
    (
        "engine.cpu_schedule._LONGEST_BURST",
        2,
        wasteful,
        np.where(spread(MILLION) < 1.001, 7, 1.2).astype(np.float32),
    ),
    ("core.many_quantiles.ENOUGH_FOR_A_TABLE", NEVER, inverted(jv.Gamma), 2.5),
    ("core.many_quantiles._ENOUGH_FOR_A_COARSE_TABLE", NEVER, inverted(jv.Gamma, 2000), spread(500)),
    ("core.many_quantiles._WHOLE_UP_TO", 2**30, inverted(jv.Gamma, 20), spread(50000)),
    ("core.many_slopes._MOST_ENTRIES", 0, slope(draws(lambda a: jv.VonMises(0.0, a))), 2.5),
    ("algorithms.cutpoint.FEW_WEIGHTS", 0, draws(jv.Categorical), spread(8)),
    (
        "algorithms.cutpoint._CACHED_WEIGHTS",
        NEVER,
        lambda k, w: jv.cutpoint(k, jv.cutpoint_table(w), MILLION),
        spread(MILLION),
    ),
    (
        "algorithms.truncated_normal._GATHER_FROM",
        NEVER,
        draws(lambda a: jv.Truncated(jv.Normal(), a, a + 1), ()),
        spread(MILLION, -2, 9),
    ),
    (
        "distributions.discrete.categorical._SHORT_ROW",
        0,
        draws(jv.Categorical.from_logits, ()),
        spread(4096 * 18).reshape(-1, 18),
    ),
    ("algorithms.nucleus._SELECTED", 1, lambda key, x: jv.sample_logits(key, x, top_k=50), LOGITS),
    (
        "distributions.combinators.truncated.truncated._FORWARD_ENTRIES",
        0,
        slope(lambda _, x: jv.Truncated(jv.Normal(x), 1, 5).log_prob(x)),
        spread(50000),
    ),
    (
        "distributions.combinators.truncated.truncated._MANY_POINTS",
        NEVER,
        slope(lambda _, x: jv.Truncated(jv.Normal(x), 1, 5).log_prob(x)),
        spread(MILLION),
    ),
    ("distributions.combinators.mixture.average._MANY_COMPONENTS", NEVER, mixed(64), spread(200000)),
]


def compiled(function: Callable, argument: object, patches: dict) -> tuple[Callable, float, int]:
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for name, value in patches.items():
            module, _, constant = f"jaxvariates.{name}".rpartition(".")
            stack.enter_context(mock.patch.object(sys.modules[module], constant, value))
        start = time.perf_counter()
        program = jax.jit(function).lower(jax.random.key(0), argument).compile()
    memory = program.memory_analysis()
    return program, time.perf_counter() - start, memory.temp_size_in_bytes + memory.output_size_in_bytes


def main() -> None:
    print(HEADING.format(hardware()))
    for names, off, function, argument in TRIALS:
        if not re.search("|".join(sys.argv[1:]), names):
            continue
        jax.config.update("jax_enable_x64", isinstance(argument, np.ndarray) and argument.dtype == float)
        key, argument = jax.random.key(1), jnp.asarray(argument)
        both = [compiled(function, argument, x) for x in ({}, dict.fromkeys(names.split("+"), off))]
        times = np.zeros((9, 2))
        for place in np.ndindex(times.shape):
            start = time.perf_counter()
            jax.block_until_ready(both[place[1]][0](key, argument))
            times[place] = time.perf_counter() - start
        pairs = np.median(times, axis=0), [x[2] for x in both], [x[1] for x in both]
        ratios = " | ".join(f"{without / kept:.2f}" for kept, without in pairs)
        print(f"| `{names.split('+')[-1]}` = {'never' if off == NEVER else off} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
