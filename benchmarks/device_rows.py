"""What the accelerator's benchmark times: each law at each size and way of calling, tokens, and serving."""

import functools
import inspect
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxvariates as jv
from benchmarks import pipelines, serving
from benchmarks.timing import KEY, OURS, on_accelerator, optional, torch_on_device

KERNEL, APPROXIMATE, FILL = "with the kernel", "jax.random, approximate (biased)", "fill"
# A loop has this many steps, or fewer if it would make more than this many variates.
_STEPS, _VARIATES_IN_A_LOOP = 200, 2**26
# It sets up and compiles, and gives a call that waits for its result.
Prepare = Callable[[], Callable[[], Any]]


class Row(NamedTuple):
    name: str
    steps: int
    contenders: dict[str, Prepare]


class Law(NamedTuple):
    """Parameters for each position run from `low` to `high`, which spans the regimes of each sampler."""

    ours: Callable
    shared: tuple
    low: tuple
    high: tuple
    in_torch: Callable
    in_numpy: Callable


LAWS = {
    "normal": Law(
        jv.Normal,
        *((1.0,), (0.1,), (10.0,)),
        lambda torch, loc: torch.randn_like(loc).add_(loc),
        lambda rng, size, loc: loc + rng.standard_normal(size, dtype=np.float32),
    ),
    "gamma": Law(
        jv.Gamma,
        *((2.5,), (0.1,), (100.0,)),
        lambda torch, a: torch._standard_gamma(a),
        lambda rng, size, a: rng.standard_gamma(a, size, dtype=np.float32),
    ),
    "beta": Law(
        jv.Beta,
        *((4.0, 3.0), (0.3, 0.3), (30.0, 30.0)),
        lambda torch, a, b: torch.distributions.Beta(a, b, validate_args=False).sample(),
        lambda rng, size, a, b: rng.beta(a, b, size),
    ),
    "poisson": Law(
        jv.Poisson,
        *((30.0,), (0.1,), (1000.0,)),
        lambda torch, rate: torch.poisson(rate),
        lambda rng, size, rate: rng.poisson(rate, size),
    ),
    "binomial": Law(
        jv.Binomial,
        *((100, 0.3), (5, 0.02), (1000, 0.9)),
        lambda torch, n, p: torch.binomial(n, p),
        lambda rng, size, n, p: rng.binomial(n, p, size),
    ),
}


def parameters(law: Law, size: int, shared: bool) -> list[np.ndarray]:
    types = [np.int32 if isinstance(value, int) else np.float32 for value in law.shared]
    if shared:
        return [np.asarray(value, own) for value, own in zip(law.shared, types, strict=True)]
    rng, ranges = np.random.default_rng(0), zip(law.low, law.high, types, strict=True)
    return [(low * (high / low) ** rng.random(size, np.float32)).astype(own) for low, high, own in ranges]


def has_approximation(name: str) -> bool:
    return "method" in inspect.signature(getattr(jax.random, name)).parameters


def in_scan(draw: Callable, steps: int) -> Callable:
    """The sum of some steps' draws. Each step nudges the parameters, so XLA cannot hoist their set-up."""

    def total(key: Array, *arrays: Array) -> Array:
        def step(total: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
            return total + draw(own[0], *(x + own[1].astype(x.dtype) for x in arrays)), None

        like, nudges = jax.eval_shape(draw, key, *arrays), 1e-20 * jax.random.uniform(key, (steps,))
        return lax.scan(step, jnp.zeros_like(like), (jax.random.split(key, steps), nudges))[0]

    return total


def _in_jax(draw: Callable, arrays: list, steps: int, kernels: str = "0") -> Prepare:
    def prepare() -> Callable[[], Any]:
        on_device = jax.device_put(arrays)
        jax.clear_caches()
        with mock.patch.dict(os.environ, JAXVARIATES_KERNELS=kernels):
            compiled = jax.jit(draw if steps == 1 else in_scan(draw, steps)).lower(KEY, *on_device).compile()
        return lambda: jax.block_until_ready(compiled(KEY, *on_device))

    return prepare


def _in_python_loop(draw: Callable[[], Any], steps: int, wait: Callable[[], Any]) -> Callable[[], Any]:
    def call() -> None:
        total = draw()
        for _ in range(steps - 1):
            total += draw()
        wait()

    return call


def _in_torch(draw: Callable, arrays: list, shape: tuple, steps: int) -> dict[str, Prepare]:
    def prepare() -> Callable[[], Any]:
        tensors = [torch.as_tensor(x, dtype=torch.float32).expand(shape) for x in arrays]
        wait = torch.cuda.synchronize if on_accelerator() else lambda: None
        return _in_python_loop(lambda: draw(torch, *tensors), steps, wait)

    torch = torch_on_device()
    return {"PyTorch": prepare} if torch else {}


def _in_cupy(draw: Callable, arrays: list, size: int, steps: int) -> dict[str, Prepare]:
    """On a CPU, NumPy takes the same calls."""

    def prepare() -> Callable[[], Any]:
        rng, on_device = library.random.default_rng(0), [library.asarray(x) for x in arrays]
        wait = library.cuda.runtime.deviceSynchronize if on_accelerator() else lambda: None
        return _in_python_loop(lambda: draw(rng, size, *on_device), steps, wait)

    library = optional("cupy") if on_accelerator() else np
    return {"CuPy" if on_accelerator() else "NumPy": prepare} if library else {}


def _law_row(name: str, size: int, shared: bool, looped: bool) -> Row:
    law, sampler = LAWS[name], getattr(jax.random, name)
    arrays, steps = parameters(law, size, shared), min(_STEPS, max(2, _VARIATES_IN_A_LOOP // size)) ** looped

    def ours(key: Array, *arrays: Array) -> Array:
        return law.ours(*arrays).sample(key, (size,) * shared)

    def theirs(key: Array, *arrays: Array, **options: str) -> Array:
        if name == "normal":
            return arrays[0] + sampler(key, (size,))
        return sampler(key, *(x.astype(jnp.float32) for x in arrays), shape=(size,), **options)

    found = {OURS: _in_jax(ours, arrays, steps)}
    if name != "normal":
        found[KERNEL] = _in_jax(ours, arrays, steps, kernels="1")
    found["jax.random"] = _in_jax(theirs, arrays, steps)
    if has_approximation(name):
        found[APPROXIMATE] = _in_jax(functools.partial(theirs, method="approximate"), arrays, steps)
    found |= _in_torch(law.in_torch, arrays, (size,), steps) | _in_cupy(law.in_numpy, arrays, size, steps)
    found[FILL] = _in_jax(lambda key: jnp.full(size, jax.random.key_data(key)[0]), [], steps)
    how = "shared parameters" if shared else "parameters for each", "in a loop" if looped else "alone"
    return Row(f"{size:,}; {'; '.join(how)}", steps, found)


def _top_p_in_torch(torch: Any, logits: Any) -> Any:
    masses, tokens = torch.sort(torch.softmax(logits, -1), descending=True)
    return tokens.gather(-1, torch.multinomial(masses * (masses.cumsum(-1) - masses < 0.9), 1))


def _top_k_in_torch(torch: Any, logits: Any) -> Any:
    values, tokens = torch.topk(logits, 50)
    return tokens.gather(-1, torch.multinomial(torch.softmax(values, -1), 1))


# The options of `sample_logits`, and the usual code in JAX and in PyTorch.
_TOKENS: dict[str, tuple] = {
    "all tokens": ({}, jax.random.categorical, lambda torch, x: torch.multinomial(torch.softmax(x, -1), 1)),
    "top-k 50": ({"top_k": 50}, pipelines.top_k, _top_k_in_torch),
    "top-p 0.9": ({"top_p": 0.9}, functools.partial(pipelines.top_p_by_sorting, p=0.9), _top_p_in_torch),
}


def _token_row(name: str, shape: tuple[int, int]) -> Row:
    options, in_jax, in_torch = _TOKENS[name]
    logits = [3 * np.random.default_rng(0).standard_normal(shape, np.float32)]
    found = {
        OURS: _in_jax(functools.partial(jv.sample_logits, **options), logits, 1),
        "jax.random": _in_jax(in_jax, logits, 1),
    }
    return Row(f"{name}; {shape[0]} by {shape[1]:,} logits", 1, found | _in_torch(in_torch, logits, shape, 1))


PARTS = *LAWS, "tokens", "serving"


def rows(part: str, small: bool) -> Iterator[Row]:
    """The rows that users meet most come first."""
    if part == "tokens":
        shapes = [(4, 1000)] if small else [(1, pipelines.VOCABULARY), (64, pipelines.VOCABULARY)]
        yield from itertools.starmap(_token_row, itertools.product(_TOKENS, shapes))
    elif part == "serving":
        for name, task, _ in serving.tasks(shrink=128 if small else 1):
            both = {OURS: task.ours, task.peer: task.theirs}
            found = {who: _in_jax(call, list(set_up()), 1) for who, (call, set_up) in both.items()}
            yield Row(name + ", shrunk" * small, 1, found)
    elif small:
        yield from (_law_row(part, 64, False, True), _law_row(part, 1, True, False))
    else:
        for size, looped, shared in itertools.product((4096, 2**20, 1, 2**26), (True, False), (False, True)):
            yield _law_row(part, size, shared, looped)
