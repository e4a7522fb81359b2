"""Random variate generation on JAX: exact, fast, reproducible and differentiable."""

from jaxvariates import diagnostics, interop, random
from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.beta_family import Beta, F, StudentT
from jaxvariates.distributions.categorical import Categorical
from jaxvariates.distributions.censored import Censored
from jaxvariates.distributions.circular import VonMises
from jaxvariates.distributions.closed_form import (
    Cauchy,
    Exponential,
    Gumbel,
    Laplace,
    Logistic,
    Lomax,
    Pareto,
    Power,
    Rayleigh,
    Triangular,
    Uniform,
    Weibull,
)
from jaxvariates.distributions.copula import GaussianCopula
from jaxvariates.distributions.counts import (
    Bernoulli,
    Binomial,
    DiscreteUniform,
    Geometric,
    NegativeBinomial,
    Poisson,
)
from jaxvariates.distributions.empirical import Empirical
from jaxvariates.distributions.gamma_family import (
    ChiSquared,
    Erlang,
    Gamma,
    GeneralizedNormal,
    InverseGamma,
    LogGamma,
    Maxwell,
)
from jaxvariates.distributions.mixtures import Compound, Mixture
from jaxvariates.distributions.multivariate_normal import MultivariateNormal
from jaxvariates.distributions.noncentral import NoncentralChiSquared, NoncentralF
from jaxvariates.distributions.normal_family import HalfNormal, InverseGaussian, LogNormal, Normal
from jaxvariates.distributions.piecewise import Histogram, PiecewiseLinear
from jaxvariates.distributions.summed_counts import Hypergeometric, LogSeries, Zipf
from jaxvariates.distributions.sums import Sum
from jaxvariates.distributions.transformed import Affine, Transformed
from jaxvariates.distributions.truncated import Truncated
from jaxvariates.distributions.user_cdf import from_cdf
from jaxvariates.distributions.user_density import from_log_pdf, from_pdf, from_quantile
from jaxvariates.distributions.user_pmf import from_log_pmf
from jaxvariates.distributions.vectors import Dirichlet, Multinomial, MultivariateHypergeometric
from jaxvariates.methods.alias import alias, alias_table
from jaxvariates.methods.bound_search import find_log_bound
from jaxvariates.methods.box_muller import box_muller
from jaxvariates.methods.composition import composition
from jaxvariates.methods.convolution import convolution
from jaxvariates.methods.cutpoint import cutpoint, cutpoint_table
from jaxvariates.methods.inverse_transform import inverse_transform
from jaxvariates.methods.polar import polar
from jaxvariates.methods.ratio_of_uniforms import ratio_of_uniforms
from jaxvariates.methods.rejection import rejection
from jaxvariates.montecarlo.expectation import Estimate, expectation

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "expectation",
    "diagnostics",
    "interop",
    "random",
    "Affine",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Censored",
    "ChiSquared",
    "Compound",
    "Dirichlet",
    "DiscreteUniform",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "F",
    "Gamma",
    "GaussianCopula",
    "GeneralizedNormal",
    "Geometric",
    "Gumbel",
    "HalfNormal",
    "Histogram",
    "Hypergeometric",
    "InverseGamma",
    "InverseGaussian",
    "Laplace",
    "LogGamma",
    "LogNormal",
    "LogSeries",
    "Logistic",
    "Lomax",
    "Maxwell",
    "Mixture",
    "Multinomial",
    "MultivariateHypergeometric",
    "MultivariateNormal",
    "NegativeBinomial",
    "NoncentralChiSquared",
    "NoncentralF",
    "Normal",
    "Pareto",
    "PiecewiseLinear",
    "Poisson",
    "Power",
    "Rayleigh",
    "StudentT",
    "Sum",
    "Transformed",
    "Triangular",
    "Truncated",
    "Uniform",
    "VonMises",
    "Weibull",
    "Zipf",
    "alias",
    "alias_table",
    "box_muller",
    "composition",
    "convolution",
    "cutpoint",
    "cutpoint_table",
    "find_log_bound",
    "from_cdf",
    "from_log_pdf",
    "from_log_pmf",
    "from_pdf",
    "from_quantile",
    "inverse_transform",
    "polar",
    "ratio_of_uniforms",
    "rejection",
]
