"""Tails that a user's function cannot resolve, because floats near a probability of 1 are coarse.

A law that has only a cdf, or only a quantile, lists the functions that this spoils in its `Limits`.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.parts import inner_laws
from jaxvariates.core.protocol import overrides
from jaxvariates.jaxtools.arrays import leading
from jaxvariates.jaxtools.dtypes import by_width, eps
from jaxvariates.numerics.tail_probability import TailProbability

EVERY_UPPER_FUNCTION = "isf", "log_sf", "log_prob"
_MIRRORED = {"quantile": "isf", "log_cdf": "log_sf"}
# In float32 and float64: a tail ends abruptly if its last stretch is under this share of its whole length.
_ABRUPT = 0.02, 1e-3


def least_resolved_tail(real: np.dtype) -> float:
    """Rounding 1 - p costs a tail of this size 1% of its value."""
    return 32 * eps(real)


def _chain(law: Any) -> list:
    """The law and those that it maps or bounds, outermost first."""
    bases = [part for name, part in inner_laws(law) if name in ("base", "law") and law._traits.has_parts]
    return [law, *_chain(bases[0])] if bases else [law]


def is_coarse(law: Any, function: str) -> bool:
    """Whether a public function may be asked about such a tail."""
    chain = _chain(law)
    may_flip = any(overrides(part, "_decreasing") for part in chain)
    function = _MIRRORED.get(function, function) if may_flip else function
    return function in chain[-1]._limits.coarse_in and not law.event_shape


def is_unresolved(law: Any, function: str, x: Array, value: Array) -> Array:
    """For a sanitized law, whose function gave this value at the point or probability x."""
    law, x, value = lax.stop_gradient((law, x, value))
    upper, least = jnp.ones(law.batch_shape, bool), least_resolved_tail(law._real)
    for part in _chain(law):
        upper ^= part._decreasing()
    tails = leading(np.array([0.5, least, eps(law._real)], law._real), upper)
    middle, near, far = safe.quantile(law, TailProbability.from_tail(tails, upper)).astype(law._real)
    fades = jnp.abs(far - near) > by_width(law._real, *_ABRUPT) * jnp.abs(near - middle)
    fades &= function == "log_prob" or upper ^ (function in _MIRRORED)
    if function in ("isf", "quantile"):
        return fades & (x > 0) & (x < least)
    low, high = law._support()
    beyond = fades & jnp.where(upper, x > near, x < near) & (x > low) & (x < high)
    if function == "log_prob":  # A density is the slope of the function, which keeps its digits for longer.
        beyond &= (value == -jnp.inf) | (law._log_atom(x) > -jnp.inf)
    return beyond


def complaint(law: Any, call: str) -> str:
    return (
        f"{_chain(law)[-1]._name}: {call} is not resolved. In {law._real}, a cdf or a quantile gives the "
        f"upper tail only down to {least_resolved_tail(law._real):.0e}. Give an `isf` or an `sf`, use "
        "from_log_pdf or from_log_pmf, or use float64."
    )
