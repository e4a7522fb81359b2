"""The real-valued samplers of `jax.random`."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.distributions.combinators.truncated.truncated import Truncated
from jaxvariates.distributions.continuous.beta import Beta
from jaxvariates.distributions.continuous.cauchy import Cauchy
from jaxvariates.distributions.continuous.chi_squared import ChiSquared
from jaxvariates.distributions.continuous.exponential import Exponential
from jaxvariates.distributions.continuous.f import F
from jaxvariates.distributions.continuous.gamma import Gamma
from jaxvariates.distributions.continuous.generalized_normal import GeneralizedNormal
from jaxvariates.distributions.continuous.gumbel import Gumbel
from jaxvariates.distributions.continuous.inverse_gaussian import InverseGaussian
from jaxvariates.distributions.continuous.laplace import Laplace
from jaxvariates.distributions.continuous.log_gamma import LogGamma
from jaxvariates.distributions.continuous.log_normal import LogNormal
from jaxvariates.distributions.continuous.logistic import Logistic
from jaxvariates.distributions.continuous.maxwell import Maxwell
from jaxvariates.distributions.continuous.normal import Normal
from jaxvariates.distributions.continuous.pareto import Pareto
from jaxvariates.distributions.continuous.rayleigh import Rayleigh
from jaxvariates.distributions.continuous.student_t import StudentT
from jaxvariates.distributions.continuous.triangular import Triangular
from jaxvariates.distributions.continuous.uniform import Uniform
from jaxvariates.distributions.continuous.weibull import Weibull
from jaxvariates.distributions.discrete.bernoulli import Bernoulli
from jaxvariates.distributions.multivariate.dirichlet import Dirichlet
from jaxvariates.distributions.multivariate.multivariate_normal import MultivariateNormal
from jaxvariates.jaxtools.dtypes import tiny
from jaxvariates.numerics.covariance_root import correlated
from jaxvariates.numerics.elementary import exp, power
from jaxvariates.programs import marks
from jaxvariates.random.mirror import Output, mirror


def _standard(out: Output, family: type) -> Array:
    return out.draw(family(out.cast(0), out.cast(1)))


@mirror(jax.random.uniform, "minval", "maxval")
def uniform(out: Output, minval: Array, maxval: Array) -> Array:
    """Uniform on [minval, maxval), never maxval, even in bfloat16.

    Args:
        minval: The lower end.
        maxval: The upper end, which is excluded.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.uniform(jax.random.key(0), (3,), minval=2, maxval=5).shape
        (3,)
    """
    low, high = (out.cast(jnp.asarray(end).astype(out.dtype)) for end in (minval, maxval))
    return out.draw(Uniform(low, jnp.maximum(low, high)))


def _normal(out: Output) -> Array:
    if not jnp.issubdtype(out.dtype, jnp.complexfloating):
        return _standard(out, Normal)
    pairs = out._replace(shape=(*out.shape, 2), dtype=jnp.finfo(out.dtype).dtype)
    parts = _standard(pairs, Normal) * math.sqrt(0.5)
    return jax.lax.complex(parts[..., 0], parts[..., 1])


@mirror(jax.random.normal)
def normal(out: Output) -> Array:
    """The standard normal, real or complex, with whole tails.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.normal(jax.random.key(0), (3,)).shape
        (3,)
    """
    return _normal(out)


@mirror(jax.random.lognormal, "sigma")
def lognormal(out: Output, sigma: Array) -> Array:
    """exp(sigma Z).

    Args:
        sigma: The standard deviation of the logarithm.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.lognormal(jax.random.key(0), 0.5, (3,)).shape
        (3,)
    """
    wide = out if out.dtype.itemsize > 2 else out._replace(dtype=out.real)
    return marks.as_draw_from(
        lambda: LogNormal(out.cast(0), jnp.abs(out.cast(sigma))),
        out.key,
        lambda: exp(_normal(wide) * jnp.asarray(sigma)),
    )


@mirror(jax.random.truncated_normal, "lower", "upper")
def truncated_normal(out: Output, lower: Array, upper: Array) -> Array:
    """The standard normal on (lower, upper), right however far out that lies.

    Args:
        lower: The lower bound.
        upper: The upper bound.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.truncated_normal(jax.random.key(0), -2, 2, (3,)).shape
        (3,)
    """
    low, high = out.cast(lower), out.cast(upper)
    point = low == high
    return jnp.where(
        point,
        low,
        out.draw(Truncated(Normal(out.cast(0)), jnp.where(point, 0, low), jnp.where(point, 1, high))),
    )


@mirror(jax.random.multivariate_normal, "mean", "cov")
def multivariate_normal(out: Output, mean: Array, cov: Array, method: str) -> Array:
    """The Gaussian vector. "svd" and "eigh" take a singular covariance.

    Args:
        mean: The mean, along the last axis.
        cov: The covariance, along the last two axes.
        method: How to take its root: "cholesky", "eigh" or "svd".

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> jv.random.multivariate_normal(jax.random.key(0), jnp.zeros(2), jnp.eye(2), (3,)).shape
        (3, 2)
    """
    loc, covariance, wide = out.cast(mean), out.cast(cov), out._replace(dtype=out.real)
    return marks.as_draw_from(
        lambda: MultivariateNormal(loc, covariance),
        out.key,
        lambda: loc + correlated(covariance, _standard(wide, Normal), method),
    )


@mirror(jax.random.exponential)
def exponential(out: Output) -> Array:
    """The exponential with rate 1.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.exponential(jax.random.key(0), (3,)).shape
        (3,)
    """
    return out.draw(Exponential(out.cast(1)))


@mirror(jax.random.laplace)
def laplace(out: Output) -> Array:
    """The standard Laplace.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.laplace(jax.random.key(0), (3,)).shape
        (3,)
    """
    return _standard(out, Laplace)


@mirror(jax.random.logistic)
def logistic(out: Output) -> Array:
    """The standard logistic.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.logistic(jax.random.key(0), (3,)).shape
        (3,)
    """
    return _standard(out, Logistic)


@mirror(jax.random.cauchy)
def cauchy(out: Output) -> Array:
    """The standard Cauchy.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.cauchy(jax.random.key(0), (3,)).shape
        (3,)
    """
    return _standard(out, Cauchy)


@mirror(jax.random.gumbel)
def gumbel(out: Output) -> Array:
    """The standard Gumbel, with whole tails in every mode.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.gumbel(jax.random.key(0), (3,)).shape
        (3,)
    """
    return _standard(out, Gumbel)


@mirror(jax.random.pareto, "b")
def pareto(out: Output, b: Array) -> Array:
    """Survival function x^-b on x > 1.

    Args:
        b: The tail index, at least 0.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.pareto(jax.random.key(0), 2.0, (3,)).shape
        (3,)
    """
    return _allowing_zero(out, Pareto, b, math.inf)


def _scale(out: Output, scale: Array) -> Array:
    return out.cast(scale) * jnp.where(out.cast(scale) < 0, jnp.nan, 1)


@mirror(jax.random.rayleigh, "scale")
def rayleigh(out: Output, scale: Array) -> Array:
    """The Rayleigh with this scale.

    Args:
        scale: The mode, at least 0.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.rayleigh(jax.random.key(0), 2.0, (3,)).shape
        (3,)
    """
    return marks.as_draw_from(
        lambda: Rayleigh(out.cast(scale)),
        out.key,
        lambda: _scale(out, scale) * out.draw(Rayleigh(out.cast(1)), out.real),
    )


@mirror(jax.random.weibull_min, "scale", "concentration")
def weibull_min(out: Output, scale: Array, concentration: Array) -> Array:
    """Survival function exp(-(x / scale)^concentration).

    Args:
        scale: The scale, at least 0.
        concentration: The shape, which is positive.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.weibull_min(jax.random.key(0), 2.0, 1.5, (3,)).shape
        (3,)
    """
    shape = out.cast(concentration)
    return marks.as_draw_from(
        lambda: Weibull(shape, out.cast(scale)),
        out.key,
        lambda: _scale(out, scale) * out.draw(Weibull(shape), out.real),
    )


@mirror(jax.random.triangular, "left", "mode", "right")
def triangular(out: Output, left: Array, mode: Array, right: Array) -> Array:
    """The triangular on (left, right).

    Args:
        left: The lower end.
        mode: The peak.
        right: The upper end.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.triangular(jax.random.key(0), 0.0, 1.0, 5.0, (3,)).shape
        (3,)
    """
    return out.draw(Triangular(out.cast(left), out.cast(mode), out.cast(right)))


@mirror(jax.random.wald, "mean")
def wald(out: Output, mean: Array) -> Array:
    """The inverse Gaussian with this mean and shape 1.

    Args:
        mean: The mean, at least 0.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.wald(jax.random.key(0), 2.0, (3,)).shape
        (3,)
    """
    return out.draw(InverseGaussian(out.cast(mean)))


def _allowing_zero(out: Output, family: type, concentration: Array, at_zero: float) -> Array:
    """JAX takes a parameter of 0, as when it masks a class."""
    a = out.cast(concentration)
    return jnp.where(a == 0, at_zero, out.draw(family(jnp.where(a == 0, tiny(a), a))))


def _or_infinite(concentration: Array, x: Array) -> Array:
    return jnp.where(jnp.asarray(concentration) == math.inf, math.inf, x)


@mirror(jax.random.gamma, "a")
def gamma(out: Output, a: Array) -> Array:
    """The gamma with concentration a and rate 1.

    Args:
        a: The concentration, at least 0.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.gamma(jax.random.key(0), 2.5, (3,)).shape
        (3,)
    """
    return _or_infinite(a, _allowing_zero(out, Gamma, a, 0))


@mirror(jax.random.loggamma, "a")
def loggamma(out: Output, a: Array) -> Array:
    """The logarithm of a gamma variate.

    Args:
        a: The concentration, at least 0.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.loggamma(jax.random.key(0), 0.001, (3,)).shape
        (3,)
    """
    return _or_infinite(a, _allowing_zero(out, LogGamma, a, -math.inf))


@mirror(jax.random.dirichlet, "alpha")
def dirichlet(out: Output, alpha: Array) -> Array:
    """The Dirichlet along the last axis of alpha.

    Args:
        alpha: The concentrations, at least 0, along the last axis.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> jv.random.dirichlet(jax.random.key(0), jnp.ones(4), (3,)).shape
        (3, 4)
    """
    x = _allowing_zero(out, Dirichlet, alpha, 0)
    return jnp.where(jnp.sum(x != 0, axis=-1, keepdims=True) == 1, jnp.ceil(x), x)  # One class has it all.


@mirror(jax.random.beta, "a", "b")
def beta(out: Output, a: Array, b: Array) -> Array:
    """The beta on (0, 1).

    Args:
        a: The concentration that pulls towards 1.
        b: The concentration that pulls towards 0.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.beta(jax.random.key(0), 4.0, 3.0, (3,)).shape
        (3,)
    """
    return out.draw(Beta(out.cast(a), out.cast(b)))


@mirror(jax.random.chisquare, "df")
def chisquare(out: Output, df: Array) -> Array:
    """The chi-squared.

    Args:
        df: The degrees of freedom, at least 0.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.chisquare(jax.random.key(0), 5.0, (3,)).shape
        (3,)
    """
    return _or_infinite(df, out.draw(ChiSquared(out.cast(df))))


@mirror(jax.random.t, "df")
def t(out: Output, df: Array) -> Array:
    """Student's t.

    Args:
        df: The degrees of freedom, which are positive.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.t(jax.random.key(0), 5.0, (3,)).shape
        (3,)
    """
    return out.draw(StudentT(out.cast(df)))


@mirror(jax.random.f, "dfnum", "dfden")
def f(out: Output, dfnum: Array, dfden: Array) -> Array:
    """Snedecor's F.

    Args:
        dfnum: The degrees of freedom of the numerator.
        dfden: Those of the denominator.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.f(jax.random.key(0), 5.0, 9.0, (3,)).shape
        (3,)
    """
    return out.draw(F(out.cast(dfnum), out.cast(dfden)))


@mirror(jax.random.maxwell)
def maxwell(out: Output) -> Array:
    """The length of three standard normals.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.maxwell(jax.random.key(0), (3,)).shape
        (3,)
    """
    return out.draw(Maxwell(out.cast(1)))


@mirror(jax.random.double_sided_maxwell, "loc", "scale")
def double_sided_maxwell(out: Output, loc: Array, scale: Array) -> Array:
    """loc plus scale times a Maxwell variate with a random sign.

    Args:
        loc: The centre.
        scale: The scale.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.double_sided_maxwell(jax.random.key(0), 0.0, 2.0, (3,)).shape
        (3,)
    """
    sign = 2 * out.draw(Bernoulli(out.cast(0.5)), out.real) - 1
    return out.cast(loc) + out.cast(scale) * sign * out.draw(Maxwell(out.cast(1)), out.real)


@mirror(jax.random.generalized_normal, "p")
def generalized_normal(out: Output, p: Array) -> Array:
    """Density proportional to `exp(-|x|^p)`.

    Args:
        p: The power, which is positive.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.generalized_normal(jax.random.key(0), 4.0, (3,)).shape
        (3,)
    """
    return out.draw(GeneralizedNormal(out.cast(p)))


@mirror(jax.random.ball, "p")
def ball(out: Output, p: Array) -> Array:
    """Uniform in the unit Lp ball (Barthe, Guedon, Mendelson and Naor, 2005).

    Args:
        d: The number of dimensions.
        p: The order of the norm.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.ball(jax.random.key(0), 2, shape=(3,)).shape
        (3, 2)
    """
    p = out.cast(p)
    x = out.draw(GeneralizedNormal(p), out.real)
    slack = out.draw(Exponential(out.cast(1)), out.real, (*out.shape[:-1], 1))
    return x / power(jnp.sum(power(jnp.abs(x), p), axis=-1, keepdims=True) + slack, 1 / p)
