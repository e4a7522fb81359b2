"""The runs of a simulation: their keys, their layout in chunks, and their failures."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.engine.stream import Stream, as_key
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.dtypes import real_dtype
from jaxvariates.jaxtools.interpreter import all_steps
from jaxvariates.montecarlo.baselines import FOLDS
from jaxvariates.montecarlo.experiment import CHUNK_VARIATES, Chunks, Layout, as_real, lay_out, run_experiment
from jaxvariates.montecarlo.foreign_draws import with_foreign_draws
from jaxvariates.montecarlo.scoring import failures_of, kept_iterations, run_once
from jaxvariates.montecarlo.summary import Summary, summarize
from jaxvariates.numerics import wide
from jaxvariates.numerics.wide import Wide
from jaxvariates.programs.function import Function
from jaxvariates.programs.marks import DRAW

# Keeping the iterations of a loop leaves room for fewer runs in a chunk, but the baselines need this many.
_LEAST_CHUNK = 512
# An accelerator launches kernels for each iteration of a loop in each chunk, so chunks are this long if they
# fit.
_USUAL_CHUNK = 8192


def traced_program(program: Callable, owner: str = "simulate") -> Function:
    if not callable(program):
        raise TypeError(f"{owner}: program must be a function of a key, but got {program!r}.")
    example = jax.ShapeDtypeStruct((2,), np.uint32)
    return Function(
        lambda data: program(as_key(data)), "program", example, marked=with_foreign_draws, averaged=True
    )


def lay_out_runs(owner: str, function: Function, n: int, most: int | None = None) -> Layout:
    """In chunks that waste few runs, and that can be cut into folds of even length."""
    jaxpr = function.program.jaxpr
    draws = (x.aval.size for step in all_steps(jaxpr) for x in step.outvars if step.primitive is DRAW)
    size = max(draws, default=1) + sum(y.size for y in function.program.results)
    size = max(1, size, min(kept_iterations(jaxpr), CHUNK_VARIATES // _LEAST_CHUNK))
    layout = lay_out(owner, n, "independent", size)
    longest = max(
        layout.chunk, min(_USUAL_CHUNK, max(CHUNK_VARIATES // size, _LEAST_CHUNK * (size <= _USUAL_CHUNK)))
    )
    count = -(-layout.rows // min(longest, most or longest))
    return layout._replace(chunk=2 * FOLDS * -(-layout.rows // (2 * FOLDS * count)), room=None)


def keys_of_runs(root: Stream, first: Wide | None, count: int) -> Array:
    """The data of their keys. A run's key depends only on its number."""
    return root.skip(first, 1).replace(shape=(count,)).key_data()


def unless_faulty(y: Array, faults: Array) -> Array:
    return y * trailing(jnp.where(faults == 0, 1, jnp.nan).astype(y.dtype), y.ndim - 1)


def summarize_runs(function: Function, root: Stream, index: Array, chunks: Chunks, plan: Any) -> Summary:
    """One chunk of the results, and of whether they have failed."""
    first, live = chunks.rows_of(index)
    results, faults, _ = jax.vmap(lambda key: run_once(function, (), key)[0])(
        keys_of_runs(root, first, chunks.width)
    )
    values = [unless_faulty(as_real(y), faults) for y in results]
    return summarize((values, (faults > 0).astype(real_dtype())), live.astype(real_dtype()))


@partial(jax.jit, static_argnums=3)
def _faults(function: Function, key: Array, first: Wide, count: int) -> Array:
    return jax.vmap(lambda key: run_once(function, (), key)[0].fault)(
        keys_of_runs(Stream.of(key).fold(0), first, count)
    )


def raise_for_faults(owner: str, function: Function, faults: Any, first: int) -> None:
    """For runs that are numbered from `first` on."""
    if np.any(faults := np.asarray(faults)):
        run = int(np.argmax(faults > 0))
        raise ValueError(f"{owner}: in run {first + run}, {failures_of(function.program)[faults[run] - 1]}.")


class Runs(NamedTuple):
    """Which runs to make, and where. Only the first `limit` chunks are made, if that is given."""

    owner: str
    key: Array
    layout: Layout
    offset: Wide | None
    mesh: Any = None
    limit: Any = None
    progress: bool = False

    def summarize(self, chunk: Callable, operands: tuple, plan: Any = None) -> tuple[Any, Any]:
        """The means and standard errors of what chunk(*operands, root, index, chunks, plan) summarises."""
        label = self.owner if self.progress else None
        return run_experiment(
            chunk, operands, self.key, self.layout, plan, self.mesh, label, self.offset, self.limit
        )[:2]

    def pilot(self) -> Runs:
        """Runs that are independent of these, so that they can decide how these are used."""
        first = self.offset or wide.constant(0)
        key = as_key(keys_of_runs(Stream.of(self.key).fold(1), first, 1)[0])
        return self._replace(key=key, offset=None, progress=False)

    def name_failure(self, function: Function) -> None:
        """Outside `jit`, after some run has failed."""
        start = (int(self.offset.high) << 32) + int(self.offset.low) if self.offset else 0
        for done in range(0, self.layout.rows, self.layout.chunk):
            faults = _faults(function, self.key, wide.constant(start + done), self.layout.chunk)
            raise_for_faults(self.owner, function, faults[: self.layout.rows - done], start + done)
        raise ValueError(f"{self.owner}: a draw failed in a neighbouring run, which the gradient follows.")
