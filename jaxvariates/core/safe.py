"""A law's hooks, made safe for any argument. Combinators call these on their parts, never the hooks.

They broadcast and convert the argument, and give the right value outside the support and at NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core.derivatives import UnsupportedError
from jaxvariates.core.parts import parts_of
from jaxvariates.core.protocol import Law, overrides
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import Shape, trailing
from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.jaxtools.dtypes import convert, count_dtype, fail_unless, is_float, is_integer, tiny
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.tail_probability import TailProbability, Tails


def check_scalar(law: Law) -> None:
    if law.event_shape:
        raise UnsupportedError(f"{law._name} is vector-valued, so it has no cdf or quantile.")


def point(law: Law, x: ArrayLike) -> Array:
    """x as the hooks expect it: broadcast to the batch, and a float unless it is an integer for a count."""
    x = jnp.asarray(x)
    x = x.astype(count_dtype() if law._kind.is_integer and is_integer(x) else law._real)
    return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, law.batch_shape))


def broadcast(law: Law, u: TailProbability) -> TailProbability:
    shape = jnp.broadcast_shapes(u.p.shape, law.batch_shape)
    return jax.tree.map(lambda x: jnp.broadcast_to(x.astype(law._real) if is_float(x) else x, shape), u)


def ends(law: Law, dtype: DTypeLike | None = None) -> tuple[Array, Array]:
    """The two ends of the support, as arrays."""
    low, high = law._support()
    return jnp.asarray(low, dtype), jnp.asarray(high, dtype)


def _finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _masked_density(law: Law, x: Array, value: Array) -> Array:
    low, high = law._support()
    inside = (x >= low) & (x <= high) & jnp.isfinite(x)
    if law._kind.is_integer:
        inside &= x == jnp.floor(x)
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(inside, value, -jnp.inf))


def _masked_tails(law: Law, x: Array, values: Tails) -> Tails:
    low, high = (-np.inf, np.inf) if law._traits.sums_weights else law._support()
    below, above = (x < low) | jnp.isneginf(x), x >= high
    if law._kind.is_continuous:
        below |= (x == low) if (atomic := law._has_atom()) is None else (x == low) & ~jnp.asarray(atomic)
    log_cdf = jnp.where(above, 0, jnp.where(below, -jnp.inf, values[0]))
    log_sf = jnp.where(above, -jnp.inf, jnp.where(below, 0, values[1]))
    return jnp.where(jnp.isnan(x), jnp.nan, log_cdf), jnp.where(jnp.isnan(x), jnp.nan, log_sf)


def log_density(law: Law, x: ArrayLike) -> Array:
    if law.event_shape or law._traits.takes_any_point:
        return law._log_prob(jnp.asarray(x))
    return law._evaluate(lambda law, x: _masked_density(law, x, law._log_prob(_finite(x))), point(law, x))


def tails(law: Law, x: ArrayLike) -> Tails:
    """log P(X <= x) and log P(X > x)."""
    check_scalar(law)
    if law._traits.takes_any_point:
        return law._log_tails(jnp.asarray(x))

    def masked(law: Law, x: Array) -> Tails:
        x = jnp.floor(x) if law._kind.is_integer else x
        return _masked_tails(law, x, law._log_tails(_finite(x)))

    return law._evaluate(masked, point(law, x))


def tails_with_log_density(law: Law, x: ArrayLike) -> tuple[Tails, Array]:
    """Of a continuous law. With the hook `_tails_with_log_prob`, the two share their work."""
    if not overrides(law, "_tails_with_log_prob"):
        return tails(law, x), log_density(law, x)

    def masked(law: Any, x: Array) -> tuple[Tails, Array]:
        both, density = law._tails_with_log_prob(_finite(x))
        return _masked_tails(law, x, both), _masked_density(law, x, density)

    return law._evaluate(masked, point(law, x))


def preceding(law: Law, x: Array) -> Array:
    """The point whose cdf is P(X < x)."""
    if is_integer(x):
        return x - 1
    atomic = law._kind.has_atoms or law._has_atom()
    return x if atomic is None else jnp.where(atomic, neighbour(x, -1), x)


def tails_before(law: Law, x: Array) -> Tails:
    """log P(X < x) and log P(X >= x)."""
    return tails(law, preceding(law, point(law, x)))


def quantile(law: Law, u: TailProbability) -> Array:
    check_scalar(law)
    return law._invert(broadcast(law, u))


def outer_quantiles(law: Law, tail: float, batch: Shape = ()) -> Array:
    """The two points that cut off this tail, along an axis in front of `batch`; not differentiated."""
    upper = np.arange(2).reshape((2,) + (1,) * len(batch)) == 1
    return quantile(
        lax.stop_gradient(law), TailProbability.from_tail(jnp.full(upper.shape, tail, law._real), upper)
    )


def variate(law: Law, stream: Stream) -> Array:
    """A draw that a user's function can take: never rounded onto an end of the support."""
    x = jnp.broadcast_to(law._draw(stream), stream.shape + law.event_shape)
    return inside_support(law, unless_overflowed(law, x), x.dtype)


def variate_and_log_prob(law: Any, stream: Stream) -> tuple[Array, Array]:
    """`variate`, and its log-density: by the hook `_draw_with_log_prob`, from before rounding."""
    if not (overrides(law, "_draw_with_log_prob") and law._kind.is_continuous):
        x = variate(law, stream)
        return x, log_density(law, x)
    x, log_prob = law._draw_with_log_prob(stream)
    x = jnp.broadcast_to(x, stream.shape + law.event_shape)
    return inside_support(law, x, x.dtype), jnp.broadcast_to(log_prob, stream.shape)


def _inward(end: Array, direction: int, dtype: np.dtype) -> Array:
    """The value of `dtype` that is nearest to an end of the support and strictly inside it."""
    if dtype.itemsize >= 4:
        inside = neighbour(end.astype(dtype), direction)
    else:
        rounded = end.astype(dtype)
        stepped = jnp.nextafter(rounded, jnp.array(direction * np.inf, dtype))
        inside = jnp.where(direction * (rounded.astype(end.dtype) - end) > 0, rounded, stepped)
        inside = jnp.where(
            end == 0, direction * max(float(jnp.finfo(dtype).smallest_subnormal), tiny(dtype)), inside
        )
    limit = float(jnp.finfo(dtype).max)
    return jnp.clip(inside.astype(end.dtype), -limit, limit)


def may_overflow(law: Law) -> bool:
    return any(part._traits.may_overflow for part in parts_of(law))


def unless_overflowed(law: Law, x: Array) -> Array:
    """The hooks stop a count at the end of its range. It then stands for all beyond, and so has failed."""
    return fail_unless(jnp.abs(x) != jnp.iinfo(x.dtype).max, x) if is_integer(x) and may_overflow(law) else x


def inside_support(law: Law, x: Array, dtype: np.dtype) -> Array:
    """Round to a dtype. A continuous variate stays finite and, atoms aside, strictly inside its support."""
    if law._kind.is_continuous:
        low, high = (lax.stop_gradient(jnp.asarray(end, x.dtype)) for end in law._support())
        inner_low, inner_high = _inward(low, 1, dtype), _inward(high, -1, dtype)
        room = inner_low <= inner_high
        inner_low, inner_high = jnp.where(room, inner_low, low), jnp.where(room, inner_high, high)
        if (atomic := law._has_atom()) is not None:
            on_end = ((x == low) | (x == high)) & (jnp.abs(x) <= float(jnp.finfo(dtype).max))
            stays = trailing(atomic, len(law.event_shape)) & on_end
            return convert(jnp.where(stays, x, clip_straight_through(x, inner_low, inner_high)), dtype)
        x = clip_straight_through(x, inner_low, inner_high)
    return convert(x, dtype)
