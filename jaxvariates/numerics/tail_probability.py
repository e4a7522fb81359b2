"""A probability that keeps its precision at both ends of (0, 1)."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.jaxtools.autodiff import slope_only
from jaxvariates.jaxtools.dtypes import tiny
from jaxvariates.jaxtools.groups import Positions, gather
from jaxvariates.numerics import wide
from jaxvariates.numerics.elementary import LOG_2, exp, log, log1mexp, log1p, log_add
from jaxvariates.numerics.wide import Wide

Tails = tuple[Array, Array]

# A numerical law gives these for a log-probability that it cannot resolve. They count as nothing beside a
# real one, and the public functions refuse them. The second is also known to be too small for a float32.
UNRESOLVED, NEGLIGIBLE = -1e30, -1e35
# Below this logarithm, a probability and its cumulative hazard agree to every digit of a float64.
_LOG_TINY = -40
# With a smaller tail than this, the log of the larger one needs `log1p` to keep its digits.
_CENTRAL = 0.1


class TailProbability(NamedTuple):
    """p and q = 1 - p with their logarithms. XLA drops the forms that a caller does not read."""

    p: Array
    q: Array
    log_p: Array
    log_q: Array
    bits: Wide | None = None

    @property
    def upper(self) -> Array:
        return self.p > self.q

    @property
    def tail(self) -> Array:
        return jnp.where(self.upper, self.q, self.p)

    @property
    def log_tail(self) -> Array:
        return jnp.where(self.upper, self.log_q, self.log_p)

    @property
    def log_both_tails(self) -> Array:
        """log(2 tail), with relative accuracy near the median."""
        central = self.tail > _CENTRAL
        return jnp.where(central, log(2 * jnp.where(central, self.tail, 0.5)), self.log_tail + LOG_2)

    def flipped(self, where: ArrayLike = True) -> "TailProbability":
        """The probability 1 - p."""
        pairs = ((self.q, self.p), (self.p, self.q), (self.log_q, self.log_p), (self.log_p, self.log_q))
        p, q, log_p, log_q = (jnp.where(where, new, old) for new, old in pairs)
        return TailProbability(p, q, log_p, log_q)

    def take(self, index: Positions) -> "TailProbability":
        """The probabilities at some positions."""
        tail, upper = (
            jnp.broadcast_to(gather(y, y.shape, index), index.shape) for y in (self.tail, self.upper)
        )
        return self.from_tail(tail, upper)

    def packed(self) -> Array:
        """One float: the tail or, if that underflows, minus its log. It is negative in the upper half."""
        if self.bits is not None:
            return jnp.where(self.upper, -self.q, self.p)
        size = jnp.where(self.tail < tiny(self.p), -self.log_tail, self.tail)
        return jnp.where(self.upper, -size, size)

    @classmethod
    def unpacked(cls, packed: Array) -> "TailProbability":
        size, upper = jnp.abs(packed), packed < 0
        u = cls.from_tail(jnp.where(size > 1, 0, size), upper)
        log_p = jnp.where((size > 1) & ~upper, -size, u.log_p)
        return u._replace(log_p=log_p, log_q=jnp.where((size > 1) & upper, -size, u.log_q))

    def fixed_point(self) -> Wide:
        """The integer u below 2^63 such that F >= p just when F * 2^63 > u."""
        if self.bits is not None:
            return self.bits.halved()
        tail, last = wide.from_float(self.tail * 2.0**63), wide.constant(2**63 - 1)
        lower = tail.minus(Wide(wide.word(0), ((tail.high | tail.low) > 0).astype(jnp.uint32)))
        return last.minus(tail).where(self.upper, lower)

    @classmethod
    def from_tail(cls, tail: Array, upper: Array, bits: Wide | None = None) -> Self:
        """The probability that lies `tail` from 1 where `upper`, and from 0 elsewhere."""
        p, q = jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)
        # The second terms restore what rounding 1 - tail lost, at no second logarithm.
        log_p = log(p) + jnp.where(upper, (1 - p) - q, 0)
        log_q = log(q) + jnp.where(upper, 0, (1 - q) - p)
        return cls(p, q, log_p, log_q, bits)

    @classmethod
    def from_bits(cls, bits: Wide, dtype: np.dtype) -> Self:
        """The probability (bits + 1/2) / 2^64."""
        flip = (bits.high.astype(jnp.int32) >> 31).astype(jnp.uint32)
        high, low = (bits.high ^ flip).astype(jnp.int32), bits.low ^ flip
        tail = high.astype(dtype) * 2.0**-32 + (low.astype(dtype) * 2.0**-64 + 2.0**-65)
        return cls.from_tail(tail, flip != 0, bits)

    @classmethod
    def from_probability(cls, p: Array) -> Self:
        return cls(p, 1 - p, log(p), log1p(-p))

    @classmethod
    def from_logits(cls, logits: Array) -> Self:
        zero = jnp.zeros_like(logits)
        return cls.from_logs(-log_add(zero, -logits), -log_add(zero, logits))

    @classmethod
    def from_logs(cls, log_p: Array, log_q: Array) -> Self:
        return cls(exp(log_p), exp(log_q), log_p, log_q)


def packed_doubled(packed: Array) -> Array:
    """The probability of |X| for a symmetric X, from one packed probability to another."""
    size = jnp.abs(packed)
    return jnp.where(size > 1, LOG_2 - size, jnp.where(size < 0.25, -2 * size, 1 - 2 * size))


def both_tails(log_tail: Array, upper: ArrayLike) -> Tails:
    """(log cdf, log sf) from whichever of them is known."""
    log_tail = jnp.where(log_tail > 0, 0, log_tail)
    log_rest = log1mexp(log_tail)
    return jnp.where(upper, log_rest, log_tail), jnp.where(upper, log_tail, log_rest)


def reconciled(log_cdf: Array, log_sf: Array) -> Tails:
    """Two estimates of the tails, the larger replaced by the complement of the smaller."""
    upper = log_sf < log_cdf
    return both_tails(jnp.where(upper, log_sf, log_cdf), upper)


def reconciled_shares(log_cdf: Array, log_sf: Array) -> Tails:
    """`reconciled`, for sums of weights. If those of one tail are all 0, only the other has a derivative."""
    found, given = reconciled(log_cdf, log_sf), (log_cdf, log_sf)
    log_cdf, log_sf = (jnp.where(found[1 - i] == -jnp.inf, slope_only(given[i]), found[i]) for i in (0, 1))
    return log_cdf, log_sf


def from_hazard(hazard: Array, log_hazard: Array) -> Tails:
    """The tails when sf = exp(-hazard), with a cdf that outlives the hazard's underflow."""
    return jnp.where(log_hazard < _LOG_TINY, log_hazard, log1mexp(-hazard)), -hazard


def log_hazard(u: TailProbability) -> Array:
    """log(-log q), even where p underflows."""
    far = u.log_p < _LOG_TINY
    return jnp.where(far, u.log_p, log(jnp.where(far, 1, -u.log_q)))


def with_exact_zero(k: Array, log_first_mass: Array, tails: Tails) -> Tails:
    """Use the plain formula at k = 0, which keeps its derivative where that mass is 1."""
    first, used = both_tails(log_first_mass, False), (k == 0) & (log_first_mass > -jnp.inf)
    return jnp.where(used, first[0], tails[0]), jnp.where(used, first[1], tails[1])
