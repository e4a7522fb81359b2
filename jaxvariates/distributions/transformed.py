"""Functions of a variate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.core import constraints, failures, smoothness
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.function import Function
from jaxvariates.core.limits import Collapsible, Edge, is_zero
from jaxvariates.core.sampling import guard_derivatives, inside_support
from jaxvariates.core.stream import Stream
from jaxvariates.special import level as levels
from jaxvariates.special import moments
from jaxvariates.special.arrays import (
    Array,
    Shape,
    add,
    convert,
    count_dtype,
    eps,
    fail_unless,
    has_failed,
    is_float,
    is_integer,
    neighbour,
    on_flat,
    saturate,
    tiny,
)
from jaxvariates.special.elementary import log
from jaxvariates.special.level import Level, Tails


class _Mapped(Distribution):
    """forward(X). For a scalar X with an inverse, the map must be monotone."""

    base: Distribution

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError

    def _backward(self, y: Array) -> Array:
        raise NotImplementedError

    def _decreasing(self) -> Array:
        raise NotImplementedError

    def _log_stretch(self, y: Array) -> Array:
        """log |d backward / dy|."""
        raise NotImplementedError

    @property
    def _level_count(self) -> int | None:
        return self.base._level_count

    def _draw(self, stream: Stream) -> Array:
        return self._forward(self.base._variate(stream))

    def _from_levels(self, level: Level) -> Array:
        if self.base.event_shape or self._kind == "opaque":
            return self._forward(self.base._from_levels(level))
        return self._quantile(level)

    def _invert(self, level: Level) -> Array:
        x = self.base._quantile(level.flipped(self._decreasing()))
        return self._forward(inside_support(self.base, x, x.dtype))

    def _atom_near(self, y: Array) -> Array:
        """The base's atom whose image is within rounding of y, if there is one."""
        if self.base._kind == "continuous":
            return self.base._nearest_atom(self._backward(y))
        if self.base._kind == "counts":
            return jnp.round(self._backward(y))
        margin = 4 * eps(y) * jnp.abs(y) + tiny(y)
        ends = jnp.sort(jnp.stack([self._backward(y - margin), self._backward(y + margin)]), axis=0)
        ends = jnp.stack([neighbour(ends[0], -1), neighbour(ends[1], 1)])
        below, above = (jnp.mean(jnp.exp(side), axis=0) for side in self.base._tails(ends))
        return self.base._quantile(levels.from_tail(jnp.minimum(below, above), above < below))

    def _nearest_atom(self, y: Array) -> Array:
        return self._forward(self._atom_near(y))

    def _preimage(self, y: Array, forgiving: bool = True) -> Array:
        """backward(y), kept on the same side of each atom as y is of that atom's rounded image.

        When forgiving, a y within rounding of the image counts as the atom.
        """
        x = self._backward(y)
        if self.base.event_shape or (self.base._kind == "continuous" and self.base._has_atom() is False):
            return x
        fixed, y = jax.lax.stop_gradient((self, y))
        atom = fixed._atom_near(y)
        image = fixed._forward(atom).astype(x.dtype)
        near = (jnp.abs(image - y) <= 4 * eps(x) * jnp.abs(y) + tiny(x)) & (
            fixed.base._log_atom(atom) > -jnp.inf
        )
        beside = jnp.where((y < image) ^ fixed._decreasing(), neighbour(atom, -1), neighbour(atom, 1))
        return jnp.where(near, jnp.where(forgiving | (y == image), atom, beside), x)

    def _log_atom(self, y: Array) -> Array:
        return self.base._log_atom(self._preimage(y))

    def _log_prob(self, y: Array) -> Array:
        x = self._preimage(y)
        value = self.base._log_density(x)
        if self.base._kind in ("counts", "atoms"):
            return value
        stretch = self._log_stretch(y)
        if not self.event_shape and (self.base._kind != "continuous" or self.base._has_atom() is not False):
            stretch = jnp.where(self.base._log_atom(x) > -jnp.inf, 0, stretch)
        return jnp.where(value == -jnp.inf, value, value + stretch)

    def _log_tails(self, y: Array) -> Tails:
        x, flip = self._preimage(y, forgiving=False), self._decreasing()
        log_cdf, log_sf = self.base._tails(jnp.where(flip, self.base._preceding(x), x))
        return jnp.where(flip, log_sf, log_cdf), jnp.where(flip, log_cdf, log_sf)

    def _peeled(self) -> tuple[Distribution, Callable[[Array], Array]]:
        if self.base.batch_shape != self.batch_shape:
            return super()._peeled()
        law, finish = self.base._peeled()
        return law, lambda x: self._forward(finish(x))


class Affine(_Mapped, Collapsible):
    """loc + scale * X. The scale may be negative. Counts stay integers under integer loc and scale."""

    loc: Array
    scale: Array

    def __init__(self, d: Distribution, loc: Any = 0, scale: Any = 1) -> None:
        given = (constraints.as_array(x, self._name, "loc and scale") for x in (loc, scale))
        self._whole = not is_float(check_distribution(d, self._name, "d")._dtype) and not any(
            map(is_float, given)
        )
        self.base = d
        self._set(loc=loc, scale=scale)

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
    def _cheap(self) -> bool:  # type: ignore[override]
        return self.base._cheap

    @property
    def _kind(self) -> str:
        return "atoms" if self.base._kind == "counts" and not self._whole else self.base._kind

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

    def _preimage(self, y: Array, forgiving: bool = True) -> Array:
        return self._backward(y).astype(self._real) if self._whole else super()._preimage(y, forgiving)

    def _decreasing(self) -> Array:
        return self.scale < 0

    def _log_stretch(self, y: Array) -> Array:
        size = jnp.broadcast_to(jnp.abs(self.scale), jnp.broadcast_shapes(self.scale.shape, self.event_shape))
        return -jnp.sum(log(size), axis=tuple(range(-len(self.event_shape), 0)))

    def _support(self) -> tuple[Array, Array]:
        def image(end: Array) -> Array:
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

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self.base._moments()
        return self.loc + self.scale * mean, self.scale * (self.scale * variance)


class Transformed(_Mapped):
    """forward(X), where `forward` takes one draw. With `inverse` it also has a density and a cdf.

    >>> round(float(Transformed(jv.Normal(), jnp.exp, jnp.log).cdf(1.0)), 5)
    0.5
    """

    _fails_in = failures.EVERY_FUNCTION

    def __init__(self, d: Distribution, forward: Callable, inverse: Callable | None = None) -> None:
        self.base = check_distribution(d, self._name, "d")
        self.forward = Function(forward, "forward", jax.ShapeDtypeStruct(d.event_shape, d._dtype))
        if not hasattr(self.forward.result, "shape"):
            raise ValueError(
                f"{self._name}: forward must return one array, but returned {self.forward.result}."
            )
        self.inverse = (
            None
            if inverse is None
            else Function(inverse, "inverse", jax.ShapeDtypeStruct(self.event_shape, d._real))
        )

    @property
    def event_shape(self) -> Shape:
        return self.forward.result.shape

    @property
    def _real(self) -> np.dtype:
        return self.base._real

    @property
    def _dtype(self) -> np.dtype:
        return self._real if is_float(self.forward.result) else count_dtype()

    @property
    def _kind(self) -> str:
        if self.inverse is None:
            return "opaque"
        return "atoms" if self.base._kind == "counts" and is_float(self._dtype) else self.base._kind

    def _forward(self, x: Array) -> Array:
        failed = jnp.any(has_failed(x), axis=tuple(range(-len(self.base.event_shape), 0)))
        return fail_unless(~failed, convert(self.forward(x), self._dtype), len(self.event_shape))

    def _backward(self, y: Array) -> Array:
        if self.inverse is None:
            raise self._lacks("density, cdf or quantile", "pass the `inverse` of a monotone `forward`")
        if self.event_shape or self.base.event_shape:
            return self.inverse(y).astype(self._real)
        return self.inverse.where_finite(
            y, lambda: jax.lax.stop_gradient(self)._forward(self._typical())
        ).astype(self._real)

    def _typical(self) -> Array:
        """Some point inside the base's support."""
        low, high = (jnp.asarray(end, self._real) for end in jax.lax.stop_gradient(self.base)._support())
        beside_end = jnp.where(jnp.isinf(high), jnp.maximum(low + 1, 0.5), high - 1)
        return jnp.where(jnp.isinf(high - low), beside_end, 0.5 * (low + high))

    def _decreasing(self) -> Array:
        self._backward(jnp.zeros(self.event_shape, self._real))
        fixed = jax.lax.stop_gradient(self)
        low, high = fixed._forward(fixed.base._outer_quantiles(1e-3, self.batch_shape))
        return high < low

    def _log_stretch(self, y: Array) -> Array:
        if not self.event_shape:
            return log(jnp.abs(jax.jvp(self._backward, (y,), (jnp.ones_like(y),))[1]))
        if self.event_shape != self.base.event_shape:
            raise self._lacks("density", "forward changes the shape of a draw")
        size, rank = int(np.prod(self.event_shape)), len(self.event_shape)

        def stretch(law: Transformed, y: Array) -> Array:
            return on_flat(
                lambda point: jnp.linalg.slogdet(jax.jacfwd(law._backward)(point).reshape(size, size))[1],
                y,
                rank,
            )

        return self._over_batch(stretch, y, event_rank=rank)

    def _guard(self, x: Array) -> Array:
        if self.event_shape or self.base.event_shape or self.base._kind in ("counts", "atoms"):
            return x
        if self.forward.may_jump:
            x = smoothness.refuse_moving_jumps(x, self, "`forward`")
        return smoothness.refuse_moving_kinks(x, self)

    def _guard_function(self, value: Array, function: str) -> Array:
        return guard_derivatives(self, value) if function == "moments" else value

    def _explain(self) -> str | None:
        x = failures.trial_draws(self.base)
        y = self._forward(x)
        x = failures.first_where(jnp.any(has_failed(y), axis=tuple(range(-len(self.event_shape), 0))), x)
        if x is not None or self.inverse is None:
            return None if x is None else f"forward returned NaN at {x}, in the support of {self.base._name}."
        y = failures.first_where(
            jnp.any(jnp.isnan(self._backward(y)), axis=tuple(range(-len(self.base.event_shape), 0))), y
        )
        return None if y is None else f"inverse returned NaN at {y}, which forward gives."

    def _support(self) -> tuple[Array, Array]:
        if self.inverse is None or self.event_shape or self.base.event_shape:
            return -jnp.inf, jnp.inf
        ends = (jnp.asarray(end, self._real) for end in self.base._support())
        images = [convert(self.forward.where_finite(end, self._typical), self._dtype) for end in ends]
        flip = self._decreasing()
        low, high = jnp.where(flip, images[1], images[0]), jnp.where(flip, images[0], images[1])
        return jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)

    def _moments(self) -> tuple[Array, Array]:
        if self.event_shape or self.base.event_shape:
            raise self._lacks("moments", "it maps vectors; use jaxvariates.expectation")

        def image(level: Level) -> Array:
            x = self.base._quantile(level)
            return convert(self._forward(inside_support(self.base, x, x.dtype)), self._real)

        return moments.by_quantile(image, self.batch_shape, self._real)
