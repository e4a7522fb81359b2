"""The samplers of `jax.random` whose values are counts, flags or picks."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.algorithms.cutpoint import default_cutpoints
from jaxvariates.distributions.continuous.gumbel import Gumbel
from jaxvariates.distributions.discrete.bernoulli import Bernoulli
from jaxvariates.distributions.discrete.binomial import Binomial
from jaxvariates.distributions.discrete.cutpoint_table import CutpointTable
from jaxvariates.distributions.discrete.discrete_uniform import UnsignedUniform
from jaxvariates.distributions.discrete.geometric import Geometric
from jaxvariates.distributions.discrete.picks import Picks
from jaxvariates.distributions.discrete.poisson import Poisson
from jaxvariates.distributions.discrete.table import scorable
from jaxvariates.distributions.multivariate.multinomial import Multinomial
from jaxvariates.engine.sharding import place
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.dtypes import by_width, count_dtype, is_float, tiny
from jaxvariates.jaxtools.nodes import unchecked
from jaxvariates.jaxtools.tracing import is_symbolic
from jaxvariates.numerics.elementary import exp, masked_log
from jaxvariates.programs import marks
from jaxvariates.random.mirror import Output, mirror

# Bound now, since a user may replace JAX's with ours.
_jax_choice = jax.random.choice
# A few roundings in float32, which a float64 array may also have been through.
_ROUNDING = 1e-6


def _real(parameter: Array) -> Array:
    """A parameter of a count, in its own precision or float32. Only `simulate` differentiates in it."""
    x = jnp.asarray(parameter) if marks.is_marking() else lax.stop_gradient(jnp.asarray(parameter))
    return x.astype(by_width(x, jnp.float32, jnp.float64))


def _probabilities(p: Array) -> Array:
    """Along the last axis. One that is below 0 by rounding, as 1 - sum(others) can be, counts as 0."""
    p = _real(p)
    return jnp.where((p < 0) & (p > -_ROUNDING * jnp.sum(p, axis=-1, keepdims=True)), 0, p)


def _within_unit(p: Array) -> Array:
    return jnp.where(p > 1, 1, jnp.where(p >= 0, p, 0))


def _trials(n: Array) -> Array:
    n = lax.stop_gradient(jnp.asarray(n))
    return jnp.floor(_real(n)) if is_float(n) else n


@mirror(jax.random.bernoulli, "p")
def bernoulli(out: Output, p: Array) -> Array:
    """True with probability p, however small, in every mode.

    Args:
        p: The probability of True.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.bernoulli(jax.random.key(0), 0.3, (3,)).shape
        (3,)
    """
    return out.draw(Bernoulli(_within_unit(_real(p))), count_dtype()) == 1


@mirror(jax.random.rademacher)
def rademacher(out: Output) -> Array:
    """-1 or 1.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.rademacher(jax.random.key(0), (3,)).shape
        (3,)
    """
    return 2 * out.draw(Bernoulli(np.float32(0.5)), count_dtype()) - 1


@mirror(jax.random.poisson, "lam")
def poisson(out: Output, lam: Array) -> Array:
    """The Poisson count, exact at every rate. It saturates rather than overflows.

    Args:
        lam: The mean, at least 0.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.poisson(jax.random.key(0), 1e9, (3,)).shape
        (3,)
    """
    return out.draw_counts(Poisson(_real(lam)))


@mirror(jax.random.geometric, "p")
def geometric(out: Output, p: Array) -> Array:
    """The trials up to the first success.

    Args:
        p: The probability of success in each trial.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.geometric(jax.random.key(0), 0.3, (3,)).shape
        (3,)
    """
    p = _real(p)  # As in JAX, a p of 0 saturates.
    return out.draw_counts(Geometric(jnp.where(p == 0, tiny(p), p), counts="trials"))


@mirror(jax.random.binomial, "n", "p")
def binomial(out: Output, n: Array, p: Array) -> Array:
    """The binomial count, as a float. It is NaN if a finite n does not fit JAX's default integer.

    Args:
        n: The number of trials.
        p: The probability of success in each.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.binomial(jax.random.key(0), 100, 0.3, (3,)).shape
        (3,)
    """
    n, p = _trials(n), _real(p)  # As in JAX, infinitely many trials give infinity.
    is_endless = n == jnp.inf
    x = out.draw(Binomial(jnp.where(is_endless, 0, n) if is_float(n) else n, p))
    return jnp.where(is_endless & ~jnp.isnan(x), jnp.inf, x) if is_float(n) else x


@mirror(jax.random.multinomial, "n", "p")
def multinomial(out: Output, n: Array, p: Array) -> Array:
    """The counts in each class after n trials, as floats.

    Args:
        n: The number of trials.
        p: The probabilities of the classes, along the last axis.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> jv.random.multinomial(jax.random.key(0), 100, jnp.array([0.2, 0.3, 0.5])).shape
        (3,)
    """
    n, p = _trials(n), _probabilities(p)
    p = jnp.where((n == 0)[..., None] & jnp.all(p == 0, axis=-1, keepdims=True), 1, p)
    return out.draw(Multinomial(n, p), None if is_float(out.dtype) else count_dtype())


def _clamped(end: Array, dtype: np.dtype) -> Array:
    limits, own = jnp.iinfo(dtype), jnp.iinfo(end.dtype)
    return jnp.clip(end, *np.array([max(limits.min, own.min), min(limits.max, own.max)], end.dtype)).astype(
        dtype
    )


@mirror(jax.random.randint, "minval", "maxval")
def randint(out: Output, minval: Array, maxval: Array) -> Array:
    """Uniform on minval, ..., maxval - 1, with no modulo bias.

    Args:
        minval: The least value.
        maxval: One more than the greatest value.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.randint(jax.random.key(0), (3,), 1, 7).shape
        (3,)
    """
    first, stop = (
        x if jnp.issubdtype(x.dtype, jnp.integer) else x.astype(int)
        for x in map(jnp.asarray, (minval, maxval))
    )
    low = _clamped(first, out.dtype)
    high = jnp.maximum(_clamped(jnp.where(stop > jnp.iinfo(stop.dtype).min, stop - 1, stop), out.dtype), low)
    unsigned = np.dtype(by_width(out.dtype, np.uint32, np.uint64))
    return low.astype(unsigned) + out.draw(
        UnsignedUniform(high.astype(unsigned) - low.astype(unsigned)), unsigned
    )


def _logarithms(p: Array) -> Array:
    return jnp.where(p >= 0, masked_log(p), jnp.nan)


def _relative_logits(logits: Array) -> Array:
    top = lax.stop_gradient(jnp.max(logits, axis=-1, keepdims=True))
    return jnp.where(jnp.isposinf(logits), 0, logits - top)


def _race(out: Output, logits: Array, shape: Shape, winners: int | None) -> Array:
    """The index of the greatest logit plus Gumbel noise, or of the several greatest. -1 is none."""
    return marks.as_draw_from(
        lambda: unchecked(Picks, logits=logits, count=winners),
        out.key,
        lambda: _winners(out, lax.stop_gradient(logits), shape, winners),
    )


def _winners(out: Output, logits: Array, shape: Shape, winners: int | None) -> Array:
    one = jnp.ones((), logits.dtype)
    scores = logits + out._replace(sharding=None).draw(
        Gumbel(0 * one, one), logits.dtype, (*shape, logits.shape[-1])
    )
    if winners is None:
        # Two plain reductions vectorise, where argmax does not.
        places = jnp.arange(logits.shape[-1], dtype=jnp.int32)
        return jnp.max(jnp.where(scores == jnp.max(scores, axis=-1, keepdims=True), places, -1), axis=-1)
    best, index = lax.top_k(scores, winners)
    return jnp.where(~jnp.any(jnp.isnan(logits), axis=-1, keepdims=True) & (best > -jnp.inf), index, -1)


def _from_table(out: Output, weights: Array, shape: Shape) -> Array:
    worth_a_table = not is_symbolic(shape) and math.prod(shape) >= weights.size
    table = CutpointTable(
        lax.stop_gradient(weights), default_cutpoints(weights.shape[-1]) if worth_a_table else None
    )
    return jnp.maximum(out.draw(scorable(table, weights), count_dtype(), shape), -1)


@mirror(jax.random.categorical, "logits")
def categorical(out: Output, logits: Array, axis: int, replace: bool) -> Array:
    """Indices with probability softmax(logits), in O(K + N). A logit of -inf is never drawn.

    Args:
        logits: Unnormalised log-probabilities.
        axis: The axis of `logits` that runs over the classes.
        replace: Whether a class may be drawn again.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> jv.random.categorical(jax.random.key(0), jnp.zeros(10), shape=(3,)).shape
        (3,)
    """
    logits = _relative_logits(jnp.moveaxis(_real(logits), axis, -1))
    batch = out.shape[len(out.shape) - (logits.ndim - 1) :]
    each = math.prod(out.shape[: len(out.shape) - len(batch)])
    if not replace:
        drawn = jnp.moveaxis(_race(out, logits, batch, each), -1, 0).reshape(out.shape)
    elif math.prod(out.shape) == math.prod(logits.shape[:-1]):
        drawn = _race(out, logits, out.shape, None)
    else:
        return _from_table(out, exp(logits), out.shape)
    return drawn if out.sharding is None else place(drawn, out.sharding.mesh, out.sharding.spec)


@mirror(jax.random.choice, "a", "p")
def choice(out: Output, a: Array, shape: Shape, replace: bool, p: Array, axis: int) -> Array:
    """Picks from `a` along an axis, or from range(a), in O(K + N). A bad p gives NaN or -1.

    Args:
        a: An array to pick from, or an integer for `range(a)`.
        replace: Whether an item may be picked again.
        p: The probability of each item. By default they are equal.
        axis: The axis of `a` that runs over the items.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.random.choice(jax.random.key(0), 10, (3,)).shape
        (3,)
    """
    if math.prod(shape) == 0:
        return jnp.zeros(out.shape, out.dtype)
    size = int(a) if np.ndim(a) == 0 else a.shape[axis]
    if p is None and not replace:
        return _jax_choice(out.key, a, shape, replace=False, axis=axis)
    if p is None:
        index = out.draw(UnsignedUniform(jnp.asarray(size - 1, jnp.uint32)), np.uint32, shape).astype(
            count_dtype()
        )
    elif replace:
        index = _from_table(out, _probabilities(p), shape)
    else:
        index = _race(out, _logarithms(_probabilities(p)), (), math.prod(shape)).reshape(shape)
    if np.ndim(a) == 0:
        return index
    missing = (
        jnp.nan
        if jnp.issubdtype(a.dtype, jnp.inexact)
        else -1
        if jnp.issubdtype(a.dtype, jnp.signedinteger)
        else None
    )
    return jnp.take(a, jnp.where(index < 0, size, index), axis, mode="fill", fill_value=missing)
