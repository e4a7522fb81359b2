"""Vectors that share a total out among classes. They have a density but no cdf or quantile."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import constraints
from jaxvariates.core.constraints import Relation, positive_or_zero
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.limits import Collapsible, Edge, is_zero
from jaxvariates.core.stream import Stream
from jaxvariates.distributions import multivariate_normal
from jaxvariates.methods import count_rejection
from jaxvariates.methods.marsaglia_tsang import standard_gamma
from jaxvariates.special.arrays import (
    Array,
    Shape,
    confine,
    count_dtype,
    eps,
    saturate,
    tiny,
    trailing,
    with_rank,
)
from jaxvariates.special.control import scan
from jaxvariates.special.derivatives import pointwise
from jaxvariates.special.elementary import across_few, log, scaled_log
from jaxvariates.special.log_gamma import factorial_excess, log_poisson


def __getattr__(name: str) -> Any:
    """Pickles of format 1 look for the multivariate normal here."""
    if name != "MultivariateNormal":
        raise AttributeError(name)
    return multivariate_normal.MultivariateNormal


def _classes_first(x: Array, stream: Stream) -> Array:
    return jnp.moveaxis(with_rank(x, len(stream.shape) + 1), -1, 0)


def _class_edges(weights: Array, total: Array) -> list[Edge]:
    """A class with no weight gets nothing, and the only class with weight gets the total."""
    empty = is_zero(weights)
    return [Edge(jnp.sum(~empty, axis=-1, keepdims=True) == 1, total), Edge(empty, 0)]


class Dirichlet(Collapsible):
    """Density proportional to the product of x_k^(concentration_k - 1) on the simplex."""

    _constraints = {"concentration": positive_or_zero.but(rank=1)}
    _slabs = 6
    _kind = "continuous"
    concentration: Array

    def __init__(self, concentration: Any) -> None:
        self._set(concentration=concentration)

    def _relations(self) -> list[Relation]:
        return [constraints.some_positive(self.concentration, "concentration")]

    def _edges(self) -> list[Edge]:
        return _class_edges(self.concentration, 1.0)

    def _has_atom(self) -> Array:
        return jnp.any(is_zero(self.concentration), axis=-1)

    @property
    def event_shape(self) -> Shape:
        return self.concentration.shape[-1:]

    def _support(self) -> tuple[Array, Array]:
        return 0.0, 1.0

    def _log_prob(self, x: Array) -> Array:
        def term(a: Array, total: Array, x: Array) -> Array:
            at_zero = scaled_log(a - 1, -jnp.inf) + log(total)
            inside = log_poisson(a, total * x, a - total * x, log(total) + log(x)) + log(a) - log(x)
            return jnp.where(is_zero(a), jnp.where(x == 0, 0, -jnp.inf), jnp.where(x > 0, inside, at_zero))

        x, total = x.astype(self._real), jnp.sum(self.concentration, axis=-1)
        value = jnp.sum(pointwise(term, self.concentration, trailing(total), x), axis=-1)
        # The terms hold a factor exp(-total x), which must not tilt the gradient off the simplex.
        drift = jnp.sum(x, axis=-1) - 1
        value += factorial_excess(total) - log(total) + total * (drift - lax.stop_gradient(drift))
        outside = jnp.any(x < 0, axis=-1) | (jnp.abs(drift) > 1e-5 + 4 * x.shape[-1] * eps(x))
        return jnp.where(jnp.isnan(drift), jnp.nan, jnp.where(outside, -jnp.inf, value))

    def _draw(self, stream: Stream) -> Array:
        parts = standard_gamma(
            stream.spread(self.event_shape[0]), _classes_first(self.concentration, stream)
        ).rescaled()
        x = jnp.moveaxis(parts / across_few(jnp.add, parts), 0, -1)
        empty = is_zero(self.concentration)
        alone = jnp.sum(~empty, axis=-1, keepdims=True) == 1
        return confine(x, jnp.where(empty, 0, jnp.where(alone, 1, tiny(x))), jnp.where(empty, 0, 1))

    def _moments(self) -> tuple[Array, Array]:
        total = jnp.sum(self.concentration, axis=-1, keepdims=True)
        mean = self.concentration / total
        return mean, mean * ((total - self.concentration) / total) / (total + 1)


def _share_out(total: Array, sizes: Array, stream: Stream, take_from: Callable) -> Array:
    """Go through the classes, drawing each one's part of what the earlier ones left."""
    sizes = _classes_first(sizes, stream)
    later = jnp.cumsum(sizes[:0:-1], axis=0)[::-1]

    def step(left: Array, inputs: tuple) -> tuple[Array, Array]:
        taken = take_from(stream.fold(inputs[0]), left, *inputs[1:])
        return left - taken, taken

    inputs = jnp.arange(len(later), dtype=jnp.int32), sizes[:-1], later
    left, taken = scan(step, jnp.broadcast_to(total, stream.shape), inputs)
    return jnp.moveaxis(jnp.concatenate([taken, left[None]]), 0, -1)


def _is_sharing(x: Array, total: Array) -> Array:
    return jnp.all((x >= 0) & (x == jnp.floor(x)), axis=-1) & (
        jnp.sum(saturate(x, count_dtype()), axis=-1) == total
    )


class Multinomial(Collapsible):
    """The counts in each class after n trials. `probs` need not be normalised."""

    _constraints = {"n": constraints.count, "probs": constraints.weights}
    _kind = "counts"
    n: Array
    probs: Array

    def __init__(self, n: Any, probs: Any) -> None:
        self._set(n=n, probs=probs)

    def _edges(self) -> list[Edge]:
        return _class_edges(self.probs, trailing(self.n))

    def _relations(self) -> list[Relation]:
        return [constraints.some_positive(self.probs, "probs")]

    @property
    def event_shape(self) -> Shape:
        return self.probs.shape[-1:]

    def _support(self) -> tuple[Array, Array]:
        return 0, trailing(self.n)

    def _shares(self) -> Array:
        return self.probs / jnp.sum(self.probs, axis=-1, keepdims=True)

    def _log_prob(self, x: Array) -> Array:
        terms = pointwise(
            lambda k, mean: log_poisson(k, mean, k - mean), x.astype(self._real), self._moments()[0]
        )
        return jnp.where(
            _is_sharing(x, self.n),
            jnp.sum(terms, axis=-1) + factorial_excess(self.n.astype(self._real)),
            -jnp.inf,
        )

    def _draw(self, stream: Stream) -> Array:
        def take_from(stream: Stream, left: Array, own: Array, later: Array) -> Array:
            both = jnp.where(own + later > 0, own + later, 1)
            return count_rejection.binomial(stream, left, own / both, later / both)

        return _share_out(self.n, lax.stop_gradient(self._shares()), stream, take_from)

    def _moments(self) -> tuple[Array, Array]:
        mean = trailing(self.n) * self._shares()
        return mean, mean * (1 - self._shares())


class MultivariateHypergeometric(Distribution):
    """The items of each colour among `draws` taken without replacement."""

    _constraints = {"colors": constraints.count.but(rank=1), "draws": constraints.count}
    _kind = "counts"
    colors: Array
    draws: Array

    def __init__(self, colors: Any, draws: Any) -> None:
        self._set(colors=colors, draws=draws)

    def _relations(self) -> list[Relation]:
        fits = self.colors.astype(self._real).sum(axis=-1) < float(np.iinfo(self.colors.dtype).max)
        return [
            Relation(fits, f"the sum of colors must fit in {self.colors.dtype}"),
            Relation(self.draws <= self.colors.sum(axis=-1), "draws must be at most the sum of colors"),
        ]

    @property
    def event_shape(self) -> Shape:
        return self.colors.shape[-1:]

    def _support(self) -> tuple[Array, Array]:
        others = jnp.sum(self.colors, axis=-1, keepdims=True) - self.colors
        return jnp.maximum(trailing(self.draws) - others, 0), jnp.minimum(self.colors, trailing(self.draws))

    def _log_prob(self, x: Array) -> Array:
        total = jnp.sum(self.colors, axis=-1)
        k, colors, drawn, left, size = (
            y.astype(self._real) for y in (x, self.colors, self.draws, total - self.draws, total)
        )
        mean, kept = (colors * trailing(part / jnp.maximum(size, 1)) for part in (drawn, left))
        cells = (
            log_poisson(k, mean, k - mean)
            + log_poisson((self.colors - x).astype(k.dtype), kept, mean - k)
            + factorial_excess(colors)
        )
        value = (
            jnp.sum(cells, axis=-1)
            + factorial_excess(drawn)
            + factorial_excess(left)
            - factorial_excess(size)
        )
        return jnp.where(_is_sharing(x, self.draws) & jnp.all(x <= self.colors, axis=-1), value, -jnp.inf)

    def _draw(self, stream: Stream) -> Array:
        def take_from(stream: Stream, left: Array, own: Array, later: Array) -> Array:
            return count_rejection.hypergeometric(stream, own, later, left, jnp.zeros((), self._real))

        return _share_out(self.draws, self.colors, stream, take_from)

    def _moments(self) -> tuple[Array, Array]:
        colors, draws = self.colors.astype(self._real), trailing(self.draws).astype(self._real)
        total = jnp.maximum(jnp.sum(colors, axis=-1, keepdims=True), 1)
        mean = draws * colors / total
        return mean, mean * (1 - colors / total) * (total - draws) / jnp.maximum(total - 1, 1)
