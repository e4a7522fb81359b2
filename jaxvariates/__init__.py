"""Random variate generation on JAX: exact, fast, reproducible and differentiable."""

from importlib import util as _importlib_util

from jaxvariates import _pickles, diagnostics, extend, interop, random
from jaxvariates.core.distribution import Distribution
from jaxvariates.diagnostics.divergence import kl_divergence
from jaxvariates.distributions.combinators.affine import Affine
from jaxvariates.distributions.combinators.censored import Censored
from jaxvariates.distributions.combinators.compound import Compound
from jaxvariates.distributions.combinators.discretized import Discretized
from jaxvariates.distributions.combinators.independent import Independent
from jaxvariates.distributions.combinators.mixture.mixture import Mixture
from jaxvariates.distributions.combinators.sum.sum import Sum
from jaxvariates.distributions.combinators.transformed.transformed import Transformed
from jaxvariates.distributions.combinators.truncated.truncated import Truncated
from jaxvariates.distributions.continuous.beta import Beta
from jaxvariates.distributions.continuous.cauchy import Cauchy
from jaxvariates.distributions.continuous.chi_squared import ChiSquared
from jaxvariates.distributions.continuous.erlang import Erlang
from jaxvariates.distributions.continuous.exponential import Exponential
from jaxvariates.distributions.continuous.f import F
from jaxvariates.distributions.continuous.gamma import Gamma
from jaxvariates.distributions.continuous.generalized_extreme_value import GeneralizedExtremeValue
from jaxvariates.distributions.continuous.generalized_normal import GeneralizedNormal
from jaxvariates.distributions.continuous.generalized_pareto import GeneralizedPareto
from jaxvariates.distributions.continuous.gumbel import Gumbel
from jaxvariates.distributions.continuous.half_normal import HalfNormal
from jaxvariates.distributions.continuous.inverse_gamma import InverseGamma
from jaxvariates.distributions.continuous.inverse_gaussian import InverseGaussian
from jaxvariates.distributions.continuous.laplace import Laplace
from jaxvariates.distributions.continuous.log_gamma import LogGamma
from jaxvariates.distributions.continuous.log_normal import LogNormal
from jaxvariates.distributions.continuous.logistic import Logistic
from jaxvariates.distributions.continuous.lomax import Lomax
from jaxvariates.distributions.continuous.maxwell import Maxwell
from jaxvariates.distributions.continuous.noncentral_chi_squared import NoncentralChiSquared
from jaxvariates.distributions.continuous.noncentral_f import NoncentralF
from jaxvariates.distributions.continuous.normal import Normal
from jaxvariates.distributions.continuous.pareto import Pareto
from jaxvariates.distributions.continuous.polya_gamma.polya_gamma import PolyaGamma
from jaxvariates.distributions.continuous.power import Power
from jaxvariates.distributions.continuous.rayleigh import Rayleigh
from jaxvariates.distributions.continuous.relaxed_bernoulli import RelaxedBernoulli
from jaxvariates.distributions.continuous.stable.stable import Stable
from jaxvariates.distributions.continuous.student_t import StudentT
from jaxvariates.distributions.continuous.triangular import Triangular
from jaxvariates.distributions.continuous.uniform import Uniform
from jaxvariates.distributions.continuous.von_mises import VonMises
from jaxvariates.distributions.continuous.weibull import Weibull
from jaxvariates.distributions.custom.empirical import Empirical
from jaxvariates.distributions.custom.from_cdf import from_cdf
from jaxvariates.distributions.custom.from_log_pdf import from_log_pdf, from_pdf
from jaxvariates.distributions.custom.from_log_pmf import from_log_pmf
from jaxvariates.distributions.custom.from_quantile import from_quantile
from jaxvariates.distributions.custom.histogram import Histogram
from jaxvariates.distributions.custom.piecewise_linear import PiecewiseLinear
from jaxvariates.distributions.discrete.bernoulli import Bernoulli
from jaxvariates.distributions.discrete.binomial import Binomial
from jaxvariates.distributions.discrete.categorical import Categorical
from jaxvariates.distributions.discrete.discrete_uniform import DiscreteUniform
from jaxvariates.distributions.discrete.geometric import Geometric
from jaxvariates.distributions.discrete.hypergeometric import Hypergeometric
from jaxvariates.distributions.discrete.log_series import LogSeries
from jaxvariates.distributions.discrete.negative_binomial import NegativeBinomial
from jaxvariates.distributions.discrete.poisson import Poisson
from jaxvariates.distributions.discrete.weight_tree import WeightTree
from jaxvariates.distributions.discrete.zipf import Zipf
from jaxvariates.distributions.multivariate.dirichlet import Dirichlet
from jaxvariates.distributions.multivariate.gaussian_copula import GaussianCopula
from jaxvariates.distributions.multivariate.grid_histogram import GridHistogram
from jaxvariates.distributions.multivariate.inverse_wishart import InverseWishart
from jaxvariates.distributions.multivariate.lkj_cholesky import LKJCholesky
from jaxvariates.distributions.multivariate.multinomial import Multinomial
from jaxvariates.distributions.multivariate.multivariate_hypergeometric import MultivariateHypergeometric
from jaxvariates.distributions.multivariate.multivariate_normal import MultivariateNormal
from jaxvariates.distributions.multivariate.multivariate_student_t import MultivariateStudentT
from jaxvariates.distributions.multivariate.relaxed_categorical import RelaxedCategorical
from jaxvariates.distributions.multivariate.von_mises_fisher import VonMisesFisher
from jaxvariates.distributions.multivariate.wishart import Wishart
from jaxvariates.distributions.processes.brownian_motion import BrownianMotion
from jaxvariates.distributions.processes.poisson_process import PoissonProcess
from jaxvariates.interop.unconstrain import unconstrain
from jaxvariates.methods.alias import alias, alias_table
from jaxvariates.methods.box_muller import box_muller
from jaxvariates.methods.composition import composition
from jaxvariates.methods.convolution import convolution
from jaxvariates.methods.cutpoint import cutpoint, cutpoint_table
from jaxvariates.methods.find_log_bound import find_log_bound
from jaxvariates.methods.inverse_transform import inverse_transform
from jaxvariates.methods.permutation import permutation
from jaxvariates.methods.polar import polar
from jaxvariates.methods.ratio_of_uniforms import ratio_of_uniforms
from jaxvariates.methods.rejection import rejection
from jaxvariates.methods.resample import resample, resample_particles
from jaxvariates.methods.sample_logits import filter_logits, sample_logits
from jaxvariates.methods.stochastic_round import stochastic_round
from jaxvariates.methods.verify_draft import verify_draft
from jaxvariates.montecarlo.estimate import Estimate
from jaxvariates.montecarlo.expectation import expectation
from jaxvariates.montecarlo.explain import explain
from jaxvariates.montecarlo.replicate import replicate
from jaxvariates.montecarlo.simulate import compare, simulate, simulate_gradient
from jaxvariates.montecarlo.subkey import subkey
from jaxvariates.programs.declarations import assume_continuous

__version__ = "0.2.0"

__all__ = [
    "Affine",
    "Bernoulli",
    "Beta",
    "Binomial",
    "BrownianMotion",
    "Categorical",
    "Cauchy",
    "Censored",
    "ChiSquared",
    "Compound",
    "Dirichlet",
    "DiscreteUniform",
    "Discretized",
    "Distribution",
    "Empirical",
    "Erlang",
    "Estimate",
    "Exponential",
    "F",
    "Gamma",
    "GaussianCopula",
    "GeneralizedExtremeValue",
    "GeneralizedNormal",
    "GeneralizedPareto",
    "Geometric",
    "GridHistogram",
    "Gumbel",
    "HalfNormal",
    "Histogram",
    "Hypergeometric",
    "Independent",
    "InverseGamma",
    "InverseGaussian",
    "InverseWishart",
    "LKJCholesky",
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
    "MultivariateStudentT",
    "NegativeBinomial",
    "NoncentralChiSquared",
    "NoncentralF",
    "Normal",
    "Pareto",
    "PiecewiseLinear",
    "Poisson",
    "PoissonProcess",
    "PolyaGamma",
    "Power",
    "Rayleigh",
    "RelaxedBernoulli",
    "RelaxedCategorical",
    "Stable",
    "StudentT",
    "Sum",
    "Transformed",
    "Triangular",
    "Truncated",
    "Uniform",
    "VonMises",
    "VonMisesFisher",
    "Weibull",
    "WeightTree",
    "Wishart",
    "Zipf",
    "alias",
    "alias_table",
    "assume_continuous",
    "box_muller",
    "compare",
    "composition",
    "convolution",
    "cutpoint",
    "cutpoint_table",
    "diagnostics",
    "expectation",
    "explain",
    "extend",
    "filter_logits",
    "find_log_bound",
    "from_cdf",
    "from_log_pdf",
    "from_log_pmf",
    "from_pdf",
    "from_quantile",
    "interop",
    "inverse_transform",
    "kl_divergence",
    "permutation",
    "polar",
    "random",
    "ratio_of_uniforms",
    "rejection",
    "replicate",
    "resample",
    "resample_particles",
    "sample_logits",
    "simulate",
    "simulate_gradient",
    "stochastic_round",
    "subkey",
    "unconstrain",
    "verify_draft",
]

_pickles.register()
if _importlib_util.find_spec("flax"):
    from jaxvariates.interop.flax_state import register_with_flax as _register_with_flax

    _register_with_flax()
