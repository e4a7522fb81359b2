"""The multinomial distribution."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.algorithms.conditional_counts import is_sharing, share_out
from jaxvariates.algorithms.hoermann import draw_binomial
from jaxvariates.core.constraints import Relation
from jaxvariates.core.modes import most_likely_counts
from jaxvariates.distributions.discrete.binomial import Binomial
from jaxvariates.extend import COUNTS, Edge, Stream, bell_average, check_parameters, constraints, register_kl
from jaxvariates.extend.edges import Collapsible, class_edges
from jaxvariates.jaxtools.arrays import Nested, Pair, Real, Shape, trailing
from jaxvariates.jaxtools.autodiff import pointwise
from jaxvariates.jaxtools.nodes import unchecked
from jaxvariates.numerics.divergences import weights_divergence
from jaxvariates.numerics.elementary import exp, log, log_softmax, masked_log, scaled_log
from jaxvariates.numerics.log_gamma import factorial_excess, log_poisson


def _poisson_terms(k: Array, mean: Real, log_mean: Array | None = None) -> Array:
    return pointwise(lambda k, mean, log_mean: log_poisson(k, mean, k - mean, log_mean), k, mean, log_mean)


class Multinomial(Collapsible):
    """The multinomial distribution: the counts in each class after n trials.

    Drawn as a binomial for each class in turn.

    Args:
        n: The number of trials; an integer, at least 0.
        probs: The weights of the classes, along the last axis. They need not be normalised.

    Example:
        >>> import jaxvariates as jv
        >>> jv.Multinomial(8, [1, 1, 2]).mean().tolist()
        [2.0, 2.0, 4.0]
    """

    _constraints = {"n": constraints.count, "probs": constraints.weights}
    _kind = COUNTS
    n: Array
    probs: Array

    def __init__(self, n: ArrayLike, probs: ArrayLike | Nested) -> None:
        self.n, self.probs = check_parameters(self, n=n, probs=probs)

    @classmethod
    def from_logits(cls, n: ArrayLike, logits: ArrayLike | Nested) -> Multinomial:
        """The law whose classes have the weights `exp(logits)`.

        Args:
            n: The number of trials; a non-negative integer.
            logits: One for each class, on the last axis. A class at -inf is never drawn.

        Returns:
            A `Multinomial`.

        Example:
            >>> import jaxvariates as jv
            >>> float(jv.Multinomial.from_logits(2, [50, -50]).log_prob([0, 2]))
            -200.0
        """
        return _FromLogits(n, logits)

    def _edges(self) -> list[Edge]:
        return class_edges(self.probs, trailing(self.n))

    def _relations(self) -> list[Relation]:
        return [constraints.some_positive(self.probs, "probs")]

    @property
    def event_shape(self) -> Shape:
        return self.probs.shape[-1:]

    def _support(self) -> Pair:
        return 0, trailing(self.n)

    def _shares(self) -> Array:
        return self.probs / jnp.sum(self.probs, axis=-1, keepdims=True)

    def _log_prob(self, x: Array) -> Array:
        terms = _poisson_terms(x.astype(self._real), self._moments()[0])
        return jnp.where(
            is_sharing(x, self.n),
            jnp.sum(terms, axis=-1) + factorial_excess(self.n.astype(self._real)),
            -jnp.inf,
        )

    def _draw(self, stream: Stream) -> Array:
        def take_from(stream: Stream, left: Array, own: Array, later: Array) -> Array:
            both = jnp.where(own + later > 0, own + later, 1)
            return draw_binomial(stream, left, own / both, later / both)

        return share_out(self.n, lax.stop_gradient(self._shares()), stream, take_from)

    def _moments(self) -> Pair:
        mean = trailing(self.n) * self._shares()
        return mean, mean * (1 - self._shares())

    def _log_masses(self) -> Array:
        return masked_log(self._shares())

    def _entropy(self) -> Array:
        """The mass is a product of Poisson masses, each of whose logarithms is averaged over its own
        count."""
        counts, means = unchecked(Binomial, n=trailing(self.n), p=self._shares()), self._moments()[0]
        terms = bell_average(counts, lambda k, _: _poisson_terms(k.astype(self._real), means))
        return -jnp.sum(terms, axis=-1) - factorial_excess(self.n.astype(self._real))

    def _most_likely(self) -> Array:
        return most_likely_counts(
            self.n,
            jnp.broadcast_to(lax.stop_gradient(exp(self._log_masses())), self.batch_shape + self.event_shape),
        )


class _FromLogits(Multinomial):
    _constraints = {"n": constraints.count, "logits": constraints.logits}
    _name = "Multinomial.from_logits"
    probs = property(lambda self: exp(self._log_masses()))  # type: ignore[assignment]

    def __init__(self, n: ArrayLike, logits: ArrayLike | Nested) -> None:
        self.n, self.logits = check_parameters(self, n=n, logits=logits)

    def _edges(self) -> list[Edge]:
        return class_edges(jnp.where(self.logits > -math.inf, 1.0, 0.0), trailing(self.n))

    def _relations(self) -> list[Relation]:
        return [constraints.some_finite(self.logits)]

    @property
    def event_shape(self) -> Shape:
        return self.logits.shape[-1:]

    def _log_masses(self) -> Array:
        return log_softmax(self.logits)

    def _log_prob(self, x: Array) -> Array:
        k, n, log_masses = x.astype(self._real), self.n.astype(self._real), self._log_masses()
        terms = _poisson_terms(k, self._moments()[0], trailing(log(n)) + log_masses)
        # With every trial in one class, this keeps the digits of a probability near 1.
        plain = jnp.sum(pointwise(scaled_log, k, log_masses), axis=-1)
        value = jnp.where(jnp.max(k, axis=-1) == n, plain, jnp.sum(terms, axis=-1) + factorial_excess(n))
        return jnp.where(is_sharing(x, self.n), value, -jnp.inf)


@register_kl(Multinomial, Multinomial)
def _divergence(p: Multinomial, q: Multinomial) -> Array:
    sources = ((d.logits, True) if isinstance(d, _FromLogits) else (d.probs, False) for d in (p, q))
    each = weights_divergence(p._log_masses(), q._log_masses(), *sources)
    return jnp.where(p.n == q.n, p.n * jnp.where(p.n == 0, 0, each), jnp.inf)
