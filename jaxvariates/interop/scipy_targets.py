"""Our named families as frozen SciPy distributions."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.jaxtools.nodes import with_precision
from jaxvariates.jaxtools.tracing import is_traced

# For each of our classes, SciPy's name and then its arguments. A lambda's own are our attributes.
_SCALARS: dict[str, Callable[..., tuple]] = {
    "Bernoulli": lambda p: ("bernoulli", p),
    "Beta": lambda a, b: ("beta", a, b),
    "Binomial": lambda n, p: ("binom", n, p),
    "Cauchy": lambda loc, scale: ("cauchy", loc, scale),
    "ChiSquared": lambda df: ("chi2", df),
    "DiscreteUniform": lambda low, high: ("randint", low, high),
    "Erlang": lambda k, rate: ("erlang", k, 0, 1 / rate),
    "Exponential": lambda rate: ("expon", 0, 1 / rate),
    "F": lambda df1, df2: ("f", df1, df2),
    "Gamma": lambda concentration, rate: ("gamma", concentration, 0, 1 / rate),
    "GeneralizedExtremeValue": lambda concentration, loc, scale: ("genextreme", -concentration, loc, scale),
    "GeneralizedNormal": lambda power, loc, scale: ("gennorm", power, loc, scale),
    "GeneralizedPareto": lambda concentration, loc, scale: ("genpareto", concentration, loc, scale),
    "Geometric": lambda p, counts: ("geom", p, 0 if counts == "trials" else -1),
    "Gumbel": lambda loc, scale: ("gumbel_r", loc, scale),
    "HalfNormal": lambda scale: ("halfnorm", 0, scale),
    "Hypergeometric": lambda good, bad, draws: ("hypergeom", good + bad, good, draws),
    "InverseGamma": lambda concentration, scale: ("invgamma", concentration, 0, scale),
    "InverseGaussian": lambda mu, lam: ("invgauss", mu / lam, 0, lam),
    "Laplace": lambda loc, scale: ("laplace", loc, scale),
    "LogGamma": lambda concentration, rate: ("loggamma", concentration, -np.log(rate)),
    "Logistic": lambda loc, scale: ("logistic", loc, scale),
    "LogNormal": lambda mu, sigma: ("lognorm", sigma, 0, np.exp(mu)),
    "LogSeries": lambda p: ("logser", p),
    "Lomax": lambda alpha, scale: ("lomax", alpha, 0, scale),
    "Maxwell": lambda scale: ("maxwell", 0, scale),
    "NegativeBinomial": lambda r, p, counts: ("nbinom", r, p, r if counts == "trials" else 0),
    "NoncentralChiSquared": lambda df, nc: ("ncx2", df, nc),
    "NoncentralF": lambda df1, df2, nc: ("ncf", df1, df2, nc),
    "Normal": lambda loc, scale: ("norm", loc, scale),
    "Pareto": lambda alpha, scale: ("pareto", alpha, 0, scale),
    "Poisson": lambda rate: ("poisson", rate),
    "Power": lambda a: ("powerlaw", a),
    "Rayleigh": lambda scale: ("rayleigh", 0, scale),
    "Stable": lambda alpha, beta, loc, scale: ("levy_stable", alpha, beta, loc, scale),
    "StudentT": lambda df, loc, scale: ("t", df, loc, scale),
    "Triangular": lambda low, mode, high: ("triang", (mode - low) / (high - low), low, high - low),
    "Uniform": lambda low, high: ("uniform", low, high - low),
    "VonMises": lambda loc, concentration: ("vonmises_line", concentration, loc),
    "Weibull": lambda concentration, loc, scale: ("weibull_min", concentration, loc, scale),
    "Zipf": lambda a: ("zipf", a),
}

_VECTORS: dict[str, Callable[..., tuple]] = {
    "Dirichlet": lambda concentration: ("dirichlet", concentration),
    "InverseWishart": lambda df, scale_matrix: ("invwishart", float(df), scale_matrix),
    "Multinomial": lambda n, probs: ("multinomial", n, probs / probs.sum()),
    "MultivariateHypergeometric": lambda colors, draws: ("multivariate_hypergeom", colors, draws),
    "MultivariateNormal": lambda loc, covariance: ("multivariate_normal", loc, covariance, True),
    "MultivariateStudentT": lambda df, loc, scale_matrix: (
        "multivariate_t",
        loc,
        scale_matrix,
        float(df),
        True,
    ),
    "VonMisesFisher": lambda direction, concentration: (
        "vonmises_fisher",
        direction / np.linalg.norm(direction),
        float(concentration),
    ),
    "Wishart": lambda df, scale_matrix: ("wishart", float(df), scale_matrix),
}


def _attribute(d: Distribution, name: str) -> Any:
    value = vars(d)[name] if name in vars(d) else getattr(d, name)
    if isinstance(value, str):
        return value
    value = np.asarray(value)
    return value.astype(np.int64 if value.dtype.kind in "iu" else np.float64)[()]


def to_scipy(d: Distribution) -> Any:
    """Convert a named family to the frozen `scipy.stats` distribution of the same law.

    Args:
        d: A family that SciPy has too, with concrete parameters. A vector or matrix must have no batch.

    Returns:
        The frozen distribution.

    Example:
        >>> import jaxvariates as jv
        >>> float(jv.interop.to_scipy(jv.Gamma(3, rate=2)).mean())
        1.5
    """
    from scipy import stats  # Slow to import.

    d, families = check_distribution(d, "to_scipy", "d"), _SCALARS | _VECTORS
    name = next((cls.__name__ for cls in type(d).__mro__ if cls.__name__ in families), None)
    if name is None or not type(d).__module__.startswith("jaxvariates"):  # A subclass may be another law.
        raise TypeError(f"to_scipy: SciPy has no family for {d._name}.")
    if is_traced(d):
        raise TypeError(f"to_scipy: the parameters of {d._name} are traced. Convert it outside jit and grad.")
    if d.event_shape and d.batch_shape:
        raise ValueError(f"to_scipy: {d._name} has the batch shape {d.batch_shape}. Index one law out of it.")
    with jax.enable_x64(True):  # Derived parameters, such as p from its logit, need the digits.
        wide = with_precision(d, np.dtype(np.float64))
        own = [_attribute(wide, field) for field in inspect.signature(families[name]).parameters]
    with np.errstate(all="ignore"):
        target, *arguments = families[name](*own)
        frozen = getattr(stats, target)(*arguments)
        if not d.event_shape and np.any(np.isnan(frozen.support())):
            raise ValueError(f"to_scipy: SciPy's {target} does not allow the parameters of {d!r}.")
    if target == "levy_stable":
        frozen.parameterization = "S1"  # Whatever SciPy's global setting is.
    if target == "vonmises_line":  # Its own `rvs` wraps the draws into [-pi, pi], outside its support.
        frozen.dist.rvs = functools.partial(stats.rv_continuous.rvs, frozen.dist)
    return frozen
