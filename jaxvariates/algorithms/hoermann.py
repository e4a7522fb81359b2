"""Poisson and binomial counts by transformed rejection (PTRS and BTRS), or by a search if the mean is small.

A proposal costs two uniforms and one mass, and 70% or more are accepted at any parameters. It is an
integer centre plus a small float, so its low bits survive, and the test uses saddle-point masses, in which
nothing cancels.

Hoermann, "The transformed rejection method for generating Poisson random variables", Insurance:
Mathematics and Economics 12(1), 39-45, 1993; and "The generation of binomial random variates", Journal of
Statistical Computation and Simulation 46, 101-110, 1993. The constants of the hats are his.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.algorithms.sequential_search import MEAN_LIMIT, Recurrence
from jaxvariates.engine.accelerator_schedule import SMALL
from jaxvariates.engine.batching import positionwise
from jaxvariates.engine.cpu_schedule import GATHER_ABOVE
from jaxvariates.engine.rejection_loop import planned, resume
from jaxvariates.engine.rounds import all_failed
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.control import cond, switch, where_needed
from jaxvariates.jaxtools.dtypes import count_dtype, fail_unless, has_failed, saturate
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.numerics import split_mean
from jaxvariates.numerics.elementary import divide, exp, log1p
from jaxvariates.numerics.log_gamma import poisson_product
from jaxvariates.numerics.rounding import add
from jaxvariates.numerics.split_mean import SplitMean
from jaxvariates.numerics.tail_probability import TailProbability

# The greatest share of proposals that is rejected, by either hat at a mean of 10.
_REJECTION = 0.3
Uniforms = tuple[TailProbability, TailProbability]


def poisson_hat(rate: Array) -> tuple[Array, Array, Array]:
    """Hoermann's a and b, and the factor by which the hat stands above the masses."""
    b = 0.931 + 2.53 * keep_fused(jnp.sqrt(rate))
    return -0.059 + 0.02483 * b, b, 1.1239 + 1.1328 / (b - 3.4)


def binomial_hat(mean: Array, p: Array) -> tuple[Array, Array, Array]:
    """As `poisson_hat`, but the factor applies to masses relative to the mode's."""
    deviation = keep_fused(jnp.sqrt(mean * (1 - p)))
    b = 1.15 + 2.53 * deviation
    return -0.0873 + 0.0248 * b + 0.01 * p, b, (2.83 + 5.1 / b) * deviation


# Hoermann's Poisson constants are rounded, and leave the hat up to 0.6% under some masses.
POISSON_MARGIN = 1.008


def propose_count(
    uniforms: Uniforms, hat: tuple[Array, Array, Array], mean: SplitMean, shift: float
) -> tuple[Array, Array, Array]:
    """A count, its distance from the mean, and a uniform height under the hat."""
    a, b, factor = hat
    first, second = uniforms
    inverse = divide(1, first.tail)
    step = jnp.floor((2 * a * inverse + b) * (0.5 * (first.p - first.q)) + (mean.rest + shift))
    k = add(mean.whole, saturate(step, count_dtype()))
    return k, step - mean.rest, second.p * factor * first.tail**2 / (a + b * first.tail**2)


def search_or_reject(
    stream: Stream,
    small: Array,
    recurrence: Callable[..., Recurrence],
    propose: Callable[..., Array],
    *parameters: Array,
) -> Array:
    """Search where the mean is small, and reject elsewhere. The last parameter has the floating type.

    A search takes round 0, or in its far tail round 1.
    """
    dtype, own = parameters[-1].dtype, (small, *parameters)
    searches = Recurrence.from_below, Recurrence.from_above

    def searched(number: int, stream: Stream, parameters: Sequence[Array]) -> Array:
        return searches[number](recurrence(*parameters), stream.uniform(dtype))

    def or_proposed(needed: Array, search: Callable[[], Array], stream: Stream, own: tuple) -> Array:
        """Each regime is skipped if it is unused."""
        nothing = all_failed(stream, count_dtype())
        proposed = cond(jnp.all(own[0]), lambda: nothing, lambda: propose(stream.pair(dtype), *own[1:]))
        return where_needed(needed, search, proposed, costly=True)

    def any_round(stream: Stream, number: Array, own: tuple) -> Array:
        branches: list = [partial(searched, k, stream, own[1:]) for k in (0, 1)]
        return or_proposed(own[0] & (number < 2), lambda: switch(number, branches), stream, own)

    def later_round(stream: Stream, number: Array, own: tuple) -> Array:
        return or_proposed(own[0] & (number == 1), partial(searched, 1, stream, own[1:]), stream, own)

    def on_cpu(stream: Stream) -> Array:
        if stream.size <= GATHER_ABOVE:  # One loop for it all compiles and starts sooner.
            return resume(any_round, stream, own, all_failed(stream, count_dtype()), 0)
        first = stream.fold(np.int32(0))
        values = or_proposed(small, partial(searched, 0, first, parameters), first, own)
        return resume(later_round, stream, own, values, 1)

    def proposal(stream: Stream, _: Array, parameters: tuple) -> Array:
        return propose(stream.pair(dtype), *parameters)

    def on_accelerator(stream: Stream) -> Array:
        def search() -> Array:
            # If the searches shared their masses, XLA would store each mass of a large sample.
            apart = lax.optimization_barrier(parameters) if stream.size > SMALL else parameters
            below, above = (
                searched(k, stream.fold(np.int32(k)), x) for k, x in enumerate((parameters, apart))
            )
            return jnp.where(has_failed(below), above, below)

        values = where_needed(small, search, all_failed(stream, count_dtype()), costly=stream.size > SMALL)
        return planned(proposal, stream, parameters, values, _REJECTION)

    return stream.by_platform(on_cpu, on_accelerator)


def _poisson_recurrence(rate: Array) -> Recurrence:
    return Recurrence(exp(-rate), jnp.ones((), rate.dtype), 0, rate)


def _poisson_proposal(uniforms: Uniforms, rate: Array) -> Array:
    a, b, factor = poisson_hat(rate)
    factor *= POISSON_MARGIN * math.sqrt(2 * math.pi) * keep_fused(jnp.sqrt(rate))
    k, gap, height = propose_count(uniforms, (a, b, factor), split_mean.of_real(rate), 0.43)
    return fail_unless((k >= 0) & (height < poisson_product((jnp.round(rate + gap), rate, gap))), k)


@positionwise
def draw_poisson(stream: Stream, rate: Array) -> Array:
    # Beyond twice the largest integer every count saturates.
    rate = jnp.minimum(rate, 2.0 * jnp.iinfo(count_dtype()).max)
    return search_or_reject(stream, rate < MEAN_LIMIT, _poisson_recurrence, _poisson_proposal, rate)


def _binomial_recurrence(n: Array, p: Array, *_: Array) -> Recurrence:
    size = n.astype(p.dtype)
    return Recurrence(exp(size * log1p(-p)), size, 1, divide(p, 1 - p))


def _binomial_weight(k: Array, gap: Array, n: Array, p: Array) -> Array:
    """The mass, up to a constant."""
    size = n.astype(p.dtype)
    return poisson_product(
        (k.astype(p.dtype), size * p, gap), ((n - k).astype(p.dtype), size * (1 - p), -gap)
    )


def _binomial_peak(n: Array, p: Array) -> Array:
    mean = split_mean.of_product(n, p)
    mode = mean.whole + jnp.floor(mean.rest + p).astype(n.dtype)
    return _binomial_weight(mode, mean.gap(mode), n, p)


def _binomial_proposal(uniforms: Uniforms, n: Array, p: Array, peak: Array | None = None) -> Array:
    mean, peak = split_mean.of_product(n, p), _binomial_peak(n, p) if peak is None else peak
    k, gap, height = propose_count(uniforms, binomial_hat(mean.value, p), mean, 0.5)
    return fail_unless((k >= 0) & (k <= n) & (height * peak < _binomial_weight(k, gap, n, p)), k)


@positionwise
def draw_binomial(stream: Stream, n: Array, p: Array, q: Array) -> Array:
    """q = 1 - p is given, so that it is exact where it is the smaller."""
    rarer = jnp.minimum(p, q)
    small = ~(n.astype(p.dtype) * rarer >= MEAN_LIMIT)

    def draw(stream: Stream, *peak: Array) -> Array:
        return search_or_reject(stream, small, _binomial_recurrence, _binomial_proposal, n, rarer, *peak)

    def with_stored_peak(stream: Stream) -> Array:
        """An accelerator has arithmetic to spare and not memory, so it finds the peak at each attempt."""
        return draw(
            stream,
            where_needed(
                ~small, lambda: _binomial_peak(n, rarer), jnp.zeros(small.shape, p.dtype), costly=True
            ),
        )

    k = stream.by_platform(with_stored_peak, draw)
    return jnp.where((p > q) & ~has_failed(k), n - k, k)
