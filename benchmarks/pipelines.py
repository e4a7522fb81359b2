"""Rows for tokens, shuffles, particles, other libraries' models and simulations."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxvariates as jv
from benchmarks.timing import OURS, Contender, N, Row, jitted, optional, plain
from tests.montecarlo.models import MODELS, Model

ROWS, VOCABULARY, RUNS = 64, 128_000, 2**14
PLAIN = "plain JAX"


def _top_p(key: Array, logits: Array, p: Array) -> Array:
    return jv.sample_logits(key, logits, top_p=p)


def top_p_by_sorting(key: Array, logits: Array, p: Array) -> Array:
    ordered = jnp.sort(logits, axis=-1, descending=True)
    masses = jax.nn.softmax(ordered)
    floor = jnp.min(
        jnp.where(jnp.cumsum(masses, axis=-1) - masses < p, ordered, jnp.inf), axis=-1, keepdims=True
    )
    return jax.random.categorical(key, jnp.where(logits >= floor, logits, -jnp.inf))


def top_k(key: Array, logits: Array) -> Array:
    values, tokens = lax.top_k(logits, 50)
    return jnp.take_along_axis(tokens, jax.random.categorical(key, values)[:, None], axis=-1)


def _tokens(spread: float, by_mass: bool) -> dict[str, Contender]:
    logits = spread * np.random.default_rng(0).standard_normal((ROWS, VOCABULARY), np.float32)
    if by_mass:
        return {
            OURS: jitted(_top_p, logits, 0.9, size=ROWS),
            PLAIN: jitted(top_p_by_sorting, logits, 0.9, size=ROWS),
        }
    return {
        OURS: jitted(partial(jv.sample_logits, top_k=50), logits, size=ROWS),
        PLAIN: jitted(top_k, logits, size=ROWS),
    }


def _shuffle() -> dict[str, Contender]:
    rng = np.random.default_rng(0)
    return {OURS: jitted(lambda key: jv.permutation(key, N)), "NumPy": plain(lambda: rng.permutation(N))}


def _batch() -> dict[str, Contender]:
    return {
        OURS: jitted(lambda key: jv.permutation(key, N, 256), size=256),
        "jax.random": jitted(lambda key: jax.random.choice(key, N, (256,), replace=False), size=256),
    }


def _particles(scheme: str) -> dict[str, Contender]:
    def usual(key: Array, weights: Array) -> Array:
        noise = jax.random.uniform(key, () if scheme == "systematic" else (N,))
        sums = jnp.cumsum(weights)
        return jnp.searchsorted(
            sums, sums[-1] * (noise if scheme in ("residual", "multinomial") else (jnp.arange(N) + noise) / N)
        )

    weights = np.random.default_rng(0).standard_exponential(N, np.float32)
    return {OURS: jitted(partial(jv.resample, scheme=scheme), weights), PLAIN: jitted(usual, weights)}


def _numpyro_model() -> dict[str, Contender]:
    """The gradient of an evidence bound, for 10^4 gamma latents."""
    import numpyro

    counts = np.arange(10**4) % 9

    def model(_: Array) -> None:
        with numpyro.plate("units", len(counts)):
            rate = numpyro.sample("rate", numpyro.distributions.Gamma(2.0, 1.0))
            numpyro.sample("count", numpyro.distributions.Poisson(rate), obs=counts)

    def guide(shape: Array) -> None:
        with numpyro.plate("units", len(counts)):
            numpyro.sample("rate", numpyro.distributions.Gamma(shape, 2.0))

    def step(key: Array, shape: Array) -> Array:
        return jax.grad(lambda shape: numpyro.infer.Trace_ELBO().loss(key, {}, model, guide, shape))(shape)

    def patched(key: Array, shape: Array) -> Array:
        with jv.interop.patch_jax_random():
            return step(key, shape)

    shape = np.full(len(counts), 3, np.float32)
    return {
        OURS: jitted(patched, shape, size=len(counts)),
        "jax.random": jitted(step, shape, size=len(counts)),
    }


def _simulated_slope(model: Model, key: Array, parameter: Array, n: int = RUNS) -> Array:
    return jax.grad(lambda p: jv.simulate(key, lambda key: model.run(key, p), n, gradient="score").mean)(
        parameter
    )


def _simulation(model: Model) -> dict[str, Contender]:
    return {
        OURS: jitted(partial(_simulated_slope, model), model.parameter, size=RUNS),
        "by hand": jitted(partial(model.by_hand, n=RUNS), model.parameter, size=RUNS),
    }


def simulation_variance() -> list[dict]:
    """400 gradients of 1,000 runs: the variance of our score over a hand-written leave-one-out one's."""
    keys, lines = jax.random.split(jax.random.key(0), 400), []
    for name, model in MODELS.items():
        ours, by_hand = (
            lax.map(partial(slope, parameter=model.parameter, n=1000), keys)
            for slope in (partial(_simulated_slope, model), model.by_hand)
        )
        lines.append(
            {
                "model": name,
                "exact slope": model.slope(),
                "mean": float(ours.mean()),
                "variance ratio": float(ours.var() / by_hand.var()),
            }
        )
    return lines


def rows() -> Iterator[Row]:
    for spread, shape in ((3.0, "peaked"), (0.01, "flat")):
        yield Row(
            "pipelines", f"top-p 0.9 of 128,000 {shape} logits", partial(_tokens, spread, True), {PLAIN: 10}
        )
    yield Row("pipelines", "top-k 50 of 128,000 logits", partial(_tokens, 3.0, False), {PLAIN: 1})
    yield Row("pipelines", "a shuffle of 10^6", _shuffle, {"NumPy": 1.5})
    yield Row("pipelines", "256 of 10^6 without replacement", _batch, {"jax.random": 1000})
    for scheme in ("systematic", "stratified", "residual", "multinomial"):
        yield Row("pipelines", f"{scheme} resampling of 10^6", partial(_particles, scheme), {PLAIN: 2})
    if optional("numpyro"):
        yield Row("pipelines", "a step of NumPyro's SVI on gammas, patched", _numpyro_model)
    for name, model in MODELS.items():
        yield Row("gradient of a simulation", name, partial(_simulation, model), {"by hand": 1 / 1.5})
