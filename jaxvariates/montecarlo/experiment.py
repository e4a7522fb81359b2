"""Lay a Monte Carlo experiment out in chunks, run them over devices, and merge their summaries."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxvariates.core import schemes
from jaxvariates.core.schemes import Design
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import by_width, is_float, real_dtype
from jaxvariates.jaxtools.tracing import is_staging, is_traced, numpy_promotion
from jaxvariates.montecarlo.summary import RADIX, Summary, branching, merge, over_chunks, summarize
from jaxvariates.numerics import wide
from jaxvariates.numerics.elementary import rsqrt
from jaxvariates.numerics.wide import Wide

CHUNK_VARIATES = 2**18
# Reverse mode cannot pass a `while_loop`, so up to this many parameters are then taken in forward mode.
FEW_FOR_A_WHILE_LOOP = 64
_MOST_ROWS = 2**44
_PROGRESS_STEPS = 50
# The rows in a chunk, and the most rows in a run that takes such chunks. Each pair is compiled once.
# The first two ranges fit in one step of `RADIX` chunks, so they never compile a merge of steps.
_ROOMS = (64, 256), (4096, 2**17), (2**16, math.inf)


class Layout(NamedTuple):
    """An experiment of `replicates` independent runs of `rows` rows, drawn `chunk` at a time.

    If it has `room`, an eager call draws that many rows for each chunk, and discards those to spare.
    """

    scheme: str
    replicates: int
    rows: int
    chunk: int
    room: int | None = None

    @property
    def size(self) -> int:
        return self.replicates * self.rows

    @property
    def chunks(self) -> int:
        return -(-self.rows // self.chunk)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chunks:
    """A layout as compiled code sees it: `whole` chunks of `stride` rows, and then the `rest`."""

    stride: Any
    whole: Any
    rest: Any
    strata: Any
    offset: Wide | None
    width: int = dataclasses.field(metadata={"static": True})
    replicates: int = dataclasses.field(metadata={"static": True})
    scheme: str = dataclasses.field(metadata={"static": True})

    @property
    def design(self) -> Design:
        return Design(self.scheme, self.strata)

    def rows_of(self, index: Array) -> tuple[Wide, Array]:
        """The first row of a chunk, and which of its `width` rows count."""
        count = jnp.where(index < self.whole, self.stride, jnp.where(index == self.whole, self.rest, 0))
        first = wide.product(index, self.stride)
        return first.plus(self.offset) if self.offset else first, jnp.arange(
            self.width, dtype=jnp.uint32
        ) < count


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
    # The size of a chunk must not depend on the mesh.
    room = next(room for room, most in _ROOMS if rows <= most)
    room = min(room, max(2, CHUNK_VARIATES // row_size & -2))
    return Layout(scheme, replicates, rows, even_chunk(rows, room), room)


def even_chunk(rows: int, most: int) -> int:
    """An even length, up to about `most`, that cuts the rows into nearly equal chunks."""
    return 2 * -(-rows // (2 * -(-rows // most)))


@partial(jax.jit, static_argnames=("summarize_chunk", "plan", "mesh", "lengths"))
@numpy_promotion
def _run_step(
    summarize_chunk: Callable, operands: Any, key: Array, step: tuple, plan: Any, mesh: Any, lengths: tuple
) -> Summary:
    """Summaries with axes (devices, replicates).

    The `step` has the chunks, the first to run, and how many each device runs. That is None if they fill
    the nested loops of these `lengths`.
    """

    def share(operands: Any, root: Stream, step: tuple) -> Summary:
        chunks, first, count = step
        device = 0 if mesh is None else lax.axis_index(mesh.axis_names).astype(jnp.uint32)
        first += device * (math.prod(lengths) if count is None else count)

        stop = None if count is None else jnp.minimum(first + count, chunks.whole + (chunks.rest > 0))

        def replicate(number: Array) -> Summary:
            stream = root.fold(number)
            return over_chunks(
                lambda i: summarize_chunk(*operands, stream, i, chunks, plan), first, stop, lengths
            )

        return jax.tree.map(lambda x: x[None], lax.map(replicate, jnp.arange(chunks.replicates)))

    if mesh is None:
        return share(operands, Stream.of(key), step)

    def gathered(*arguments: Any) -> Summary:
        return lax.all_gather(share(*arguments), mesh.axis_names, tiled=True)

    everywhere = PartitionSpec()
    return jax.shard_map(gathered, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False)(
        operands, Stream.of(key), step
    )


@compiled
def _merged(steps: list[Summary], are_used: Array) -> Summary:
    """One summary for all these steps, with the same axes."""
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *steps)
    stacked = stacked._replace(
        size=jnp.where(are_used[:, None, None], stacked.size, 0),
        spread=jax.tree.map(lambda x: jnp.where(trailing(are_used, x.ndim - 1), x, 0), stacked.spread),
    )
    return jax.vmap(jax.vmap(merge, 1), 1)(stacked)


def _fanned_out(operands: Any, steps: int) -> Iterator[Any]:
    """The operands of each step. Each group shares a copy, so reverse mode adds the gradients in a tree."""
    if steps <= RADIX:
        yield from [operands] * steps
        return
    for group, shared in enumerate(_fanned_out(operands, -(-steps // RADIX))):
        copy = jax.tree.map(lambda x: jnp.copy(x) if is_traced(x) and is_float(x) else x, shared)
        yield from [copy] * min(RADIX, steps - group * RADIX)


def _merge_steps(steps: list[Summary]) -> Summary:
    """In a tree, and always so many at once, so that their number compiles nothing."""
    if len(steps) == 1:
        return steps[0]
    groups = (steps[i : i + RADIX] for i in range(0, len(steps), RADIX))
    return _merge_steps([_merged((own * RADIX)[:RADIX], np.arange(RADIX) < len(own)) for own in groups])


@compiled
def _conclude(summary: Summary) -> tuple[Any, Any, Summary]:
    runs = jax.vmap(merge, 1)(summary)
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
    chunk: Callable,
    operands: Any,
    key: Array,
    layout: Layout,
    plan: Any,
    mesh: Any,
    progress: str | None,
    offset: Wide | None = None,
    limit: Any = None,
) -> tuple[Any, Any, Summary]:
    """The mean, its standard error, and the summary of all rows. `progress` is the label of a bar.

    chunk(*operands, root, index, chunks, plan) summarises one chunk. It and `plan` are static.
    The rows start at `offset`, and only the first `limit` chunks are run, which may be traced.
    """
    room, devices = None if is_staging() else layout.room, 1 if mesh is None else mesh.size
    strata = np.uint32(layout.rows if layout.scheme == "latin_hypercube" else 0)
    whole: Any
    rest: Any
    whole, rest = map(np.uint32, divmod(layout.rows, layout.chunk))
    if limit is not None:
        whole, rest = jnp.minimum(whole, limit), jnp.where(limit > whole, rest, 0)
    chunks = Chunks(
        np.uint32(layout.chunk),
        whole,
        rest,
        strata,
        offset,
        room or layout.chunk,
        layout.replicates,
        layout.scheme,
    )
    each = -(-layout.chunks // (devices * (_PROGRESS_STEPS if progress else 1)))
    # An eager step has room for `RADIX` chunks on each device, and skips those that it does not need.
    each = min(each, RADIX) if room else math.prod(branching(each))
    steps, parts = -(-layout.chunks // (devices * each)), []
    numbers = _with_bar(steps, progress) if progress else range(steps)
    for number, own in zip(numbers, _fanned_out(operands, steps), strict=True):
        step = (
            chunks,
            np.uint32(number * devices * each),
            np.uint32(each) if room or limit is not None else None,
        )
        parts.append(_run_step(chunk, own, key, step, plan, mesh, (RADIX,) if room else branching(each)))
        if progress:
            jax.block_until_ready(parts[-1])
    return _conclude(_merge_steps(parts))


def as_real(y: Array) -> Array:
    """A result in the type in which it is averaged."""
    return y.astype(by_width(y, np.float32, np.float64) if is_float(y) else real_dtype())
