"""How far a distribution's quantile is from inverting its cdf."""

import numpy as np

from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.resolution import is_coarse, least_resolved_tail
from jaxvariates.diagnostics.fit import neighbours, tails_on_host


def u_error(dist: Distribution) -> float:
    """Measure how far a distribution's quantile is from inverting its cdf.

    Inside an atom's step the error is zero. Where the cdf is itself numerical, the error measured at its
    set-up is a lower limit of the result.

    Args:
        dist: A scalar distribution.

    Returns:
        The greatest `|cdf(quantile(u)) - u|` on a fine grid, beyond what rounding x to a float explains.

    Example:
        >>> import jaxvariates as jv
        >>> jv.diagnostics.u_error(jv.Exponential()) < 1e-6
        True
    """
    dist = check_distribution(dist, "u_error", "dist")
    tail = np.concatenate([np.geomspace(1e-9, 1e-3, 500), np.linspace(1e-3, 0.5, 9500)]).astype(dist._real)
    tail = tail.reshape((-1,) + (1,) * len(dist.batch_shape))
    worst = float(np.max(np.asarray(getattr(dist, "u_error", getattr(dist, "cdf_error", 0.0)))))
    least = least_resolved_tail(dist._real)
    for side, (name, sign) in enumerate((("quantile", 1), ("isf", -1))):
        invert, own = getattr(dist, name), np.maximum(tail, least * is_coarse(dist, name))
        before, after = (
            sign * (tails_on_host(dist, x)[side] - own) for x in neighbours(np.asarray(invert(own)), dist)
        )
        worst = np.max([worst, before.max(), -after.min()])
    return float(worst)
