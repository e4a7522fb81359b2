"""The von Mises-Fisher distribution."""

from __future__ import annotations

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.wood import half_angle_tangent
from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.multivariate.polar_angle import PolarAngle, cosine_fall, has_unit_length
from jaxvariates.extend import (
    CONTINUOUS,
    Stream,
    Traits,
    check_parameters,
    constraints,
    implicit_gradient,
    register_kl,
)
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, trailing, with_rank
from jaxvariates.jaxtools.autodiff import with_derivative_of
from jaxvariates.jaxtools.dtypes import by_width, eps, fail_unless
from jaxvariates.jaxtools.nodes import unchecked, with_fields
from jaxvariates.jaxtools.xla.fusion import across_few, materialize
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import arctan, expm1_excess, log1p, rsqrt

# A reflection takes the first axis to the direction. Below this first coordinate, it is the other one.
_OTHER_REFLECTION = -0.7


class VonMisesFisher(Distribution):
    """The law on the unit sphere with density proportional to `exp(concentration direction . x)`.

    Drawn by Wood's rejection method. Draws have unbiased gradients in both parameters.

    Args:
        direction: Two or more numbers along the last axis, not all zero. They are scaled to length 1.
        concentration: At least 0, which gives the uniform. Often written kappa.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.VonMisesFisher([0, 0, 1], 10).mean()[2]), 4)
        0.9
    """

    _constraints = {
        "direction": constraints.real.but(rank=1, safe=1),
        "concentration": constraints.positive_or_edge,
    }
    _kind = CONTINUOUS
    _traits = Traits(row_blocks=2)
    direction: Array
    concentration: Array

    def __init__(self, direction: ArrayLike | Nested, concentration: ArrayLike) -> None:
        self.direction, self.concentration = check_parameters(
            self, direction=direction, concentration=concentration
        )
        if self.direction.shape[-1] < 2:
            raise ValueError(f"{self._name}: direction must have 2 or more coordinates, but has 1.")

    def _relations(self) -> list[Relation]:
        return [constraints.some_positive(abs(self.direction), "direction")]

    def _sanitized(self) -> VonMisesFisher:
        """An infinite concentration becomes one so large that the draws equal the direction."""
        law = super()._sanitized()
        large = by_width(law.concentration, 2.0**64, 2.0**128)
        return with_fields(
            law, concentration=jnp.where(law.concentration < math.inf, law.concentration, large)
        )

    @property
    def event_shape(self) -> Shape:
        return self.direction.shape[-1:]

    def _support(self) -> Pair:
        return -1.0, 1.0

    def _axis(self) -> Array:
        scaled = self.direction / lax.stop_gradient(jnp.max(jnp.abs(self.direction), axis=-1, keepdims=True))
        return scaled / jnp.linalg.norm(scaled, axis=-1, keepdims=True)

    def _angle(self) -> PolarAngle:
        return unchecked(PolarAngle, concentration=self.concentration, dimension=self.event_shape[0])

    def _tangent(self, stream: Stream) -> Array:
        """Of half the polar angle, with the angle's implicit derivatives."""
        tangent = half_angle_tangent(stream, self.concentration, self.event_shape[0])
        angle = jnp.minimum(2 * arctan(tangent), math.pi * (1 - 2 * eps(tangent)))
        moved = jnp.tan(0.5 * (implicit_gradient(self._angle(), angle) - angle))
        return with_derivative_of(tangent, (tangent + moved) / (1 - tangent * moved))

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        # The coordinates lie along the first axis until the end, so that every loop runs along positions.
        tangent, own = self._tangent(stream.child(0)), stream.child(1).spread(self.event_shape[0] - 1)
        axis = jnp.moveaxis(with_rank(self._axis(), len(own.shape)), -1, 0)
        z = materialize(lambda: normal.quantile(own.uniform(self._real)))
        z = jnp.where(z == 0, eps(z), z)  # A uniform can round to 1/2.
        share = 2 / (1 + tangent * tangent)
        cosine, length = share - 1, share * tangent * rsqrt(across_few(jnp.add, z * z))
        first, rest = axis[0], axis[1:]
        sign, along = jnp.where(first < _OTHER_REFLECTION, -1, 1), length * across_few(jnp.add, z * rest)
        head, others = (
            cosine * first - sign * along,
            length * z + (cosine - along / (1 + sign * first)) * rest,
        )
        x = jnp.moveaxis(jnp.concatenate([head[None], others]), 0, -1)
        return x, -self.concentration * share * tangent**2 - self._angle().log_normaliser()

    def _draw(self, stream: Stream) -> Array:
        return self._draw_with_log_prob(stream)[0]

    def _log_prob(self, x: Array) -> Array:
        x = x.astype(self._real)
        inside = has_unit_length(x)
        unit = x * trailing(rsqrt(jnp.where(inside, jnp.sum(x * x, axis=-1), 1)))
        value = (
            -0.5 * self.concentration * jnp.sum((unit - self._axis()) ** 2, axis=-1)
            - self._angle().log_normaliser()
        )
        return jnp.where(inside | jnp.isnan(value), value, -jnp.inf)

    def _moments(self) -> Pair:
        angle, axis = self._angle(), self._axis()
        fall = partial(cosine_fall, angle.centre())
        along = angle.average(lambda step: fall(step) ** 2) - angle.average(fall) ** 2
        across = angle.mean_square_sine() / (self.event_shape[0] - 1)
        return trailing(self.concentration * across) * axis, trailing(along) * axis**2 + trailing(across) * (
            1 - axis**2
        )

    def _entropy(self) -> Array:
        angle = self._angle()
        return (
            self.concentration * angle.average(lambda step: cosine_fall(0.0, angle.centre() + step))
            + angle.log_normaliser()
        )

    def _most_likely(self) -> Array:
        return fail_unless(self.concentration > 0, self._axis(), 1)


@register_kl(VonMisesFisher, VonMisesFisher)
def _divergence(p: VonMisesFisher, q: VonMisesFisher) -> Array:
    gap = q.concentration - p.concentration
    p = with_fields(p, concentration=jnp.broadcast_to(p.concentration, gap.shape))
    angle, is_near = p._angle(), jnp.abs(gap) < 0.05 * (1 + p.concentration)

    def versine(step: Array) -> Array:
        return cosine_fall(0.0, angle.centre() + step)

    spread, small = angle.average(versine), jnp.where(is_near, gap, 0)
    close = log1p(angle.average(lambda step: expm1_excess(small * (spread - versine(step)))))
    far = q._angle().log_normaliser() - angle.log_normaliser() + gap * spread
    mean_cosine = p.concentration * angle.mean_square_sine() / (p.event_shape[0] - 1)
    apart = 0.5 * jnp.sum((p._axis() - q._axis()) ** 2, axis=-1)
    return jnp.where(is_near, close, far) + q.concentration * mean_cosine * apart
