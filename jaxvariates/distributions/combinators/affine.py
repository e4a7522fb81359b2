"""A shifted and scaled distribution."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.averages import average
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.entropy import by_quadrature, entropy_of
from jaxvariates.core.irregular import is_atomic
from jaxvariates.core.kind import Kind
from jaxvariates.core.origins import shifted
from jaxvariates.core.parts import Adapter
from jaxvariates.distributions.combinators.mapped import Mapped
from jaxvariates.extend import Edge, Stream, Traits, as_array, check_parameters, constraints, is_zero, safe
from jaxvariates.extend.edges import Collapsible, WithLimits
from jaxvariates.jaxtools.arrays import Pair, Real, Shape
from jaxvariates.jaxtools.dtypes import (
    convert,
    count_dtype,
    fail_unless,
    has_failed,
    is_float,
    is_integer,
    saturate,
)
from jaxvariates.jaxtools.nodes import for_each, unchecked
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.rounding import add


class Affine(Mapped, Collapsible):
    """A shifted and scaled distribution: `loc + scale * X`.

    Counts stay integers under an integer `loc` and `scale`.

    Args:
        d: The distribution of X.
        loc: The shift; finite.
        scale: The factor; finite. It may be negative, and for a scalar X zero.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Affine(jv.Exponential(), loc=5, scale=-2).mean()), 4)
        3.0
    """

    loc: Array
    scale: Array
    _locations = ("loc",)

    def __init__(self, d: Distribution, loc: ArrayLike = 0, scale: ArrayLike = 1) -> None:
        given = (as_array(x, self._name, "loc and scale") for x in (loc, scale))
        self._whole = not is_float(check_distribution(d, self._name, "d")._dtype) and not any(
            map(is_float, given)
        )
        self.base = d
        self.loc, self.scale = check_parameters(self, loc=loc, scale=scale)

    @property
    def _constraints(self) -> dict:  # type: ignore[override]
        rule = constraints.integer if self._whole else constraints.real
        not_zero = rule.but(text=f"{rule.text} and not zero", holds=lambda x: rule.holds(x) & (x != 0))
        return {"loc": rule, "scale": (not_zero if self.base.event_shape else rule).but(safe=1)}

    def _edges(self) -> list[Edge]:
        if self.event_shape:
            return []
        return [Edge(is_zero(abs(self.scale)), lambda x: self.loc + self.scale * x, {"loc": 0, "scale": 1})]

    def _event_rank(self, field: str) -> int:
        return 0 if field == "base" else len(self.event_shape)

    @property
    def event_shape(self) -> Shape:
        return self.base.event_shape

    @property
    def _traits(self) -> Traits:
        return Traits(
            cheap=self.base._traits.cheap,
            uniforms=self.base._traits.uniforms,
            may_overflow=self._whole,
            tabulates_slopes=True,
        )

    @property
    def _kind(self) -> Kind:
        return self.base._kind if self._whole else self.base._kind._replace(is_integer=False)

    @property
    def _dtype(self) -> np.dtype:
        return count_dtype() if self._whole else self._real

    def _forward(self, x: Array) -> Array:
        if not (self._whole and is_integer(x)):
            x = convert(x, self._real)
            # The selection stops a fused multiply-add, so that an atom's image always rounds alike.
            return self.loc + jnp.where(jnp.isinf(x), jnp.where(self.scale < 0, -x, x), self.scale * x)
        rough = self.scale * convert(x, self._real)
        fits = jnp.abs(x) <= jnp.iinfo(x.dtype).max // jnp.abs(self.scale)
        return add(jnp.where(fits & ~has_failed(x), self.scale * x, saturate(rough, x.dtype)), self.loc)

    def _backward(self, y: Array) -> Array:
        return (y - self.loc) / self.scale

    def _preimage(self, y: Array, snap_to_atom: bool = True) -> Array:
        return self._backward(y).astype(self._real) if self._whole else super()._preimage(y, snap_to_atom)

    def _decreasing(self) -> Array:
        return self.scale < 0

    def _log_stretch(self, y: Array) -> Array:
        size = jnp.broadcast_to(jnp.abs(self.scale), jnp.broadcast_shapes(self.scale.shape, self.event_shape))
        return -jnp.sum(log(size), axis=tuple(range(-len(self.event_shape), 0)))

    def _support(self) -> Pair:
        def image(end: Real) -> Array:
            end = jnp.asarray(end)
            finite = jnp.isfinite(end)
            return (
                self._forward(end)
                if is_integer(end)
                else jnp.where(
                    finite, self._forward(jnp.where(finite, end, 0)), jnp.where(self.scale < 0, -end, end)
                )
            )

        low, high = map(image, self.base._support())
        return jnp.where(self.scale < 0, high, low), jnp.where(self.scale < 0, low, high)

    def _moments(self) -> Pair:
        mean, variance = self.base._moments()
        return self.loc + self.scale * mean, self.scale * (self.scale * variance)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        x, log_prob = safe.variate_and_log_prob(self.base, stream)
        return self._forward(x), log_prob + self._unless_atom(x, self._log_stretch(x))

    def _entropy(self) -> Array:
        base, stretch = self.base, self._log_stretch(self.loc)
        if base._kind.is_discrete or not is_float(base._dtype):
            return entropy_of(base)
        if base._kind.is_continuous and (base._has_atom() is None or isinstance(base, WithLimits | Adapter)):
            return entropy_of(base) - jnp.where(is_atomic(base), 0, stretch)
        if self.event_shape and base._kind.is_continuous:
            return fail_unless(~jnp.asarray(base._has_atom()), entropy_of(base) - stretch)
        if self.event_shape or not (isinstance(base, Adapter) and "entropy" in base.methods):
            return by_quadrature(self)
        # Only the share of the mass that lies outside atoms is stretched.
        share = for_each(
            base, lambda one: average(one, lambda _, x, log_prob, atoms: 0 * x + (not atoms), ())
        )
        return entropy_of(base) - share * stretch

    def _most_likely(self) -> Array:
        return self._forward(convert(jnp.asarray(self.base._most_likely()), self.base._dtype))


@shifted.register
def _(law: Distribution, shift: Array) -> Affine:
    return unchecked(Affine, _whole=False, base=law, loc=shift, scale=jnp.ones_like(shift))
