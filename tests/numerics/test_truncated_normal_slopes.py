"""How a truncated normal's draws move, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxvariates as jv
from jaxvariates.numerics.truncated_normal_slopes import by_integrals, by_probability

INF = np.inf
ORDINARY = [(-1, 2), (0, INF), (-INF, 3), (-0.4, 0.5), (-30, 0.1), (2, 2.6), (-INF, INF)]
FAR_OR_THIN = [(-9, -7), (30, INF), (1000, 1000.5), (1, 1.001), (-1e-4, 3e-4), (100, 100.001)]


def exact(x, loc, scale, low, high):
    """The slopes, and the two tails."""
    with mpmath.workdps(80):
        z, a, b = ((mpmath.mpf(float(y)) - float(loc)) / float(scale) for y in (x, low, high))

        def mass(a, b):
            return mpmath.ncdf(-a) - mpmath.ncdf(-b) if a > 0 else mpmath.ncdf(b) - mpmath.ncdf(a)

        p, q = mass(a, z) / mass(a, b), mass(z, b) / mass(a, b)
        in_a, in_b = q * mpmath.npdf(a) / mpmath.npdf(z), p * mpmath.npdf(b) / mpmath.npdf(z)
        in_scale = z - (in_a and a * in_a) - (in_b and b * in_b)
        return [float(y) for y in (1 - in_a - in_b, in_scale, in_a, in_b, p, q)]


@pytest.mark.parametrize("interval", ORDINARY + FAR_OR_THIN)
def test_both_formulas(interval, dtype):
    parameters = np.array([0, 2, 2 * interval[0], 2 * interval[1]], dtype)
    law = jv.Truncated(jv.Normal(*parameters[:2]), *parameters[2:])
    x = np.asarray(law.quantile(np.array([1e-12, 1e-5, 0.03, 0.3, 0.7, 0.999], dtype)))
    x = np.clip(x, np.nextafter(*parameters[2:]), np.nextafter(*parameters[:1:-1]))
    *slopes, p, q = np.array([exact(point, *parameters) for point in x]).T
    tolerance = 1000 * np.finfo(dtype).eps
    np.testing.assert_allclose(jax.jit(by_integrals)(x, *parameters), slopes, tolerance, 1e-35)
    plain, cancels = jax.jit(by_probability)(x, p.astype(dtype), q.astype(dtype), *parameters)
    np.testing.assert_array_equal(cancels, (interval in FAR_OR_THIN) | (p < 1e-30))
    np.testing.assert_allclose(plain, np.where(cancels, 0, slopes), tolerance, 1e-35)


def test_beside_an_end_a_slope_follows_the_rounded_draw(dtype):
    """Else the gradient of the draw's logarithm would be huge."""
    x, p = np.array([1e-30, 1e-9], dtype)
    in_loc = by_probability(x, p, 1 - p, *np.array([0, 1, 0, INF], dtype))[0][0]
    np.testing.assert_allclose(in_loc / x, np.sqrt(2 / np.pi), 100 * np.finfo(dtype).eps)


def test_a_coarsely_rounded_draw_is_left_to_the_integrals():
    x, p, *parameters = np.float32([1e6, 0.3, 1e6, 0.05, 1e6 - 0.125, INF])
    assert by_probability(x, p, 1 - p, *parameters)[1]


@pytest.mark.heavy
def test_draws_in_a_batch_of_all_kinds_have_first_and_second_derivatives(precision, key):
    low, high = np.array([(-1, 2), (0, INF), (-9, -7), (30, INF), (1, 1.001)], precision).T

    def draws(loc):
        return jv.Truncated(jv.Normal(loc), low, high).sample(key)

    def slopes(loc):
        return jax.grad(lambda loc: draws(loc).sum())(loc)

    loc = jnp.zeros(len(low), precision)
    rows = list(zip(np.asarray(draws(loc), float), low, high, strict=True))
    first = [exact(x, 0, 1, a, b)[0] for x, a, b in rows]
    np.testing.assert_allclose(slopes(loc), first, 1e-4)
    second = [
        (exact(x + 1e-3 * s, 1e-3, 1, a, b)[0] - exact(x - 1e-3 * s, -1e-3, 1, a, b)[0]) / 2e-3
        for (x, a, b), s in zip(rows, first, strict=True)
    ]
    np.testing.assert_allclose(jax.grad(lambda loc: slopes(loc).sum())(loc), second, 2e-3, 1e-12)
