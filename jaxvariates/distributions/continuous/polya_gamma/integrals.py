"""The density and tails of four times a Polya-Gamma variate, by inverting its Laplace transform.

The transform is (cosh z / cosh sqrt(z^2 + 2s))^b. On a parabola around its poles, through the saddle point,
the integrand is nearly a Gaussian, so the midpoint rule converges fast and keeps its relative accuracy in
both tails. See Trefethen and Weideman, "The exponentially convergent trapezoidal rule", SIAM Review 56(3),
385-458, 2014. The parabola is 2s = w^2 - z^2 - pi^2 / 4, where w has a fixed real part.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.control import fori_loop, scan
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.numerics.elementary import exp, expm1, log, log1p, log_add, polynomial, rsqrt
from jaxvariates.numerics.tail_probability import Tails, both_tails

# Each in float32 and float64: the nodes, how far they reach in w sqrt(x), and the steps to the saddle.
_NODES, _REACH, _BISECTIONS = (22, 52), (6.2, 9.0), (22, 44)
# The least w sqrt(x). Nearer the poles, more nodes would be needed.
_CLEARANCE = 2.0
# The pole at s = 0 disturbs the rule only within this distance, in the same units.
_NEAR_POLE = 4.0
# Beyond this w its square could overflow float32, and the leading term is all that counts.
_HUGE = 1e17


def _saddle(ratio: Array) -> Array:
    """The w at which tanh(r) / r = ratio, for r^2 = w^2 - pi^2 / 4."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        w = 0.5 * (ends[0] + ends[1])
        r = jnp.sqrt(jnp.abs(w - math.pi / 2)) * jnp.sqrt(w + math.pi / 2)
        over = jnp.where(w > math.pi / 2, jnp.tanh(r), 1 / jnp.tan(w * w / (math.pi / 2 + r))) > ratio * r
        return jnp.where(over, w, ends[0]), jnp.where(over, ends[1], w)

    ends = jnp.maximum(jnp.sqrt(2 / ratio), 1 / ratio), (0.5 + jnp.sqrt(0.25 + 2 * ratio)) / ratio
    return fori_loop(by_width(ratio, *_BISECTIONS), halve, ends)[0]


def _complex_expm1(x: Array) -> Array:
    series = polynomial([1 / math.factorial(k + 1) for k in range(by_width(x.real, 11, 19))], x)
    return jnp.where(jnp.abs(x) < 1, x * series, jnp.exp(x) - 1)


def _log_cosh_ratio(s: Array, w: Array, z: Array) -> Array:
    """log(cosh r / cosh z) for r^2 = z^2 + 2s, with relative accuracy as s goes to 0."""
    r = jnp.sqrt(z * z + 2 * s)
    gap = 2 * s / jnp.where(r + z == 0, 1, r + z)
    sinh = (
        0.5
        * gap
        * polynomial([1 / math.factorial(2 * k + 1) for k in range(by_width(z, 5, 9))], 0.25 * gap * gap)
    )
    change = 2 * sinh * (sinh + jnp.tanh(z) * jnp.sqrt(1 + sinh * sinh))
    near = lax.complex(
        0.5 * log1p(change.real * (2 + change.real) + change.imag**2),
        jnp.arctan2(change.imag, 1 + change.real),
    )
    far = gap + jnp.log(-_complex_expm1(-2 * w * w / (r + 0.5j * math.pi))) - log1p(exp(-2 * z))
    return jnp.where(jnp.abs(gap) < 1, near, far)


def polya_gamma_functions(x: Array, b: Array, z: Array) -> tuple[Array, Tails]:
    """The log-density and the tails."""
    x, b, z = jnp.broadcast_arrays(x, b, z)
    count, unit, pole = by_width(x, *_NODES), lax.stop_gradient(rsqrt(x)), jnp.hypot(z, math.pi / 2)
    saddle, step = _saddle(lax.stop_gradient(x / b)), by_width(x, *_REACH) / count * unit
    is_moved = saddle < _CLEARANCE * unit
    across = jnp.minimum(jnp.maximum(saddle, _CLEARANCE * unit), _HUGE)
    vertex = 0.5 * (across - pole) * (across + pole)
    centre = lax.stop_gradient(-b * _log_cosh_ratio(vertex + 0j, across + 0j, z).real)
    fixed_vertex, fixed_x = lax.stop_gradient((vertex, x))
    log_scale = centre + fixed_vertex * fixed_x

    def add(sums: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        v = (number + 0.5) * step
        w, along = lax.complex(across, v), lax.complex(-0.5 * v * v, across * v)
        phase, change = (
            along * x + (vertex * x - fixed_vertex * fixed_x),
            -b * _log_cosh_ratio(vertex + along, w, z) - centre,
        )
        exponent = phase + change
        on_saddle = jnp.exp(lax.complex(jnp.minimum(exponent.real, 1), exponent.imag))
        # Off the saddle the transform is nearly constant. A constant's integral is known, and is left out.
        term = w * jnp.where(is_moved, jnp.exp(phase) * _complex_expm1(change), on_saddle)
        return (sums[0] + term.real, sums[1] + (term / (vertex + along)).real), None

    density, tail = (
        step / math.pi * total for total in scan(add, (0 * x, 0 * x), jnp.arange(count, dtype=x.dtype))[0]
    )
    upper, distance = is_moved | (across < pole), across - pole
    log_share = -log_add(0 * x, jnp.where(upper, -2, 2) * math.pi * distance / step)
    residue = jnp.where(is_moved, -expm1(centre), 1) * exp(log_share - log_scale)
    is_felt = jnp.where(upper, -distance, distance) < _NEAR_POLE * unit
    tail = jnp.where(upper, -tail, tail) + jnp.where(is_felt, residue, 0)
    density, tail = (
        jnp.where(saddle < _HUGE, log_scale + log(jnp.abs(y)), -0.5 * b * (b / x)) for y in (density, tail)
    )
    return jnp.where(x > 0, density, -jnp.inf), both_tails(tail, upper)
