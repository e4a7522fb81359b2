"""What stands in for JAX's elementary functions in a user's program, where those are inaccurate."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.xla.arithmetic import portable
from jaxvariates.numerics import normal, series
from jaxvariates.numerics.elementary import LOG_2, exp, expm1, log, log1p
from jaxvariates.numerics.log_gamma import log_factorial


def _logistic(x: Array) -> Array:
    small = exp(-jnp.abs(x))
    return jnp.where(x < 0, small, 1) / (1 + small)


def _tanh(x: Array) -> Array:
    fall = expm1(-2 * jnp.abs(x))
    return jnp.sign(x) * -fall / (2 + fall)


def _log_gamma(x: Array) -> Array:
    value = jnp.where(x < 1, log_factorial(x) - log(x), log_factorial(x - 1))
    return jnp.where((x > 0) & (x < jnp.inf), value, lax.lgamma(x))


STAND_INS = {
    "log": portable(lax.log, series.log),
    "exp": portable(lax.exp, series.exp),
    "pow": portable(lax.pow, series.power),
    "log1p": portable(lax.log1p, log1p),
    "expm1": portable(lax.expm1, expm1),
    "exp2": portable(lax.exp2, lambda x: exp(x * LOG_2)),
    "logistic": portable(lax.logistic, _logistic),
    "tanh": portable(lax.tanh, _tanh),
    "erfc": normal.erfc,
    "lgamma": portable(lax.lgamma, _log_gamma),
}
