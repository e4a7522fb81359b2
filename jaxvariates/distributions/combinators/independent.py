"""A batch of distributions, as one distribution of arrays."""

from __future__ import annotations

import math
import operator

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.entropy import entropy_of
from jaxvariates.extend import Stream, TailProbability, Traits, divergence, register_kl, safe
from jaxvariates.jaxtools.arrays import Pair, Shape


class Independent(Distribution):
    """Independent distributions as one: the last batch axes become event axes.

    The draws are those of `d`. `log_prob` and `entropy` are summed over the new event axes.

    Args:
        d: A batch of distributions.
        axes: How many of its last batch axes to move; static.

    Example:
        >>> import jaxvariates as jv
        >>> jv.Independent(jv.Normal([[0, 1, 2], [3, 4, 5]])).log_prob([0, 0, 0]).shape
        (2,)
    """

    def __init__(self, d: Distribution, axes: int = 1) -> None:
        batch, axes = check_distribution(d, self._name, "d").batch_shape, operator.index(axes)
        if not 1 <= axes <= len(batch):
            raise ValueError(
                f"{self._name}: axes must be from 1 to the number of batch axes, but got {axes} for a batch "
                f"of shape {batch}."
            )
        self.base, self.axes, self._shape = d, axes, batch[len(batch) - axes :]

    _kind = property(lambda self: self.base._kind)
    _real = property(lambda self: self.base._real)
    _dtype = property(lambda self: self.base._dtype)

    @property
    def event_shape(self) -> Shape:
        return self._shape + self.base.event_shape

    @property
    def _traits(self) -> Traits:
        own = self.base._traits
        return Traits(cheap=own.cheap, uniforms=math.prod(self._shape) * (own.uniforms or 1))

    def _event_rank(self, field: str) -> int:
        return self.axes

    def _total(self, values: Array) -> Array:
        values = jnp.broadcast_to(values, jnp.broadcast_shapes(values.shape, self._shape))
        return jnp.sum(values, axis=tuple(range(-self.axes, 0)))

    def _support(self) -> Pair:
        return self.base._support()

    def _log_prob(self, x: Array) -> Array:
        return self._total(safe.log_density(self.base, x))

    def _beyond_ends(self, x: Array) -> Array:
        return self._total(self.base._beyond_ends(x))

    def _moments(self) -> Pair:
        return self.base._moments()

    def _entropy(self) -> Array:
        return self._total(entropy_of(self.base))

    def _draw(self, stream: Stream) -> Array:
        return self.base._draw(stream.subdivided(self._shape))

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        x, log_prob = safe.variate_and_log_prob(self.base, stream.subdivided(self._shape))
        return x, self._total(log_prob)

    def _from_uniforms(self, u: TailProbability) -> Array:
        each = () if self.base._traits.uniforms is None else (self.base._traits.uniforms,)

        def arranged(x: Array) -> Array:
            x = x.reshape(self._shape + each + x.shape[1:])
            return jnp.moveaxis(x, range(self.axes), range(-self.axes, 0))

        return self.base._from_uniforms(jax.tree.map(arranged, u))

    def _most_likely(self) -> Array:
        return self.base._most_likely()


@register_kl(Independent, Independent)
def _divergence(p: Independent, q: Independent) -> Array:
    axes = min(p.axes, q.axes)
    parts = (d.base if d.axes == axes else Independent(d.base, d.axes - axes) for d in (p, q))
    return (p if p.axes == axes else q)._total(divergence(*parts))
