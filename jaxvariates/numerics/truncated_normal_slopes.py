"""How a truncated normal's quantile moves with its parameters, however thin or far out the interval is.

Most slopes follow from the probability and the density at the two ends. Where those would cancel, each is a
sum of integrals of the density over the two sides of the quantile. The integrals are Mills ratios, or a Gauss
rule on a side so short that the ratios would cancel too.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxvariates.jaxtools.dtypes import by_width, eps
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import divide, exp, expm1
from jaxvariates.numerics.normal_interval import finite_end
from jaxvariates.numerics.quadrature import gauss_legendre

# Beyond this score, or within this width, the plain slopes would lose over seven bits.
_FAR, _THIN = 3, 0.25
# A smaller tail could meet a ratio of densities that overflows.
_LEAST_TAIL = 1e-30


def _mills(z: Array) -> tuple[Array, Array]:
    """The tail beyond |z| over the density there, and the tail's mean distance from |z|."""
    size = jnp.where(z < 0, -z, z)
    excess = keep_fused(normal.hazard_excess(size))
    return divide(1, size + excess), excess


def _short_side(z: Array, length: Array) -> tuple[Array, list[Array]]:
    """Whether it is short, and the integrals over it of exp(-z v - v^2 / 2) times 1, v and v^2."""
    is_short = length * (jnp.abs(z) + length) < 1
    length = jnp.where(is_short, length, 0)
    rule = zip(*(x.tolist() for x in gauss_legendre(by_width(z, 4, 8))), strict=True)
    terms = [(t, w * keep_fused(exp(-t * length * (z + 0.5 * t * length)))) for t, w in rule]
    return is_short, [length ** (k + 1) * sum(t**k * term for t, term in terms) for k in range(3)]


def _scores(x: Array, loc: Array, scale: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """Of x and the two ends, then x's distance from each end."""
    gaps = x - loc, low - loc, high - loc, x - low, high - x
    return tuple(finite_end(gap * divide(1, scale)) for gap in gaps)


def by_integrals(x: Array, *parameters: Array) -> tuple[Array, ...]:
    """The derivatives of the quantile x in loc, scale, low and high, for any interval."""
    z, a, b, down, up = _scores(x, *parameters)
    flipped = z < 0

    def mirrored(first: Array, second: Array) -> tuple[Array, Array]:
        return jnp.where(flipped, second, first), jnp.where(flipped, first, second)

    # Mirrored so that z >= 0. The density then falls all the way from z to b.
    ends = zip(_mills(a), _mills(b), strict=True)
    (mills_a, mills_b), (excess_a, excess_b) = (mirrored(*pair) for pair in ends)
    z, a, (down, up) = jnp.where(flipped, -z, z), jnp.where(flipped, -b, a), mirrored(down, up)
    mills, excess = _mills(z)

    # The upper side is in units of the density at z, and the lower in those of its greatest density.
    at_b = exp(-up * (z + 0.5 * up))
    at_z = exp(jnp.where(a < 0, -0.5 * z * z, -down * (a + 0.5 * down)))
    at_a = exp(jnp.where(a < 0, -0.5 * a * a, 0))
    beyond_a = jnp.where(a < 0, math.sqrt(2 * math.pi) - at_a * mills_a, mills_a)
    (short_up, upper), (short_down, lower) = _short_side(z, up), _short_side(-z, down)
    above = jnp.where(short_up, upper[0], mills - at_b * mills_b)
    below = jnp.where(short_down, at_z * lower[0], beyond_a - at_z * mills)
    moment_above = jnp.where(short_up, upper[1], excess * mills - at_b * (excess_b + up) * mills_b)
    whole_moment = jnp.where(a < 0, z * beyond_a - at_a, (down - excess_a) * mills_a)
    moment_below = jnp.where(short_down, at_z * lower[1], whole_moment + at_z * excess * mills)

    share = divide(1, below + at_z * above)
    p, q = below * share, above * share
    in_loc, in_a, in_b = p * moment_above + q * moment_below, q * at_a, p * at_b
    in_scale = z * in_loc + jnp.where(
        short_up & short_down, z * in_loc + p * upper[2] - q * at_z * lower[2], down * in_a - up * in_b
    )
    return in_loc, jnp.where(flipped, -in_scale, in_scale), *mirrored(in_a, in_b)


def by_probability(
    x: Array, p: Array, q: Array, loc: Array, scale: Array, *ends: Array
) -> tuple[tuple[Array, ...], Array]:
    """The same from the tails p and q at x, and where they would cancel and so are left at 0."""
    z, a, b, down, up = _scores(x, loc, scale, *ends)
    cancels = (a > _FAR) | (b < -_FAR) | (b - a < _THIN) | (jnp.minimum(p, q) < _LEAST_TAIL)
    near = math.sqrt(eps(x))
    cancels |= 4 * near * jnp.abs(x) > scale  # x is rounded by so much of a scale that it has left p.
    to_a, to_b = 0.5 * down * (z + a), -0.5 * up * (z + b)  # The logs of the ratios of the densities.

    # Beside an end, the rounding of x is much of its distance. A slope must shrink with that distance, or
    # the gradient of its logarithm would be huge. So there the tail is taken from x.
    erfc, side = by_width(x, normal.fitted_erfc, normal.erfc), jnp.where(a + b < 0, -1, 1) * math.sqrt(0.5)
    density = divide(2 * exp(normal.log_density(z)), jnp.abs(erfc(a * side) - erfc(b * side)))
    p = jnp.where(down < near, density * down * (1 + 0.5 * to_a), p)
    q = jnp.where(up < near, density * up * (1 + 0.5 * to_b), q)

    in_loc, in_a, in_b = -q * expm1(to_a) - p * expm1(to_b), q * exp(to_a), p * exp(to_b)
    slopes = in_loc, z * in_loc + down * in_a - up * in_b, in_a, in_b
    return tuple(jnp.where(cancels, 0, slope) for slope in slopes), cancels
