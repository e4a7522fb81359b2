"""Gamma variates by rejection from a cubed normal.

A proposal costs a normal and a uniform, and over 95% are accepted. Below concentration 1, a draw at a + 1
is multiplied by U^(1/a). That factor is kept as a logarithm, since it underflows, and it carries the
implicit derivative of the whole variate.

Marsaglia and Tsang, "A simple method for generating gamma variables", ACM TOMS 26(3), 363-372, 2000.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.engine.batching import positionwise
from jaxvariates.engine.rejection_loop import retry
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import trailing
from jaxvariates.jaxtools.autodiff import pointwise, with_derivative_of, with_rule
from jaxvariates.jaxtools.chunks import in_chunks
from jaxvariates.jaxtools.control import by_platform, where_needed
from jaxvariates.jaxtools.dtypes import by_width, huge
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.jaxtools.xla.fusion import across_few, keep_fused
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import exp, log, polynomial, rsqrt
from jaxvariates.numerics.gamma_slope import log_gamma_slope
from jaxvariates.numerics.tail_probability import TailProbability

# For |y| under this, 1 + y would round away digits, so expansions in y are used.
_SMALL_STEP = 0.1
# The greatest share of proposals that is rejected, at a concentration of 1.
_REJECTION = 0.05
# Beyond this size an accelerator draws a pair one by one, which halves its working memory for one more wait.
_TOGETHER_UP_TO = 2**19
# In float64 a slope takes many working arrays, so a CPU finds only so many at once.
_SLOPES_AT_ONCE = 2**17


class GammaVariate(NamedTuple):
    """value = core * exp(log_factor). XLA drops the forms that a caller does not read."""

    core: Array
    log_factor: Array
    value: Array

    @property
    def log(self) -> Array:
        return log(self.core) + self.log_factor

    def rescaled(self) -> Array:
        """The values along axis 0 times a common factor, so that the largest cannot underflow."""
        return self.core * exp(self.log_factor - across_few(jnp.maximum, self.log_factor))


def _propose(stream: Stream, d: Array) -> tuple[Array, Array, TailProbability, Array]:
    """y, the proposal d (1 + y)^3, a uniform, and whether the squeeze accepts.

    The log of the acceptance ratio is 3 d times what is left of log(1 + y) after its cubic. That
    remainder is at least -y^4 / (4 min(1, 1 + y)), and a ratio is at least 1 plus its log.
    """
    first, u = stream.pair(d.dtype)
    y = keep_fused(normal.quantile(first) * rsqrt(9 * d))
    value = jnp.where(jnp.abs(y) < _SMALL_STEP, d + d * y * (3 + y * (3 + y)), d * (1 + y) ** 3)
    return y, value, u, u.q * jnp.minimum(1, 1 + y) > 0.75 * d * (y * y) ** 2


def _squeeze(stream: Stream, number: Array, d: Array) -> Array:
    _, value, _u, sure = _propose(stream, d)
    return jnp.where(sure, value, jnp.nan)


def _attempt(stream: Stream, _: Array, d: Array) -> Array:
    y, value, u, sure = _propose(stream, d)
    # Summing the remainder directly avoids the cancellation that spoils a large concentration.
    terms = [(-1) ** (k + 1) / k for k in range(4, by_width(d, 10, 20))]
    remainder = jnp.where(
        jnp.abs(y) < _SMALL_STEP,
        (y * y) ** 2 * polynomial(terms, y),
        log(1 + y) - y * (1 - y * (0.5 - y / 3)),
    )
    return jnp.where(sure | (u.p < exp(3 * (d * remainder))), value, jnp.nan)


def _log_root(stream: Stream, a: Array) -> Array:
    return jnp.maximum(stream.uniform(a.dtype).log_p / a, -0.25 * huge(a))


@positionwise
def _core_and_log_factor(stream: Stream, a: Array) -> tuple[Array, Array]:
    core = retry(_attempt, stream.child(0), jnp.where(a < 1, a + 2 / 3, a - 1 / 3), _REJECTION, _squeeze)
    return core, where_needed(a < 1, lambda: _log_root(stream.child(1), a), jnp.zeros(stream.shape, a.dtype))


@positionwise
def _value(stream: Stream, a: Array, core: Array) -> Array:
    """Unlike the plain product, this takes no exponential where no concentration is under 1."""
    core = jnp.broadcast_to(core, stream.shape)
    return where_needed(a < 1, lambda: core * exp(_log_root(stream, a)), core, costly=True)


def log_slope(a: Array, log_x: Array) -> Array:
    """d log x / da for a standard variate x, kept finite."""

    def find(*both: Array) -> Array:
        if a.itemsize == 4 or is_symbolic(both[0].shape) or both[0].size <= _SLOPES_AT_ONCE:
            return log_gamma_slope(*both)
        chunked = partial(in_chunks, lambda own: log_gamma_slope(*own), both, both[0].shape, _SLOPES_AT_ONCE)
        return by_platform(chunked, partial(log_gamma_slope, *both))

    slope = jnp.minimum(pointwise(find, *jnp.broadcast_arrays(a, log_x)), huge(a) * 2.0**-20)
    return keep_fused(slope)  # A shared concentration's gradient sums it.


def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    a, core, _ = primals
    log_factor = _with_derivative(*primals)
    return log_factor, log_slope(a, log(core) + log_factor) * tangents[0]


@with_rule(_implicit_rule)
def _with_derivative(a: Array, core: Array, log_factor: Array) -> Array:
    return log_factor


def standard_gamma(stream: Stream, a: Array) -> GammaVariate:
    core, log_factor = _core_and_log_factor(stream, a)
    log_factor = _with_derivative(a, core, log_factor)
    plain = core * exp(log_factor)
    fixed = lax.stop_gradient(plain)
    value = with_derivative_of(
        stream.child(1).by_platform(lambda own: _value(own, a, core), lambda _: fixed), plain
    )
    return GammaVariate(core, log_factor, value)


def gamma_pair(stream: Stream, first: Array, second: Array) -> list[GammaVariate]:
    """Two independent variates."""

    def together(stream: Stream) -> list[GammaVariate]:
        # A selection vectorises inside a fused loop, where a concatenation does not.
        is_first = trailing(jnp.arange(2), len(stream.shape)) == 0
        both = standard_gamma(stream.spread(2), jnp.where(is_first, first, second))
        return [GammaVariate(*(x[i] for x in both)) for i in (0, 1)]

    def one_by_one(stream: Stream) -> list[GammaVariate]:
        return [standard_gamma(stream.fold(i), a) for i, a in enumerate((first, second))]

    if stream.is_in_kernel:
        return one_by_one(stream)
    return stream.by_platform(together, one_by_one) if stream.size > _TOGETHER_UP_TO else together(stream)
