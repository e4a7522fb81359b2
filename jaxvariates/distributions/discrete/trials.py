"""What Bernoulli and binomial laws share: a chance of success, given as a probability or as log-odds."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvariates.extend import CountFamily, TailProbability, is_zero
from jaxvariates.numerics.divergences import class_divergence
from jaxvariates.numerics.elementary import log_ratio


class Trials(CountFamily):
    p: Array

    def _chance(self) -> TailProbability:
        return TailProbability.from_probability(self.p)

    def _certain(self) -> tuple[Array, Array]:
        """Where every trial fails, and where every one succeeds."""
        return is_zero(self.p), self.p == 1


class TrialsFromLogits(Trials):
    """The chance of failure keeps its digits too, where 1 - p would have none."""

    logits: Array

    @property
    def p(self) -> Array:  # type: ignore[override]
        return self._chance().p

    def _chance(self) -> TailProbability:
        return TailProbability.from_logits(self.logits)

    def _certain(self) -> tuple[Array, Array]:
        return self.logits == -math.inf, self.logits == math.inf


def trial_divergence(p: Any, q: Any) -> Array:
    def both(first: Array, second: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(first, second), axis=-1)

    u, v = (d._chance() if isinstance(d, Trials) else TailProbability.from_probability(d.p) for d in (p, q))
    if isinstance(p, TrialsFromLogits) and isinstance(q, TrialsFromLogits):
        change = both(q.logits - p.logits, jnp.zeros((), p._real))
    elif isinstance(p, TrialsFromLogits) or isinstance(q, TrialsFromLogits):
        change = both(v.log_p - u.log_p, v.log_q - u.log_q)
    else:
        change = both(log_ratio(v.p, u.p), log_ratio(v.q, u.q, u.p - v.p))
    return class_divergence(both(u.log_p, u.log_q), both(v.log_p, v.log_q), change)
