"""The components of a mixture and the terms of a sum: distributions, numbers or plain samplers."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxvariates.core.distribution import FOREIGN, Distribution
from jaxvariates.distributions.custom.sampler import Sampler
from jaxvariates.distributions.discrete.point_mass import PointMass
from jaxvariates.extend import common_real
from jaxvariates.jaxtools.dtypes import count_dtype, is_float

# A distribution, a number that stands for a point mass, or a plain sampler (key, shape) -> array.
Operand = Distribution | ArrayLike | Callable


def as_part(part: Any, owner: str) -> Distribution:
    if isinstance(part, Distribution):
        return part
    if isinstance(part, int | float | np.number | np.ndarray | jax.Array):
        return PointMass(part)
    if not callable(part) or hasattr(part, "log_prob"):
        raise TypeError(
            f"{owner}: expected a distribution, number or callable (key, shape), but got {part!r}. {FOREIGN}"
        )
    return Sampler(part)


def as_parts(parts: Any, owner: str) -> tuple[Distribution, ...]:
    # A Python float follows the precision of the other parts, as it does among parameters.
    real = common_real([part for part in parts if isinstance(part, Distribution)])
    checked = tuple(as_part(real.type(part) if isinstance(part, float) else part, owner) for part in parts)
    events = {part.event_shape for part in checked}
    if len(events) != 1:
        raise ValueError(
            f"{owner}: needs one or more parts with the same event shape, but got {events or 'none'}."
        )
    return checked


def joint_dtype(parts: Sequence[Distribution], real: np.dtype) -> np.dtype:
    return real if any(is_float(part._dtype) for part in parts) else count_dtype()
