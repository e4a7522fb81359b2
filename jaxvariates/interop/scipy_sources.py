"""Frozen SciPy distributions as ours: by name where we have the family, else by a table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.combinators.affine import Affine
from jaxvariates.distributions.combinators.mixture.mixture import Mixture
from jaxvariates.distributions.combinators.truncated.truncated import Truncated
from jaxvariates.distributions.combinators.wrapped import Wrapped
from jaxvariates.distributions.continuous.beta import Beta
from jaxvariates.distributions.continuous.cauchy import Cauchy
from jaxvariates.distributions.continuous.chi_squared import ChiSquared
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
from jaxvariates.distributions.continuous.power import Power
from jaxvariates.distributions.continuous.rayleigh import Rayleigh
from jaxvariates.distributions.continuous.stable.stable import Stable
from jaxvariates.distributions.continuous.student_t import StudentT
from jaxvariates.distributions.continuous.triangular import Triangular
from jaxvariates.distributions.continuous.uniform import Uniform
from jaxvariates.distributions.continuous.von_mises import VonMises
from jaxvariates.distributions.continuous.weibull import Weibull
from jaxvariates.distributions.discrete.bernoulli import Bernoulli
from jaxvariates.distributions.discrete.binomial import Binomial
from jaxvariates.distributions.discrete.categorical import Categorical
from jaxvariates.distributions.discrete.discrete_uniform import DiscreteUniform
from jaxvariates.distributions.discrete.geometric import Geometric
from jaxvariates.distributions.discrete.hypergeometric import Hypergeometric
from jaxvariates.distributions.discrete.log_series import LogSeries
from jaxvariates.distributions.discrete.negative_binomial import NegativeBinomial
from jaxvariates.distributions.discrete.poisson import Poisson
from jaxvariates.distributions.discrete.zipf import Zipf
from jaxvariates.distributions.multivariate.dirichlet import Dirichlet
from jaxvariates.distributions.multivariate.inverse_wishart import InverseWishart
from jaxvariates.distributions.multivariate.multinomial import Multinomial
from jaxvariates.distributions.multivariate.multivariate_hypergeometric import MultivariateHypergeometric
from jaxvariates.distributions.multivariate.multivariate_normal import MultivariateNormal
from jaxvariates.distributions.multivariate.multivariate_student_t import MultivariateStudentT
from jaxvariates.distributions.multivariate.von_mises_fisher import VonMisesFisher
from jaxvariates.distributions.multivariate.wishart import Wishart
from jaxvariates.interop.scipy_tables import (
    LEAST_MASS,
    Functions,
    discrete_range,
    tabulate_continuous,
    tabulate_discrete,
)

# From SciPy's shape parameters, then loc and scale.
_WITH_LOC_AND_SCALE: dict[str, Callable[..., Distribution]] = {
    "norm": Normal,
    "laplace": Laplace,
    "logistic": Logistic,
    "cauchy": Cauchy,
    "gumbel_r": Gumbel,
    "t": StudentT,
    "gennorm": GeneralizedNormal,
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "triang": lambda c, loc, scale: Triangular(loc, loc + c * scale, loc + scale),
    "genextreme": lambda c, loc, scale: GeneralizedExtremeValue(-c, loc, scale),
    "genpareto": GeneralizedPareto,
    "weibull_min": lambda c, loc, scale: Weibull(c, scale, loc),
}

# From the shape parameters alone.
_STANDARD: dict[str, Callable[..., Distribution]] = {
    "expon": Exponential,
    "rayleigh": Rayleigh,
    "pareto": Pareto,
    "lomax": Lomax,
    "powerlaw": Power,
    "halfnorm": HalfNormal,
    "lognorm": lambda s: LogNormal(0, s),
    "invgauss": InverseGaussian,
    "wald": lambda: InverseGaussian(1),
    "truncnorm": lambda a, b: Truncated(Normal(), a, b),
    "gamma": Gamma,
    "erlang": Gamma,
    "loggamma": LogGamma,
    "invgamma": InverseGamma,
    "chi2": ChiSquared,
    "maxwell": Maxwell,
    "beta": Beta,
    "f": F,
    "ncx2": NoncentralChiSquared,
    "ncf": NoncentralF,
    "vonmises": lambda kappa: VonMises(0, kappa),
    "vonmises_line": lambda kappa: VonMises(0, kappa),
    "bernoulli": Bernoulli,
    "randint": DiscreteUniform,
    "binom": Binomial,
    "poisson": Poisson,
    "geom": lambda p: Geometric(p, counts="trials"),
    "nbinom": NegativeBinomial,
    "hypergeom": lambda total, good, draws: Hypergeometric(good, total - good, draws),
    "zipf": Zipf,
    "logser": LogSeries,
}

_VECTORS: dict[str, Callable[[Any], Distribution]] = {
    "multivariate_normal_frozen": lambda d: _normal_vector(d),
    "multivariate_t_frozen": lambda d: MultivariateStudentT(d.df, d.loc, d.shape),
    "wishart_frozen": lambda d: Wishart(d.df, d.scale),
    "invwishart_frozen": lambda d: InverseWishart(d.df, d.scale),
    "vonmises_fisher_frozen": lambda d: VonMisesFisher(d.mu, d.kappa),
    "dirichlet_frozen": lambda d: Dirichlet(d.alpha),
    "multinomial_frozen": lambda d: Multinomial(d.n, d.p),
    "multivariate_hypergeom_frozen": lambda d: MultivariateHypergeometric(d.m, d.n),
}

_RANDOM_VARIABLES: dict[str, Callable[[Any], Distribution]] = {
    "Normal": lambda d: Normal(d.mu, d.sigma),
    "StandardNormal": lambda d: Normal(),
    "Uniform": lambda d: Uniform(d.a, d.b),
    "Logistic": lambda d: Logistic(),
    "Binomial": lambda d: Binomial(d.n, d.p),
}


def _normal_vector(frozen: Any) -> Distribution:
    if type(frozen.cov_object).__name__ == "CovViaCholesky":
        return MultivariateNormal.from_factor(frozen.mean, frozen.cov_object.colorize(np.eye(frozen.dim)).T)
    return MultivariateNormal(frozen.mean, frozen.cov)


def _stable(form: str, *parameters: np.ndarray) -> Distribution:
    alpha, beta, loc, scale = parameters
    if form == "S0":
        loc = loc - beta * scale * np.where(alpha == 1, 2 / np.pi * np.log(scale), np.tan(np.pi / 2 * alpha))
    return Stable(alpha, beta, loc, scale)


def _tabulate_frozen(frozen: Any) -> Distribution:
    return tabulate_discrete(frozen.pmf, frozen.ppf(LEAST_MASS), frozen.isf(LEAST_MASS), frozen.support())


def _poisson_binomial(frozen: Any) -> Distribution:
    """SciPy cannot invert the cdf for more than about 60 trials."""
    ends = frozen.support()
    if np.ndim(ends[0]) or np.isnan(ends[0]):
        raise ValueError("from_scipy: poisson_binom needs one vector of probabilities in [0, 1].")
    values = np.arange(ends[0], ends[1] + 1)
    masses = frozen.pmf(values)
    first, last = (
        x[np.argmax(np.cumsum(p) >= LEAST_MASS)] for x, p in ((values, masses), (values[::-1], masses[::-1]))
    )
    return tabulate_discrete(frozen.pmf, first, last, ends)


def _kernel_estimate(kde: Any) -> Distribution:
    if kde.d == 1:
        return Mixture(kde.weights, Normal(kde.dataset[0], np.sqrt(kde.covariance[0, 0])))
    return Mixture(kde.weights, MultivariateNormal(kde.dataset.T, kde.covariance))


def _random_variable(variable: Any) -> Distribution:
    """One of the objects that SciPy has had since 1.15, such as `scipy.stats.Normal`."""
    kind = type(variable)
    if kind.__module__.startswith("scipy.") and kind.__name__ in _RANDOM_VARIABLES:
        return _RANDOM_VARIABLES[kind.__name__](variable)
    if np.ndim(variable.support()[0]):
        raise ValueError(f"from_scipy: {variable} has to be tabulated, so its parameters must be scalars.")
    if np.isnan(variable.support()[0]):
        raise ValueError(f"from_scipy: SciPy does not allow the parameters of {variable}.")
    functions = Functions(variable.cdf, variable.icdf, variable.iccdf, variable.support)
    discrete = any(base.__name__ == "DiscreteDistribution" for base in kind.__mro__)
    return (
        tabulate_discrete(variable.pmf, *discrete_range(variable), variable.support())
        if discrete
        else tabulate_continuous(functions)
    )


def from_scipy(frozen: Any) -> Distribution:
    """Convert a `scipy.stats` distribution to one of ours, which samples under `jit`.

    A family that we have is converted exactly. Any other scalar one is tabulated, once, to a u-error of
    1e-6 in float32 and 1e-10 in float64.

    Args:
        frozen: A frozen distribution, a random variable such as `stats.Normal()`, or a `gaussian_kde`.

    Returns:
        The distribution.

    Example:
        >>> import jaxvariates as jv
        >>> from scipy import stats
        >>> jv.interop.from_scipy(stats.norm(1, 2))
        Normal(loc=1.0, scale=2.0)
    """
    from scipy import stats  # Slow to import.

    if type(frozen).__name__ in _VECTORS:
        return _VECTORS[type(frozen).__name__](frozen)
    if isinstance(frozen, stats.gaussian_kde):
        return _kernel_estimate(frozen)
    if hasattr(frozen, "iccdf") and not isinstance(frozen, type):
        return _random_variable(frozen)
    if type(frozen).__name__ == "poisson_binomial_frozen":
        return _poisson_binomial(frozen)
    if isinstance(frozen, stats.rv_continuous | stats.rv_discrete) and not frozen.shapes:
        frozen = frozen()
    if not hasattr(frozen, "dist"):
        raise TypeError(
            f"from_scipy needs a frozen distribution, such as scipy.stats.gamma(2.5), but got {frozen!r}."
        )
    family = frozen.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    *shapes, loc, scale = (np.asarray(given[name]) for name in names)
    if np.any(np.isnan(frozen.support())):
        raise ValueError(f"from_scipy: SciPy does not allow the parameters {given} of {family.name}.")
    name = str(family.name)
    if type(getattr(stats, name, None)) is not type(family):  # A user's subclass may reuse a name.
        name = ""
    if name == "levy_stable":
        return _stable(getattr(frozen, "parameterization", family.parameterization), *shapes, loc, scale)
    if name in _WITH_LOC_AND_SCALE:
        return _WITH_LOC_AND_SCALE[name](*shapes, loc, scale)
    if name in _STANDARD:
        standard = _STANDARD[name](*shapes)
        plain = not loc.ndim and not scale.ndim and loc == 0 and scale == 1
        # SciPy wraps these draws into [-pi, pi], after loc and scale.
        return standard if plain else (Wrapped if name == "vonmises" else Affine)(standard, loc, scale)
    if any(parameter.ndim for parameter in (*shapes, loc, scale)):
        raise ValueError(f"from_scipy: {family.name} has to be tabulated, so its parameters must be scalars.")
    if hasattr(family, "xk"):
        return Categorical(family.pk, family.xk + (frozen.support()[0] - family.xk[0]))
    return _tabulate_frozen(frozen) if isinstance(family, stats.rv_discrete) else tabulate_continuous(frozen)
