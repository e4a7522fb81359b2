"""Check a sample against a distribution, by tests and by eye."""

from jaxvariates.diagnostics.accuracy import u_error
from jaxvariates.diagnostics.fit import goodness_of_fit
from jaxvariates.diagnostics.plots import plot

__all__ = ["goodness_of_fit", "plot", "u_error"]
