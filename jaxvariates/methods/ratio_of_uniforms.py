"""The ratio-of-uniforms method (Kinderman and Monahan, 1977), centred on the mode.

Needs a bounded density with tails no heavier than 1 / x^2. The set-up searches for the rectangle,
which is verified as it is used. Acceptance is over 1/2 for a log-concave density.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxvariates.core import checks
from jaxvariates.core.constraints import check_support
from jaxvariates.core.function import Function, dtype_for
from jaxvariates.core.stream import Stream
from jaxvariates.methods import screening
from jaxvariates.methods.density_gradient import with_density_gradient
from jaxvariates.methods.screening import Proposal, Screening, Verdict
from jaxvariates.special import peaks
from jaxvariates.special.arrays import Array, Shape, relaxed
from jaxvariates.special.elementary import log, masked_log

_LEAST_ACCEPTANCE = 1e-3
# The rectangle is widened by this much, to cover what the search leaves.
_MARGIN = 1e-3


@jax.jit
@relaxed
def _rectangle(target: Function, low: Array, high: Array) -> tuple[Array, ...]:
    """The mode, the log of the peak, the two ends of v, and the acceptance rate."""
    mode, log_peak = peaks.maximum(
        target, peaks.scan_grid(jnp.clip(0 * low.clip(-1, 1), low, high), low, high)
    )
    log_peak += _MARGIN
    grid = peaks.scan_grid(mode, low, high)

    def extent(side: Array) -> Array:
        log_v = peaks.maximum(lambda x: masked_log(side * (x - mode)) + 0.5 * (target(x) - log_peak), grid)[1]
        return side * jnp.exp(log_v + _MARGIN)

    left, right = jax.vmap(extent)(jnp.array([-1, 1], mode.dtype))
    area = jnp.nansum(jnp.exp(target(grid[1:]) - log_peak) * jnp.diff(grid))
    return mode, log_peak, left, right, 0.5 * area / (right - left)


class RatioOfUniforms(Screening):
    _kind = "continuous"
    _name = "ratio_of_uniforms"

    def __init__(self, target: Function, low: Array, high: Array) -> None:
        self.target, self.low, self.high = target, low, high
        self.mode, self.log_peak, self.left, self.right, self.acceptance = _rectangle(
            *lax.stop_gradient((target, low, high))
        )

    @property
    def _real(self) -> Any:
        return self.target.dtype

    def _own_valid(self) -> Array:
        return self.acceptance > _LEAST_ACCEPTANCE

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _log_target(self, x: Array) -> Array:
        value = self.target(x)
        # Far out, NaN is overflow within the user's formula.
        far = jnp.abs(x - self.mode) > 30 * (self.right - self.left)
        return jnp.where((x > self.low) & (x < self.high) & ~(far & jnp.isnan(value)), value, -jnp.inf)

    def _propose(self, stream: Stream) -> Proposal:
        first, second = stream.pair(self._real)
        x = self.mode + (second.q * self.left + second.p * self.right) / first.p
        away = x - self.mode
        roof = jnp.where(away == 0, 1, jnp.minimum(jnp.where(away < 0, self.left, self.right) / away, 1))
        return Proposal(x, 2 * (first.log_p - log(roof)), self.log_peak + 2 * log(roof))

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


def ratio_of_uniforms(
    key: Array,
    log_target: Callable,
    shape: int | Shape = (),
    *,
    support: tuple[Any, Any] = (-math.inf, math.inf),
    return_info: bool = False,
    dtype: Any = None,
    offset: Any = 0,
    out_sharding: Any = None,
) -> Any:
    """Draw from an unnormalised log-density of one variable, with no proposal or bound to give.

    >>> ratio_of_uniforms(jax.random.key(0), lambda x: -(x**4), 5).shape
    (5,)
    """
    checks.check_key(key)
    real = dtype_for(dtype)
    target = Function.scalar(log_target, "log_target", real, keep_offset=False)
    law = RatioOfUniforms(target, *check_support(support, real, "ratio_of_uniforms"))
    return screening.run(law, key, shape, dtype, return_info, offset=offset, out_sharding=out_sharding)
