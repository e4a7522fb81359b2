"""`replicate`: the results of a simulation's own runs, one by one."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.core import checks
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.chunks import in_chunks
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import fail_unless, is_float
from jaxvariates.jaxtools.tracing import concrete, is_traced
from jaxvariates.montecarlo.runs import keys_of_runs, lay_out_runs, raise_for_faults, traced_program
from jaxvariates.montecarlo.scoring import run_once
from jaxvariates.numerics.wide import Wide
from jaxvariates.programs import marks
from jaxvariates.programs.function import Function


@partial(compiled, static=(3, 4))
def _results(function: Function, key: Array, offset: Wide | None, n: int, at_once: int) -> tuple[list, Array]:
    keys, run = (
        keys_of_runs(Stream.of(key).fold(0), offset, n),
        jax.vmap(lambda key: run_once(function, None, key)[0][:2]),
    )
    return run(keys) if n <= at_once else in_chunks(run, keys, (n,), at_once)


def replicate(key: Array, program: Callable, n: int, *, offset: int | Array = 0) -> Any:
    """The results of the very runs that `simulate` averages with this key, stacked along a leading axis.

    A run depends only on the key and its own number, so `n=1, offset=i` repeats run i alone. The results have
    pathwise derivatives only, which miss whatever passes through a discrete draw or a jump.

    Args:
        key: A PRNG key.
        program: A function of a key. It may return a pytree.
        n: The number of runs; static.
        offset: The number of the first run. It may be traced.

    Returns:
        The program's pytree, with an axis for the runs in front of each leaf.

    Example:
        >>> import jax, jaxvariates as jv
        >>> key, program = jax.random.key(0), jv.Poisson(3).sample
        >>> bool(jv.replicate(key, program, 10)[7] == jv.replicate(key, program, 1, offset=7)[0])
        True
    """
    key, function = checks.check_key(key), traced_program(program, "replicate")
    layout = lay_out_runs("replicate", function, n)
    checks.check_size((layout.rows,))
    with marks.marking(False):
        results, faults = _results(function, key, checks.check_offset(offset), layout.rows, layout.chunk)
    if concrete(faults) is not None:
        raise_for_faults("replicate", function, faults, int(offset))
    else:
        is_sound = (faults == 0) & (offset >= 0 if is_traced(offset) else True)
        can_fail = (is_float(y) or jnp.issubdtype(y.dtype, jnp.signedinteger) for y in results)
        results = [
            fail_unless(is_sound, y, y.ndim - 1) if shows else y
            for y, shows in zip(results, can_fail, strict=True)
        ]
    return jax.tree.unflatten(function.program.structure, results)
