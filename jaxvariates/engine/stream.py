"""The counter-addressed random stream.

The 64 bits at a position are Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, 2011) with the
position as counter. Purposes and rounds shift the cipher's key by pseudo-random constants, so a
position can be drawn, or retried, anywhere and in any order, at the cost of one hash.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.engine.hashes import rotate, split_mix, threefry
from jaxvariates.jaxtools.arrays import Shape, trailing, with_rank
from jaxvariates.jaxtools.control import by_platform
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.groups import Positions, flat_positions, gather
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.numerics import wide
from jaxvariates.numerics.tail_probability import TailProbability
from jaxvariates.numerics.wide import Wide

_WORD = 2**32 - 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stream:
    """An array of independent sources of randomness, one at each position.

    A position's counter is `start + index`. `start` has three words, highest first, or is None
    for zero. `index` is None for 0, 1, 2, ... in row-major order. Arrays broadcast to `shape`.
    """

    key: tuple[Array, Array]
    start: tuple[Array, Array, Array] | None
    index: Array | None
    shape: Shape = dataclasses.field(metadata={"static": True})
    salt: int = dataclasses.field(metadata={"static": True})
    # Known within a branch of `by_platform`, so that a later choice need not trace both ways again.
    on_cpu: bool | None = dataclasses.field(default=None, metadata={"static": True})
    # Whether it is one block of threads within a kernel, where an array has one entry for each thread.
    is_in_kernel: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def fixed(cls) -> "Stream":
        """The stream for trials and searches, whose results must not depend on the user's key."""
        return cls.of(jnp.zeros(2, jnp.uint32))

    @classmethod
    def of(cls, key: Array) -> "Stream":
        """Position 0 of a checked key's stream."""
        data = (key if key.dtype == np.uint32 else jax.random.key_data(key)).ravel()
        words = (data[0], data[1 % data.size])
        if data.size > 2:
            padded = jnp.pad(data, (0, data.size % 2))
            for i in range(2, padded.size, 2):
                words = tuple(threefry(words, (padded[i], padded[i + 1])))
        # The salt keeps this stream apart from the words that `split` and `fold_in` derive.
        return cls(words, None, None, (), split_mix(0, 0))

    def skip(self, rows: Wide | None, row_size: int) -> "Stream":
        """Start after this many rows of positions."""
        if rows is None:
            return self
        if not is_symbolic((row_size,)) and row_size >= 2**32:
            raise ValueError(f"offset needs rows of under 2^32 variates, but each has {row_size}.")
        low, high = (wide.product(word, jnp.asarray(row_size, jnp.uint32)) for word in rows[::-1])
        return self.replace(start=(*high.plus(Wide(wide.word(0), low.high)), low.low))

    def replace(self, **changes: Any) -> "Stream":
        return dataclasses.replace(self, **changes)

    def by_platform(
        self, on_cpu: Callable[["Stream"], Any], on_accelerator: Callable[["Stream"], Any]
    ) -> Any:
        """The result of one of two schedules that draw the same values from this stream."""
        if self.on_cpu is not None:
            return (on_cpu if self.on_cpu else on_accelerator)(self)
        return by_platform(
            lambda: on_cpu(self.replace(on_cpu=True)), lambda: on_accelerator(self.replace(on_cpu=False))
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def indices(self) -> Array:
        if self.index is not None:
            return self.index
        return jnp.arange(self.size, dtype=jnp.uint32).reshape(self.shape)

    def child(self, purpose: int) -> "Stream":
        """An independent stream for each purpose, at no run-time cost."""
        return self.replace(salt=split_mix(self.salt, purpose + 2))

    def fold(self, number: ArrayLike) -> "Stream":
        """An independent stream for each number, which may be traced or differ by position."""
        steps = split_mix(self.salt, 0)
        number = with_rank(jnp.asarray(number).astype(jnp.uint32), len(self.shape))
        key = (
            self.key[0] + number * np.uint32(steps >> 32 | 1),
            self.key[1] + number * np.uint32(steps & _WORD | 1),
        )
        return self.replace(key=key, salt=split_mix(self.salt, 1))

    def repeated(self, count: int) -> "Stream":
        """Add a leading axis, along which the sources are the same."""
        shape = (count, *self.shape)
        return jax.tree.map(
            lambda x: with_rank(x, len(shape)), self.replace(index=self.indices(), shape=shape)
        )

    def spread(self, count: int) -> "Stream":
        """Add a leading axis of `count` independent copies."""
        return self.repeated(count).fold(trailing(jnp.arange(count, dtype=jnp.uint32), len(self.shape)))

    def subdivided(self, shape: Shape) -> "Stream":
        """Add trailing axes: the stream that a sample with those axes too would have had."""
        whole, size = self.shape + shape, math.prod(shape)
        key = jax.tree.map(lambda x: trailing(x, len(shape)) if np.ndim(x) else x, self.key)
        if self.start is None and self.index is None:
            return self.replace(key=key, shape=whole)
        beyond, *rows = (trailing(jnp.asarray(word), len(shape)) for word in self.counter())
        top, *rest = cast(tuple, self.skip(Wide(*rows), size).start)
        start = tuple(with_rank(word, len(whole)) for word in (top + beyond * np.uint32(size), *rest))
        index = with_rank(jnp.arange(size, dtype=jnp.uint32).reshape(shape), len(whole))
        return self.replace(key=key, start=start, index=index, shape=whole)

    def take(self, index: Positions) -> "Stream":
        """The sources at some positions."""
        taken = jax.tree.map(lambda x: gather(x, self.shape, index), self)
        own = flat_positions(index).astype(jnp.uint32) if self.index is None else taken.index
        return taken.replace(index=own, shape=index.shape)

    def counter(self) -> tuple[Array, Array, Array]:
        """The three words of each position, highest first."""
        zero = wide.word(0)
        if self.start is None:
            return zero, zero, self.indices()
        position = Wide(*self.start[1:]).plus(Wide(zero, self.indices()))
        return self.start[0] + (position.high < self.start[1]).astype(jnp.uint32), *position

    def bits(self) -> Wide:
        beyond, high, low = self.counter()
        key = (
            (self.key[0] ^ np.uint32(self.salt >> 32)) + beyond * np.uint32(0x9E3779B9),
            self.key[1] ^ np.uint32(self.salt & _WORD),
        )
        return Wide(*(jnp.broadcast_to(word, self.shape) for word in threefry(key, (high, low))))

    def uniform(self, dtype: np.dtype) -> TailProbability:
        """A uniform with 64 bits behind it at either end."""
        return TailProbability.from_bits(self.bits(), dtype)

    def pair(self, dtype: np.dtype, bits: Wide | None = None) -> tuple[TailProbability, TailProbability]:
        """Two uniforms; in float32, from one hash.

        Each then owns 32 bits and borrows the other's, least significant first. The borrowed
        bits only matter within 2^-8 of an end, and keep the tails whole. A caller that has
        this stream's `bits` already can pass them.
        """
        if by_width(dtype, False, True):
            return self.child(0).uniform(dtype), self.child(1).uniform(dtype)
        x, y = bits or self.bits()
        return (
            TailProbability.from_bits(Wide(x, rotate(y, 16)), dtype),
            TailProbability.from_bits(Wide(y, rotate(x, 16)), dtype),
        )

    def key_data(self) -> Array:
        """The data of a Threefry key at each position, for samplers that take a key."""
        return jnp.stack(self.bits(), axis=-1)

    def pairs(self) -> tuple["Stream", Array]:
        """A stream in which positions 2i and 2i + 1 share source i, and which positions are odd."""
        beyond, high, low = self.counter()
        if self.start is None:
            return self.replace(index=low >> 1), low & 1 == 1
        start = (beyond >> 1, Wide(beyond, high).halved().low, Wide(high, low).halved().low)
        return self.replace(start=start, index=jnp.zeros((), jnp.uint32)), low & 1 == 1


def as_key(data: Array) -> Array:
    """The key of one position, from its `Stream.key_data`."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
