"""Short exact recipes for laws that need neither a table nor a general method."""

import math

import jax.numpy as jnp

from jaxvariates.core import engine
from jaxvariates.core.stream import Stream
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, add, by_width, count_dtype, fail_unless, saturate
from jaxvariates.special.elementary import arctan, divide, expm1, log1mexp, log1p, quarter_sine
from jaxvariates.special.level import Level


def floor_with_low_bits(x: Array, jitter: Level) -> Array:
    """floor(x) as a count, for x drawn from a smooth density.

    A large float32 has no low bits. Moving it by up to 2^-19 of itself restores them, and changes
    the law only by the square of that.
    """
    x = jnp.minimum(x, 2.0 * jnp.iinfo(count_dtype()).max)
    whole = saturate(x, count_dtype())
    rest = (x - whole.astype(x.dtype)) + x * (jitter.p - jitter.q) * by_width(x, 2.0**-19, 2.0**-44)
    return add(whole, saturate(jnp.floor(rest), count_dtype()))


def student_t(stream: Stream, df: Array) -> Array:
    """Bailey's polar form (1994), with the angle drawn directly."""
    size, turn = stream.pair(df.dtype)
    growth = divide(-size.log_p, df)
    return (
        jnp.exp(jnp.minimum(growth, by_width(df, 85, 700)))
        * jnp.sqrt(-df * expm1(-2 * growth))
        * quarter_sine(1 - 4 * turn.tail)
    )


def inverse_gaussian(stream: Stream, mu: Array, lam: Array) -> Array:
    """Michael, Schucany and Haas (1976), from the larger root, which does not cancel."""
    first, second = stream.pair(mu.dtype)
    half = 0.5 * (mu / lam) * normal.quantile(first) ** 2
    root = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
    return mu * jnp.where(second.p * (1 + root) < 1, root, 1 / root)


def log_series(stream: Stream, p: Array) -> Array:
    """Kemp (1981): a geometric count whose ratio is 1 - (1 - p)^U."""
    first, jitter = stream.child(0).pair(p.dtype)
    log_ratio = log1mexp(stream.child(1).level(p.dtype).p * log1p(-p))
    return add(floor_with_low_bits(divide(first.log_p, log_ratio), jitter), jnp.ones((), count_dtype()))


def _zipf_attempt(stream: Stream, _: Array, shape: Array) -> Array:
    first, second = stream.child(0).pair(shape.dtype)
    beyond_one = expm1(jnp.minimum(-first.log_p / shape, 60))
    k = jnp.floor(beyond_one) + 1
    accepted = second.p * k * expm1(-shape * log1p(divide(1, k))) >= expm1(-shape * math.log(2))
    return jnp.where(accepted | (k == 1), beyond_one, jnp.nan)


@engine.kernel
def zipf(stream: Stream, a: Array) -> Array:
    """Devroye's rejection from a Pareto law (1986), rearranged so that nothing overflows."""
    beyond_one = engine.retry(_zipf_attempt, stream.child(0), a - 1)
    return add(floor_with_low_bits(beyond_one, stream.child(1).level(a.dtype)), jnp.ones((), count_dtype()))


def _von_mises_attempt(stream: Stream, _: Array, parameters: tuple[Array, Array]) -> Array:
    concentration, floor = parameters
    first, second = stream.pair(floor.dtype)
    rise = jnp.sqrt(floor / (floor + 2 * concentration)) * quarter_sine(first.p - first.q)
    tangent = divide(rise, quarter_sine(2 * first.tail))
    c = floor + 2 * concentration / (1 + tangent**-2)
    return fail_unless(second.p < c * jnp.exp(1 - c), tangent)


@engine.kernel
def von_mises(stream: Stream, concentration: Array) -> Array:
    """Best and Fisher's wrapped Cauchy envelope (1979), in tan(x / 2), which keeps small angles."""
    floor = 0.5 + 0.5 / (jnp.hypot(1, 2 * concentration) + 2 * concentration)
    return 2 * arctan(engine.retry(_von_mises_attempt, stream, (concentration, floor)))
