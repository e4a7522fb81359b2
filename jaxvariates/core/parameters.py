"""Declared parameters: converted, checked when concrete, and masked when traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.conversion import checked, common_real
from jaxvariates.core.parts import inner_laws, map_inner_laws
from jaxvariates.core.protocol import Law, overrides
from jaxvariates.jaxtools.arrays import Shape, trailing
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.nodes import aligned, batch_shapes, freeze, take_positions, with_fields
from jaxvariates.jaxtools.tracing import all_hold, concrete, is_traced, numpy_promotion, stays_on_device

_MOST_ITEMS_SHOWN, _MOST_ENTRIES_SHOWN = 6, 8
# In float32 and float64: what formulas see for an infinite parameter whose limit is a distribution.
_NEARLY_INFINITE = 2.0**64, 2.0**128


def show(value: Any) -> str:
    """A value in brief, for a message or a `repr`."""
    if isinstance(value, tuple):
        shown = [show(item) for item in value[:_MOST_ITEMS_SHOWN]] + ["..."] * (
            len(value) > _MOST_ITEMS_SHOWN
        )
        return f"[{', '.join(shown)}]"
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    if value.size > _MOST_ENTRIES_SHOWN or concrete(value) is None:
        return f"<{value.dtype}{list(value.shape)}>"
    text = np.array2string(np.asarray(value), separator=", ", formatter={"all": str})
    return " ".join(text.split())


def check_parameters(law: Law, *peers: Any, **values: Any) -> list[Array]:
    """For a constructor: convert and check these values of `law._constraints`, and give them in order.

    They must also broadcast with the fields that `law` already has, and satisfy its relations. Python
    numbers take the precision of the other values, and of the laws among `peers`.
    """
    dtype, constraints, given = common_real((values, peers)), law._constraints, dict(values)
    large = [name for name, value in values.items() if name in constraints and stays_on_device(value)]
    for name, value in values.items():
        if name in constraints and value is not None:
            values[name] = checked(value, constraints[name], dtype, law._name, name, trusted=name in large)
    complete = aligned(freeze(with_fields(law, **values)))
    try:
        batch = complete.batch_shape
    except ValueError:
        shapes = list(dict.fromkeys(batch_shapes(complete)))
        raise ValueError(f"{law._name}: the parameters' batch shapes {shapes} do not broadcast.") from None

    def on_device() -> list:
        relations = [] if is_traced(declared_parameters(complete)) else complete._relations()
        return [constraints[name].holds(values[name]) for name in large] + [r.holds for r in relations]

    if large and all_hold(on_device):
        return list(values.values())
    for name in large:  # Only to name the bad value.
        checked(given[name], constraints[name], dtype, law._name, name)
    if overrides(law, "_relations"):
        _check_relations(complete, batch)
    return list(values.values())


def _check_relations(law: Law, batch: Shape) -> None:
    on_host = {name: concrete(value) for name, value in declared_parameters(law).items()}
    law = law if any(value is None for value in on_host.values()) else with_fields(law, **on_host)
    with np.errstate(all="ignore"):
        relations = numpy_promotion(law._relations)()
    for relation in relations:
        holds = concrete(relation.holds)
        if holds is not None and not holds.all():
            where = np.argmin(np.broadcast_to(holds, batch))
            shown = take_positions(law, batch, jnp.asarray(where)) if batch else law
            values = ", ".join(f"{name}={show(value)}" for name, value in declared_parameters(shown).items())
            raise ValueError(f"{law._name}: {relation.text}, but got {values}.")


def declared_parameters(law: Law) -> dict[str, Array]:
    return {name: value for name in law._constraints if (value := law.__dict__.get(name)) is not None}


def all_in_event(law: Law, field: str, holds: Array) -> Array:
    """Reduce a test of each entry of a field to one truth value for each batch element."""
    return jnp.all(holds, axis=tuple(range(-min(law._event_rank(field), np.ndim(holds)), 0)))


def meets_constraints(law: Law) -> Array:
    valid: Any = np.True_
    for name, value in declared_parameters(law).items():
        valid &= all_in_event(law, name, law._constraints[name].holds(value))
    for relation in law._relations():
        valid &= relation.holds
    return valid


def is_valid(law: Law) -> Array:
    """Whether each batch element, with everything nested in it, has allowed parameters."""
    valid = law._own_valid()
    for name, child in inner_laws(law):
        valid &= all_in_event(law, name, is_valid(child))
    return valid


_all_valid = compiled(lambda law: jnp.all(is_valid(law)))


def all_valid(law: Law) -> bool:
    """For a concrete law. Checking a user's function takes a program of its own."""
    return bool(_all_valid(law))


def with_harmless_parameters(law: Law) -> Any:
    """A copy in which each bad parameter is replaced by its constraint's safe value, here and within."""
    fields, valid = {}, law._own_valid()
    for name, value in declared_parameters(law).items():
        constraint = law._constraints[name]
        harmless = constraint.safe(value) if callable(constraint.safe) else constraint.safe
        # Safe values satisfy the relations only if all of them are used together.
        keep = trailing(valid, constraint.rank) if overrides(law, "_relations") else constraint.holds(value)
        fields[name] = jnp.where(keep, value, jnp.asarray(harmless, value.dtype))
        if constraint.finite_stand_in:
            fields[name] = jnp.minimum(fields[name], by_width(value, *_NEARLY_INFINITE))
    return map_inner_laws(with_fields(law, **fields), lambda child: child._sanitized())
