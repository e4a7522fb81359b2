"""Convert distributions for SciPy, NumPyro and checkpoints. NumPyro is imported only when it is used."""

from typing import Any

from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.interop.formats import with_format
from jaxvariates.interop.numpyro_sources import from_numpyro
from jaxvariates.interop.patch import patch_jax_random
from jaxvariates.interop.scipy_sources import from_scipy
from jaxvariates.interop.scipy_targets import to_scipy

__all__ = ["from_numpyro", "from_scipy", "patch_jax_random", "to_numpyro", "to_scipy", "with_format"]


def to_numpyro(d: Distribution) -> Any:
    """Wrap one of our distributions as a site for `numpyro.sample`, under SVI or NUTS.

    Args:
        d: The distribution.

    Returns:
        A NumPyro distribution. A finite range of integers can be enumerated.

    Example:
        >>> import jaxvariates as jv
        >>> site = jv.interop.to_numpyro(jv.Exponential(2))
        >>> float(site.mean)
        0.5
    """
    from jaxvariates.interop.numpyro_site import Site

    return Site(check_distribution(d, "to_numpyro", "d"))
