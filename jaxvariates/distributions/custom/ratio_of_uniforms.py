"""A user's density, drawn by the ratio of uniforms."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.algorithms.accept_test import Proposal, Verdict
from jaxvariates.algorithms.ratio_of_uniforms import bounding_rectangle, propose_ratio
from jaxvariates.distributions.custom.accept_reject import AcceptReject
from jaxvariates.distributions.custom.density.gradient import with_density_gradient
from jaxvariates.extend import CONTINUOUS, Stream
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.programs.function import Function

# A rectangle that accepts less is taken for a sign that the density is unbounded or too heavy-tailed.
_LEAST_ACCEPTANCE = 1e-3
# This many widths of the rectangle from the mode, NaN is overflow within the user's formula.
_FAR = 30


class RatioOfUniforms(AcceptReject):
    _kind = CONTINUOUS
    _name = "ratio_of_uniforms"

    def __init__(self, target: Function, low: Array, high: Array) -> None:
        self.target, self.low, self.high = target, low, high
        self.centre, self.log_peak, self.left, self.right, self.acceptance = bounding_rectangle(
            *lax.stop_gradient((target, low, high))
        )

    @property
    def _real(self) -> np.dtype:
        return self.target.dtype

    def _own_valid(self) -> Array:
        return self.acceptance > _LEAST_ACCEPTANCE

    def _support(self) -> Pair:
        return self.low, self.high

    def _log_target(self, x: Array) -> Array:
        value = self.target.in_any_range(x)
        far = jnp.abs(x - self.centre) > _FAR * (self.right - self.left)
        return jnp.where((x > self.low) & (x < self.high) & ~(far & jnp.isnan(value)), value, -jnp.inf)

    def _propose(self, stream: Stream) -> Proposal:
        return propose_ratio(stream, self.centre, self.log_peak, self.left, self.right)

    def _guard(self, x: Array) -> Array:
        return with_density_gradient(x, self.target, self.low, self.high)

    def _complaint(self, verdict: Verdict | None) -> str:
        if verdict == Verdict.NOT_A_NUMBER:
            return "ratio_of_uniforms: log_target returned NaN. Give its support, or return -inf outside it."
        return (
            "ratio_of_uniforms: found no usable rectangle. The density must be bounded, with tails no "
            "heavier than 1/x^2, and log_target must return its logarithm. Give its support, or use "
            "from_log_pdf."
        )
