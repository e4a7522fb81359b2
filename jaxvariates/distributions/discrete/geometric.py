"""The geometric distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.distributions.discrete.trials import trial_divergence
from jaxvariates.extend import (
    CountFamily,
    Edge,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    constraints,
    register_kl,
)
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.autodiff import pointwise
from jaxvariates.jaxtools.dtypes import count_dtype, saturate
from jaxvariates.numerics.elementary import log, log1p, scaled_log, surprise
from jaxvariates.numerics.rounding import add, floor_with_low_bits
from jaxvariates.numerics.tail_probability import Tails, both_tails


def check_counts(counts: str, owner: str) -> str:
    if counts not in ("failures", "trials"):
        raise ValueError(f"{owner}: counts must be 'failures' or 'trials', but got {counts!r}.")
    return counts


class Geometric(CountFamily):
    """The geometric distribution: the failures before the first success.

    Drawn by inversion. SciPy and NumPy count the trials.

    Args:
        p: The probability of success in each trial, in (0, 1].
        counts: "failures", or "trials" to count the successes too.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.Geometric(0.25, counts="trials").mean()), 4)
        4.0
    """

    _constraints = {"p": constraints.positive_probability}
    _traits = Traits(cheap=True, may_overflow=True)

    def __init__(self, p: ArrayLike, *, counts: str = "failures") -> None:
        self.counts = check_counts(counts, self._name)
        [self.p] = check_parameters(self, p=p)

    def _edges(self) -> list[Edge]:
        return [Edge(self.p == 1, self._first)]

    @property
    def _first(self) -> int:
        return int(self.counts == "trials")

    def _support(self) -> Pair:
        return self._first, math.inf

    def _log_prob(self, k: Array) -> Array:
        return log(self.p) + scaled_log((k - self._first).astype(self._real), log1p(-self.p))

    def _log_tails(self, k: Array) -> Tails:
        k = (k - self._first).astype(self._real)
        log_cdf, log_sf = both_tails((k + 1) * log1p(-self.p), True)
        return jnp.where(k == 0, log(self.p), log_cdf), log_sf  # That keeps its derivative at p = 1.

    def _invert(self, u: TailProbability) -> Array:
        trials = jnp.maximum(jnp.ceil(u.log_q / log1p(-self.p)), 1)
        return saturate(trials + (self._first - 1), count_dtype())

    def _draw(self, stream: Stream) -> Array:
        u, jitter = stream.pair(self._real)
        failures = floor_with_low_bits(u.log_q * (1 / log1p(-self.p)), jitter)
        return add(failures, jnp.ones((), failures.dtype)) if self._first else failures

    def _moments(self) -> Pair:
        return (1 - self.p) / self.p + self._first, (1 - self.p) / self.p**2

    def _entropy(self) -> Array:
        return pointwise(lambda p: surprise(log1p(-p)) / p - log(p), self.p)

    def _most_likely(self) -> Array:
        return jnp.asarray(self._support()[0], count_dtype())


@register_kl(Geometric, Geometric, when=lambda p, q: p.counts == q.counts)
def _divergence(p: Geometric, q: Geometric) -> Array:
    return trial_divergence(p, q) / p.p
