"""The base class of laws whose set-up makes tables from a user's function."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.node import Unit, witness
from jaxvariates.special.arrays import Array


class Tabulated(Unit, Distribution):
    """`_source` is what the tables were made from. They go stale if its leaves are changed."""

    _failure = (
        "A distribution from a function fails if its set-up did, or if its leaves changed afterwards: "
        "build it again from the new values."
    )

    def __init__(self, source: Any) -> None:
        self._source, self._witness = source, witness(source)

    def _succeeded(self) -> Array:
        """Whether the set-up of one batch element did."""
        raise NotImplementedError

    def _own_valid(self) -> Array:
        return self._for_each(lambda law: law._succeeded() & jnp.all(witness(law._source) == law._witness))

    def _evaluate(self, function: Callable, *arguments: Any) -> Any:
        return self._over_batch(function, *arguments)
