"""The base class of laws whose set-up makes tables from a user's function."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.checksum import checksum, is_fully_sampled, sampled_bits
from jaxvariates.core.distribution import Distribution
from jaxvariates.extend import TailProbability, implicit_gradient
from jaxvariates.inversion.masses import Source
from jaxvariates.jaxtools.control import cond
from jaxvariates.jaxtools.nodes import Unbatched, for_each, over_batch
from jaxvariates.programs.function import Function


def _watched(source: Any) -> Any:
    """The leaves that its checksum covers, which are those of storage format 2."""
    source = source._replace(breakpoints=source.places) if isinstance(source, Source) else source

    def outer(x: Any) -> Any:
        return (x.captured, x.constants[: x.program.outer_count]) if isinstance(x, Function) else x

    return jax.tree.map(outer, source, is_leaf=lambda x: isinstance(x, Function))


class Tabulated(Unbatched, Distribution):
    """`_source` is what the tables were made from. They go stale if its leaves are changed."""

    def __init__(self, source: Any) -> None:
        # Stored checkpoints know the checksum by the name `_witness`.
        self._source, self._witness = source, checksum(_watched(source))

    def _succeeded(self) -> Array:
        """Whether the set-up of one batch element did."""
        raise NotImplementedError

    def _error_and_change(self) -> tuple[ArrayLike, Array]:
        """The error allowed in one batch element's stored cdf, and how far its source now differs."""
        raise NotImplementedError

    def _complaint(self) -> str | None:
        """Why the set-up of an unbatched law failed, and the remedy."""
        raise NotImplementedError

    def _on_interval(self, low: Array, high: Array) -> Self:
        """The law set up again within [low, high], where the first tables may hold no mass at all."""
        raise NotImplementedError

    def _locate(self, u: TailProbability) -> Array:
        """The quantiles of one batch element."""
        raise NotImplementedError

    def _invert(self, u: TailProbability) -> Array:
        fixed, target = lax.stop_gradient((self, u))
        x = over_batch(fixed, type(self)._locate, target)
        return x if self._kind.is_integer else implicit_gradient(self, x, u)

    def _matches_source(self) -> Array:
        allowed, change = self._error_and_change()
        return jnp.max(jnp.abs(change)) <= allowed

    def _is_fresh(self) -> Array:
        fresh = jnp.all(checksum(source := _watched(self._source)) == self._witness)
        if is_fully_sampled(source):
            return fresh
        # A checksum stored in format 1 leaves entries out, so the masses themselves must vouch for those.
        in_format_1 = jnp.all(sampled_bits(source) == self._witness)
        return cond(in_format_1 & ~fresh, lax.stop_gradient(self)._matches_source, lambda: fresh)

    def _own_valid(self) -> Array:
        return for_each(self, lambda law: law._succeeded() & law._is_fresh())

    def _explain(self) -> str | None:
        if jnp.all(for_each(self, lambda law: law._is_fresh())):
            return None if self.batch_shape else self._complaint()
        return "its leaves have changed since its tables were made: build it again from the new values."

    def _evaluate(self, function: Callable, *arguments: Any) -> Any:
        return over_batch(self, function, *arguments)
