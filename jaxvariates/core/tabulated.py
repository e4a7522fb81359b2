"""The base class of laws whose set-up makes tables from a user's function."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxvariates.core import failures
from jaxvariates.core.checksum import checksum, is_fully_sampled, sampled_bits
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.node import Unit
from jaxvariates.special.arrays import Array
from jaxvariates.special.control import cond


class Tabulated(Unit, Distribution):
    """`_source` is what the tables were made from. They go stale if its leaves are changed."""

    _fails_in = failures.EVERY_FUNCTION

    def __init__(self, source: Any) -> None:
        self._source, self._witness = source, checksum(source)

    def _succeeded(self) -> Array:
        """Whether the set-up of one batch element did."""
        raise NotImplementedError

    def _matches_source(self) -> Array:
        """Whether the source of one batch element still gives the stored masses."""
        raise NotImplementedError

    def _is_fresh(self) -> Array:
        fresh = jnp.all(checksum(self._source) == self._witness)
        if is_fully_sampled(self._source):
            return fresh
        # A checksum stored in format 1 leaves entries out, so the masses themselves must vouch for those.
        in_format_1 = jnp.all(sampled_bits(self._source) == self._witness)
        return cond(in_format_1 & ~fresh, lax.stop_gradient(self)._matches_source, lambda: fresh)

    def _own_valid(self) -> Array:
        return self._for_each(lambda law: law._succeeded() & law._is_fresh())

    def _explain(self) -> str | None:
        if jnp.all(self._for_each(lambda law: law._is_fresh())):
            return None
        return "its leaves have changed since its tables were made: build it again from the new values."

    def _evaluate(self, function: Callable, *arguments: Any) -> Any:
        return self._over_batch(function, *arguments)
