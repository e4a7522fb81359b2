"""The law of the winners of a Gumbel race, by which `simulate` scores them."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core.distribution import Distribution
from jaxvariates.extend import COUNTS, constraints
from jaxvariates.jaxtools.arrays import Shape, lookup
from jaxvariates.numerics.elementary import log_add, log_softmax, log_sum


class Picks(Distribution):
    """One index with probability softmax(logits), or `count` of them in turn without replacement."""

    _name = "categorical"
    _kind = COUNTS
    _constraints = {"logits": constraints.logits}
    logits: Array
    count: int | None

    @property
    def event_shape(self) -> Shape:
        return () if self.count is None else (self.count,)

    def _log_prob(self, index: Array) -> Array:
        if self.count is None:
            return lookup(log_softmax(self.logits), index)

        def in_turn(logits: Array, index: Array) -> Array:
            never = log_sum(logits.at[index].set(-jnp.inf))
            return jnp.sum(logits[index] - log_add(never, lax.cumlogsumexp(logits[index], reverse=True)))

        return jnp.vectorize(in_turn, signature="(k),(m)->()")(self.logits, index)
