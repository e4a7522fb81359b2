"""Let pickles of format 1 find their classes under the module paths that they name.

Public classes now pickle under `jaxvariates` itself, and can move freely. A private class that users store
needs a row here for each place that it has left.
"""

import sys
import types

from jaxvariates.algorithms.alias_groups import Groups
from jaxvariates.algorithms.transformed_density_rejection import Envelope
from jaxvariates.core.derivatives import UnsupportedError
from jaxvariates.density import density_mesh, masses, poles
from jaxvariates.distributions.custom.accept_reject import RejectionInfo
from jaxvariates.distributions.discrete import categorical
from jaxvariates.jaxtools.nodes import node_classes
from jaxvariates.numerics.wide import Wide
from jaxvariates.programs.program import Program

_FORMER_HOMES = {
    "core.function": "_Program",
    "distributions.beta_family": "Beta StudentT F",
    "distributions.categorical": "Categorical _FromLogits",
    "distributions.censored": "Censored",
    "distributions.circular": "VonMises",
    "distributions.closed_form": "Uniform Exponential Laplace Logistic Cauchy Gumbel Weibull Rayleigh Lomax "
    "Pareto Power Triangular",
    "distributions.copula": "GaussianCopula",
    "distributions.counts": "Bernoulli DiscreteUniform Poisson Binomial Geometric NegativeBinomial",
    "distributions.empirical": "Empirical",
    "distributions.gamma_family": "Gamma Erlang ChiSquared LogGamma InverseGamma Maxwell GeneralizedNormal",
    "distributions.mixtures": "Mixture Compound",
    "distributions.noncentral": "NoncentralChiSquared NoncentralF",
    "distributions.normal_family": "Normal HalfNormal LogNormal InverseGaussian",
    "distributions.piecewise": "PiecewiseLinear Histogram",
    "distributions.summed_counts": "Hypergeometric Zipf LogSeries",
    "distributions.sums": "Sum",
    "distributions.transformed": "Affine Transformed",
    "distributions.truncated": "Truncated",
    "distributions.user_cdf": "InvertedCdf",
    "distributions.user_density": "Density RejectionDensity",
    "distributions.user_pmf": "TabulatedPmf",
    "distributions.vectors": "MultivariateNormal Dirichlet Multinomial MultivariateHypergeometric",
    "jaxtools.program": "Program",
    "methods.alias": "AliasTable",
    "methods.alias_groups": "Groups",
    "methods.cutpoint": "CutpointTable",
    "methods.density_masses": "Source Masses",
    "methods.density_rejection": "_Pieces",
    "methods.inverse_transform": "Inversion",
    "methods.parts": "Sampler",
    "methods.screening": "RejectionInfo",
    "special.derivatives": "UnsupportedError",
    "special.mesh": "Mesh",
    "special.poles": "Caps PowerLaw",
    "special.wide": "Wide",
}


def _classes() -> dict[str, type]:
    others = (
        Groups,
        UnsupportedError,
        density_mesh.Mesh,
        masses.Source,
        masses.Masses,
        poles.Caps,
        poles.PowerLaw,
    )
    found: list[type] = [*node_classes(), *others, RejectionInfo, Wide]
    # These have been renamed, or share their name with a later class.
    named = {
        "_Pieces": Envelope,
        "_Program": Program,
        "Program": Program,
        "_FromLogits": categorical._FromLogits,
    }
    return {cls.__name__: cls for cls in found} | named


def register_former_homes() -> None:
    """A module that still exists gets the names too. It must have been imported by now."""
    classes = _classes()
    for home, names in {"special": "", **_FORMER_HOMES}.items():
        module = sys.modules.setdefault(f"jaxvariates.{home}", types.ModuleType(f"jaxvariates.{home}"))
        vars(module).update({name: classes[name] for name in names.split()})
