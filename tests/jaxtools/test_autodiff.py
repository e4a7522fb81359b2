"""Derivatives that are taken position by position."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.jaxtools.autodiff import pointwise


def test_second_derivatives_in_a_leaf_with_event_axes_and_in_the_points(dtype):
    def formula(weights, x):
        return jnp.sin(weights[0] * x) + weights[1] ** 2 * x**3

    def by_position(weights, x):
        return pointwise(formula, weights, x, event_ranks=[1, 0], together=True)

    def curvature(function):
        hessian = jax.hessian(lambda both: function(both[:2], both[2:]).sum())
        return hessian(np.array([0.5, 2, -1, 0.3, 1.5], dtype))

    np.testing.assert_allclose(curvature(by_position), curvature(formula), 20 * np.finfo(dtype).eps)
