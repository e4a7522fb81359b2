"""Each family's `log_prob` has mpmath's derivatives, at and near the edges of x and of each parameter."""

import collections
import itertools
import operator

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from mpmath import exp, log, loggamma, mpf

import jaxvariates as jv
from tests.helpers import heavy, slow

SHAPES, SCALES, PLACES = (1e-6, 0.3, 1.0, 2.0, 7.5, 1e3, 1e8), (1e-6, 0.7, 1e3), (0.0, -3.0)
CHANCES, RATES = (0.0, 1e-9, 0.3, 1 - 2.0**-20, 1.0), (0.0, 1e-9, 2.5, 1e6)
POSITIVE, UNIT = (0.0, 1e-10, 1e-3, 0.6, 1.0, 9.0, 1e4), (0.0, 1e-10, 1e-3, 0.6, 1 - 2.0**-20, 1.0)
REAL, COUNTS = (-40.0, -0.4, 1e-9, 2.0, 1e3), (0, 1, 2, 20, 1000)


def times_log(a, x):
    return a * log(x) if a else 0


def log_beta(a, b):
    return loggamma(a) + loggamma(b) - loggamma(a + b)


def log_choose(n, k):
    return loggamma(n + 1) - loggamma(k + 1) - loggamma(n - k + 1)


def standardized(log_density):
    """For a family whose last two parameters are its location and scale."""
    return lambda x, *p: log_density((x - p[-2]) / p[-1], *p[:-2]) - log(p[-1])


def gamma(x, a, rate):
    return a * log(rate) + times_log(a - 1, x) - rate * x - loggamma(a)


def beta(x, a, b):
    return times_log(a - 1, x) + times_log(b - 1, 1 - x) - log_beta(a, b)


def snedecor(x, m, n):
    return (
        m / 2 * log(m / n)
        + times_log(m / 2 - 1, x)
        - (m + n) / 2 * log(1 + m * x / n)
        - log_beta(m / 2, n / 2)
    )


def negative_binomial(k, r, p):
    return log_choose(k + r - 1, k) + r * log(p) + times_log(k, 1 - p)


def extreme(z, c):
    """The logarithm of (1 + c z)^(1 / c)."""
    return log(1 + c * z) / c if c else z


def triangular(x, low, mode, high):
    return log(2 / (high - low) * ((x - low) / (mode - low) if x < mode else (high - x) / (high - mode)))


def polya_gamma(x, b, c):
    terms = (
        (-1) ** n * mp.binomial(n + b - 1, n) * (2 * n + b) * exp(-((2 * n + b) ** 2) / (8 * x))
        for n in range(90)
    )
    return b * log(2 * mp.cosh(c / 2)) - c * c * x / 2 + log(mp.fsum(terms) / 2 / mp.sqrt(2 * mp.pi * x**3))


def stable(x, alpha, skew):
    """Bergstrom's series, which converges for alpha > 1."""
    zeta = skew * mp.tan(mp.pi * alpha / 2)
    scale, angle = (1 + zeta**2) ** (1 / (2 * alpha)), mp.pi / 2 + mp.atan(zeta) / alpha
    terms = (
        mp.gamma(1 + k / alpha) / mp.factorial(k) * mp.sin(k * angle) * (-x / scale) ** (k - 1)
        for k in range(1, 80)
    )
    return log(mp.fsum(terms) / scale)


def wishart(x, df, scale, sign=1):
    """At diag(x, 1), or with the sign -1 the inverse law there."""
    constant = df * log(2 * scale**sign) + loggamma(df / 2) + loggamma((df - 1) / 2)
    return times_log((sign * df - 3) / 2, x) - (x**sign + 1) / scale**sign / 2 - constant


def relaxed(x, logit, temperature):
    z = temperature * log(x / (1 - x)) - logit
    return log(temperature / (x * (1 - x))) - z - 2 * log(1 + exp(-z))


def stacked(*entries):
    return jnp.stack(jnp.broadcast_arrays(*entries), axis=-1)


def matrix(a, b, c, d):
    return stacked(a, b, c, d).reshape(-1, 2, 2)


def at_diagonal(family):
    return lambda x, df, s: family(df, matrix(s, 0.0, 0.0, s)).log_prob(matrix(x, 0.0, 0.0, 1.0))


# Laws of vectors and matrices, each along a line of points and a few of its parameters.
ALONG_A_LINE = {
    "RelaxedCategorical": lambda x, logit, t: jv.RelaxedCategorical(stacked(logit, 0.0), t).log_prob(
        stacked(x, 1 - x)
    ),
    "Dirichlet": lambda x, a, b: jv.Dirichlet(stacked(a, b, 2.0)).log_prob(
        stacked(x, (1 - x) / 2, (1 - x) / 2)
    ),
    "Multinomial": lambda k, p: jv.Multinomial(20, stacked(p, 1 - p)).log_prob(stacked(k, 20 - k)),
    "MultivariateNormal": lambda x, r: jv.MultivariateNormal(
        np.zeros(2, x.dtype), matrix(1.0, r, r, 1.0)
    ).log_prob(stacked(x, 1.0)),
    "MultivariateStudentT": lambda x, df: jv.MultivariateStudentT(df, [0, 0], [[1, 0], [0, 1]]).log_prob(
        stacked(x, 0.0)
    ),
    "VonMisesFisher": lambda x, k: jv.VonMisesFisher([1, 0, 0], k).log_prob(
        stacked(jnp.cos(x), jnp.sin(x), 0.0)
    ),
    "Wishart": at_diagonal(jv.Wishart),
    "InverseWishart": at_diagonal(jv.InverseWishart),
    "LKJCholesky": lambda r, c: jv.LKJCholesky(2, c).log_prob(matrix(1.0, 0.0, r, jnp.sqrt(1 - r * r))),
}
# The log-density of x and the parameters, the points, and the values of each parameter.
FAMILIES = {
    "Uniform": (lambda x, a, b: -log(b - a), (0.25,), (0.2, -1e3), (0.250001, 1e3)),
    "Exponential": (lambda x, rate: gamma(x, 1, rate), POSITIVE, SCALES),
    "Normal": (standardized(lambda z: -z * z / 2), REAL, PLACES, SCALES),
    "Laplace": (standardized(lambda z: -abs(z)), REAL, PLACES, SCALES),
    "Logistic": (standardized(lambda z: -z - 2 * log(1 + exp(-z))), (0.0, *REAL), PLACES, SCALES),
    "Cauchy": (standardized(lambda z: -log(1 + z * z)), (0.0, 1e25, *REAL), PLACES, SCALES),
    "Gumbel": (standardized(lambda z: -z - exp(-z)), (0.0, *REAL), PLACES, SCALES[1:]),
    "StudentT": (
        standardized(lambda z, n: -(n + 1) / 2 * log(1 + z * z / n) - log(n) / 2 - log_beta(0.5, n / 2)),
        *((0.0, 1e25, *REAL), SHAPES, PLACES, SCALES),
    ),
    "GeneralizedNormal": (
        standardized(lambda z, p: -(abs(z) ** p) - loggamma(1 + 1 / p)),
        *(REAL, (1e-2, 0.3, 1.0, 2.0, 30.0), PLACES, SCALES),
    ),
    "GeneralizedExtremeValue": (
        standardized(lambda z, c: -(1 + c) * extreme(z, c) - exp(-extreme(z, c))),
        *(REAL, (-0.5, -1e-8, 0.0, 1e-8, 0.3, 2.0), PLACES, SCALES[1:]),
    ),
    "GeneralizedPareto": (
        standardized(lambda z, c: -(1 + c) * extreme(z, c)),
        *(POSITIVE, (-1.0, -0.5, -1e-8, 0.0, 1e-8, 0.3, 2.0), PLACES, SCALES[1:]),
    ),
    "Weibull": (
        lambda x, k, s: log(k / s) + times_log(k - 1, x / s) - (x / s) ** k,
        POSITIVE,
        SHAPES[:5],
        SCALES,
    ),
    "Rayleigh": (lambda x, s: log(x / s**2) - (x / s) ** 2 / 2, POSITIVE, SCALES),
    "Maxwell": (lambda x, s: log(x * x / s**3) - (x / s) ** 2 / 2, POSITIVE, SCALES),
    "HalfNormal": (lambda x, s: -log(s) - (x / s) ** 2 / 2, POSITIVE, SCALES),
    "Pareto": (lambda x, a, s: log(a / x) - a * log(x / s), (0.7, 0.71, 9.0, 1e4), SHAPES, SCALES),
    "Lomax": (lambda x, a, s: log(a / s) - (a + 1) * log(1 + x / s), POSITIVE, SHAPES, SCALES),
    "Power": (lambda x, a: beta(x, a, 1), UNIT, SHAPES),
    "Triangular": (triangular, (1e-9, 0.3, 1 - 2.0**-20), (0.0, -1e3), (1e-6, 0.5), (1.0, 1e3)),
    "LogNormal": (lambda x, m, s: -log(x * s) - ((log(x) - m) / s) ** 2 / 2, POSITIVE, PLACES, SCALES),
    "InverseGaussian": (
        lambda x, m, s: log(s / x**3) / 2 - s * (x - m) ** 2 / (2 * m * m * x),
        *(POSITIVE, SHAPES, SCALES),
    ),
    "Gamma": (gamma, POSITIVE, SHAPES, SCALES),
    "Erlang": (gamma, POSITIVE, (1, 2, 1000), SCALES),
    "ChiSquared": (lambda x, n: gamma(x, n / 2, mpf(0.5)), POSITIVE, SHAPES),
    "LogGamma": (lambda x, a, rate: gamma(exp(x), a, rate) + x, (-200.0, *REAL[:4]), SHAPES, SCALES),
    "InverseGamma": (lambda x, a, s: gamma(1 / x, a, s) - 2 * log(x), POSITIVE, SHAPES, SCALES),
    "Beta": (beta, UNIT, SHAPES, SHAPES),
    "F": (snedecor, POSITIVE, SHAPES, SHAPES),
    "NoncentralChiSquared": (
        lambda x, n, c: gamma(x, n / 2, mpf(0.5)) - c / 2 + log(mp.hyp0f1(n / 2, c * x / 4)),
        *(POSITIVE[:6], SHAPES[:6], (0.0, 1e-8, 3.0, 200.0)),
    ),
    "NoncentralF": (
        lambda x, m, n, c: (
            snedecor(x, m, n) - c / 2 + log(mp.hyp1f1((m + n) / 2, m / 2, c * m * x / (n + m * x) / 2))
        ),
        *(POSITIVE[:6], (0.3, 2.0, 7.5), (0.3, 7.5, 1e3), (0.0, 1e-8, 3.0)),
    ),
    "VonMises": (
        lambda x, m, k: k * mp.cos(x - m) - log(mp.besseli(0, k)),
        *((-3.0, 0.0, 1e-9, 1e-3, 0.7), (0.0, 0.1), (0.0, *SHAPES)),
    ),
    "PolyaGamma": (polya_gamma, (0.01, 0.25, 2.0), (0.05, 1.0, 7.5), (0.0, 1e-6, 3.0)),
    "RelaxedCategorical": (relaxed, UNIT[1:5], (-20.0, 0.3), (1e-3, 0.7, 30.0)),
    "Stable": (stable, (-0.4, 0.0, 1.5), (1.5, 1.99), (-0.99, 0.0, 0.5)),
    "RelaxedBernoulli": (relaxed, UNIT[1:5], (-20.0, 0.3), (1e-3, 0.7, 30.0)),
    "Dirichlet": (
        lambda x, a, b: (
            times_log(a - 1, x) + b * log(1 - x) - log_beta(a, b + 2) - log_beta(b, 2) - b * log(2)
        ),
        *(UNIT[:5], SHAPES, SHAPES),
    ),
    "Multinomial": (lambda k, p: times_log(k, p) + times_log(20 - k, 1 - p), COUNTS[:4], CHANCES),
    "MultivariateNormal": (
        lambda x, r: -log(1 - r * r) / 2 - (x * x - 2 * r * x + 1) / (1 - r * r) / 2,
        *(REAL, (-0.999, 0.0, 1e-8, 0.5)),
    ),
    "MultivariateStudentT": (lambda x, n: -(n + 2) / 2 * log(1 + x * x / n), (1e25, *REAL), SHAPES),
    "VonMisesFisher": (
        lambda x, k: k * mp.cos(x) - log(mp.hyp0f1(1.5, k * k / 4)),
        (1e-3, 0.7, 3.0),
        (0.0, *SHAPES[:6]),
    ),
    "Wishart": (wishart, POSITIVE[1:], (1.001, 3.0, 7.5, 1e6), SCALES),
    "InverseWishart": (lambda *p: wishart(*p, sign=-1), POSITIVE[1:], (1.001, 3.0, 7.5, 1e6), SCALES),
    "LKJCholesky": (
        lambda r, c: times_log(c - 1, 1 - r * r) - log_beta(0.5, c),
        (0.0, 1e-3, 0.6, -0.999),
        SHAPES,
    ),
    "Bernoulli": (lambda k, p: log(p if k else 1 - p), (0, 1), CHANCES),
    "Binomial": (
        lambda k, n, p: times_log(k, p) + times_log(n - k, 1 - p),
        COUNTS,
        (1, 20, 1000, 10**6),
        CHANCES,
    ),
    "Poisson": (lambda k, rate: times_log(k, rate) - rate, COUNTS, RATES),
    "Geometric": (lambda k, p: negative_binomial(k, 1, p), COUNTS, CHANCES[1:]),
    "NegativeBinomial": (negative_binomial, COUNTS, SHAPES, CHANCES[1:]),
    "NegativeBinomial.from_mean": (
        lambda k, m, r: negative_binomial(k, r, r / (r + m)),
        *(COUNTS, (13.0, *RATES), SHAPES),
    ),
    "Zipf": (lambda k, a: -a * log(k) - log(mp.zeta(a)), COUNTS[1:], (1 + 2.0**-16, 1.5, 7.5, 40.0)),
    "LogSeries": (lambda k, p: k * log(p) - log(-log(1 - p)), COUNTS[1:], CHANCES[1:4]),
}
# By family and argument: the size of a slope's terms, where the grid holds too many zeros to show it.
USUAL_SLOPES = {
    **{(name, i): 1 / SCALES[-1] for name in ("Logistic", "Gumbel") for i in (0, 1)},
    **{("GeneralizedExtremeValue", i): 1 / SCALES[-1] for i in (0, 2)},
    **{("NoncentralF", 2): 1 / 7.5**2, ("NoncentralF", 3): 2, ("NoncentralChiSquared", 2): 2},
    **{("PolyaGamma", 2): 1, ("Dirichlet", 0): 1},
    ("Stable", 2): 3,  # This allows 1e-5 in float32, which is the error of its quadrature.
}


def exact_slopes(log_density, point, i, dtype):
    """The derivative in argument i, and how far the arguments' roundings move it; None if it has none."""

    def slope(point):
        step = mpf(10) ** -60 * (abs(point[i]) or 1) * (-1 if point[i] == 1 else 1)
        here, there = (log_density(*point[:i], point[i] + h, *point[i + 1 :]) for h in (0, step))
        return (there - here) / step

    with mp.workdps(160):
        point = [mpf(float(x)) for x in point]
        try:
            value, eps = slope(point), mpf(float(np.finfo(dtype).eps))
            # An edge is exact, and so is a concentration of 1 or a count.
            rounded = (j for j, x in enumerate(point) if x % 1 or x > 2)
            moved = [slope([x * (1 - eps * (j == k)) for k, x in enumerate(point)]) for j in rounded]
            room = sum(abs(x - value) for x in moved)
        except (ZeroDivisionError, ValueError):
            return None
    return (float(value), float(room)) if isinstance(value, mpf) and abs(value) + room < 1e25 else None


def wrong_slopes(name, dtype):
    log_density, *columns = FAMILIES[name]
    make = operator.attrgetter(name)(jv)
    grid = zip(*itertools.product(*columns), strict=True)
    arguments = [np.array(x, int if isinstance(x[0], int) else dtype) for x in grid]
    real = [i for i, x in enumerate(arguments) if x.dtype == dtype]

    def total(*arguments):
        x, *parameters = arguments
        values = ALONG_A_LINE[name](*arguments) if name in ALONG_A_LINE else make(*parameters).log_prob(x)
        return jnp.where(jnp.isfinite(values), values, 0).sum(), values

    slopes, values = jax.jit(jax.grad(total, real, has_aux=True))(*arguments)
    checked, rtol = 0, 1e-4 if dtype == np.float32 else 1e-10
    for i, own in zip(real, np.asarray(slopes, np.float64), strict=True):
        by_law = collections.defaultdict(list)
        for row in np.flatnonzero(np.abs(values) < 1e25):
            point = [x[row].item() for x in arguments]
            if exact := exact_slopes(log_density, point, i, dtype):
                by_law[tuple(point[1:])].append((point, own[row], *exact))
        for rows in by_law.values():
            # Where a slope passes through zero, it may be wrong by the rounding of its usual size.
            usual = max(np.median([abs(exact) for _, _, exact, _ in rows]), USUAL_SLOPES.get((name, i), 0))
            floor = np.finfo(dtype).eps * usual + 1e-24
            for point, actual, exact, room in rows:
                checked += 1
                if not abs(actual - exact) <= rtol * abs(exact) + 30 * (room + floor):
                    yield f"in argument {i} at {np.float32(point)}: {actual:.7g} for {exact:.7g}"
    assert checked >= len(values) // 2


QUICK, HEAVY = {"Gamma", "NegativeBinomial.from_mean"}, {"Beta", "StudentT", "F", "Binomial"}


@pytest.mark.parametrize("name", [x if x in QUICK else (heavy if x in HEAVY else slow)(x) for x in FAMILIES])
def test_against_mpmath(name, dtype):
    assert not list(wrong_slopes(name, dtype))
