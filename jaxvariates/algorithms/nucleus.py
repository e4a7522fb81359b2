"""A token from the likeliest part of a softmax, by rejection against a rising pivot, with no sort.

A token is proposed from those above the pivot. If the tokens likelier than it hold too much mass, it becomes
the pivot. A round is one pass over the logits, and about 1 + log(1 / top_p) rounds are needed. A proposal is
a Gumbel race among blocks, then one within the winning block, so rounding almost never changes it.

Holtzman, Buys, Du, Forbes and Choi, "The Curious Case of Neural Text Degeneration", ICLR 2020, define the
nucleus. Rejection with a pivot is from the FlashInfer project's "Sorting-Free GPU Kernels for LLM Sampling".
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import lookup, trailing
from jaxvariates.jaxtools.control import anywhere, cond, where_needed, while_loop
from jaxvariates.jaxtools.dtypes import tiny
from jaxvariates.jaxtools.groups import devices_in_reach
from jaxvariates.numerics import roots
from jaxvariates.numerics.elementary import exp, log
from jaxvariates.numerics.rounding import neighbour

_BLOCK = 128
# Up to this `top_k`, selecting the largest logits is quicker than searching for a floor.
_SELECTED = 64


def in_blocks(logits: Array) -> Array:
    """Split the last axis into blocks, padded with -inf."""
    width = min(_BLOCK, logits.shape[-1])
    padding = [(0, 0)] * (logits.ndim - 1) + [(0, -logits.shape[-1] % width)]
    return jnp.pad(logits, padding, constant_values=-np.inf).reshape((*logits.shape[:-1], -1, width))


def _rows(blocks: Array, index: Array) -> Array:
    return jnp.take_along_axis(blocks, index[..., None], -2, mode="promise_in_bounds")


def _by_bisection(blocks: Array, maxima: Array, k: Array) -> Array:
    """The search ends once exactly k logits lie at or above a point, or else at a tie."""
    size, top = blocks.shape[-2] * blocks.shape[-1], jnp.max(maxima, axis=-1)

    def halve(state: tuple) -> tuple:
        low, high, done = state
        middle = jnp.where(jnp.isfinite(high - low), 0.5 * low + 0.5 * high, roots.midpoint(low, high))
        count = jnp.sum(
            jnp.sum((blocks >= trailing(middle, 2)).astype(jnp.float32), -1).astype(jnp.int32), -1
        )
        done |= ~((middle > low) & (middle < high))
        low, high = jnp.where(~done & (count >= k), middle, low), jnp.where(~done & (count < k), middle, high)
        return low, high, done | (count == k)

    low = jnp.where(k <= maxima.shape[-1], jnp.min(maxima, axis=-1), -jnp.inf)
    start = jnp.broadcast_arrays(low, neighbour(top, 1), k >= size)
    return while_loop(lambda state: ~jnp.all(state[2]), halve, tuple(start))[0]


def _by_selection(blocks: Array, maxima: Array, k: Array) -> Array:
    """The k-th largest logit lies in one of the k blocks that have the highest maxima."""
    most = _SELECTED
    candidates = _rows(blocks, lax.top_k(maxima, most)[1]) if maxima.shape[-1] > most else blocks
    candidates = candidates.reshape((*maxima.shape[:-1], -1)).astype(maxima.dtype)
    # XLA turns a `top_k` into a whole sort if it can see that only one entry is read.
    return lookup(lax.optimization_barrier(lax.top_k(candidates, min(most, candidates.shape[-1]))[0]), k - 1)


def top_k_floor(blocks: Array, maxima: Array, k: Array) -> Array:
    """A number that the k largest logits of each row reach, with any that tie, and no other."""
    select, floor = partial(_by_selection, blocks, maxima, k), jnp.full_like(maxima[..., 0], -jnp.inf)
    if devices_in_reach() > 1:  # XLA would gather sharded logits for a selection, but a search only counts.
        return where_needed(
            k > 0, partial(_by_bisection, blocks, maxima, jnp.where(k > 0, k, 2**31 - 1)), floor, costly=True
        )
    floor = where_needed((k > 0) & (k <= _SELECTED), select, floor, costly=True)
    many = jnp.where(k > _SELECTED, k, 2**31 - 1)
    return where_needed(k > _SELECTED, partial(_by_bisection, blocks, maxima, many), floor, costly=True)


def _race(stream: Stream, log_weights: Array, greedy: Array) -> Array:
    """Where it is `greedy`, the first entry that has any weight wins."""
    noise = -log(-stream.subdivided(log_weights.shape[-1:]).uniform(log_weights.dtype).log_p)
    scores = jnp.where(trailing(greedy), jnp.minimum(log_weights, 0), log_weights + noise)
    return jnp.argmax(scores, axis=-1).astype(jnp.int32)


class Softmax(NamedTuple):
    """Rows of logits, in blocks, whose weights are exp((logit - top) / temperature)."""

    blocks: Array
    top: Array
    temperature: Array

    def log_weights(self, logits: Array, floor: Array) -> Array:
        """Of blocks of logits. Those under the floor have none, and a NaN stays one."""
        logits, top, temperature = logits.astype(self.top.dtype), *(trailing(x, 2) for x in self[1:])
        dropped = (logits < trailing(floor, 2)) | (logits == -jnp.inf)
        scaled = (jnp.where(dropped, top, logits) - top) * (1 / jnp.maximum(temperature, tiny(top)))
        return jnp.where(dropped, -jnp.inf, scaled)

    def masses(self, floor: Array) -> Array:
        """Of each block."""
        return jnp.sum(exp(self.log_weights(self.blocks, floor)), axis=-1)

    def on_few(
        self, function: Callable[["Softmax", Array | None], Array], floor: Array, maxima: Array
    ) -> Array:
        """function(self, None), for a floor that usually leaves few blocks.

        It is then given only the highest blocks, and their numbers.
        """
        if maxima.shape[-1] <= 4 * _SELECTED or devices_in_reach() > 1:
            return function(self, None)

        def on_highest() -> Array:
            index = lax.top_k(maxima, _SELECTED)[1]
            return function(self._replace(blocks=_rows(self.blocks, index)), index)

        # A maximum may pass over a NaN, but a sum does not.
        sums = jnp.sum(self.blocks.astype(maxima.dtype), axis=(-2, -1))
        left = jnp.sum(maxima >= trailing(floor), axis=-1)
        return cond(anywhere(jnp.isnan(sums) | (left > _SELECTED)), lambda: function(self, None), on_highest)

    def few_masses(self, floor: Array, maxima: Array) -> Array:
        def weigh(own: Softmax, index: Array | None) -> Array:
            spread = jnp.vectorize(
                lambda i, x: jnp.zeros(maxima.shape[-1], x.dtype).at[i].set(x), signature="(k),(k)->(m)"
            )
            return own.masses(floor) if index is None else spread(index, own.masses(floor))

        return self.on_few(weigh, floor, maxima)

    def propose(self, stream: Stream, masses: Array, floor: Array) -> tuple[Array, Array]:
        """A token at or above the floor, and its logit."""
        greedy = self.temperature < tiny(self.top)
        block = _race(stream.child(0), log(masses), greedy)
        logits = _rows(self.blocks, block[..., None])
        place = _race(stream.child(1), self.log_weights(logits, floor)[..., 0, :], greedy)
        return block * logits.shape[-1] + place, lookup(logits[..., 0, :], place).astype(self.top.dtype)


def draw_token(
    stream: Stream, softmax: Softmax, floor: Array, masses: Array, allowed: Array | None, weigh: Callable
) -> Array:
    """A token at or above the floor, whose strictly likelier ones hold less than the `allowed` mass.

    `masses` are those of the blocks above the floor, and weigh(pivot) gives those above a higher one.
    The pivot rises in every round, so the loop ends.
    """
    token, logit = softmax.propose(stream.fold(0), masses, floor)
    if allowed is None:
        return token

    def test(state: tuple) -> tuple:
        number, token, logit, pending = state
        floor = neighbour(logit, 1)
        masses = weigh(floor)
        likelier = jnp.sum(masses, axis=-1)
        pending &= (likelier >= allowed) & (likelier > 0)
        new = softmax.propose(stream.fold(number), masses, floor)
        return number + 1, jnp.where(pending, new[0], token), jnp.where(pending, new[1], logit), pending

    start = jnp.int32(1), token, logit, jnp.broadcast_to(allowed < jnp.inf, token.shape)
    return while_loop(lambda state: jnp.any(state[3]), test, start)[1]
