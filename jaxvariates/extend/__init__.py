"""The names with which a law is written, ours or a user's. `core/protocol.py` declares its hooks."""

from jaxvariates.core import constraints, safe
from jaxvariates.core.averages import bell_average
from jaxvariates.core.conversion import as_array, checked, common_real
from jaxvariates.core.derivatives import first_order_only, refuse_derivative
from jaxvariates.core.kind import ATOMS, CONTINUOUS, COUNTS, Traits
from jaxvariates.core.parameters import check_parameters, declared_parameters
from jaxvariates.core.protocol import lacks
from jaxvariates.core.quantiles import implicit_gradient
from jaxvariates.engine.stream import Stream
from jaxvariates.extend.divergences import divergence, register_kl
from jaxvariates.extend.edges import Edge, is_zero
from jaxvariates.extend.family import (
    CountFamily,
    Family,
    LocationScale,
    PositiveFamily,
    Standardized,
    Symmetric,
    scale_edge,
    with_closed_slopes,
)
from jaxvariates.extend.rejection import retry
from jaxvariates.numerics.tail_probability import TailProbability

__all__ = [
    "ATOMS",
    "CONTINUOUS",
    "COUNTS",
    "CountFamily",
    "Edge",
    "Family",
    "LocationScale",
    "PositiveFamily",
    "Standardized",
    "Stream",
    "Symmetric",
    "TailProbability",
    "Traits",
    "as_array",
    "bell_average",
    "check_parameters",
    "checked",
    "common_real",
    "constraints",
    "declared_parameters",
    "divergence",
    "first_order_only",
    "implicit_gradient",
    "is_zero",
    "lacks",
    "refuse_derivative",
    "register_kl",
    "retry",
    "safe",
    "scale_edge",
    "with_closed_slopes",
]
