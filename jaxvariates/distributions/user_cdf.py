"""A distribution from its cdf."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import smoothness
from jaxvariates.core.constraints import check_support
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.function import Function
from jaxvariates.special import peaks, roots
from jaxvariates.special.arrays import Array, eps, known, neighbour, real_dtype, relaxed
from jaxvariates.special.derivatives import implicit, no_pathwise_gradient, nudged, refuse
from jaxvariates.special.elementary import log1p, masked_log
from jaxvariates.special.level import Level, Tails


class InvertedCdf(Distribution):
    _slabs = 4
    _kind = "mixed"
    _name = "from_cdf"

    def __init__(self, function: Function, low: Array, high: Array) -> None:
        self.function, self.low, self.high = function, low, high

    @property
    def _real(self) -> np.dtype:
        return self.function.dtype

    def _value(self, x: Array) -> Array:
        """The cdf. Far out, NaN is overflow within the user's formula."""
        value = self.function(x).astype(x.dtype)
        return jnp.where(jnp.isnan(value), x > 0, value)

    def _faults(self) -> tuple[Array, dict[str, Array]]:
        """Points across the support of one batch element, and at which of them each thing is wrong."""
        center = jnp.clip(jnp.zeros_like(self.low), self.low, self.high)
        grid = peaks.scan_grid(center, self.low, self.high)[::16]
        grid = jnp.append(grid, jnp.where(jnp.isinf(self.high), grid[-1], self.high))
        values, missing = self._value(grid), jnp.isnan(self.function(grid)).at[-1].set(False)
        rises = jnp.diff(values, prepend=values[:1])
        from_zero = (values[0] > -1e-5) & (jnp.isfinite(self.low) | (values[0] < 1e-5))
        first, last = (np.arange(len(grid)) == i for i in (0, len(grid) - 1))
        return grid, {
            "is NaN": missing
            & (
                (abs(rises) > 1e-5)
                | (jnp.roll(abs(rises), -1) > 1e-5) & ~np.roll(last, -1)
                | jnp.all(missing[:-1])
            ),
            "falls": ~(rises > -1e-5),
            "starts": first & ~from_zero,
            "ends": last & ~(jnp.abs(values[-1] - 1) < 1e-5),
        }

    def _own_valid(self) -> Array:
        return lax.stop_gradient(self)._for_each(
            lambda law: ~jnp.any(jnp.stack(list(law._faults()[1].values())))
        )

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _log_tails(self, x: Array) -> Tails:
        value = self._value(x)
        return masked_log(jnp.where(value > 1, 1, value)), jnp.where(
            value < 1, log1p(-jnp.where(value < 1, value, 0)), -jnp.inf
        )

    def _slope(self, x: Array) -> Array:
        return jax.jvp(self._value, (x,), (jnp.ones_like(x),))[1]

    def _log_atom(self, x: Array) -> Array:
        """A step between neighbouring floats that neither the slope nor rounding explains."""
        x = self._point(x)
        before, value = neighbour(x, -1), self._value(x)
        step = jnp.where(x >= self.high, 1, value) - jnp.where(x <= self.low, 0, self._value(before))
        slope = lax.stop_gradient(jnp.fmax(self._slope(x), self._slope(before)))
        is_atom = (
            (step > 8 * eps(x) + 4 * jnp.nan_to_num(slope) * (x - before))
            & (x >= self.low)
            & (x <= self.high)
        )
        return masked_log(jnp.where(is_atom, step, 0))

    def _log_prob(self, x: Array) -> Array:
        atom = self._log_atom(x)
        return jnp.where(atom > -jnp.inf, atom, masked_log(self._slope(x)))

    def _invert(self, level: Level) -> Array:
        law, target = lax.stop_gradient((self, level))
        x = roots.solve_real(law._tails, None, target, jnp.zeros_like(target.p), law.low, law.high)
        on_atom = law._log_atom(x) > -jnp.inf
        return jnp.where(
            x <= law.low,
            self.low,
            jnp.where(x >= law.high, self.high, jnp.where(on_atom, x, implicit(self, x, level))),
        )

    def _has_gap(self) -> Array:
        return self._quantile_jumps()

    def _guard(self, x: Array) -> Array:
        message = no_pathwise_gradient("they move an atom of the cdf, or move mass across a flat stretch")
        return refuse(
            smoothness.refuse_moving_kinks(x, self),
            self,
            message,
            lambda inputs, tangents: _unexplained(inputs[0], nudged(inputs[0], tangents[0], 1)),
        )


@jax.jit
@relaxed
def _unexplained(law: InvertedCdf, moved: InvertedCdf) -> Array:
    """Whether a small change of parameters moves an atom, or the level of a flat stretch."""
    x = law._quantile_grid(2048)
    atom_moves = (
        (law._log_atom(x) > -jnp.inf) & (moved._log_atom(x) == -jnp.inf) & (x > law.low) & (x < law.high)
    )
    middle = 0.5 * (x[1:] + x[:-1])
    flat = (x[1:] > x[:-1]) & (law._slope(middle) * (x[1:] - x[:-1]) < 1e-8)
    return jnp.any(atom_moves) | jnp.any(flat & (jnp.abs(moved._value(middle) - law._value(middle)) > 1e-6))


_is_valid = jax.jit(relaxed(lambda law: law._valid()))


def from_cdf(cdf: Callable, support: tuple[Any, Any] = (-math.inf, math.inf)) -> Distribution:
    """The distribution with this cdf, a function of one point. It may have atoms and flat stretches.

    A draw is a bisection over the floats: 32 calls in float32, 64 in float64. The upper tail is as
    precise as 1 - cdf(x) is.

    >>> float(from_cdf(lambda x: x**2, (0, 1)).quantile(0.25))
    0.5
    """
    law = InvertedCdf(
        Function.scalar(cdf, "cdf", real_dtype()), *check_support(support, real_dtype(), "from_cdf")
    )
    if known(valid := _is_valid(law)) is not None and not valid:
        fixed = lax.stop_gradient(law)
        grid, faults = relaxed(fixed._faults)()
        fault, x = next((fault, grid[np.argmax(found)]) for fault, found in faults.items() if found.any())
        value = "" if fault == "is NaN" else f" with the value {fixed.function(x):.6g}"
        raise ValueError(
            f"from_cdf: cdf must rise from 0 to 1 over `support`, but it {fault}{value} at x = {x:.6g}."
        )
    return law
