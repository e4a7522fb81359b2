"""Atoms and gaps that a law has only for some values of its parameters."""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from jaxvariates.core.derivatives import first_order_only
from jaxvariates.core.parameters import all_in_event
from jaxvariates.core.parts import inner_laws, parts_of
from jaxvariates.core.protocol import Law, overrides
from jaxvariates.jaxtools.compiled import compiled


def has_atom_within(law: Law) -> Array | None:
    """Where any law within this one has an atom. None if none of them ever can."""
    found = [(name, own) for name, child in inner_laws(law) if (own := child._has_atom()) is not None]
    within = [~all_in_event(law, name, ~jnp.asarray(own)) for name, own in found]
    return functools.reduce(operator.or_, within) if within else None


def is_atomic(law: Law) -> Array | bool:
    """The hook `_has_atom`, with False for a law that never has one."""
    return False if (found := law._has_atom()) is None else found


def may_have_gap(law: Law) -> bool:
    return any(overrides(part, "_has_gap") for part in parts_of(law))


def density_may_jump(law: Law) -> bool:
    """As far as is known while tracing, which leaves out the ends of a mixture's components."""
    return any(part._density_may_jump() for part in parts_of(law) if not part._traits.blends_parts)


def has_kinks_in_quantile(law: Law) -> Array | bool:
    mixtures = (part._density_may_jump() for part in parts_of(law._sanitized()) if part._traits.blends_parts)
    return density_may_jump(law) or functools.reduce(operator.or_, mixtures, False)


def refuse_kinks_of_quantile(x: Array, law: Law) -> Array:
    """For draws that invert the cdf of a law with parts."""
    if law.event_shape:
        return x
    cause = f"the density of this {law._name} has a jump, which puts a kink in its quantile"
    return first_order_only(x, law, cause, lambda inputs, _: has_kinks_in_quantile(inputs[0]))


@compiled
def any_gap(law: Law) -> Array:
    """Whether any part of any batch element has a gap."""
    return functools.reduce(operator.or_, (jnp.any(part._has_gap()) for part in parts_of(law._sanitized())))
