"""The noise and the cost of a simulation's gradient, by each estimator and by a hand-written score."""

import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.random import split

import jaxvariates as jv
from benchmarks.timing import hardware
from tests.montecarlo import textbook_models
from tests.montecarlo.models import MODELS, real

RUNS, REPEATS = 1000, 100
HEADING = """# Gradients of simulations

Written by `python -m benchmarks.simulation`, on {}.
Each cell comes from 100 gradients of 1,000 runs. It gives the standard deviation for one run, which is good
to about 7%, and then the time as a multiple of the hand-written score's. That score has a leave-one-out
baseline. The last column is the time that "auto" needs for a given standard error, as a multiple of the same.

| model | by hand | "score" | "coupled" | "auto" | cost |
|---|---|---|---|---|---|"""


def scored(law: jv.Distribution, key: Array, shape: tuple = ()) -> tuple[Array, Array]:
    x = lax.stop_gradient(law).sample(key, shape)
    return x, jnp.sum(law.log_prob(x))


def walk(key: Array, p: Array) -> tuple[Array, Array]:
    def step(x: Array, key: Array) -> tuple[Array, Array]:
        up, score = scored(jv.Bernoulli(jnp.exp(-real(x) / p)), key)
        return x + 2 * up - 1, score

    x, scores = lax.scan(step, 0, split(key, 100))
    return scores.sum(), x**2


def agents(key: Array, beta: Array) -> tuple[Array, Array]:
    def day(state: Array, key: Array) -> tuple[Array, Array]:
        keys = split(key)
        caught, score = scored(jv.Bernoulli(-jnp.expm1(-beta * jnp.mean(state == 1))), keys[0], (1000,))
        cured = jv.Bernoulli(0.1).sample(keys[1], 1000) == 1
        return jnp.where((state == 0) & (caught == 1), 1, jnp.where((state == 1) & cured, 2, state)), score

    state, scores = lax.scan(day, (jnp.arange(1000) < 10).astype(int), split(key, 30))
    return scores.sum(), jnp.sum(state > 0)


def population(key: Array, birth: Array) -> tuple[Array, Array]:
    def step(carry: tuple) -> tuple:
        (key, first, second), now, alive, total = split(carry[0], 3), *carry[1:]
        wait, timing = scored(jv.Exponential((birth + 0.5) * alive), first)
        born, kind = scored(jv.Bernoulli(birth / (birth + 0.5)), second)
        return key, now + wait, jnp.where(now + wait < 2, alive + 2 * born - 1, alive), total + timing + kind

    return lax.while_loop(lambda c: (c[1] < 2) & (c[2] > 0), step, (key, 0.0, 3, 0.0))[:1:-1]


def by_hand(run: Callable, key: Array, parameter: Array, n: int) -> Array:
    score, y = jax.vmap(jax.jacfwd(run, 1, has_aux=True), (0, None))(split(key, n), parameter)
    return jnp.mean(score * (y - (y.sum() - y) / (n - 1)))


def ours(program: Callable, gradient: str, key: Array, parameter: Array, n: int) -> Array:
    return jax.grad(lambda p: jv.simulate(key, lambda key: program(key, p), n, gradient=gradient).mean)(
        parameter
    )


def measure(slope: Callable, parameter: float) -> tuple[float, float]:
    compiled, keys = jax.jit(partial(slope, n=RUNS)), list(split(jax.random.key(0), REPEATS))
    compiled(keys[0], parameter).block_until_ready()
    start = time.perf_counter()
    slopes = [float(compiled(key, parameter)) for key in keys]
    return float(np.std(slopes, ddof=1) * np.sqrt(RUNS)), time.perf_counter() - start


def main() -> None:
    print(HEADING.format(hardware()))
    cases = {
        "a walk of 100 steps": (textbook_models.walk, partial(by_hand, walk), 200.0),
        "an epidemic of 1,000 agents": (textbook_models.agents, partial(by_hand, agents), 0.3),
        "births and deaths, in a `while_loop`": (
            textbook_models.population,
            partial(by_hand, population),
            0.6,
        ),
    } | {name: (model.run, model.by_hand, model.parameter) for name, model in MODELS.items()}
    for name, (program, peer, parameter) in cases.items():
        slopes = [peer, *(partial(ours, program, gradient) for gradient in ("score", "coupled", "auto"))]
        found = [measure(slope, parameter) for slope in slopes]
        cells = [f"{float(f'{spread:.3g}'):g} in {seconds / found[0][1]:.1f}" for spread, seconds in found]
        cost = (found[-1][0] / found[0][0]) ** 2 * found[-1][1] / found[0][1]
        print(f"| {name} | {' | '.join(cells)} | {cost:.2f} |", flush=True)


if __name__ == "__main__":
    main()
