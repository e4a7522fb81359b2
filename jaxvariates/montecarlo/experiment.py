"""Lay a Monte Carlo experiment out in chunks, run them over devices, and merge their summaries."""

import math
import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxvariates.core import schemes
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import by_width, is_float, real_dtype
from jaxvariates.jaxtools.tracing import is_traced, numpy_promotion
from jaxvariates.montecarlo.summary import Summary, branching, merge, over_chunks, summarize
from jaxvariates.numerics import wide
from jaxvariates.numerics.elementary import rsqrt
from jaxvariates.numerics.wide import Wide

CHUNK_VARIATES = 2**18
# Reverse mode cannot pass a `while_loop`, so up to this many parameters are then taken in forward mode.
FEW_FOR_A_WHILE_LOOP = 64
_MOST_ROWS = 2**44
_PROGRESS_STEPS = 50


class Layout(NamedTuple):
    """An experiment of `replicates` independent runs of `rows` rows, drawn `chunk` at a time."""

    scheme: str
    replicates: int
    rows: int
    chunk: int

    @property
    def size(self) -> int:
        return self.replicates * self.rows

    @property
    def chunks(self) -> int:
        return -(-self.rows // self.chunk)

    def rows_of(self, index: Array) -> tuple[Wide, Array]:
        """The first row of a chunk, and which of its rows lie within the run."""
        whole, rest = divmod(self.rows, self.chunk)
        count = jnp.where(index < whole, self.chunk, jnp.where(index == whole, rest, 0))
        return wide.product(index, wide.word(self.chunk)), jnp.arange(self.chunk) < count


def lay_out(owner: str, n: Any, scheme: str, row_size: int) -> Layout:
    if is_traced(n):
        raise TypeError(f"{owner}: n must be static, but it is traced. Use jax.jit's static_argnums.")
    n = int(n) if isinstance(n, float) and n.is_integer() else operator.index(n)
    schemes.check_scheme(scheme)
    replicated = scheme in ("sobol", "latin_hypercube")
    most = 2**34 if replicated else _MOST_ROWS
    if not 1 <= n <= most:
        raise ValueError(
            f"{owner}: n must be at least 1, and the limit for scheme={scheme!r} is {most}, but got {n}."
        )
    replicates = (
        min(n, next((r for r in (16, 20, 25, *range(17, 33)) if n % r == 0), 16)) if replicated else 1
    )
    rows = -(-n // replicates)
    rows += rows % 2 * (scheme == "antithetic")
    # Enough chunks to share among devices. Their size must not depend on the mesh.
    chunk = min(rows, max(1024, -(-rows // 16)), max(2, CHUNK_VARIATES // row_size), 2**16)
    return Layout(scheme, replicates, rows, chunk + chunk % 2)


@partial(jax.jit, static_argnames=("chunk", "layout", "plan", "mesh", "steps"))
@numpy_promotion
def _run_step(
    chunk: Callable, operands: Any, key: Array, step: Array, layout: Layout, plan: Any, mesh: Any, steps: int
) -> Summary:
    """Summaries with axes (devices, replicates), for this step's share of the chunks."""
    devices = 1 if mesh is None else mesh.size
    lengths = branching(-(-layout.chunks // (steps * devices)))

    def share(operands: Any, root: Stream, step: Array) -> Summary:
        device = 0 if mesh is None else lax.axis_index(mesh.axis_names)
        first = (step * devices + device).astype(jnp.uint32) * math.prod(lengths)

        def replicate(number: Array) -> Summary:
            return over_chunks(
                lambda index: chunk(*operands, root.fold(number), index, layout, plan), first, lengths
            )

        return jax.tree.map(lambda x: x[None], lax.map(replicate, jnp.arange(layout.replicates)))

    if mesh is None:
        return share(operands, Stream.of(key), step)

    def gathered(*arguments: Any) -> Summary:
        return lax.all_gather(share(*arguments), mesh.axis_names, tiled=True)

    everywhere = PartitionSpec()
    return jax.shard_map(gathered, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False)(
        operands, Stream.of(key), step
    )


@compiled
def _conclude(steps: list[Summary]) -> tuple[Any, Any, Summary]:
    runs = jax.vmap(merge, 1)(jax.tree.map(lambda *parts: jnp.concatenate(parts), *steps))
    # One run's rows (or pairs) are independent. Scrambled runs are independent of one another only.
    total = merge(runs) if len(runs.size) == 1 else summarize(runs.mean, jnp.ones_like(runs.size))
    scale = rsqrt(total.size - 1) * rsqrt(total.size)
    errors = jax.tree.map(lambda spread: (spread * scale).astype(spread.dtype), total.spread)
    return total.mean, *lax.stop_gradient((errors, merge(runs)))


def _with_bar(steps: int, label: str) -> Iterable[int]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "progress=True needs tqdm: install jaxvariates with its 'progress' extra."
        ) from error
    return tqdm(range(steps), desc=label, unit="step")


def run_experiment(
    chunk: Callable, operands: Any, key: Array, layout: Layout, plan: Any, mesh: Any, progress: str | None
) -> tuple[Any, Any, Summary]:
    """The mean, its standard error, and the summary of all rows. `progress` is the label of a bar.

    chunk(*operands, root, index, layout, plan) summarises one chunk. It and `plan` are static.
    """
    steps, parts = min(_PROGRESS_STEPS, layout.chunks) if progress else 1, []
    for step in _with_bar(steps, progress) if progress else range(1):
        parts.append(_run_step(chunk, operands, key, np.int32(step), layout, plan, mesh, steps))
        if progress:
            jax.block_until_ready(parts[-1])
    return _conclude(parts)


def as_real(y: Array) -> Array:
    """A result in the type in which it is averaged."""
    return y.astype(by_width(y, np.float32, np.float64) if is_float(y) else real_dtype())
