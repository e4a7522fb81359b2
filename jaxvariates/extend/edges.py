"""The one rule for a parameter on the edge of its range, where a law shrinks to a single point.

A law lists its edges. Its own formulas then run on stand-in parameters at those positions, and their
results are replaced by those of the point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core import safe
from jaxvariates.core.derivatives import undefined_derivative
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.entropy import entropy_of
from jaxvariates.core.parts import map_inner_laws, tightened
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.jaxtools.dtypes import is_float, tiny
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.numerics.tail_probability import TailProbability, Tails


class Edge(NamedTuple):
    """Where `reached` holds, the law is a single point.

    `point` is that point, or a function that gives it from a draw with the `stand_in` parameters, and so
    keeps the derivative in a scale of zero. Without stand-ins, the law's formulas hold on the edge too.
    Draws have no unbiased derivative there in the parameters listed in `singular`.
    """

    reached: Array
    point: Real | Callable[[Array], Array]
    stand_in: dict[str, float] | None = None
    singular: tuple[Array, ...] = ()


def is_zero(x: Array) -> Array:
    """Of a non-negative parameter. XLA takes subnormal numbers for zero."""
    return x < tiny(x) if is_float(x) else x == 0


class Collapsible(Distribution):
    """A law whose parameters may lie on edges."""

    def _edges(self) -> list[Edge]:
        return []

    def _sanitized(self) -> Any:
        law = super()._sanitized()
        return WithLimits(law, tight=False) if any(edge.stand_in for edge in law._edges()) else law


class WithLimits(Distribution):
    """`law`, right on its edges too. Only if `tight` does the support shrink to the point."""

    def __init__(self, law: Collapsible, tight: bool) -> None:
        self.law, self.tight = law, tight

    _locations = property(lambda self: ("law",) * bool(self.law._locations))
    _name = property(lambda self: self.law._name)
    _kind = property(lambda self: self.law._kind)
    _real = property(lambda self: self.law._real)
    _dtype = property(lambda self: self.law._dtype)
    _traits = property(
        lambda self: self.law._traits._replace(takes_any_point=True, row_blocks=1, tabulates_slopes=True)
    )
    event_shape = property(lambda self: self.law.event_shape)

    def _edges(self) -> list[Edge]:
        return [edge for edge in self.law._edges() if edge.stand_in]

    def _regular(self) -> Distribution:
        """The law with its stand-in parameters on the edges."""
        fields: dict[str, Array] = {}
        for edge in self._edges():
            for name, value in (edge.stand_in or {}).items():
                own = fields.get(name, vars(self.law)[name])
                fields[name] = jnp.where(edge.reached, np.array(value, own.dtype), own)
        return with_fields(self.law, **fields)

    def _on_edges(
        self, at_point: Callable[[Any], ArrayLike], value: Any, edges: list[Edge] | None = None
    ) -> Array:
        """`value`, replaced on each edge by a function of its point."""
        for edge in self._edges() if edges is None else edges:
            point = edge.point(cast(Array, np.ones((), self._dtype))) if callable(edge.point) else edge.point
            value = self._marked(edge, jnp.where(edge.reached, at_point(point), value))
        return value

    @staticmethod
    def _marked(edge: Edge, value: Array) -> Array:
        for parameter in edge.singular if is_float(value) else ():
            value = undefined_derivative(value, parameter, edge.reached)
        return value

    def _collapsed(self, x: Array) -> Array:
        """The draws, from those of the regular law."""
        finite = jnp.where(jnp.isfinite(x), x, 1)
        for edge in self._edges():
            point = edge.point(finite) if callable(edge.point) else edge.point
            x = self._marked(edge, jnp.where(edge.reached, jnp.asarray(point).astype(x.dtype), x))
        return x

    def _draw(self, stream: Stream) -> Array:
        return self._collapsed(self._regular()._draw(stream))

    def _from_uniforms(self, u: TailProbability) -> Array:
        return self._collapsed(self._regular()._from_uniforms(u))

    def _invert(self, u: TailProbability) -> Array:
        return self._collapsed(self._regular()._invert(u))

    def _support(self) -> Pair:
        low, high = self.law._support()
        if not self.tight:
            return low, high
        edges = [edge._replace(singular=()) for edge in self.law._edges()]
        return self._on_edges(lambda x: x, low, edges), self._on_edges(lambda x: x, high, edges)

    def _has_atom(self) -> Array:
        own = self._regular()._has_atom()
        return self._on_edges(lambda _: True, jnp.asarray(False if own is None else own))

    def _nearest_atom(self, x: Array) -> Array:
        return self._on_edges(lambda point: point, self._regular()._nearest_atom(x))

    def _has_gap(self) -> Array:
        return self._has_atom()

    def _all_at(self, x: Array, elsewhere: Array) -> Array:
        value = self._on_edges(lambda point: jnp.where(x == point, 0, -jnp.inf), elsewhere)
        return jnp.where(jnp.isnan(x), jnp.nan, value)

    def _log_atom(self, x: Array) -> Array:
        return self._all_at(x, self._regular()._log_atom(x))

    def _log_prob(self, x: Array) -> Array:
        return self._all_at(x, safe.log_density(self._regular(), x))

    def _beyond_ends(self, x: Array) -> Array:
        return self._regular()._beyond_ends(x)

    def _log_tails(self, x: Array) -> Tails:
        log_cdf, log_sf = safe.tails(self._regular(), x)
        log_cdf = self._on_edges(lambda point: jnp.where(x >= point, 0, -jnp.inf), log_cdf)
        log_sf = self._on_edges(lambda point: jnp.where(x < point, 0, -jnp.inf), log_sf)
        return jnp.where(jnp.isnan(x), jnp.nan, log_cdf), jnp.where(jnp.isnan(x), jnp.nan, log_sf)

    def _moments(self) -> Pair:
        """The law's formulas keep their derivatives on an edge, where they give a number."""
        mean, variance = (jnp.asarray(m, self._real) for m in self.law._moments())
        edges = [
            edge._replace(reached=edge.reached & ~jnp.isfinite(mean + variance), singular=())
            for edge in self._edges()
        ]
        return self._on_edges(lambda point: point, mean, edges), self._on_edges(lambda _: 0, variance, edges)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        x, log_prob = safe.variate_and_log_prob(self._regular(), stream)
        return self._collapsed(x), self._on_edges(lambda _: 0, log_prob)

    def _entropy(self) -> Array:
        return self._on_edges(lambda _: 0, entropy_of(self._regular()))

    def _landmarks(self, points_of: Callable) -> list[Array]:
        points = points_of(self._regular())
        return [self._on_edges(lambda point: point, points)]

    def _most_likely(self) -> Array:
        return self._on_edges(lambda point: point, self._regular()._most_likely())


@tightened.register
def _(law: Collapsible) -> Distribution:
    law = map_inner_laws(law, tightened)
    return WithLimits(law, tight=True) if law._edges() else law


tightened.register(WithLimits, lambda limits: tightened(limits.law))


def class_edges(weights: Array, total: Real) -> list[Edge]:
    """A class with no weight gets nothing, and the only class with weight gets the total."""
    empty = is_zero(weights)
    return [Edge(jnp.sum(~empty, axis=-1, keepdims=True) == 1, total), Edge(empty, 0)]
