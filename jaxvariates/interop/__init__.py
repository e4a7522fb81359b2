"""Convert distributions to and from SciPy and NumPyro. NumPyro is imported only when it is used."""

from typing import Any

from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.interop.numpyro_sources import from_numpyro
from jaxvariates.interop.scipy_sources import from_scipy

__all__ = ["from_numpyro", "from_scipy", "to_numpyro"]


def to_numpyro(d: Distribution) -> Any:
    """One of our distributions as a site for `numpyro.sample`, under SVI or NUTS."""
    from jaxvariates.interop.numpyro_site import Site

    return Site(check_distribution(d, "to_numpyro", "d"))
