"""Keep pickles working when classes move.

A public class pickles under `jaxvariates` itself, so it can move freely. A private class that users store
needs a row here for each module that it has left.
"""

import copyreg
import pkgutil
import sys
import types
from typing import Any

from jaxvariates.algorithms.alias_groups import Groups
from jaxvariates.algorithms.transformed_density_rejection import Envelope
from jaxvariates.core.derivatives import UnsupportedError
from jaxvariates.distributions.combinators.mixture import mixture
from jaxvariates.distributions.custom.accept_reject import RejectionInfo
from jaxvariates.distributions.discrete import categorical
from jaxvariates.inversion.density_mesh import Mesh, Status
from jaxvariates.inversion.masses import Masses, Source
from jaxvariates.inversion.poles import Caps, PowerLaw
from jaxvariates.jaxtools.nodes import Node, node_classes
from jaxvariates.numerics.wide import Wide
from jaxvariates.programs.program import Program

_FORMER_HOMES = {
    "core.function": "_Program Function",
    "density": "",
    "density.density_mesh": "Mesh Status",
    "density.masses": "Source Masses",
    "density.poles": "Caps PowerLaw",
    "distributions.combinators.convolution": "Convolution",
    "distributions.combinators.mixture": "Composition _FromLogits",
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
    "special": "",
    "special.derivatives": "UnsupportedError",
    "special.mesh": "Mesh",
    "special.poles": "Caps PowerLaw",
    "special.wide": "Wide",
}


def _class_named(home: str, name: str) -> type:
    if name == "_FromLogits":
        return (mixture if home.endswith("mixture") else categorical)._FromLogits
    tables = Groups, Mesh, Status, Source, Masses, Caps, PowerLaw
    classes: list[type] = [*node_classes(), *tables, Program, RejectionInfo, UnsupportedError, Wide]
    return ({cls.__name__: cls for cls in classes} | {"_Pieces": Envelope, "_Program": Program})[name]


def _reduce_class(cls: type) -> Any:
    if vars(sys.modules["jaxvariates"]).get(cls.__name__) is cls:
        return pkgutil.resolve_name, (f"jaxvariates:{cls.__name__}",)
    return cls.__qualname__


def register() -> None:
    """A module that still exists gets its former names too. It must have been imported by now."""
    copyreg.pickle(type(Node), _reduce_class)
    for home, names in _FORMER_HOMES.items():
        module = sys.modules.setdefault(f"jaxvariates.{home}", types.ModuleType(f"jaxvariates.{home}"))
        vars(module).update({name: _class_named(home, name) for name in names.split()})
