"""The distribution of a function of a variate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core import failures
from jaxvariates.core.averages import average, moments_over_quantiles, own_quantile, unless_rounded_away
from jaxvariates.core.continuity import has_steps, refuse_breaks
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.entropy import by_quadrature, entropy_of, no_formula
from jaxvariates.core.kind import UNKNOWN, Kind
from jaxvariates.core.protocol import EVERY_FUNCTION, Limits, lacks
from jaxvariates.core.safe import inside_support
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.distributions.combinators.independent import Independent
from jaxvariates.distributions.combinators.mapped import Mapped
from jaxvariates.distributions.combinators.transformed.bijectors import parts_of_bijector
from jaxvariates.distributions.combinators.transformed.inverse_check import (
    faults_of_inverse,
    is_proved_inverse,
)
from jaxvariates.distributions.continuous.normal import Normal
from jaxvariates.distributions.multivariate.multivariate_normal import MultivariateNormal
from jaxvariates.extend import Stream, TailProbability, safe
from jaxvariates.jaxtools.arrays import Pair, Shape, trailing
from jaxvariates.jaxtools.autodiff import with_derivative_of
from jaxvariates.jaxtools.dtypes import convert, count_dtype, fail_unless, has_failed, is_float
from jaxvariates.jaxtools.groups import on_flat
from jaxvariates.jaxtools.nodes import for_each, over_batch, unchecked
from jaxvariates.numerics.elementary import log
from jaxvariates.programs.function import Function


class Transformed(Mapped):
    """The distribution of a function of a variate: `forward(X)`.

    With `inverse` it also has a density and, for a scalar, a cdf and a quantile.

    Args:
        d: The distribution of X.
        forward: A function of one draw. Or a bijector, such as one of Distrax's, with the methods
            `forward_and_log_det` and `inverse_and_log_det`. No Jacobian is then computed.
        inverse: The inverse of `forward`, which for a scalar must then be monotone. Both claims are checked.

    Example:
        >>> import jax.numpy as jnp, jaxvariates as jv
        >>> round(float(jv.Transformed(jv.Normal(), jnp.exp, jnp.log).cdf(1)), 4)
        0.5
    """

    _limits = Limits(EVERY_FUNCTION, "forward or inverse returned NaN for a rare value")

    # For a bijector, the log-determinants of `forward` and of `inverse`.
    _log_dets: tuple[Function, Function] | None = None
    _is_affine = False

    def __init__(self, d: Distribution, forward: Any, inverse: Callable | None = None) -> None:
        self.base, d = d, check_distribution(d, self._name, "d")
        if hasattr(forward, "forward_and_log_det"):
            if inverse is not None:
                raise ValueError(f"{self._name}: a bijector has its own inverse, so give no other.")
            self._is_affine = bool(getattr(forward, "is_constant_jacobian", False))
            forward, inverse, self._log_dets = parts_of_bijector(forward, d)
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
    def _kind(self) -> Kind:
        return UNKNOWN if self.inverse is None else self.base._kind.as_dtype(self._dtype)

    def _forward(self, x: Array) -> Array:
        return fail_unless(
            ~_any_failed(x, self.base), convert(self.forward(x), self._dtype), len(self.event_shape)
        )

    def _backward(self, y: Array) -> Array:
        if self.inverse is None:
            raise lacks(self, "density, cdf or quantile", "pass the `inverse` of a monotone `forward`")
        if self.event_shape or self.base.event_shape:
            return self.inverse(y).astype(self._real)
        return self.inverse.where_finite(
            y, lambda: jax.lax.stop_gradient(self)._forward(self._typical())
        ).astype(self._real)

    def _own_valid(self) -> Array:
        is_claimed = self.inverse is not None and not is_proved_inverse(self.forward, self.inverse)
        if not is_claimed or self.event_shape != self.base.event_shape:
            return super()._own_valid()
        _, misses, reversals = faults_of_inverse(self)
        return ~jnp.any(misses | reversals, axis=0)

    @property
    def _is_elementwise(self) -> bool:
        """Whether an invertible map takes each coordinate of a vector by itself."""
        return (
            self.inverse is not None
            and self.event_shape == self.base.event_shape
            and self.forward.is_elementwise
        )

    def _log_prob(self, y: Array) -> Array:
        if not self.event_shape:
            return super()._log_prob(y)
        # An inverse that has passed its check is not finite only outside the range of `forward`.
        fixed = jax.lax.stop_gradient(self)
        x = fixed._backward(jax.lax.stop_gradient(y))
        outside = _any_failed(fail_unless(jnp.isfinite(x), x), self.base) & ~_any_failed(y, self)
        harmless = jnp.where(trailing(outside, len(self.event_shape)), fixed._forward(fixed._typical()), y)
        return jnp.where(outside, -jnp.inf, super()._log_prob(harmless))

    def _typical(self) -> Array:
        """Some point inside the base's support."""
        low, high = (jnp.asarray(end, self._real) for end in jax.lax.stop_gradient(self.base)._support())
        beside_end = jnp.where(jnp.isinf(high), jnp.maximum(low + 1, 0.5), high - 1)
        x = jnp.where(jnp.isinf(high - low), beside_end, 0.5 * (low + high))
        return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.base.event_shape))

    def _decreasing(self) -> Array:
        self._backward(jnp.zeros(self.event_shape, self._real))
        fixed = jax.lax.stop_gradient(self)
        low, high = fixed._forward(safe.outer_quantiles(fixed.base, 1e-3, self.batch_shape))
        return high < low

    def _log_stretch(self, y: Array) -> Array:
        if self.event_shape:
            return self._log_volume(self.inverse, y)

        def at(law: Transformed, y: Array) -> Array:
            if law._log_dets:
                return law._log_dets[1](y)
            return log(jnp.abs(jax.jvp(law._backward, (y,), (jnp.ones_like(y),))[1]))

        # At an end of the support the stretch may be infinite, and would pass a NaN on to the parameters.
        fixed = jax.lax.stop_gradient(self)
        value = at(fixed, jax.lax.stop_gradient(y))
        inside = jnp.where(jnp.isfinite(value), y, fixed._forward(self._typical()).astype(y.dtype))
        return with_derivative_of(value, jnp.where(jnp.isfinite(value), at(self, inside), value))

    def _log_volume(self, function: Function | None, x: Array) -> Array:
        """log |det| of the Jacobian of `forward` or `inverse`."""
        if self._log_dets:
            return self._log_dets[function is not self.forward](x).astype(self._real)
        if function is None or self.event_shape != self.base.event_shape:
            self._backward(x)
            raise lacks(self, "density", "forward changes the shape of a draw")
        rank = len(self.event_shape)
        return over_batch(function, lambda f, x: on_flat(f.log_volume, x, rank), x, event_rank=rank)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        x, log_prob = safe.variate_and_log_prob(self.base, stream)
        return self._forward(x), log_prob - self._unless_atom(x, self._log_volume(self.forward, x))

    def _entropy(self) -> Array:
        """Over the base, where nothing has saturated."""
        if self.inverse is not None and self.base._kind.is_discrete:
            return entropy_of(self.base)
        if self.inverse is None or (self.event_shape and not self._is_elementwise):
            return by_quadrature(self)
        if self.event_shape and (marginals := _marginals(self.base)) is None:
            raise no_formula(f"the entropy of {self._name}")

        def slope(law: Transformed, x: Array, _: Array, atoms: bool) -> Array:
            return 0 * x if atoms else law._log_volume(law.forward, x)

        def slopes(law: Transformed, u: TailProbability) -> tuple[Array, None]:
            """The coordinates add, so they may all be taken at one probability."""
            each = _marginals(law.base)
            x = safe.quantile(each, jax.tree.map(lambda x: trailing(x, len(law.event_shape)), u))
            x = jnp.broadcast_to(inside_support(each, x, x.dtype), u.p.shape + law.event_shape)
            return law._log_volume(law.forward, x), None

        def growth(law: Transformed) -> Array:
            return (
                moments_over_quantiles(law, marginals, slopes)[0]
                if law.event_shape
                else average(law.base, slope, law)
            )

        return entropy_of(self.base) + for_each(self, growth)

    def _guard(self, x: Array) -> Array:
        return refuse_breaks(x, self.forward, "`forward`", self.base)

    def _guard_function(self, value: Array, function: str) -> Array:
        if function == "score":  # A jump of the map is a gap in the support, which must stay where it is.
            return refuse_breaks(value, self.forward, "`forward`", jax.lax.stop_gradient(self.base))
        return guard_derivatives(self, value) if function == "moments" else value

    def _density_may_jump(self) -> Array | bool:
        return not self.base._kind.is_discrete and (has_steps(self.forward) or has_steps(self.forward, 1))

    def _explain(self) -> str | None:
        if not np.all(self._own_valid()):
            x, misses, reversals = faults_of_inverse(self)
            if (point := failures.first_where(misses, x)) is None:
                point = failures.first_where(reversals, x)
                return f"with an inverse, forward must be monotone, but it has turned at {point!s}."
            y = self._forward(x)
            image, back = (failures.first_where(misses, z) for z in (y, self._backward(y)))
            trip = f"forward gives {image!s}, and inverse takes that to {back!s}"
            return f"inverse does not invert forward at {point!s}: {trip}."
        x = failures.trial_draws(self.base)
        y = self._forward(x)
        x = failures.first_where(_any_failed(y, self) & ~_any_failed(x, self.base), x)
        if x is not None or self.inverse is None:
            return None if x is None else f"forward returned NaN at {x}, in the support of {self.base._name}."
        y = failures.first_where(_any_failed(self._backward(y), self.base) & ~_any_failed(y, self), y)
        return None if y is None else f"inverse returned NaN at {y}, which forward gives."

    def _support(self) -> Pair:
        if self.event_shape and self._is_elementwise:
            return self._box()
        if self.inverse is None or self.event_shape or self.base.event_shape:
            return -jnp.inf, jnp.inf
        ends = (jnp.asarray(end, self._real) for end in self.base._support())
        images = [convert(self.forward.where_finite(end, self._typical), self._dtype) for end in ends]
        flip = self._decreasing()
        low, high = jnp.where(flip, images[1], images[0]), jnp.where(flip, images[0], images[1])
        return jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)

    def _box(self) -> Pair:
        """The image of the base's box. A pole inside it would put some image outside, and leaves it open."""
        typical = self._typical()

        def image(end: Array) -> Array:
            value = jax.lax.stop_gradient(self)._forward(jnp.broadcast_to(end, typical.shape))
            finite = jnp.isfinite(end) & jnp.isfinite(value)
            return with_derivative_of(
                value, jnp.where(finite, self._forward(jnp.where(finite, end, typical)), value)
            )

        first, second = map(image, safe.ends(self.base, self._real))
        low, high, inner = jnp.minimum(first, second), jnp.maximum(first, second), self._forward(typical)
        holds = (inner >= low) & (inner <= high)
        return jnp.where(holds, low, -jnp.inf), jnp.where(holds, high, jnp.inf)

    def _image(self, u: TailProbability) -> tuple[Array, None]:
        x = own_quantile(self.base, u)[0]
        return self._forward(inside_support(self.base, x, x.dtype)), None

    def _moments(self) -> Pair:
        if self.base.event_shape:
            raise lacks(self, "moments", "it maps vectors; use jaxvariates.expectation")
        return for_each(
            self,
            lambda law: unless_rounded_away(law, *moments_over_quantiles(law, law.base, Transformed._image)),
        )

    def _most_likely(self) -> Array:
        if self._is_affine or (self.inverse is not None and self.base._kind.is_discrete):
            return self._forward(convert(jnp.asarray(self.base._most_likely()), self.base._dtype))
        return super()._most_likely()


def _any_failed(x: Array, law: Distribution) -> Array:
    return jnp.any(has_failed(x), axis=tuple(range(-len(law.event_shape), 0)))


def _marginals(law: Distribution) -> Any:
    """The coordinates of a continuous vector as a batch of scalar laws, where those are known."""
    if isinstance(law, Independent) and not law.base.event_shape and law._kind.is_continuous:
        return law.base
    if isinstance(law, MultivariateNormal):
        mean, variance = law._moments()
        return unchecked(Normal, loc=mean, scale=jnp.sqrt(variance))
    return None
