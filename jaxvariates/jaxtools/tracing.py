"""Ask what is known while tracing, and trace free of the user's strictness flags."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Copying an array of up to this size to the host costs less than a kernel that checks it would.
_MOST_COPIED = 4096
# The named scope of the steps that the library traces, by which the analysis of jumps knows them.
LIBRARY_SCOPE = "jaxvariates.library"


def flag(name: str) -> bool:
    return bool(getattr(jax.config, name))


def numpy_promotion(function: Callable) -> Callable:
    """Trace as the library's own code: under NumPy's broadcasting, whatever the user's strictness flags.

    Every jitted entry point needs this, and so does every derivative rule, as rules are traced later.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        # NaN marks a rejected proposal. Without jit, JAX's NaN check would see it in passing.
        unchecked = jax.debug_nans(False) if flag("jax_disable_jit") else contextlib.nullcontext()
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.named_scope(LIBRARY_SCOPE),
            unchecked,
        ):
            return function(*arguments, **keywords)

    return call


def allowing_infinities(function: Callable) -> Callable:
    """For a set-up, whose tables hold infinities that `jax.debug_infs` would take for faults."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with jax.debug_infs(False):
            return function(*arguments)

    return call


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded and not run, as under `jit`, even those on concrete values."""
    return is_traced(jax.lax.iota(np.int32, 1))


def is_symbolic(shape: tuple) -> bool:
    """Whether some length is left open, as under `jax.export`."""
    return not all(isinstance(n, int) for n in shape) and any(map(jax.export.is_symbolic_dim, shape))


def concrete(x: Any) -> np.ndarray | None:
    """The value of x on the host, or None where it is traced or lives on other hosts."""
    if isinstance(x, jax.core.Tracer) or not getattr(x, "is_fully_addressable", True):
        return None
    return np.asarray(jax.device_get(x) if isinstance(x, jax.Array) else x)


def stays_on_device(x: Any) -> bool:
    """Whether x is a concrete array that is too large to copy to the host for a check."""
    return isinstance(x, jax.Array) and not is_traced(x) and x.size > _MOST_COPIED and x.is_fully_addressable


def all_hold(tests: Callable[[], list]) -> bool:
    """Run some tests of concrete arrays now, even under `jit`, and read back one flag for them all."""
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        return bool(_all(numpy_promotion(tests)()))


def holds_if_known(test: Callable[[Any], Any], x: Any) -> bool | None:
    """Whether a test that runs on NumPy and JAX arrays alike holds everywhere; None if x is not concrete."""
    if stays_on_device(x):
        return all_hold(lambda: [test(x)])
    given = concrete(x)
    return None if given is None else bool(np.all(test(given)))


@jax.jit
def _all(results: list) -> jax.Array:
    return functools.reduce(operator.and_, map(jnp.all, results), jnp.array(True))
