"""Rows for the ways samplers are really called: under vmap, scan and grad, in small sizes, eagerly."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jaxvariates as jv
from benchmarks.device_rows import LAWS, has_approximation, in_scan, parameters
from benchmarks.timing import (
    KEY,
    OURS,
    Contender,
    N,
    Row,
    in_torch,
    jitted,
    on_accelerator,
    plain,
    torch_on_device,
)

SAMPLERS = {"uniform": (), "normal": (), "gamma": (2.5,), "beta": (4.0, 3.0), "poisson": (4.0,)}
CALLS, STEPS = 200, 1000
APPROXIMATE, APPROXIMATE_POISSON = "jax.random approximate", "jax.random approximate Poisson"


def _pattern(pattern: str, name: str) -> dict[str, Contender]:
    def contender(sampler: Callable, size: int) -> Contender:
        keys = jax.random.split(KEY, 10**5 if pattern == "vmap" else 10**4)
        if pattern == "vmap":
            return jitted(
                lambda _, keys, *p: jax.vmap(lambda k: sampler(k, *p))(keys),
                keys,
                *SAMPLERS[name],
                size=len(keys),
            )
        if pattern == "scan":
            return jitted(
                lambda _, keys, *p: jax.lax.scan(lambda _, k: (None, sampler(k, *p)), None, keys)[1],
                keys,
                *SAMPLERS[name],
                size=len(keys),
            )
        if pattern == "rows":
            columns = [np.full(3, p, np.float32) for p in SAMPLERS[name]]
            return jitted(lambda key, *p: sampler(key, *p, shape=(size // 3, 3)), *columns, size=size)
        call = jitted(lambda key, *p: sampler(key, *p, shape=(1000,)), *SAMPLERS[name]).prepare()
        return plain(lambda: [call() for _ in range(CALLS)], size=1000 * CALLS)

    fewer = N // 10 if SAMPLERS[name] and not on_accelerator() else N
    return {
        OURS: contender(getattr(jv.random, name), N),
        "jax.random": contender(getattr(jax.random, name), fewer),
    }


def _eager() -> dict[str, Contender]:
    return {
        OURS: plain(
            lambda: [jv.Gamma(2.0).sample(KEY, 5).block_until_ready() for _ in range(CALLS)], size=5 * CALLS
        ),
        "jax.random": plain(
            lambda: [jax.random.gamma(KEY, 2.0, (5,)).block_until_ready() for _ in range(CALLS)],
            size=5 * CALLS,
        ),
    }


def _steps(name: str, size: int) -> dict[str, Contender]:
    """A parameter for each position. JAX has no approximate binomial, so its Poisson stands in."""

    def contender(name: str, draw: Callable, exact: bool = True) -> Contender:
        arrays = parameters(LAWS[name], size, shared=False)
        return jitted(in_scan(draw, STEPS), *arrays, size=STEPS * size, exact=exact)

    found = {
        OURS: contender(name, lambda key, *p: LAWS[name].ours(*p).sample(key)),
        "jax.random": contender(name, lambda key, *p: getattr(jax.random, name)(key, *(1.0 * x for x in p))),
    }
    label, other = (APPROXIMATE_POISSON, "poisson") if name == "binomial" else (APPROXIMATE, name)
    if has_approximation(other):
        found[label] = contender(other, partial(getattr(jax.random, other), method="approximate"), False)
    return found


def _with_gradient(name: str, shared: bool = False) -> dict[str, Contender]:
    def contender(sampler: Callable, size: int) -> Contender:
        both = jax.value_and_grad(lambda p, key: sampler(key, *p, shape=(size,)).sum())
        arrays = [np.full(() if shared else size, p, np.float32) for p in SAMPLERS[name]]
        return jitted(lambda key, p: both(p, key), arrays, size=size)

    found = {
        OURS: contender(getattr(jv.random, name), N),
        "jax.random": contender(getattr(jax.random, name), N if on_accelerator() else N // 20),
    }
    if torch := torch_on_device():
        leaves = [torch.full(() if shared else (N,), p, requires_grad=True) for p in SAMPLERS[name]]
        law = (
            torch.distributions.Gamma(leaves[0], 1.0)
            if name == "gamma"
            else torch.distributions.Beta(*leaves)
        )
        found["PyTorch"] = in_torch(lambda: law.rsample((N,) * shared).sum().backward(retain_graph=True))
    return found


def rows() -> Iterator[Row]:
    for pattern, title in (
        ("vmap", "one draw a key under vmap"),
        ("scan", "one draw a step of scan"),
        ("small", "1,000 draws under jit"),
        ("rows", "rows of three"),
    ):
        for name in SAMPLERS:
            yield Row(
                "ways of calling",
                f"{name}, {title}",
                lambda p=pattern, n=name: _pattern(p, n),
                {"jax.random": 3 if SAMPLERS[name] else 1},
            )
    yield Row("ways of calling", "Gamma(2.0).sample(key, 5), eager", _eager, {"jax.random": 1 / 1.5})
    for name, size in itertools.product(("gamma", "poisson", "binomial"), (1, 64, 1024)):
        targets = {"poisson": {APPROXIMATE: 1.0}, "binomial": {APPROXIMATE_POISSON: 0.5}}.get(name, {})
        yield Row("small draws in a loop", f"{name}, {size:,} a step", partial(_steps, name, size), targets)
    for name, shared in (("gamma", False), ("gamma", True), ("beta", False)):
        yield Row(
            "with the gradient",
            name + ", with one concentration for all" * shared,
            lambda n=name, s=shared: _with_gradient(n, s),
            {"jax.random": 40} | ({"PyTorch": 2.5} if name == "gamma" else {}),
        )
