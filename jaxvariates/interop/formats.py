"""Move between the formats in which a distribution's leaves are stored."""

from typing import Any

import jax
import numpy as np

from jaxvariates.density.masses import Source
from jaxvariates.jaxtools.dtypes import is_float


def with_format(tree: Any, format: int = 3) -> Any:
    """A pytree whose distributions have the leaves of a storage format.

    Formats 1 and 2 have the same leaves. Where they hold an empty array for a density with no breakpoints,
    which Orbax cannot save, format 3 holds one flag. A distribution works in any of them.

    Args:
        tree: A distribution, or any pytree that holds some.
        format: 1 or 2 for a template to restore an older checkpoint into; 3 to bring one up to date.

    Returns:
        The same distributions.

    Example:
        >>> import jaxvariates as jv
        >>> jv.interop.with_format({"prior": jv.Normal()}, 2)
        {'prior': Normal(loc=0.0, scale=1.0)}
    """
    if format not in (1, 2, 3):
        raise ValueError(f"with_format: format must be 1, 2 or 3, but got {format!r}.")

    def convert(x: Any) -> Any:
        if not isinstance(x, Source) or (is_float(x.breakpoints) and x.breakpoints.size):
            return x
        size, dtype = (1, bool) if format == 3 else (0, x.log_pdf.dtype)
        zeros = jax.numpy.zeros if isinstance(x.breakpoints, jax.Array) else np.zeros
        return x._replace(breakpoints=zeros((*x.breakpoints.shape[:-1], size), dtype))

    return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, Source))
