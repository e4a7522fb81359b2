"""Rows for decoders, policies, flows, fits, replay buffers and rounding, each beside its usual peer."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxvariates as jv
from benchmarks.pipelines import PLAIN, VOCABULARY
from benchmarks.timing import OURS, Contender, Row, optional, with_set_up

_STEPS = 64


class Task(NamedTuple):
    """Each contender is a function of a key and the arguments, with what gives those arguments."""

    ours: tuple[Callable, Callable[[], tuple]]
    theirs: tuple[Callable, Callable[[], tuple]]
    peer: str = PLAIN


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def _alike(ours: Callable, theirs: Callable, *arguments: Any, peer: str = PLAIN) -> Task:
    return Task((ours, lambda: arguments), (theirs, lambda: arguments), peer)


def _small_softmax(key: Array, logits: Array) -> tuple[Array, Array]:
    """A token by top-k and then top-p, and its log-probability."""
    values, tokens = lax.top_k(logits, 50)
    masses = jax.nn.softmax(values)
    values = jax.nn.log_softmax(jnp.where(jnp.cumsum(masses, axis=-1) - masses < 0.9, values, -jnp.inf))
    place = jax.random.categorical(key, values)[:, None]
    return jnp.take_along_axis(tokens, place, axis=-1), jnp.take_along_axis(values, place, axis=-1)


def _tokens(shrink: int, with_log_prob: bool) -> Task:
    def ours(key: Array, logits: Array) -> Any:
        tokens = jv.sample_logits(key, logits, top_k=50, top_p=0.9)[:, None]
        if not with_log_prob:
            return tokens
        return tokens, jnp.take_along_axis(jv.filter_logits(logits, top_k=50, top_p=0.9), tokens, axis=-1)

    def theirs(key: Array, logits: Array) -> Any:
        return _small_softmax(key, logits)[: 1 + with_log_prob]

    return _alike(ours, theirs, 3 * _normal(8, VOCABULARY // shrink))


def _draft(shrink: int) -> Task:
    def usual(key: Array, tokens: Array, draft: Array, target: Array) -> tuple[Array, Array]:
        keys, q, p = jax.random.split(key), jax.nn.softmax(draft), jax.nn.softmax(target)
        ratios = jnp.take_along_axis(p[:, :-1] / q, tokens[..., None], axis=-1)[..., 0]
        count = jnp.cumprod(jax.random.uniform(keys[0], ratios.shape) < ratios, axis=-1).sum(axis=-1)
        excess = (p - jnp.pad(q, ((0, 0), (0, 1), (0, 0))))[jnp.arange(len(p)), count]
        return jax.random.categorical(keys[1], jnp.log(jnp.maximum(excess, 0))), count

    target = 3 * _normal(8, 5, VOCABULARY // shrink)
    return _alike(jv.verify_draft, usual, target[:, :4].argmax(axis=-1), 0.9 * target[:, :4], target)


def _policy(shrink: int, trains: bool) -> Task:
    def act(make: Callable, draw: Callable, key: Array, logits: Array, *rest: Array) -> Any:
        return (actions := draw(make(logits), key)), make(logits).log_prob(actions)

    def train(make: Callable, _: Callable, key: Array, logits: Array, *rest: Array) -> Any:
        actions, old, advantages = rest

        def loss(logits: Array) -> Array:
            ratio = jnp.exp(make(logits).log_prob(actions) - old)
            gain = jnp.minimum(ratio * advantages, jnp.clip(ratio, 0.8, 1.2) * advantages)
            return -jnp.mean(gain + 0.01 * make(logits).entropy())

        return jax.value_and_grad(loss)(logits)

    step, size, distrax = train if trains else act, 4096 // shrink, optional("distrax")
    ours = partial(step, jv.Categorical.from_logits, lambda d, key: d.sample(key))
    theirs = partial(step, lambda x: distrax.Categorical(x), lambda d, key: d.sample(seed=key))
    arguments = _normal(size, 18), np.arange(size) % 18, _normal(size) - 3, _normal(size)
    return _alike(ours, theirs, *arguments, peer="Distrax")


def _flow(shrink: int) -> Task:
    distrax = optional("distrax")

    def flow(w: Array) -> Any:
        inner = lambda h: distrax.ScalarAffine(h, log_scale=jnp.tanh(h))  # noqa: E731
        return distrax.Chain(
            [distrax.MaskedCoupling(jnp.arange(32) % 2 == i % 2, lambda x: x @ w, inner) for i in range(4)]
        )

    def ours(w: Array) -> Any:
        return jv.Transformed(jv.Independent(jv.Normal(jnp.zeros(32))), flow(w))

    def theirs(w: Array) -> Any:
        return distrax.Transformed(distrax.MultivariateNormalDiag(jnp.zeros(32)), flow(w))

    def step(make: Callable, _: Array, w: Array, data: Array) -> Any:
        return jax.value_and_grad(lambda w: make(w).log_prob(data).mean())(w)

    arguments = 0.03 * _normal(32, 32), _normal(4096 // shrink, 32)
    return _alike(partial(step, ours), partial(step, theirs), *arguments, peer="Distrax")


def _pixels(shrink: int) -> Task:
    distrax = optional("distrax")

    def step(make: Callable, _: Array, loc: Array, pixels: Array) -> Any:
        return jax.value_and_grad(lambda loc: make(loc).log_prob(pixels).mean())(loc)

    ours = partial(step, lambda loc: jv.Discretized(jv.Logistic(loc, 9.0), 0, 255))
    theirs = partial(step, lambda loc: distrax.Quantized(distrax.Logistic(loc, 9.0), 0, 255))
    size = 2**16 // shrink
    return _alike(ours, theirs, 128 + 30 * _normal(size), np.arange(size) % 256, peer="Distrax")


def _fit(shrink: int) -> Task:
    parameters, rebuild = jv.unconstrain(jv.Gamma(2.0, 1.0))

    def ours(own: dict, data: Array) -> Array:
        return rebuild(own).log_prob(data).mean()

    def theirs(own: dict, data: Array) -> Array:
        return jax.scipy.stats.gamma.logpdf(
            data, jnp.exp(own["concentration"]), scale=jnp.exp(-own["rate"])
        ).mean()

    steps = (lambda _, *arguments, f=f: jax.grad(f)(*arguments) for f in (ours, theirs))
    return _alike(*steps, parameters, np.exp(_normal(4096 // shrink)))


def _replay(shrink: int) -> Task:
    weights = np.exp(_normal(2**20 // shrink))

    def ours(tree: jv.WeightTree, key: Array) -> tuple:
        indices = tree.sample(key, 256)
        return tree.update(indices, 1 + jnp.sin(indices) ** 2), indices

    def theirs(weights: Array, key: Array) -> tuple:
        indices = jax.random.choice(key, len(weights), (256,), p=weights)
        return weights.at[indices].set(1 + jnp.sin(indices) ** 2), indices

    def loop(step: Callable, key: Array, state: Any) -> Array:
        return lax.scan(step, state, jax.random.split(key, _STEPS))[1]

    return Task(
        (partial(loop, ours), lambda: (jv.WeightTree(weights),)),
        (partial(loop, theirs), lambda: (weights,)),
        "jax.random",
    )


def _rounding(shrink: int) -> Task:
    def usual(key: Array, x: Array) -> Array:
        bits = lax.bitcast_convert_type(x, jnp.uint32) + (jax.random.bits(key, x.shape, jnp.uint32) >> 16)
        return lax.bitcast_convert_type((bits >> 16).astype(jnp.uint16), jnp.bfloat16)

    return _alike(partial(jv.stochastic_round, dtype=jnp.bfloat16), usual, _normal(2**20 // shrink))


# Each task is made from a factor by which to shrink it. Beside it is the speed ratio that we aim for.
TASKS: dict[str, tuple[Callable[[int], Task], float | None]] = {
    "top-k 50 and top-p 0.9 of 8 by 128,000 logits": (partial(_tokens, with_log_prob=False), 1),
    "the same, with log-probabilities": (partial(_tokens, with_log_prob=True), 1 / 1.5),
    "verifying 8 drafts of 4 tokens": (_draft, None),
    "actions for 4,096 rows of 18 logits": (partial(_policy, trains=False), 1),
    "a PPO loss and its gradient": (partial(_policy, trains=True), 1),
    "the gradient of a coupling flow": (_flow, None),
    "the gradient of a discretised logistic": (_pixels, None),
    "the gradient of an unconstrained gamma": (_fit, None),
    f"{_STEPS} steps of 256 draws and updates among 2^20 weights": (_replay, 30),
    "rounding 2^20 floats to bfloat16": (_rounding, None),
}


def tasks(shrink: int = 1) -> Iterator[tuple[str, Task, float | None]]:
    """Those whose peers are installed."""
    for name, (make, aim) in TASKS.items():
        if (task := make(shrink)).peer != "Distrax" or optional("distrax"):
            yield name, task, aim


def _contenders(task: Task) -> dict[str, Contender]:
    return {OURS: with_set_up(*task.ours, size=1), task.peer: with_set_up(*task.theirs, size=1)}


def rows() -> Iterator[Row]:
    for name, task, aim in tasks():
        yield Row("serving", name, partial(_contenders, task), {task.peer: aim} if aim else {}, cold_starts=3)
