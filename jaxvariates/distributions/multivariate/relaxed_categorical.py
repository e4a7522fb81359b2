"""The relaxed categorical distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.constraints import Relation
from jaxvariates.core.entropy import no_formula
from jaxvariates.core.protocol import lacks
from jaxvariates.distributions.multivariate.dirichlet import is_on_simplex
from jaxvariates.distributions.multivariate.multinomial import Multinomial
from jaxvariates.extend import (
    ATOMS,
    CONTINUOUS,
    Edge,
    Stream,
    TailProbability,
    Traits,
    check_parameters,
    constraints,
)
from jaxvariates.extend.edges import Collapsible, class_edges
from jaxvariates.jaxtools.arrays import Nested, Pair, Shape, trailing
from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.jaxtools.dtypes import fail_unless, tiny
from jaxvariates.numerics.elementary import exp, log, log_softmax, surprise
from jaxvariates.numerics.log_gamma import log_factorial


class RelaxedCategorical(Collapsible):
    """The concrete, or Gumbel-softmax, distribution: `softmax((logits + G) / temperature)` for Gumbel G.

    Maddison, Mnih and Teh, "The Concrete Distribution", and Jang, Gu and Poole, "Categorical
    Reparameterization with Gumbel-Softmax", both ICLR 2017. A soft one has no formula for its moments.

    Args:
        logits: One for each class, on the last axis. A class at -inf gets nothing.
        temperature: Positive. Towards 0, draws near the corners of the simplex.
        hard: Whether to make each draw one-hot but keep its gradient, which is then biased. The
            probabilities and moments are then those of the one-hot draws.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.RelaxedCategorical([0, 50, 0], 0.5, hard=True).sample(jax.random.key(0)).tolist()
        [0.0, 1.0, 0.0]
    """

    _constraints = {"logits": constraints.logits, "temperature": constraints.positive}

    def __init__(self, logits: ArrayLike | Nested, temperature: ArrayLike, *, hard: bool = False) -> None:
        self.hard = bool(hard)
        self.logits, self.temperature = check_parameters(self, logits=logits, temperature=temperature)

    _kind = property(lambda self: ATOMS if self.hard else CONTINUOUS)
    _traits = property(lambda self: Traits(uniforms=self.event_shape[0]))

    @property
    def event_shape(self) -> Shape:
        return self.logits.shape[-1:]

    @property
    def _used(self) -> Array:
        return self.logits > -math.inf

    def _relations(self) -> list[Relation]:
        return [constraints.some_finite(self.logits)]

    def _edges(self) -> list[Edge]:
        return class_edges(jnp.where(self._used, 1.0, 0.0), 1.0)

    def _has_atom(self) -> Array:
        return ~jnp.all(self._used, axis=-1)

    def _support(self) -> Pair:
        return 0.0, 1.0

    def _one_hot(self) -> Multinomial:
        return Multinomial.from_logits(1, self.logits)

    def _log_density(self, log_x: Array, noise: Array) -> Array:
        """`noise` is the Gumbel noise that gives x, up to a constant."""
        count = jnp.sum(self._used, axis=-1).astype(self._real)
        terms = log_softmax(jnp.where(self._used, -noise, -jnp.inf)) - log_x
        constant = log_factorial(count - 1) + (count - 1) * log(self.temperature)
        return constant + jnp.sum(jnp.where(self._used, terms, 0), axis=-1)

    def _log_prob(self, x: Array) -> Array:
        if self.hard:
            return self._one_hot()._log_prob(x)
        x = x.astype(self._real)
        log_x = log(jnp.where(self._used & (x > 0), x, 1))
        noise = trailing(self.temperature) * log_x - jnp.where(self._used, self.logits, 0)
        inside = jnp.all(jnp.where(self._used, x > 0, x == 0), axis=-1) & is_on_simplex(x)
        return fail_unless(
            ~jnp.isnan(x).any(axis=-1), jnp.where(inside, self._log_density(log_x, noise), -jnp.inf)
        )

    def _soft(self, u: TailProbability) -> tuple[Array, Array]:
        """The logarithms of a draw, and its noise."""
        noise = jnp.moveaxis(-log(-u.log_p), 0, -1)
        scores = self.logits - lax.stop_gradient(jnp.max(self.logits, axis=-1, keepdims=True))
        scaled = (jnp.where(self._used, scores, 0) + noise) / trailing(self.temperature)
        return log_softmax(jnp.where(self._used, scaled, -jnp.inf)), noise

    def _from_logs(self, log_x: Array) -> Array:
        if self.hard:
            corner = jnp.arange(log_x.shape[-1]) == jnp.argmax(log_x, axis=-1, keepdims=True)
            return clip_straight_through(exp(log_x), corner, corner)
        return clip_straight_through(exp(log_x), jnp.where(self._used, tiny(log_x), 0), 1)

    def _from_uniforms(self, u: TailProbability) -> Array:
        return self._from_logs(self._soft(u)[0])

    def _draw(self, stream: Stream) -> Array:
        return self._from_uniforms(stream.spread(self.event_shape[0]).uniform(self._real))

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        log_x, noise = self._soft(stream.spread(self.event_shape[0]).uniform(self._real))
        return self._from_logs(log_x), self._log_density(log_x, noise)

    def _moments(self) -> Pair:
        if not self.hard:
            raise lacks(self, "formula for its moments", "estimate them with jaxvariates.expectation")
        return self._one_hot()._moments()

    def _entropy(self) -> Array:
        if not self.hard:
            raise no_formula(f"the entropy of {self._name}")
        return jnp.sum(surprise(log_softmax(self.logits)), axis=-1)
