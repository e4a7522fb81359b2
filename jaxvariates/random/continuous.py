"""The real-valued samplers of `jax.random`."""

import math

import jax
import jax.numpy as jnp

from jaxvariates.distributions import closed_form
from jaxvariates.distributions.beta_family import Beta, F, StudentT
from jaxvariates.distributions.counts import Bernoulli
from jaxvariates.distributions.gamma_family import ChiSquared, Gamma, GeneralizedNormal, LogGamma, Maxwell
from jaxvariates.distributions.normal_family import InverseGaussian, Normal
from jaxvariates.distributions.truncated import Truncated
from jaxvariates.distributions.vectors import Dirichlet
from jaxvariates.random.mirror import Output, mirror
from jaxvariates.special.arrays import Array, tiny
from jaxvariates.special.covariance import is_semidefinite


def _standard(out: Output, family: type) -> Array:
    return out.draw(family(out.cast(0), out.cast(1)))


@mirror("minval", "maxval")
def uniform(out: Output, minval: Array, maxval: Array) -> Array:
    """Uniform on [minval, maxval), never maxval, even in bfloat16."""
    low, high = (out.cast(jnp.asarray(end).astype(out.dtype)) for end in (minval, maxval))
    return out.draw(closed_form.Uniform(low, jnp.maximum(low, high)))


def _normal(out: Output) -> Array:
    if not jnp.issubdtype(out.dtype, jnp.complexfloating):
        return _standard(out, Normal)
    pairs = out._replace(shape=(*out.shape, 2), dtype=jnp.finfo(out.dtype).dtype)
    parts = _standard(pairs, Normal) * math.sqrt(0.5)
    return jax.lax.complex(parts[..., 0], parts[..., 1])


@mirror()
def normal(out: Output) -> Array:
    """The standard normal, real or complex, with whole tails."""
    return _normal(out)


@mirror("sigma")
def lognormal(out: Output, sigma: Array) -> Array:
    """exp(sigma Z)."""
    return jnp.exp(
        _normal(out if out.dtype.itemsize > 2 else out._replace(dtype=out.real)) * jnp.asarray(sigma)
    )


@mirror("lower", "upper")
def truncated_normal(out: Output, lower: Array, upper: Array) -> Array:
    """The standard normal on (lower, upper), right however far out that lies."""
    low, high = out.cast(lower), out.cast(upper)
    point = low == high
    return jnp.where(
        point,
        low,
        out.draw(Truncated(Normal(out.cast(0)), jnp.where(point, 0, low), jnp.where(point, 1, high))),
    )


@mirror("mean", "cov")
def multivariate_normal(out: Output, mean: Array, cov: Array, method: str) -> Array:
    """The Gaussian vector. "svd" and "eigh" take a singular covariance."""
    cov = out.cast(cov)
    if method == "cholesky":
        factor = jnp.linalg.cholesky(cov)
    else:
        values, vectors = jnp.linalg.eigh(cov) if method == "eigh" else jnp.linalg.svd(cov)[1::-1]
        # Singular values have no sign to show that a matrix is indefinite.
        values = jnp.where(is_semidefinite(cov)[..., None], jnp.maximum(values, 0), jnp.nan)
        factor = vectors * jnp.sqrt(values)[..., None, :]
    z = _standard(out._replace(dtype=out.real), Normal)
    return out.cast(mean) + jnp.einsum("...ij,...j->...i", factor, z, precision="highest")


@mirror()
def exponential(out: Output) -> Array:
    """The exponential with rate 1."""
    return out.draw(closed_form.Exponential(out.cast(1)))


@mirror()
def laplace(out: Output) -> Array:
    """The standard Laplace."""
    return _standard(out, closed_form.Laplace)


@mirror()
def logistic(out: Output) -> Array:
    """The standard logistic."""
    return _standard(out, closed_form.Logistic)


@mirror()
def cauchy(out: Output) -> Array:
    """The standard Cauchy."""
    return _standard(out, closed_form.Cauchy)


@mirror()
def gumbel(out: Output) -> Array:
    """The standard Gumbel, with whole tails in every mode."""
    return _standard(out, closed_form.Gumbel)


@mirror("b")
def pareto(out: Output, b: Array) -> Array:
    """Survival function x^-b on x > 1."""
    return _allowing_zero(out, closed_form.Pareto, b, math.inf)


def _scale(out: Output, scale: Array) -> Array:
    return out.cast(scale) * jnp.where(out.cast(scale) < 0, jnp.nan, 1)


@mirror("scale")
def rayleigh(out: Output, scale: Array) -> Array:
    """The Rayleigh with this scale."""
    return _scale(out, scale) * out.draw(closed_form.Rayleigh(out.cast(1)), out.real)


@mirror("scale", "concentration")
def weibull_min(out: Output, scale: Array, concentration: Array) -> Array:
    """Survival function exp(-(x / scale)^concentration)."""
    return _scale(out, scale) * out.draw(closed_form.Weibull(out.cast(concentration)), out.real)


@mirror("left", "mode", "right")
def triangular(out: Output, left: Array, mode: Array, right: Array) -> Array:
    """The triangular on (left, right)."""
    return out.draw(closed_form.Triangular(out.cast(left), out.cast(mode), out.cast(right)))


@mirror("mean")
def wald(out: Output, mean: Array) -> Array:
    """The inverse Gaussian with this mean and shape 1."""
    return out.draw(InverseGaussian(out.cast(mean)))


def _allowing_zero(out: Output, family: type, concentration: Array, at_zero: float) -> Array:
    """JAX takes a parameter of 0, as when it masks a class."""
    a = out.cast(concentration)
    return jnp.where(a == 0, at_zero, out.draw(family(jnp.where(a == 0, tiny(a), a))))


def _or_infinite(concentration: Array, x: Array) -> Array:
    return jnp.where(jnp.asarray(concentration) == math.inf, math.inf, x)


@mirror("a")
def gamma(out: Output, a: Array) -> Array:
    """The gamma with concentration a and rate 1."""
    return _or_infinite(a, _allowing_zero(out, Gamma, a, 0))


@mirror("a")
def loggamma(out: Output, a: Array) -> Array:
    """The logarithm of a gamma variate."""
    return _or_infinite(a, _allowing_zero(out, LogGamma, a, -math.inf))


@mirror("alpha")
def dirichlet(out: Output, alpha: Array) -> Array:
    """The Dirichlet along the last axis of alpha."""
    x = _allowing_zero(out, Dirichlet, alpha, 0)
    return jnp.where(jnp.sum(x != 0, axis=-1, keepdims=True) == 1, jnp.ceil(x), x)  # One class has it all.


@mirror("a", "b")
def beta(out: Output, a: Array, b: Array) -> Array:
    """The beta on (0, 1)."""
    return out.draw(Beta(out.cast(a), out.cast(b)))


@mirror("df")
def chisquare(out: Output, df: Array) -> Array:
    """The chi-squared."""
    return _or_infinite(df, out.draw(ChiSquared(out.cast(df))))


@mirror("df")
def t(out: Output, df: Array) -> Array:
    """Student's t."""
    return out.draw(StudentT(out.cast(df)))


@mirror("dfnum", "dfden")
def f(out: Output, dfnum: Array, dfden: Array) -> Array:
    """Snedecor's F."""
    return out.draw(F(out.cast(dfnum), out.cast(dfden)))


@mirror()
def maxwell(out: Output) -> Array:
    """The length of three standard normals."""
    return out.draw(Maxwell(out.cast(1)))


@mirror("loc", "scale")
def double_sided_maxwell(out: Output, loc: Array, scale: Array) -> Array:
    """loc plus scale times a Maxwell variate with a random sign."""
    sign = 2 * out.draw(Bernoulli(out.cast(0.5)), out.real) - 1
    return out.cast(loc) + out.cast(scale) * sign * out.draw(Maxwell(out.cast(1)), out.real)


@mirror("p")
def generalized_normal(out: Output, p: Array) -> Array:
    """Density proportional to exp(-|x|^p)."""
    return out.draw(GeneralizedNormal(out.cast(p)))


@mirror("p")
def ball(out: Output, p: Array) -> Array:
    """Uniform in the unit Lp ball (Barthe, Guedon, Mendelson and Naor, 2005)."""
    p = out.cast(p)
    x = out.draw(GeneralizedNormal(p), out.real)
    slack = out.draw(closed_form.Exponential(out.cast(1)), out.real, (*out.shape[:-1], 1))
    return x / (jnp.sum(jnp.abs(x) ** p, axis=-1, keepdims=True) + slack) ** (1 / p)
