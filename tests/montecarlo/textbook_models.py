"""Three models as a textbook writes them, each with its exact slope where that is known."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.random import split

import jaxvariates as jv
from tests.montecarlo.models import real


def walk(key, p):
    """From 0, it steps up with probability exp(-x / p), and else down."""

    def step(x, key):
        return x + 2 * jv.Bernoulli(jnp.exp(-real(x) / p)).sample(key) - 1, None

    return lax.scan(step, 0, split(key, 100))[0] ** 2


def walk_slope(p):
    def mean_square(p):
        x = np.arange(102)
        mass, up = 1.0 * (x == 0), np.exp(-x / p)
        for _ in range(100):
            mass = np.roll(mass * up, 1) + np.roll(mass * (1 - up), -1)
        return mass @ x**2

    return (mean_square(p + 1e-3) - mean_square(p - 1e-3)) / 2e-3


def agents(key, beta, size=1000, days=30, ill=10):
    """An SIR epidemic with a Bernoulli draw for each agent. The result is its final size."""

    def day(state, key):
        keys, pressure = split(key), beta * jnp.mean(real(state == 1))
        caught = jv.Bernoulli(-jnp.expm1(-pressure)).sample(keys[0], size) == 1
        cured = jv.Bernoulli(0.1).sample(keys[1], size) == 1
        return jnp.where((state == 0) & caught, 1, jnp.where((state == 1) & cured, 2, state)), None

    start = (jnp.arange(size) < ill).astype(int)
    return jnp.sum(lax.scan(day, start, split(key, days))[0] > 0)


def reaction(state, key, birth, death=0.5, horizon=2.0):
    """Gillespie's method for births and deaths in proportion to the population, which may die out."""
    (time, alive), keys = state, split(key)
    rate = (birth + death) * real(alive)
    later = time + jv.Exponential(rate).sample(keys[0])
    change = 2 * jv.Bernoulli(birth * real(alive) / rate).sample(keys[1]) - 1
    time = jnp.where(alive > 0, later, horizon)
    return time, jnp.where((alive > 0) & (later < horizon), alive + change, alive)


def population(key, birth):
    """Its mean is 3 exp(2 (birth - 0.5))."""

    def step(carry):
        key, own = split(carry[0])
        return key, reaction(carry[1], own, birth)

    return lax.while_loop(lambda carry: carry[1][0] < 2, step, (key, (0.0, 3)))[1][1]


def race(key, birth):
    """The same process, as a race between two exponential clocks."""

    def step(carry):
        (key, own), time, alive = split(carry[0]), *carry[1:]
        waits = jv.Exponential().sample(own, 2) / (jnp.stack([birth, 0.5]) * real(alive))
        time += jnp.min(waits)
        return key, time, jnp.where(time < 2, alive + 1 - 2 * jnp.argmin(waits), alive)

    return lax.while_loop(lambda carry: carry[1] < 2, step, (key, 0.0, 3))[2]
