"""The classical counts. A count too large for its dtype saturates."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import constraints
from jaxvariates.core.constraints import Relation, positive_or_zero
from jaxvariates.core.family import CountFamily
from jaxvariates.core.limits import Edge, is_zero
from jaxvariates.core.stream import Stream
from jaxvariates.methods import count_rejection, transformations
from jaxvariates.methods.marsaglia_tsang import standard_gamma
from jaxvariates.special import center as centers
from jaxvariates.special import wide
from jaxvariates.special.arrays import Array, add, by_width, count_dtype, is_integer, saturate
from jaxvariates.special.elementary import log, log1p, scaled_log
from jaxvariates.special.incomplete import BetaPoint, beta_tails, gamma_tails, log_beta_kernel
from jaxvariates.special.level import Level, Tails, both_tails, reconciled
from jaxvariates.special.log_gamma import factorial_excess, log_poisson
from jaxvariates.special.wide import Wide


class Bernoulli(CountFamily):
    """1 with probability p, else 0. A p of 1e-19 still fires at its rate."""

    _constraints = {"p": constraints.probability}
    _cheap = True

    def __init__(self, p: Any) -> None:
        self._set(p=p)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.p), 0), Edge(self.p == 1, 1)]

    def _support(self) -> tuple[Array, Array]:
        return 0, 1

    def _log_prob(self, k: Array) -> Array:
        return jnp.where(k == 1, log(self.p), log1p(-self.p))

    def _log_tails(self, k: Array) -> Tails:
        return log1p(-self.p), log(self.p)

    def _invert(self, level: Level) -> Array:
        return jnp.where(level.upper, level.q < self.p, level.p > 1 - self.p).astype(count_dtype())

    def _moments(self) -> tuple[Array, Array]:
        return self.p, self.p * (1 - self.p)


def unsigned_below(stream: Stream, span: Array) -> Array:
    """A uniform integer in range(span), from twice as many bits as the span has."""
    if span.dtype.itemsize == 4:
        return wide.scale(stream.bits(), span)
    return wide.scale(Wide(*(joined(stream.child(half).bits()) for half in range(2))), span)


def joined(bits: Wide) -> Array:
    return bits.high.astype(jnp.uint64) << 32 | bits.low.astype(jnp.uint64)


class DiscreteUniform(CountFamily):
    """Equal masses on low, ..., high - 1, with no modulo bias."""

    _constraints = {"low": constraints.integer, "high": constraints.integer.but(safe=1, excluded_end=True)}
    _cheap = True

    def __init__(self, low: Any, high: Any) -> None:
        self._set(low=low, high=high)

    def _relations(self) -> list[Relation]:
        fits = self.high.dtype == self.low.dtype or self._last >= 0
        return [Relation((self.low <= self._last) & fits, "low must be less than high")]

    @property
    def _last(self) -> Array:
        return (self.high - 1).astype(self.low.dtype)

    def _support(self) -> tuple[Array, Array]:
        return self.low, self._last

    def _between(self, low: Array, high: Array) -> Array:
        """high - low, which may not fit a signed integer."""
        unsigned = by_width(self.low, np.uint32, np.uint64)
        return high.astype(unsigned) - low.astype(unsigned)

    def _log_prob(self, k: Array) -> Array:
        return -log(self._between(self.low, self.high).astype(self._real))

    def _log_tails(self, k: Array) -> Tails:
        following = saturate(k, self.low.dtype) + 1
        below, above = (
            self._between(*ends).astype(self._real)
            for ends in ((self.low, following), (following, self.high))
        )
        return reconciled(log(below / (below + above)), log(above / (below + above)))

    def _invert(self, level: Level) -> Array:
        u, span = level.fixed_point(), self._between(self.low, self.high)
        u = u.plus(u)
        fraction = u if span.dtype.itemsize == 4 else Wide(joined(u), jnp.zeros((), span.dtype))
        return self.low + wide.scale(fraction, span).astype(self.low.dtype)

    def _draw(self, stream: Stream) -> Array:
        return self.low + unsigned_below(stream, self._between(self.low, self.high)).astype(self.low.dtype)

    def _moments(self) -> tuple[Array, Array]:
        span = self._between(self.low, self.high).astype(self._real)
        halves, odd = (self.low >> 1) + (self._last >> 1), (self.low & 1) + (self._last & 1)
        return halves + 0.5 * odd.astype(span.dtype), (span * span - 1) / 12


class Poisson(CountFamily):
    """Mass rate^k exp(-rate) / k! on k = 0, 1, ..."""

    _constraints = {"rate": constraints.non_negative}

    def __init__(self, rate: Any) -> None:
        self._set(rate=rate)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.rate), 0)]

    def _log_prob(self, k: Array) -> Array:
        gap = centers.of_real(self.rate).gap(k)
        return jnp.where(
            k == 0, -self.rate, log_poisson(k.astype(self._real), self.rate, gap, log(self.rate))
        )

    def _log_tails(self, k: Array) -> Tails:
        gap = centers.of_real(self.rate).gap(k) + 1
        tails = gamma_tails(k.astype(self._real) + 1, self.rate, log(self.rate), gap)[::-1]
        return with_exact_zero(k, -self.rate, tails)

    def _draw(self, stream: Stream) -> Array:
        return count_rejection.poisson(stream, self.rate)

    def _moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate


def with_exact_zero(k: Array, log_first_mass: Array, tails: Tails) -> Tails:
    """Use the plain formula at k = 0, which keeps its derivative where that mass is 1."""
    first = both_tails(log_first_mass, False)
    return jnp.where(k == 0, first[0], tails[0]), jnp.where(k == 0, first[1], tails[1])


class Binomial(CountFamily):
    """The successes in n trials with probability p each."""

    _constraints = {"n": constraints.count, "p": constraints.probability}

    def __init__(self, n: Any, p: Any) -> None:
        self._set(n=n, p=p)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.p), 0), Edge(self.p == 1, self.n)]

    def _support(self) -> tuple[Array, Array]:
        return 0, self.n

    def _split(self, k: Array) -> tuple[Array, Array, Array]:
        """The successes, the failures, and k - n p with its low bits."""
        k, fraction = (k, 0) if is_integer(k) else (saturate(k, self.n.dtype), k - jnp.floor(k))
        common = self.p > 0.5
        gap = centers.of_product(self.n, jnp.where(common, 1 - self.p, self.p)).gap(
            jnp.where(common, self.n - k, k)
        )
        successes, failures = k.astype(self._real) + fraction, (self.n - k).astype(self._real) - fraction
        return successes, failures, jnp.where(common, -gap, gap) + fraction

    def _log_prob(self, k: Array) -> Array:
        successes, failures, gap = self._split(k)
        n = self.n.astype(self._real)
        inner = (
            log_poisson(successes, n * self.p, gap, log(n) + log(self.p))
            + log_poisson(failures, n * (1 - self.p), -gap)
            + factorial_excess(n)
        )
        return jnp.where(
            successes == 0, scaled_log(n, log1p(-self.p)), jnp.where(failures == 0, n * log(self.p), inner)
        )

    def _log_tails(self, k: Array) -> Tails:
        successes, failures, gap = self._split(k)
        point = BetaPoint(self.p, 1 - self.p, log(self.p), log1p(-self.p), gap + (1 - self.p))
        log_sf, log_cdf = beta_tails(successes + 1, failures, point)
        last = both_tails(self.n * log(self.p), True)
        tails = (jnp.where(failures == 1, last[0], log_cdf), jnp.where(failures == 1, last[1], log_sf))
        return with_exact_zero(k, self.n * log1p(-self.p), tails)

    def _draw(self, stream: Stream) -> Array:
        return count_rejection.binomial(stream, self.n, self.p, 1 - self.p)

    def _moments(self) -> tuple[Array, Array]:
        return self.n * self.p, self.n * self.p * (1 - self.p)


def _check_counts(counts: str, owner: str) -> str:
    if counts not in ("failures", "trials"):
        raise ValueError(f"{owner}: counts must be 'failures' or 'trials', but got {counts!r}.")
    return counts


class Geometric(CountFamily):
    """The failures before the first success, or with counts="trials" the trials up to it."""

    _constraints = {"p": constraints.positive_probability}
    _cheap = True

    def __init__(self, p: Any, *, counts: str = "failures") -> None:
        self._set(p=p, counts=_check_counts(counts, self._name))

    def _edges(self) -> list[Edge]:
        return [Edge(self.p == 1, self._first)]

    @property
    def _first(self) -> int:
        return int(self.counts == "trials")

    def _support(self) -> tuple[Array, Array]:
        return self._first, math.inf

    def _log_prob(self, k: Array) -> Array:
        return log(self.p) + scaled_log((k - self._first).astype(self._real), log1p(-self.p))

    def _log_tails(self, k: Array) -> Tails:
        return both_tails(((k - self._first).astype(self._real) + 1) * log1p(-self.p), True)

    def _invert(self, level: Level) -> Array:
        trials = jnp.maximum(jnp.ceil(level.log_q / log1p(-self.p)), 1)
        return saturate(trials + (self._first - 1), count_dtype())

    def _draw(self, stream: Stream) -> Array:
        level, jitter = stream.pair(self._real)
        failures = transformations.floor_with_low_bits(level.log_q * (1 / log1p(-self.p)), jitter)
        return add(failures, jnp.ones((), failures.dtype)) if self._first else failures

    def _moments(self) -> tuple[Array, Array]:
        return (1 - self.p) / self.p + self._first, (1 - self.p) / self.p**2


class NegativeBinomial(CountFamily):
    """The failures before the r-th success, or with counts="trials" (and a whole r) the trials."""

    _constraints = {"r": positive_or_zero, "p": constraints.positive_probability}

    def __init__(self, r: Any, p: Any, *, counts: str = "failures") -> None:
        self._set(r=r, p=p, counts=_check_counts(counts, self._name))

    def _edges(self) -> list[Edge]:
        return [Edge(self.p == 1, self._first), Edge(is_zero(self.r), 0, {"r": 1}, (self.r,))]

    def _relations(self) -> list[Relation]:
        return (
            [Relation(self.r % 1 == 0, "r must be whole to count trials")] if self.counts == "trials" else []
        )

    @property
    def _first(self) -> Array:
        return saturate(self.r, count_dtype()) if self.counts == "trials" else 0

    def _support(self) -> tuple[Array, Array]:
        return self._first, math.inf

    def _log_prob(self, k: Array) -> Array:
        k = (k - self._first).astype(self._real)
        return jnp.where(
            k == 0, self.r * log(self.p), log_beta_kernel(self.r, k, BetaPoint.of(self.r, k, self.p)) - log(k)
        )

    def _log_tails(self, k: Array) -> Tails:
        k = (k - self._first).astype(self._real)
        return with_exact_zero(
            k, self.r * log(self.p), beta_tails(self.r, k + 1, BetaPoint.of(self.r, k + 1, self.p))
        )

    def _draw(self, stream: Stream) -> Array:
        law = lax.stop_gradient(self)
        rate = standard_gamma(stream.child(0), law.r).value * ((1 - law.p) / law.p)
        failures = count_rejection.poisson(stream.child(1), rate)
        return add(failures, law._first) if self.counts == "trials" else failures

    def _moments(self) -> tuple[Array, Array]:
        failures = self.r * (1 - self.p) / self.p
        return failures + (self.r if self.counts == "trials" else 0), failures / self.p
