"""The arrival times of a Poisson process.

Those of a process with rate 1 are mapped through the inverse of the integrated intensity, as in Cinlar,
"Introduction to Stochastic Processes" (1975), chapter 4. A draw costs O(capacity).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.conversion import static_count
from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.evaluation import guarded_function
from jaxvariates.core.kind import MIXED
from jaxvariates.core.parameters import is_valid
from jaxvariates.core.protocol import Limits
from jaxvariates.distributions.custom.from_log_pdf import checked_density, unchecked_from_pdf
from jaxvariates.extend import (
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    constraints,
    refuse_derivative,
    safe,
)
from jaxvariates.inversion.density_mesh import Status
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.numerics.elementary import exp, log, masked_log
from jaxvariates.programs.function import Function


class PoissonProcess(Distribution):
    """The times of arrivals in [0, horizon], sorted, and padded with inf to the length `capacity`.

    A draw with more arrivals than that is an error, or NaN under `jit`. The number of arrivals jumps, so
    draws have no pathwise gradient. `simulate` and `expectation` differentiate in the intensity by the score.

    Args:
        intensity: A rate of at least 0, or a function of one time, written with `jax.numpy`.
        horizon: The end of the period; at least 0.
        capacity: The most arrivals that a draw can hold; static. It does not change their times.
        breakpoints: The times at which a function jumps. Needed only when an error asks for them.
        resolution: As in `from_pdf`. Under `jit`, raise it for a function with hundreds of cycles or bursts.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> times = jv.PoissonProcess(lambda t: 2 * t, horizon=3, capacity=40).sample(jax.random.key(0), 1000)
        >>> round(float(jnp.isfinite(times).sum(axis=-1).mean()))
        9
    """

    _constraints = {"intensity": constraints.positive_or_zero, "horizon": constraints.non_negative}
    _kind = MIXED
    _limits = Limits(("sample",), "it had more arrivals than its capacity")
    # For a function, this is its average, and `_timing` is the law of any one arrival.
    intensity: Array
    horizon: Array

    def __init__(
        self,
        intensity: ArrayLike | Callable,
        horizon: ArrayLike,
        capacity: int,
        *,
        breakpoints: ArrayLike | Nested = (),
        resolution: int = 1,
    ) -> None:
        self.capacity, self._timing = static_count(capacity, self._name, "capacity"), None
        if callable(intensity):
            self.intensity, self.horizon = check_parameters(self, intensity=1, horizon=horizon)
            if self.horizon.ndim:
                raise ValueError(
                    "PoissonProcess: with a function, horizon must be one number, but has shape "
                    f"{self.horizon.shape}."
                )
            settings = "inversion", breakpoints, None, self.horizon.dtype, resolution
            timing = unchecked_from_pdf(intensity, (0, self.horizon), *settings)
            # With no intensity there are no arrivals, and so no need of their law.
            status = timing._mesh.status
            is_idle = status == Status.NO_MASS.value
            mesh = timing._mesh._replace(status=jnp.where(is_idle, Status.OK.value, status))
            self._timing = checked_density(with_fields(timing, _mesh=mesh), self._name)
            total = _integral(Function.scalar(intensity, "intensity", self.horizon.dtype), self._timing)
            intensity = jnp.where(
                is_idle, 0, guarded_function(self._timing, total, "log_prob") / self.horizon
            )
        self.intensity, self.horizon = check_parameters(self, intensity=intensity, horizon=horizon)

    @property
    def event_shape(self) -> Shape:
        return (self.capacity,)

    @property
    def _traits(self) -> Traits:
        return Traits(uniforms=self.capacity + 1, row_blocks=6, scheme_blocks=6)

    def _support(self) -> Pair:
        return 0.0, math.inf

    def _jumps(self) -> list[Array]:
        return [self.horizon]

    def _draw(self, stream: Stream) -> Array:
        return self._from_uniforms(stream.spread(self.capacity + 1).uniform(self._real))

    def _from_uniforms(self, u: TailProbability) -> Array:
        # A parallel sum may round out of order.
        clock = lax.cummax(jnp.cumsum(lax.stop_gradient(-u.log_q), axis=0))
        share = clock / (self.intensity * self.horizon)
        if self._timing is None:
            times = jnp.minimum(share[:-1], 1) * self.horizon
        else:
            # Beyond the horizon any probability will do, and a central one is the quickest.
            within = TailProbability.from_probability(jnp.where(share[:-1] < 1, share[:-1], 0.5))
            times = lax.cummax(safe.quantile(*lax.stop_gradient((self._timing, within))))
        times = jnp.moveaxis(jnp.where(share[:-1] < 1, times, jnp.inf), 0, -1)
        return fail_unless(share[-1] >= 1, times, 1)

    def _log_prob(self, x: Array) -> Array:
        x = jnp.moveaxis(
            jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, (*self.batch_shape, 1))), -1, 0
        ).astype(self._real)
        arrived, log_intensity = x < jnp.inf, masked_log(self.intensity)
        if self._timing is not None:
            inner = lax.stop_gradient(safe.outer_quantiles(self._timing, 0.3, self.batch_shape)[0])
            timing = log(self.horizon) + safe.log_density(self._timing, jnp.where(arrived, x, inner))
            log_intensity += jnp.where(self.intensity > 0, timing, 0)
        possible = jnp.all(~arrived | (x >= 0) & (x <= self.horizon), axis=0) & jnp.all(
            x[1:] >= x[:-1], axis=0
        )
        value = jnp.sum(jnp.where(arrived, log_intensity, 0), axis=0) - self.intensity * self.horizon
        return fail_unless(~jnp.any(jnp.isnan(x), axis=0), jnp.where(possible, value, -jnp.inf))

    def _moments(self) -> Pair:
        """Any place may be left empty."""
        return math.inf, math.nan

    def _guard(self, x: Array) -> Array:
        return refuse_derivative(
            x, self, no_pathwise_gradient("the number of arrivals in a PoissonProcess jumps")
        )

    def _explain(self) -> str | None:
        if not np.all(is_valid(self)):
            return None
        expected = float(np.max(self.intensity * self.horizon))
        enough = math.ceil(expected + 8 * math.sqrt(expected) + 12)
        return (
            f"a draw had more arrivals than capacity={self.capacity}. On average there are {expected:.3g}, "
            f"and capacity={enough} would nearly always do."
        )


@compiled
def _integral(intensity: Function, timing: Distribution) -> Array:
    """The intensity over the density of an arrival, at a time when neither is 0."""
    fixed = lax.stop_gradient(timing)
    trials = safe.quantile(
        fixed, TailProbability.from_probability(jnp.array([0.17, 0.41, 0.83], timing._real))
    )
    time = trials[jnp.argmax(safe.log_density(fixed, trials))]
    return intensity(time).astype(time.dtype) * exp(-safe.log_density(timing, time))
