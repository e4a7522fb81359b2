"""Declared parameters: converted, checked when concrete, and masked when traced."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.core.constraints import Constraint, Relation, checked, common_real
from jaxvariates.core.node import Node
from jaxvariates.special.arrays import Array, by_width, known, relaxed, trailing


def show(value: Any) -> str:
    if isinstance(value, tuple):
        shown = [show(item) for item in value[:6]] + ["..."] * (len(value) > 6)
        return f"[{', '.join(shown)}]"
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    if value.size > 8 or known(value) is None:
        return f"<{value.dtype}{list(value.shape)}>"
    text = np.array2string(np.asarray(value), separator=", ", formatter={"all": str})
    return " ".join(text.split())


class Parameterized(Node):
    _constraints: ClassVar[dict[str, Constraint]] = {}

    @property
    def _name(self) -> str:
        return type(self).__name__.lstrip("_")

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        """An instance from arrays that are known to be valid."""
        instance = object.__new__(cls)
        instance.__dict__.update(fields)
        instance._freeze()
        return instance

    def _set(self, **values: Any) -> None:
        """Store fields. Those named in `_constraints` are converted and checked, then the relations."""
        dtype = common_real(values)
        for name, value in values.items():
            if name in self._constraints and value is not None:
                value = checked(value, self._constraints[name], dtype, self._name, name)
            setattr(self, name, value)
        frozen = self._replace()
        frozen._freeze()
        try:
            batch = frozen.batch_shape
        except ValueError:
            shapes = list(dict.fromkeys(frozen._batch_shapes()))
            raise ValueError(
                f"{self._name}: the parameters' batch shapes {shapes} do not broadcast."
            ) from None
        if type(self)._relations is not Parameterized._relations:
            frozen._check_relations(batch)

    def _check_relations(self, batch: tuple[int, ...]) -> None:
        on_host = {name: known(value) for name, value in self._declared().items()}
        dist = self if any(value is None for value in on_host.values()) else self._replace(**on_host)
        with np.errstate(all="ignore"):
            relations = relaxed(dist._relations)()
        for relation in relations:
            holds = known(relation.holds)
            if holds is not None and not holds.all():
                where = np.argmin(np.broadcast_to(holds, batch))
                shown = dist._take(batch, jnp.asarray(where)) if batch else dist
                values = ", ".join(f"{name}={show(value)}" for name, value in shown._declared().items())
                raise ValueError(f"{self._name}: {relation.text}, but got {values}.")

    def _declared(self) -> dict[str, Array]:
        fields = ((name, self.__dict__.get(name)) for name in self._constraints)
        return {name: value for name, value in fields if value is not None}

    def _relations(self) -> list[Relation]:
        return []

    def _event_rank(self, field: str) -> int:
        return self._constraints[field].rank if field in self._constraints else 0

    def _all_in_position(self, field: str, holds: Array) -> Array:
        return jnp.all(holds, axis=tuple(range(-min(self._event_rank(field), np.ndim(holds)), 0)))

    def _own_valid(self) -> Array:
        valid: Array = np.True_
        for name, value in self._declared().items():
            valid &= self._all_in_position(name, self._constraints[name].holds(value))
        for relation in self._relations():
            valid &= relation.holds
        return valid

    def _valid(self) -> Array:
        """Whether each batch element, with everything nested in it, has allowed parameters."""
        valid = self._own_valid()
        for name, child in self._children():
            if isinstance(child, Parameterized):
                valid &= self._all_in_position(name, child._valid())
        return valid

    def _sanitized(self) -> Self:
        """A copy in which bad parameters are replaced by harmless ones."""
        fields, valid = {}, self._own_valid()
        for name, value in self._declared().items():
            constraint = self._constraints[name]
            safe = constraint.safe(value) if callable(constraint.safe) else constraint.safe
            keep = constraint.holds(value)
            if type(self)._relations is not Parameterized._relations:
                keep = trailing(valid, constraint.rank)
            fields[name] = jnp.where(keep, value, jnp.asarray(safe, value.dtype))
            if constraint.finite_stand_in:
                fields[name] = jnp.minimum(fields[name], by_width(value, 2.0**64, 2.0**128))
        return self._replace(**fields)._map_children(
            lambda c: c._sanitized() if isinstance(c, Parameterized) else c
        )

    def __repr__(self) -> str:
        fields = (
            f"{name}={show(self.__dict__[name])}"
            for name in (*self._layout[0], *dict(self._layout[1]))
            if not name.startswith("_") and self.__dict__[name] is not None
        )
        return f"{self._name}({', '.join(fields)})"
