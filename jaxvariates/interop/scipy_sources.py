"""Frozen SciPy distributions as ours: by name where we have the family, else by a table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions import (
    beta_family,
    closed_form,
    counts,
    gamma_family,
    noncentral,
    normal_family,
    summed_counts,
    vectors,
)
from jaxvariates.distributions.categorical import Categorical
from jaxvariates.distributions.circular import VonMises, Wrapped
from jaxvariates.distributions.mixtures import Mixture
from jaxvariates.distributions.multivariate_normal import MultivariateNormal
from jaxvariates.distributions.transformed import Affine
from jaxvariates.distributions.truncated import Truncated
from jaxvariates.interop.scipy_tables import (
    LEAST_MASS,
    Functions,
    discrete_range,
    tabulate_continuous,
    tabulate_discrete,
)

# From SciPy's shape parameters, then loc and scale.
_WITH_LOC_AND_SCALE: dict[str, Callable[..., Distribution]] = {
    "norm": normal_family.Normal,
    "laplace": closed_form.Laplace,
    "logistic": closed_form.Logistic,
    "cauchy": closed_form.Cauchy,
    "gumbel_r": closed_form.Gumbel,
    "t": beta_family.StudentT,
    "gennorm": gamma_family.GeneralizedNormal,
    "uniform": lambda loc, scale: closed_form.Uniform(loc, loc + scale),
    "triang": lambda c, loc, scale: closed_form.Triangular(loc, loc + c * scale, loc + scale),
    "weibull_min": lambda c, loc, scale: closed_form.Weibull(c, scale, loc),
}

# From the shape parameters alone.
_STANDARD: dict[str, Callable[..., Distribution]] = {
    "expon": closed_form.Exponential,
    "rayleigh": closed_form.Rayleigh,
    "pareto": closed_form.Pareto,
    "lomax": closed_form.Lomax,
    "powerlaw": closed_form.Power,
    "halfnorm": normal_family.HalfNormal,
    "lognorm": lambda s: normal_family.LogNormal(0, s),
    "invgauss": normal_family.InverseGaussian,
    "wald": lambda: normal_family.InverseGaussian(1),
    "truncnorm": lambda a, b: Truncated(normal_family.Normal(), a, b),
    "gamma": gamma_family.Gamma,
    "erlang": gamma_family.Gamma,
    "loggamma": gamma_family.LogGamma,
    "invgamma": gamma_family.InverseGamma,
    "chi2": gamma_family.ChiSquared,
    "maxwell": gamma_family.Maxwell,
    "beta": beta_family.Beta,
    "f": beta_family.F,
    "ncx2": noncentral.NoncentralChiSquared,
    "ncf": noncentral.NoncentralF,
    "vonmises": lambda kappa: VonMises(0, kappa),
    "vonmises_line": lambda kappa: VonMises(0, kappa),
    "bernoulli": counts.Bernoulli,
    "randint": counts.DiscreteUniform,
    "binom": counts.Binomial,
    "poisson": counts.Poisson,
    "geom": lambda p: counts.Geometric(p, counts="trials"),
    "nbinom": counts.NegativeBinomial,
    "hypergeom": lambda total, good, draws: summed_counts.Hypergeometric(good, total - good, draws),
    "zipf": summed_counts.Zipf,
    "logser": summed_counts.LogSeries,
}

_VECTORS: dict[str, Callable[[Any], Distribution]] = {
    "multivariate_normal_frozen": lambda d: _normal_vector(d),
    "dirichlet_frozen": lambda d: vectors.Dirichlet(d.alpha),
    "multinomial_frozen": lambda d: vectors.Multinomial(d.n, d.p),
    "multivariate_hypergeom_frozen": lambda d: vectors.MultivariateHypergeometric(d.m, d.n),
}

_RANDOM_VARIABLES: dict[str, Callable[[Any], Distribution]] = {
    "Normal": lambda d: normal_family.Normal(d.mu, d.sigma),
    "StandardNormal": lambda d: normal_family.Normal(),
    "Uniform": lambda d: closed_form.Uniform(d.a, d.b),
    "Logistic": lambda d: closed_form.Logistic(),
    "Binomial": lambda d: counts.Binomial(d.n, d.p),
}


def _normal_vector(frozen: Any) -> Distribution:
    if type(frozen.cov_object).__name__ == "CovViaCholesky":
        return MultivariateNormal.from_factor(frozen.mean, frozen.cov_object.colorize(np.eye(frozen.dim)).T)
    return MultivariateNormal(frozen.mean, frozen.cov)


def _tabulate_frozen(frozen: Any) -> Distribution:
    return tabulate_discrete(frozen.pmf, frozen.ppf(LEAST_MASS), frozen.isf(LEAST_MASS))


def _kernel_estimate(kde: Any) -> Distribution:
    if kde.d == 1:
        return Mixture(kde.weights, normal_family.Normal(kde.dataset[0], np.sqrt(kde.covariance[0, 0])))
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
        tabulate_discrete(variable.pmf, *discrete_range(variable))
        if discrete
        else tabulate_continuous(functions)
    )


def from_scipy(frozen: Any) -> Distribution:
    """A `scipy.stats` distribution as one of ours, which samples under jit.

    It may be a frozen one, a random variable such as `stats.Normal()`, or a `gaussian_kde`.
    A family that we have is converted exactly. Any other scalar one is tabulated, once, to a u-error
    of 1e-6 in float32 and 1e-10 in float64.

    >>> from scipy import stats
    >>> from_scipy(stats.norm(1, 2))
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
        return _tabulate_frozen(frozen)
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
