"""The search for a quantile closes in from any first guess."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvariates.jaxtools.tracing import numpy_promotion
from jaxvariates.numerics.roots import solve_real
from jaxvariates.numerics.tail_probability import TailProbability


@pytest.mark.parametrize("shape", [0.25, 0.5, 1.0, 2.0])
def test_any_guess_finds_a_weibull_quantile(shape, dtype):
    """From far out, each of Newton's steps gains only a constant factor, and hundreds would be needed."""

    def tails_with_log_density(x):
        hazard = x**shape
        return (jnp.log(-jnp.expm1(-hazard)), -hazard), jnp.log(shape * hazard / x) - hazard

    @jax.jit
    @numpy_promotion
    def solve(p, guess):
        u = TailProbability.from_probability(p)
        return solve_real(tails_with_log_density, u, guess, jnp.zeros_like(p), jnp.full_like(p, jnp.inf))

    reach = np.log10(np.finfo(dtype).max) / 2.1
    p = np.array([1e-3, 0.3, 0.5, 0.504, 0.9, 0.999], dtype)[:, None]
    found = solve(p, np.logspace(-reach, 2 * reach, 400).astype(dtype))
    expected = np.broadcast_to((-np.log1p(-p.astype(float))) ** (1 / shape), found.shape)
    np.testing.assert_allclose(found, expected, rtol=64 * np.finfo(dtype).eps)
