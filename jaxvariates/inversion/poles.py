"""Power laws that stand in for a density right beside a pole.

Floats are too coarse there for quadrature: in float32, Beta(1/2, 1/2) has mass 1.5e-4 between 1
and the float before it. A cap covers [anchor, anchor + reach], where reach has either sign.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.inversion.peaks import octaves
from jaxvariates.jaxtools.dtypes import by_width
from jaxvariates.jaxtools.xla.fusion import across_few
from jaxvariates.jaxtools.xla.reductions import at_highest
from jaxvariates.numerics.elementary import exp, masked_log
from jaxvariates.numerics.rounding import neighbour

# A density like distance^(power - 1) has a pole if its power is under the first, and is taken not to
# integrate if it is under the second. The third keeps the mass of that one finite until it is reported.
_POLE_POWER, _DIVERGENT_POWER, _LEAST_POWER = 0.98, 1e-3, 1e-4
# A log-density further than this from the fit is no power law.
_WORST_MISFIT = 0.2
# In float32 and float64: a misfit that rounding explains, and the reaches to try, as log2 of their floats.
_GOOD_FIT = 2e-5, 1e-9
_REACHES = (13, 11, 9, 7), (32, 26, 20, 14)


class Caps(NamedTuple):
    """A reach of zero means that there is no pole on that side of that anchor."""

    anchor: Array
    reach: Array


class PowerLaw(NamedTuple):
    """The mass element weight * r^(power - 1) * exp(tilt * r) dr, for r = distance / reach."""

    weight: Array
    power: Array
    tilt: Array

    def mass(self, r: Array) -> Array:
        s, b = self.power, self.tilt * r
        series = 1 / s + b / (s + 1) + b * b / (2 * (s + 2))
        return self.weight * exp(s * masked_log(jnp.where(r > 0, r, 1))) * series * (r > 0)


def _fit(log_pdf: Callable[[Array], Array], caps: Caps) -> tuple[Array, Array, Array, Array]:
    """log weight, power and tilt from three points, and the misfit at a fourth."""
    fractions = (0.25 ** np.arange(4)).astype(caps.reach.dtype).reshape((4,) + (1,) * caps.reach.ndim)
    values = log_pdf(caps.anchor + fractions * caps.reach)
    finite = across_few(jnp.logical_and, jnp.isfinite(values)) & (caps.reach != 0)
    a, b, c, d = jnp.where(finite, values, 0)
    tilt = (a - 2 * b + c) * (16 / 9)
    fall = b - c - tilt * (3 / 16)
    misfit = jnp.where(finite, jnp.abs(c - d - fall - tilt * (3 / 64)), jnp.inf)
    return a - tilt + masked_log(jnp.abs(caps.reach)), 1 + fall / math.log(4), tilt, misfit


def power_laws(log_pdf: Callable[[Array], Array], caps: Caps) -> PowerLaw:
    log_weight, power, tilt, _ = _fit(log_pdf, caps)
    return PowerLaw(exp(log_weight), jnp.maximum(power, _LEAST_POWER), tilt)


def find_caps(
    log_pdf: Callable[[Array], Array], anchors: Array, low: Array, high: Array
) -> tuple[Caps, PowerLaw, Array, Array]:
    """The caps on both sides of each anchor, their laws, their error in mass, and whether any diverges."""
    dtype = anchors.dtype
    sizes = 2.0 ** np.array(by_width(dtype, *_REACHES))
    spacing = neighbour(jnp.abs(anchors), 1) - jnp.abs(anchors)
    spacing = jnp.maximum(spacing, 2.0 ** -octaves(dtype) / sizes[0])
    # An anchor within the reach of an earlier one is the same place.
    distance = jnp.abs(anchors[:, None] - anchors)
    repeated = jnp.any(jnp.tril(distance < sizes[-1] * spacing, -1), axis=1)
    spacing = np.array([[1], [-1]], dtype) * jnp.where(repeated, 0, spacing)
    reaches = sizes.astype(dtype)[:, None, None] * spacing
    reaches = jnp.where((anchors + reaches > low) & (anchors + reaches < high), reaches, 0)
    log_weight, power, tilt, misfit = _fit(log_pdf, Caps(anchors, reaches))
    misfit += jnp.abs(tilt) ** 3
    is_pole = (power < _POLE_POWER) & (misfit < _WORST_MISFIT)
    law = PowerLaw(exp(log_weight), jnp.maximum(power, _LEAST_POWER), tilt)
    if_pole: tuple = (reaches, 0), (law.weight / law.power * misfit, 0), *zip(law, (0, 1, 0), strict=True)
    # The widest reach that fits well, or else the one that fits best.
    score = -jnp.maximum(jnp.nan_to_num(misfit, nan=np.inf), by_width(dtype, *_GOOD_FIT))
    chosen = at_highest(score, anchors, *(jnp.where(is_pole, yes, no) for yes, no in if_pole))
    anchor, reach, error, *fields = (x.ravel() for x in chosen)
    laws = PowerLaw(*fields)
    return Caps(anchor, reach), laws, jnp.sum(error), jnp.any(laws.power < _DIVERGENT_POWER)
