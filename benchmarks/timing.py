"""Time contenders in turns, so that a noisy machine treats them alike."""

import contextlib
import dataclasses
import importlib
import os
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxvariates.jaxtools.compiled import WIDE_VECTORS

N = 10**6
OURS = "jaxvariates"
# Or JAX would take three quarters of a GPU's memory at once, and leave little for PyTorch.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
KEY = jax.random.key(0)
MISSING: set[str] = set()
_NAP = 0.005


@dataclasses.dataclass
class Contender:
    """`prepare()` does any set-up and returns the call to time, which makes `size` variates."""

    prepare: Callable[[], Callable[[], Any]]
    size: int = N
    dtype: str = "float32"
    exact: bool = True
    # For a JAX contender: function(key, *arguments), and what gives the arguments.
    program: tuple[Callable, Callable[[], tuple]] | None = None


@dataclasses.dataclass
class Row:
    """`targets` maps a peer to the least speed ratio that we aim for.

    The first call is the median of `cold_starts` timings, each with JAX's caches emptied.
    """

    section: str
    name: str
    contenders: Callable[[], dict[str, Contender]]
    targets: dict[str, float] = dataclasses.field(default_factory=dict)
    x64: bool = False
    cold_starts: int = 1


def jitted(function: Callable, *arguments: Any, **options: Any) -> Contender:
    """function(key, *arguments), with the key and the arguments given at run time."""
    return with_set_up(function, lambda: arguments, **options)


def with_set_up(function: Callable, set_up: Callable[[], tuple], **options: Any) -> Contender:
    compiled = jax.jit(function, compiler_options=WIDE_VECTORS)

    def prepare() -> Callable[[], Any]:
        arguments = jax.block_until_ready(jax.device_put(set_up()))
        return lambda: jax.block_until_ready(compiled(KEY, *arguments))

    return Contender(prepare, program=(function, set_up), **options)


def plain(call: Callable[[], Any], **options: Any) -> Contender:
    return Contender(lambda: call, **options)


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    host = f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}"
    return f"one {jax.devices()[0].device_kind}, beside {host}" if on_accelerator() else host


def device_name() -> str:
    """The kind of device, in a form that suits a file's name."""
    return "-".join(re.findall(r"[a-z0-9]+", jax.devices()[0].device_kind.lower()))


def torch_on_device() -> Any:
    """PyTorch, making its tensors on the kind of device that JAX uses. It counts as missing if it cannot."""
    torch = optional("torch")
    if torch and on_accelerator():
        if jax.default_backend() != "gpu" or not torch.cuda.is_available():
            MISSING.add("torch on this device")
            return None
        torch.set_default_device("cuda")
    return torch


def in_torch(call: Callable[[], Any]) -> Contender:
    """PyTorch only queues work for a GPU, so the call must wait for it."""
    wait = optional("torch").cuda.synchronize if on_accelerator() else lambda: None
    return plain(lambda: (call(), wait()))


def optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, AttributeError):
        MISSING.add(module.split(".")[0])
        return None


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def _settle() -> None:
    """Wait until the process is idle. OpenBLAS and OpenMP spin after a call, and would slow the next one."""
    for _ in range(100):
        start = time.process_time()
        time.sleep(_NAP)
        if time.process_time() - start < _NAP / 4:
            return


def _on_one_core(call: Callable[[], Any]) -> float:
    """Pin every thread, since XLA's pool is already running."""
    cores, threads = os.sched_getaffinity(0), [int(t) for t in os.listdir("/proc/self/task")]

    def pin(allowed: set[int]) -> None:
        for thread in threads:
            if os.path.exists(f"/proc/self/task/{thread}"):
                os.sched_setaffinity(thread, allowed)

    # LAPACK's own threads would spin while they wait for each other on the one core.
    pools = optional("threadpoolctl")
    pin({min(cores)})
    try:
        with pools.threadpool_limits(1) if pools else contextlib.nullcontext():
            return seconds(call)[0]
    finally:
        pin(cores)


def _cold_start(contenders: dict[str, Contender]) -> dict[str, float]:
    jax.clear_caches()
    return {name: seconds(lambda c=c: c.prepare()())[0] for name, c in contenders.items()}


def measure(row: Row, rounds: int) -> dict:
    with jax.enable_x64(row.x64):
        contenders, calls, results = row.contenders(), {}, {}
        starts = [_cold_start(contenders) for _ in range(row.cold_starts)]
        for name, contender in contenders.items():
            set_up, calls[name] = seconds(contender.prepare)
            results[name] = {
                "dtype": contender.dtype,
                "exact": contender.exact,
                "size": contender.size,
                "set_up_s": set_up,
                "first_call_s": np.median([start[name] for start in starts]),
            }
        times: dict[str, list[float]] = {name: [] for name in calls}
        one_core = []
        for _ in range(rounds):
            for name, call in calls.items():
                if sum(times[name]) < 0.5 or len(times[name]) < 2:
                    _settle()
                    times[name].append(seconds(call)[0])
            if hasattr(os, "sched_setaffinity") and not on_accelerator() and sum(one_core) < 0.15:
                _settle()
                one_core.append(_on_one_core(calls[OURS]))
    for name, result in results.items():
        low, median, high = np.quantile(times[name], [0.25, 0.5, 0.75]) / result["size"] * 1e9
        result |= {
            "ns": median,
            "spread": (high - low) / median,
            "ratio": median / (np.median(times[OURS]) / results[OURS]["size"] * 1e9),
        }
    if one_core:
        results[OURS]["one_core_ns"] = np.median(one_core) / results[OURS]["size"] * 1e9
    return {"section": row.section, "name": row.name, "targets": row.targets, "results": results}
