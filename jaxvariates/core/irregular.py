"""Atoms and gaps that a law has only for some values of its parameters."""

from __future__ import annotations

import functools
import operator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jaxvariates.core.derivatives import first_order_only
from jaxvariates.core.parameters import all_in_event
from jaxvariates.core.parts import inner_laws, parts_of
from jaxvariates.jaxtools.compiled import compiled

if TYPE_CHECKING:
    from jaxvariates.core.distribution import Distribution


class Irregular:
    """A mixin for a law that may have atoms, gaps or kinks. It overrides what applies to it.

    The functions of the same names below ask any law, with or without the mixin.
    """

    def _has_atom(self: Any) -> Array | None:
        """Where a continuous law has an atom, because a parameter is on its edge; None if it never can."""
        found = [(name, own) for name, child in inner_laws(self) if (own := has_atom(child)) is not None]
        within = [~all_in_event(self, name, ~jnp.asarray(own)) for name, own in found]
        return functools.reduce(operator.or_, within) if within else None

    def _nearest_atom(self: Any, x: Array) -> Array:
        """Of the atoms that `_has_atom` tells of, the one nearest to x; NaN if there is none."""
        return jnp.full(jnp.shape(x), jnp.nan, self._real)

    def _has_gap(self: Any) -> Array:
        """Whether this law leaves a stretch with no density in between its mass."""
        return jnp.asarray(False)

    def _density_may_jump(self: Any) -> bool:
        """Whether its own density may have a step inside the support, whatever its parts do."""
        return hasattr(self, "_jumps")

    def _guard_function(self: Any, value: Array, function: str) -> Array:
        """Refuse the biased derivatives of the value of a public function, or of "moments"."""
        return value


def _hooks(law: Distribution) -> type[Irregular]:
    return type(law) if isinstance(law, Irregular) else Irregular


def has_atom(law: Any) -> Array | None:
    return _hooks(law)._has_atom(law)


def is_atomic(law: Any) -> Array | bool:
    """`has_atom`, with False for a law that never has one."""
    return False if (found := has_atom(law)) is None else found


def nearest_atom(law: Any, x: Array) -> Array:
    return _hooks(law)._nearest_atom(law, x)


def has_gap(law: Any) -> Array:
    return _hooks(law)._has_gap(law)


def may_have_gap(law: Distribution) -> bool:
    return any(_hooks(part)._has_gap is not Irregular._has_gap for part in parts_of(law))


def density_may_jump(law: Distribution) -> bool:
    return any(_hooks(part)._density_may_jump(part) for part in parts_of(law))


def has_kinks_in_quantile(law: Distribution) -> Array | bool:
    """Whether its density may jump inside the support. A mixture says so by `_ends_differ`."""
    mixtures: list = [part for part in parts_of(law._sanitized()) if hasattr(part, "_ends_differ")]
    return density_may_jump(law) or functools.reduce(
        operator.or_, (x._ends_differ() for x in mixtures), False
    )


def refuse_kinks_of_quantile(x: Array, law: Distribution) -> Array:
    """For draws that invert the cdf of a law with parts."""
    if law.event_shape:
        return x
    cause = f"the density of this {law._name} has a jump, which puts a kink in its quantile"
    return first_order_only(x, law, cause, lambda inputs, _: has_kinks_in_quantile(inputs[0]))


def guard_function(law: Any, value: Array, function: str) -> Array:
    return _hooks(law)._guard_function(law, value, function)


@compiled
def any_gap(law: Distribution) -> Array:
    """Whether any part of any batch element has a gap."""
    return functools.reduce(operator.or_, (jnp.any(has_gap(part)) for part in parts_of(law._sanitized())))
