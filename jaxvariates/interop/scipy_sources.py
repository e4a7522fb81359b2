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
from jaxvariates.distributions.circular import VonMises
from jaxvariates.distributions.piecewise import PiecewiseLinear
from jaxvariates.distributions.transformed import Affine
from jaxvariates.distributions.truncated import Truncated
from jaxvariates.special.arrays import by_width, real_dtype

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
    "multivariate_normal_frozen": lambda d: vectors.MultivariateNormal(d.mean, d.cov),
    "dirichlet_frozen": lambda d: vectors.Dirichlet(d.alpha),
    "multinomial_frozen": lambda d: vectors.Multinomial(d.n, d.p),
    "multivariate_hypergeom_frozen": lambda d: vectors.MultivariateHypergeometric(d.m, d.n),
}

_MOST_CELLS = 2**17


def _tabulate_continuous(frozen: Any) -> Distribution:
    """Halve cells until a quadratic through three points of the cdf meets it at two more."""
    dtype = real_dtype()
    tolerance = by_width(dtype, 2e-7, 3e-11)
    tail = np.concatenate([np.geomspace(tolerance / 100, 0.01, 12), np.linspace(0.02, 0.5, 13)])
    edges = np.concatenate([frozen.ppf(tail), frozen.isf(tail), frozen.support()]).astype(dtype)
    edges = np.unique(edges[np.isfinite(edges)]).astype(np.float64)
    a, b, done = edges[:-1], edges[1:], []
    while a.size:
        if a.size > _MOST_CELLS:
            raise ValueError(
                f"from_scipy: the cdf is too rough to tabulate to {tolerance:.0e}. Use from_log_pdf."
            )
        rise = frozen.cdf(a + (b - a) * np.linspace(0, 1, 5)[:, None])
        rise -= rise[0]
        mass = np.maximum(rise[4], 0)
        bow = np.clip(4 * rise[2] - 2 * mass, -mass, mass)
        fractions = np.array([[0.25], [0.5], [0.75]])
        error = np.abs(mass * fractions + bow * fractions * (1 - fractions) - rise[1:4]).max(axis=0)
        middle = (0.5 * (a + b)).astype(dtype).astype(np.float64)
        # The second test keeps the density, as well as the cdf, accurate wherever there is mass.
        split = ((error > tolerance) | (error > 1e-5 * mass + 1e-3 * tolerance)) & (middle > a) & (middle < b)
        done.append(np.stack([a, b, (mass + bow) / (b - a), (mass - bow) / (b - a)])[:, ~split])
        a, b = np.concatenate([a[split], middle[split]]), np.concatenate([middle[split], b[split]])
    cells = np.concatenate(done, axis=1)
    cells = cells[:, np.argsort(cells[0])]
    return PiecewiseLinear(cells[:2].T.ravel(), cells[2:].T.ravel())


def _tabulate_discrete(frozen: Any) -> Distribution:
    if hasattr(frozen.dist, "xk"):
        return Categorical(frozen.dist.pk, frozen.dist.xk + (frozen.support()[0] - frozen.dist.xk[0]))
    first, last = frozen.ppf(1e-13), frozen.isf(1e-13)
    if not last - first < 2**22:
        raise ValueError("from_scipy: the masses spread over more than 2^22 values. Use from_log_pmf.")
    values = np.arange(int(first), int(last) + 1)
    return Categorical(frozen.pmf(values), values)


def from_scipy(frozen: Any) -> Distribution:
    """A frozen `scipy.stats` distribution as one of ours, which samples under jit.

    A family that we have is converted exactly. Any other scalar one is tabulated, once, to a u-error
    of 1e-6 in float32 and 1e-10 in float64.

    >>> from scipy import stats
    >>> from_scipy(stats.norm(1, 2))
    Normal(loc=1.0, scale=2.0)
    """
    from scipy import stats  # Slow to import.

    if type(frozen).__name__ in _VECTORS:
        return _VECTORS[type(frozen).__name__](frozen)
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
        return standard if plain else Affine(standard, loc, scale)
    if any(parameter.ndim for parameter in (*shapes, loc, scale)):
        raise ValueError(f"from_scipy: {family.name} has to be tabulated, so its parameters must be scalars.")
    return (
        _tabulate_discrete(frozen) if isinstance(family, stats.rv_discrete) else _tabulate_continuous(frozen)
    )
