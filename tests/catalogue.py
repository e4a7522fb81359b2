"""The table of all distributions. One row here subjects a class to every contract test.

A row gives parameters at several points of their range, as a batch. The first point is an ordinary
one, at which gradients and the reproducibility promises are checked.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.interpolate import CubicSpline

import jaxvariates as jv
from tests.helpers import slow
from tests.integral_references import polya_gamma_cdf, polya_gamma_cdf_by_fourier, stable_cdf


@dataclasses.dataclass(frozen=True)
class Case:
    make: Callable
    reference: Callable
    parameters: tuple
    # For a law that inverts numerically: its absolute error in the cdf, in float32 and float64.
    u_error: tuple[float, float] | None = None
    batched: bool = True
    # Whether a draw moves as its quantile would, so that gradients can be checked draw by draw.
    follows_quantile: bool = True
    # Whether its draws have a pathwise gradient if they are real, and whether it has a mean.
    is_pathwise: bool = True
    has_moments: bool = True

    def arrays(self, dtype):
        whole = np.int64 if dtype == np.float64 else np.int32
        return [np.array(p, whole if isinstance(p[0], int) else dtype) for p in self.parameters]

    def frozen(self, arrays):
        return self.reference(
            *(np.asarray(a, np.int64 if a.dtype.kind == "i" else np.float64) for a in arrays)
        )


def row(make, reference, *parameters, **options):
    return Case(make, reference, parameters, **options)


class Law:
    """A reference from a cdf and a density, for laws that SciPy lacks or gets wrong."""

    def __init__(self, cdf, pdf, mean, var, sf=None):
        self.cdf, self.sf = cdf, sf or (lambda x: 1 - cdf(x))
        self.logpdf = self.logpmf = lambda x: np.log(pdf(x))
        self.mean, self.var = (lambda: mean), (lambda: var)


def mixture(weight, first, second):
    def blend(name):
        return lambda x: weight * getattr(first, name)(x) + (1 - weight) * getattr(second, name)(x)

    mean = weight * first.mean() + (1 - weight) * second.mean()
    var = (
        weight * first.var()
        + (1 - weight) * second.var()
        + weight * (1 - weight) * (first.mean() - second.mean()) ** 2
    )
    return Law(blend("cdf"), blend("pdf" if hasattr(first, "pdf") else "pmf"), mean, var, blend("sf"))


def log_gamma(a, rate):
    def cdf(x):
        log_y = x + np.log(rate)
        return np.where(
            log_y < -600, np.exp(a * log_y - special.gammaln(a + 1)), special.gammainc(a, np.exp(log_y))
        )

    law = stats.loggamma(a, loc=-np.log(rate))
    return Law(cdf, law.pdf, special.digamma(a) - np.log(rate), special.polygamma(1, a), law.sf)


def von_mises(loc, kappa):
    nodes, weights = np.polynomial.legendre.leggauss(100)
    reach = np.minimum(np.pi, 16 / np.sqrt(kappa + 1e-9))

    def integral(start, power=0):
        start = np.asarray(start)
        width = np.minimum(np.pi - start, reach)
        total = 0
        for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            t = start + width * node
            total = total + weight * width * t**power * np.exp(-2 * kappa * np.sin(t / 2) ** 2)
        return total

    def sf(z):
        tail = integral(np.minimum(np.abs(z), np.pi)) / (2 * integral(0.0))
        return np.where(z > 0, tail, 1 - tail)

    pdf = lambda x: np.exp(-2 * kappa * np.sin((x - loc) / 2) ** 2) / (2 * integral(0.0))
    return Law(lambda x: sf(loc - x), pdf, loc, integral(0.0, 2) / integral(0.0), lambda x: sf(x - loc))


def relaxed(logit, temperature):
    def noise(x):
        return temperature * special.logit(np.clip(x, 0, 1)) - logit

    z = np.linspace(-40, 40, 4001).reshape((-1,) + (1,) * np.ndim(logit))
    mean, square = (
        np.sum(0.02 * stats.logistic.pdf(z) * special.expit((logit + z) / temperature) ** k, 0)
        for k in (1, 2)
    )
    pdf = lambda x: stats.logistic.pdf(noise(x)) * temperature / np.maximum(x * (1 - x), 1e-300)
    return Law(
        lambda x: special.expit(noise(x)), pdf, mean, square - mean**2, lambda x: special.expit(-noise(x))
    )


def zipf(a):
    law = stats.zipf(a)
    sf = lambda k: special.zeta(a, np.floor(np.maximum(k, 0)) + 1) / special.zeta(a)
    return Law(
        lambda k: np.where(k < 1, 0, 1 - sf(k)),
        lambda k: np.asarray(k, float) ** -a / special.zeta(a),
        law.mean(),
        law.var(),
        sf,
    )


def noncentral_f(df1, df2, nc):
    """SciPy's density loses digits far out, so it is summed here from beta-prime ones."""
    law, j = stats.ncf(df1, df2, nc), np.arange(1500)

    def pdf(x):
        a, b, rate, scale, x = (np.asarray(y)[..., None] for y in (df1 / 2, df2 / 2, nc / 2, df2 / df1, x))
        return (stats.poisson.pmf(j, rate) * stats.betaprime.pdf(x, a + j, b, scale=scale)).sum(axis=-1)

    return Law(law.cdf, pdf, law.mean(), law.var(), law.sf)


def summed(law, length, log_ratio, first=0):
    """Masses from their ratios in extended precision: SciPy's lose digits at large counts, or take long."""
    shape = np.shape(law.mean())
    ks = (first + np.arange(length, dtype=np.longdouble).reshape((-1,) + (1,) * len(shape))) * np.ones(shape)
    with np.errstate(all="ignore"):
        steps = np.nan_to_num(log_ratio(ks[:-1]), nan=-1e4, neginf=-1e4)
    logs = np.concatenate([np.zeros((1, *shape)), steps.cumsum(axis=0)])
    masses = np.exp(logs - logs.max(axis=0))
    masses, zero = masses / masses.sum(axis=0), np.zeros((1, *shape))
    below = np.concatenate([zero, masses.cumsum(axis=0)])
    above = np.concatenate([masses[::-1].cumsum(axis=0)[::-1], zero])

    def at(table, shift=1):
        def evaluate(k):
            index = np.clip(np.floor(k) - first + shift, 0, len(table) - 1).astype(int)
            return (table[index, np.arange(shape[0])] if shape else table[index]).astype(np.float64)

        return evaluate

    return Law(at(below), at(masses, 0), law.mean(), law.var(), at(above))


def binomial(n, p):
    first, q = np.maximum(np.floor(n * p - 6000), 0), 1 - p.astype(np.longdouble)
    return summed(stats.binom(n, p), 12_000, lambda k: np.log((n - k) / (k + 1) * p / q), first)


def negative_binomial(r, p):
    q = 1 - p.astype(np.longdouble)
    return summed(
        stats.nbinom(r, p), int(np.max(100 / p + 2 * r / p)), lambda k: np.log((r + k) / (k + 1) * q)
    )


def hypergeometric(good, bad, draws):
    log_ratio = lambda k: np.log((good - k) * (draws - k) / ((k + 1) * (bad - draws + k + 1)))
    return summed(stats.hypergeom(good + bad, good, draws), 12_000, log_ratio, np.maximum(draws - bad, 0))


def log_series(p):
    return summed(stats.logser(p), 80_000, lambda k: np.log(p * k / (k + 1)), 1)


def triangular(low, mode, high):
    """SciPy's sf is 1 - cdf, so this one is the cdf of the mirror image."""
    law = stats.triang((mode - low) / (high - low), low, high - low)
    mirrored = stats.triang((high - mode) / (high - low), -high, high - low)
    return Law(law.cdf, law.pdf, law.mean(), law.var(), lambda x: mirrored.cdf(-x))


def discrete_uniform(low, high):
    """SciPy's variance overflows."""
    law, span = stats.randint(low, high), (high - low).astype(np.float64)
    return Law(
        law.cdf, law.pmf, law.mean(), (span**2 - 1) / 12, lambda k: np.clip((high - 1 - k) / span, 0, 1)
    )


def scaled(law, loc, scale):
    """loc + scale * X for a negative scale."""
    z = lambda x: (x - loc) / scale
    return Law(
        lambda x: law.sf(z(x)),
        lambda x: law.pdf(z(x)) / -scale,
        loc + scale * law.mean(),
        scale**2 * law.var(),
        lambda x: law.cdf(z(x)),
    )


def truncated_gamma(a, low):
    def moment(k):
        return special.poch(a, k) * special.gammaincc(a + k, low) / special.gammaincc(a, low)

    sf = lambda x: special.gammaincc(a, np.maximum(x, low)) / special.gammaincc(a, low)
    return Law(
        lambda x: 1 - sf(x),
        lambda x: stats.gamma.pdf(x, a) / special.gammaincc(a, low),
        moment(1),
        moment(2) - moment(1) ** 2,
        sf,
    )


def truncated_poisson(rate, low):
    ks = low + np.arange(400)[:, None].reshape((-1,) + (1,) * np.ndim(rate))
    total = stats.poisson.sf(low - 1, rate)
    masses = stats.poisson.pmf(ks, rate) / total
    mean = (ks * masses).sum(axis=0)
    sf = lambda k: stats.poisson.sf(np.maximum(k, low - 1), rate) / total
    return Law(
        lambda k: 1 - sf(k),
        lambda k: stats.poisson.pmf(k, rate) / total,
        mean,
        ((ks - mean) ** 2 * masses).sum(axis=0),
        sf,
    )


def discretized(loc, scale):
    law, ks = stats.logistic(loc, scale), np.arange(-20, 21).reshape((-1,) + (1,) * np.ndim(loc))
    edge = lambda k: np.where(k < -20, -np.inf, np.where(k >= 20, np.inf, np.floor(k) + 0.5))
    pmf = lambda k: law.cdf(edge(k)) - law.cdf(edge(k - 1))
    mean = np.sum(ks * pmf(ks), axis=0)
    variance = np.sum((ks - mean) ** 2 * pmf(ks), axis=0)
    return Law(lambda k: law.cdf(edge(k)), pmf, mean, variance, lambda k: law.sf(edge(k)))


def by_column(make_cdf, parameters, mean=np.nan, standardised=lambda x: x):
    """A reference with only a cdf and a mean, from a function that makes the cdf for scalar parameters."""
    cdfs = [make_cdf(*point) for point in zip(*map(np.atleast_1d, parameters), strict=True)]

    def cdf(x):
        z = standardised(x)
        return (
            np.stack([f(z[..., i]) for i, f in enumerate(cdfs)], -1) if np.ndim(parameters[0]) else cdfs[0](z)
        )

    return Law(cdf, None, mean, None)


def polya_gamma(b, c):
    mean = b * np.tanh(c / 2 + 1e-20) / (2 * c + 4e-20)
    return by_column(
        lambda b, c: (polya_gamma_cdf if b < 10 else polya_gamma_cdf_by_fourier)(b, c), (b, c), mean
    )


def in_a_quadrant(a, c):
    """The first of two standard normals with correlation c, given that they pass a and 1."""

    def make_cdf(a, c):
        x = np.linspace(a, a + 8, 16_001)
        mass = CubicSpline(
            x, stats.norm.pdf(x) * stats.norm.cdf((c * x - 1) / np.sqrt(1 - c * c))
        ).antiderivative()
        return lambda y: mass(np.clip(y, a, a + 8)) / mass(a + 8)

    return by_column(make_cdf, (a, c))


def vector(*entries):
    """Unlike `jnp.stack`, this takes entries that are sharded beside some that are not."""
    with jax.numpy_rank_promotion("allow"):
        places = np.arange(len(entries))
        return functools.reduce(
            lambda x, i: jnp.where(places == i, jnp.asarray(entries[i])[..., None], x), places, 0
        )


def pair(x, y):
    return vector(x, y)


def symmetric(a, b, c):
    return vector(a, b, b, c).reshape((*np.shape(b), 2, 2))


def triple(x, y, z):
    return vector(x, y, z)


LOC, SCALE = [0.5, 0.0, -30.0], [2.0, 1e-4, 1e3]
SHAPES = [2.5, 1e-4, 0.01, 0.3, 1.0, 40.0, 1e4]
TABLE = (1e-6, 1e-10)

SCALARS = {
    "Uniform": row(jv.Uniform, lambda a, b: stats.uniform(a, b - a), [-1.0, 0.0, 1e3], [2.0, 1.0, 1e5]),
    "Exponential": row(jv.Exponential, lambda r: stats.expon(scale=1 / r), [2.0, 1e-6, 1e6]),
    "Laplace": row(jv.Laplace, stats.laplace, LOC, SCALE),
    "Logistic": row(jv.Logistic, stats.logistic, LOC, SCALE),
    "Cauchy": row(jv.Cauchy, stats.cauchy, LOC, SCALE),
    "Gumbel": row(jv.Gumbel, stats.gumbel_r, LOC, SCALE),
    "Weibull": row(
        jv.Weibull,
        lambda c, s, loc: stats.weibull_min(c, loc, s),
        [1.5, 0.3, 50.0],
        [6.0, 1.0, 2.0],
        [1.0, 0.0, 0.0],
    ),
    "Rayleigh": row(jv.Rayleigh, lambda s: stats.rayleigh(scale=s), SCALE),
    "Pareto": row(jv.Pareto, lambda a, s: stats.pareto(a, scale=s), [5.0, 0.5, 100.0], SCALE),
    "Lomax": row(jv.Lomax, lambda a, s: stats.lomax(a, scale=s), [5.0, 0.5, 1e4], SCALE),
    "Power": row(jv.Power, stats.powerlaw, [2.5, 0.1, 100.0]),
    "Triangular": row(jv.Triangular, triangular, [-1.0, 0.0, 0.0], [0.5, 0.0, 1.0], [2.0, 1.0, 1.0]),
    "Normal": row(jv.Normal, stats.norm, LOC, SCALE),
    "HalfNormal": row(jv.HalfNormal, lambda s: stats.halfnorm(scale=s), SCALE),
    "LogNormal": row(
        jv.LogNormal, lambda m, s: stats.lognorm(s, scale=np.exp(m)), [0.5, 0.0, -3.0], [0.7, 0.01, 3.0]
    ),
    "InverseGaussian": row(
        jv.InverseGaussian,
        lambda m, lam: stats.invgauss(m / lam, scale=lam),
        [1.5, 100.0, 0.01],
        [2.0, 1.0, 1.0],
    ),
    "Gamma": row(
        jv.Gamma, lambda a, r: stats.gamma(a, scale=1 / r), SHAPES, [2.0, 1.0, 1.0, 0.5, 1.0, 4.0, 1.0]
    ),
    "LogGamma": row(jv.LogGamma, log_gamma, [2.5, 1e-4, 0.3, 40.0], [2.0, 1.0, 1.0, 3.0]),
    "InverseGamma": row(jv.InverseGamma, lambda a, s: stats.invgamma(a, scale=s), [6.0, 0.3, 1e3], SCALE),
    "Erlang": row(jv.Erlang, lambda k, r: stats.erlang(k, scale=1 / r), [3, 1, 1000], SCALE),
    "ChiSquared": row(jv.ChiSquared, stats.chi2, SHAPES),
    "Beta": row(
        jv.Beta,
        stats.beta,
        [4.0, 1e-3, 0.5, 1.0, 0.1, 1e4, 300.0],
        [3.0, 1e-3, 0.5, 1.0, 1e4, 2e4, 0.2],
        follows_quantile=False,
    ),
    "StudentT": row(
        jv.StudentT,
        stats.t,
        [5.0, 0.3, 1.0, 1e4],
        [0.5, 0.0, 0.0, 0.0],
        [2.0, 1.0, 1.0, 1.0],
        follows_quantile=False,
    ),
    "F": row(jv.F, stats.f, [5.0, 0.5, 1e3, 2.0], [12.0, 1.0, 2e3, 300.0], follows_quantile=False),
    "Maxwell": row(jv.Maxwell, lambda s: stats.maxwell(scale=s), SCALE),
    "GeneralizedNormal": row(
        jv.GeneralizedNormal, stats.gennorm, [1.5, 0.4, 8.0], LOC, SCALE, follows_quantile=False
    ),
    "NoncentralChiSquared": row(
        jv.NoncentralChiSquared, stats.ncx2, [3.0, 0.5, 4.0, 100.0], [2.0, 0.1, 1e3, 30.0]
    ),
    "NoncentralF": row(jv.NoncentralF, noncentral_f, [5.0, 0.7, 30.0], [12.0, 3.0, 100.0], [2.0, 0.1, 300.0]),
    "VonMises": row(jv.VonMises, von_mises, [0.5, 0.0, 0.0, 0.0, 0.0], [4.0, 0.0, 1e-4, 20.0, 1e10]),
    "GeneralizedPareto": row(
        jv.GeneralizedPareto,
        stats.genpareto,
        [0.1, 0.0, -0.6, 1.5],
        [0.5, 0.0, 0.0, 0.0],
        [2.0, 1.0, 1.0, 3.0],
    ),
    "GeneralizedExtremeValue": row(
        jv.GeneralizedExtremeValue,
        lambda c, loc, scale: stats.genextreme(-c, loc, scale),
        [0.15, 0.0, -0.3, 1.5],
        [0.5, 0.0, 0.0, 0.0],
        [2.0, 1.0, 1.0, 3.0],
    ),
    "Bernoulli": row(jv.Bernoulli, stats.bernoulli, [0.3, 1e-3, 0.999]),
    "DiscreteUniform": row(
        jv.DiscreteUniform, discrete_uniform, [-3, 0, -2_000_000_000], [8, 3 * 2**29, 2_000_000_000]
    ),
    "Binomial": row(
        jv.Binomial, binomial, [20, 1, 21, 1000, 10**6, 10**9, 50], [0.3, 0.5, 0.5, 0.9, 0.4, 1e-8, 0.999]
    ),
    "Poisson": row(jv.Poisson, stats.poisson, [4.0, 1e-3, 9.99, 10.0, 14.05, 100.0, 1e5]),
    "Geometric": row(jv.Geometric, lambda p: stats.geom(p, loc=-1), [0.3, 1e-7, 0.999]),
    "Geometric-trials": row(lambda p: jv.Geometric(p, counts="trials"), stats.geom, [0.3, 1e-4]),
    "NegativeBinomial": row(
        jv.NegativeBinomial, negative_binomial, [3.5, 0.05, 1e3, 5.0], [0.4, 0.5, 0.1, 1e-4]
    ),
    "Hypergeometric": row(
        jv.Hypergeometric,
        hypergeometric,
        [12, 1, 500, 20_000, 9],
        [18, 1000, 20, 30_000, 1],
        [10, 30, 510, 11_000, 9],
    ),
    "Zipf": row(jv.Zipf, zipf, [4.5, 1.2, 2.0, 12.0]),
    "LogSeries": row(jv.LogSeries, log_series, [0.6, 1e-3, 0.999]),
    "Bernoulli-logits": row(
        jv.Bernoulli.from_logits, lambda t: stats.bernoulli(special.expit(t)), [0.5, -6.0]
    ),
    "Binomial-logits": row(
        jv.Binomial.from_logits,
        lambda n, t: stats.binom(n, special.expit(t)),
        [20, 1000, 5000],
        [-0.5, 2.0, -7.0],
    ),
    "NegativeBinomial-mean": row(
        jv.NegativeBinomial.from_mean,
        lambda m, r: stats.nbinom(r, r / (r + m)),
        [4.0, 30.0, 2.0],
        [2.5, 0.3, 1e3],
    ),
    "RelaxedBernoulli": row(jv.RelaxedBernoulli, relaxed, [0.5, -3.0], [2.0, 4.0]),
    "Mixture-logits": row(
        lambda t, m: jv.Mixture.from_logits(pair(t, 0.0), jv.Normal(pair(m, 0.0))),
        lambda t, m: mixture(special.expit(t), stats.norm(m), stats.norm(0 * m)),
        [-0.8, 4.0],
        [2.0, -5.0],
        follows_quantile=False,
    ),
    "Categorical": row(
        lambda p: jv.Categorical(triple((1 - p) ** 2, 2 * p * (1 - p), p**2)),
        lambda p: stats.binom(2, p),
        [0.3, 0.9],
    ),
    "Mixture": row(
        lambda w, m, r: jv.Mixture(pair(w, 1 - w), [jv.Normal(m), jv.Laplace(0.0, r)]),
        lambda w, m, r: mixture(w, stats.norm(m), stats.laplace(0, r)),
        [0.3, 0.99],
        [2.0, -5.0],
        [1.5, 0.1],
        follows_quantile=False,
    ),
    "Mixture-counts": row(
        lambda w, r: jv.Mixture(pair(w, 1 - w), [jv.Poisson(r), jv.Geometric(0.25)]),
        lambda w, r: mixture(w, stats.poisson(r), stats.geom(0.25, loc=-1)),
        [0.3, 0.9],
        [12.0, 0.5],
    ),
    "Truncated": row(
        lambda m, a, b: jv.Truncated(jv.Normal(m), a, b),
        lambda m, a, b: stats.truncnorm(a - m, b - m, m),
        [0.5, 0.0, 0.0, 0.0],
        [-1.0, 6.0, -9.0, 0.0],
        [2.0, 7.0, -3.0, 0.01],
        u_error=(2e-5, 1e-11),
    ),
    "Truncated-gamma": row(
        lambda a, low: jv.Truncated(jv.Gamma(a), low),
        truncated_gamma,
        [2.5, 0.3],
        [1.0, 20.0],
        u_error=(2e-5, 1e-11),
    ),
    "Truncated-counts": row(
        lambda r, low: jv.Truncated(jv.Poisson(r), low),
        truncated_poisson,
        [3.0, 3.0],
        [1, 20],
        u_error=(2e-5, 1e-11),
    ),
    "Discretized-logistic": row(
        lambda m, s: jv.Discretized(jv.Logistic(m, s), -20, 20), discretized, [0.5, 18.0], [2.0, 4.0]
    ),
    "WeightTree-three": row(
        lambda p: jv.WeightTree(triple((1 - p) ** 2, 2 * p * (1 - p), p**2)),
        lambda p: stats.binom(2, p),
        [0.3, 0.9],
    ),
    "Affine": row(
        lambda r, loc: jv.Affine(jv.Exponential(r), loc, -2.0),
        lambda r, loc: scaled(stats.expon(scale=1 / r), loc, -2.0),
        [1.5, 0.1],
        [1.0, 0.0],
    ),
    "Transformed": row(
        lambda s: jv.Transformed(jv.Normal(0.0, s), jnp.exp, jnp.log), stats.lognorm, [0.7, 0.1]
    ),
    "Sum": row(
        lambda r, n: jv.Sum(jv.Exponential(r), count=n),
        lambda r, n: stats.gamma(n, scale=1 / r),
        [2.0, 0.5],
        [3, 30],
        u_error=(3e-5, 3e-6),
        follows_quantile=False,
    ),
    "Sum-counts": row(
        lambda p: jv.Sum([jv.Binomial(5, p), jv.Bernoulli(p)]),
        lambda p: stats.binom(6, p),
        [0.4, 0.9],
        u_error=(2e-6, 1e-12),
    ),
    "Compound": row(
        lambda a: jv.Compound(jv.Gamma(a), jv.Exponential),
        stats.lomax,
        [5.0, 9.0],
        u_error=(2e-6, 1e-10),
        follows_quantile=False,
    ),
    "PiecewiseLinear": row(
        lambda m, b: jv.PiecewiseLinear(triple(0.0, m, b), [0, 3, 0]),
        lambda m, b: triangular(0 * m, m, b),
        [0.5, 0.1],
        [2.0, 1.0],
    ),
    "Histogram": row(
        lambda w, b: jv.Histogram(pair(w, 1 - w), triple(0.0, 1.0, b)),
        lambda w, b: mixture(w, stats.uniform(0, 1), stats.uniform(1, b - 1)),
        [0.3, 0.9],
        [3.0, 1.5],
    ),
    "from_quantile": row(
        lambda a: jv.from_quantile(lambda u: u ** (1 / a)),
        stats.powerlaw,
        [2.5],
        batched=False,
        u_error=TABLE,
    ),
    "from_cdf": row(
        lambda a: jv.from_cdf(lambda x: x**a, (0, 1)), stats.powerlaw, [2.5], batched=False, u_error=TABLE
    ),
    "from_log_pdf": row(
        lambda a: jv.from_log_pdf(lambda x: (a - 1) * jnp.log(x) - x, (0, np.inf)),
        stats.gamma,
        [2.5],
        batched=False,
        u_error=TABLE,
    ),
    "from_pdf-rejection": row(
        lambda s: jv.from_pdf(lambda x: jnp.exp(-0.5 * (x / s) ** 2), method="rejection"),
        lambda s: stats.norm(0, s),
        [2.0],
        batched=False,
        u_error=TABLE,
    ),
    "from_log_pmf": row(
        lambda p: jv.from_log_pmf(lambda k: k * jnp.log1p(-p)),
        lambda p: stats.geom(p, loc=-1),
        [0.3],
        batched=False,
        u_error=TABLE,
    ),
}

VECTORS = {
    "MultivariateNormal": row(
        lambda m, c: jv.MultivariateNormal(pair(m, 0.0), symmetric(2.0, c, 1.0)),
        lambda m, c: stats.norm(m, np.sqrt(2)),
        [0.5, -3.0],
        [0.8, -1.4],
    ),
    "Dirichlet": row(
        lambda a, b: jv.Dirichlet(triple(a, b, 0.5)),
        lambda a, b: stats.beta(a, b + 0.5),
        [2.0, 0.01, 1e4],
        [3.0, 0.1, 1e4],
    ),
    "Multinomial": row(
        lambda n, p: jv.Multinomial(n, triple(p, 0.5 - 0.5 * p, 0.5 - 0.5 * p)),
        stats.binom,
        [10, 10**6],
        [0.3, 0.6],
    ),
    "MultivariateHypergeometric": row(
        lambda g, n: jv.MultivariateHypergeometric(triple(g, 20, 30), n),
        lambda g, n: hypergeometric(g, 50, n),
        [12, 400],
        [10, 300],
    ),
    "Multinomial-logits": row(
        lambda n, t: jv.Multinomial.from_logits(n, triple(t, 0.0, 0.0)),
        lambda n, t: stats.binom(n, special.expit(t - np.log(2))),
        [10, 1000],
        [0.3, -3.0],
    ),
    "RelaxedCategorical": row(
        lambda t, s: jv.RelaxedCategorical(pair(t, 0.0), s),
        relaxed,
        [0.5, -3.0],
        [2.0, 0.8],
        has_moments=False,
    ),
    "Independent": row(
        lambda m, s: jv.Independent(jv.Logistic(pair(m, 0.0), pair(s, 1.0))),
        stats.logistic,
        [0.5, -3.0],
        [2.0, 0.1],
    ),
    "MultivariateNormal-precision": row(
        lambda m, c: jv.MultivariateNormal.from_precision(pair(m, 0.0), symmetric(2.0, c, 1.0)),
        lambda m, c: stats.norm(m, (2 - c * c) ** -0.5),
        [0.5, -3.0],
        [0.8, -1.4],
    ),
    "MultivariateStudentT": row(
        lambda df, m, c: jv.MultivariateStudentT(df, pair(m, 0.0), symmetric(2.0, c, 1.0)),
        lambda df, m, c: stats.t(df, m, np.sqrt(2)),
        [5.0, 0.3, 1e6],
        [0.5, 0.0, 0.0],
        [0.8, -1.4, 0.0],
    ),
    "Wishart": row(
        lambda df, c: jv.Wishart(df, symmetric(2.0, c, 1.0)),
        lambda df, c: stats.chi2(df),
        [4.5, 1.01, 1e4],
        [0.8, 0.0, -1.4],
    ),
    "InverseWishart": row(
        lambda df, c: jv.InverseWishart(df, symmetric(2.0, c, 1.0)),
        lambda df, c: stats.invgamma((df - 1) / 2, scale=0.5),
        [12.5, 1.3, 1e4],
        [0.8, 0.0, -1.4],
    ),
    "LKJCholesky": row(lambda a: jv.LKJCholesky(3, a), lambda a: stats.powerlaw(2 * a), [2.0, 0.01, 1e4]),
    "VonMisesFisher": row(
        lambda k: jv.VonMisesFisher([1, 0, 0], k),
        lambda k: scaled(stats.truncexpon(2 * k), 1, -1 / k),
        [3.0, 1e-3, 1e4],
    ),
    "Truncated-box": row(
        lambda a, c: jv.Truncated(jv.MultivariateNormal([0, 0], symmetric(1.0, c, 1.0)), pair(a, 1.0)),
        in_a_quadrant,
        [0.5, 9.0],
        [-0.6, 0.3],
        is_pathwise=False,
    ),
    "GridHistogram": row(
        lambda b: jv.GridHistogram([[1, 0, 2], [3, 4, 0]], [triple(0.0, 1.0, b), [0, 1, 2, 5]]),
        lambda b: mixture(0.3, stats.uniform(0, 1), stats.uniform(1, b - 1)),
        [3.0, 1.5],
    ),
    "BrownianMotion": row(
        lambda t, m, s: jv.BrownianMotion(triple(t, 3.0, 4.0), m, s),
        lambda t, m, s: stats.norm(m * t, s * np.sqrt(t)),
        [0.5, 1e-3],
        [1.0, 0.0],
        [2.0, 30.0],
    ),
    "GaussianCopula": row(
        lambda s, c: jv.GaussianCopula([jv.Rayleigh(s), jv.Uniform()], symmetric(1.0, c, 1.0)),
        lambda s, c: stats.rayleigh(scale=s),
        [2.0, 0.1],
        [0.6, -0.9],
    ),
}
"""The reference is the law of one entry: see `watched`."""

# Scalars whose references are too slow for every contract. Their functions have tests of their own.
INTEGRALS = {
    "Stable": row(
        jv.Stable,
        lambda *p: by_column(stable_cdf, p[:2], p[2], lambda x: (x - p[2]) / p[3]),
        [1.9, 0.6, 1.3],
        [0.5, -0.9, 1.0],
        [0.5, 0.0, 0.0],
        [2.0, 1.0, 1.0],
    ),
    "PolyaGamma": row(jv.PolyaGamma, polya_gamma, [1.0, 0.05, 7.5, 17.0, 60.0], [1.5, 0.0, -30.0, 0.0, 10.0]),
}

CASES = SCALARS | VECTORS | INTEGRALS


def watched(x, dist):
    """The first coordinate of a vector, or the last entry of a matrix."""
    return x[(..., *{0: (), 1: (0,), 2: (-1, -1)}[len(dist.event_shape)])]


# The rows that `make test` puts through the exhaustive contracts. `make test-all` puts all of them.
REPRESENTATIVES = {"Normal", "Gamma"}
# The rows that compile for longest, and lean on code that quicker rows already cover.
COSTLY = {
    *("Erlang", "ChiSquared", "InverseGamma", "Maxwell", "GeneralizedNormal", "F", "NoncentralF"),
    *(
        "Mixture-counts",
        "Truncated",
        "Truncated-gamma",
        "Truncated-counts",
        "Truncated-box",
        "Sum-counts",
        "Compound",
        "from_pdf-rejection",
    ),
}


def cases(table=CASES, quick=REPRESENTATIVES):
    """Parametrise a test over the table, marking all but the `quick` rows as slow."""
    rows = [
        pytest.param(case, id=name) if name in quick else slow(case, id=name) for name, case in table.items()
    ]
    return pytest.mark.parametrize("case", rows)
