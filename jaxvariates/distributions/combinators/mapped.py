"""Functions of a variate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.safe import inside_support
from jaxvariates.extend import Stream, TailProbability, Traits, safe
from jaxvariates.jaxtools.dtypes import eps, tiny
from jaxvariates.numerics.elementary import exp
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.tail_probability import Tails


class Mapped(Distribution):
    """forward(X). For a scalar X with an inverse, the map must be monotone."""

    base: Distribution

    def _forward(self, x: Array) -> Array:
        raise NotImplementedError

    def _backward(self, y: Array) -> Array:
        raise NotImplementedError

    def _decreasing(self) -> Array:
        raise NotImplementedError

    def _log_stretch(self, y: Array) -> Array:
        """log |d backward / dy|."""
        raise NotImplementedError

    @property
    def _traits(self) -> Traits:
        return Traits(uniforms=self.base._traits.uniforms)

    def _draw(self, stream: Stream) -> Array:
        return self._forward(safe.variate(self.base, stream))

    def _from_uniforms(self, u: TailProbability) -> Array:
        if self.base.event_shape or not self._kind.is_known:
            return self._forward(self.base._from_uniforms(u))
        return safe.quantile(self, u)

    def _invert(self, u: TailProbability) -> Array:
        x = safe.quantile(self.base, u.flipped(self._decreasing()))
        return self._forward(inside_support(self.base, safe.unless_overflowed(self.base, x), x.dtype))

    def _atom_near(self, y: Array) -> Array:
        """The base's atom whose image is within rounding of y, if there is one."""
        if self.base._kind.is_continuous:
            return self.base._nearest_atom(self._backward(y))
        if self.base._kind.is_integer:
            return jnp.round(self._backward(y))
        margin = 4 * eps(y) * jnp.abs(y) + tiny(y)
        ends = jnp.sort(jnp.stack([self._backward(y - margin), self._backward(y + margin)]), axis=0)
        ends = jnp.stack([neighbour(ends[0], -1), neighbour(ends[1], 1)])
        below, above = (jnp.mean(exp(side), axis=0) for side in safe.tails(self.base, ends))
        return safe.quantile(self.base, TailProbability.from_tail(jnp.minimum(below, above), above < below))

    def _nearest_atom(self, y: Array) -> Array:
        return self._forward(self._atom_near(y))

    def _preimage(self, y: Array, snap_to_atom: bool = True) -> Array:
        """backward(y), kept on the same side of each atom as y is of that atom's rounded image.

        With `snap_to_atom`, a y within rounding of the image counts as the atom.
        """
        x = self._backward(y)
        if self.base.event_shape or (self.base._kind.is_continuous and self.base._has_atom() is None):
            return x
        fixed, y = jax.lax.stop_gradient((self, y))
        atom = fixed._atom_near(y)
        image = fixed._forward(atom).astype(x.dtype)
        near = (jnp.abs(image - y) <= 4 * eps(x) * jnp.abs(y) + tiny(x)) & (
            fixed.base._log_atom(atom) > -jnp.inf
        )
        beside = jnp.where((y < image) ^ fixed._decreasing(), neighbour(atom, -1), neighbour(atom, 1))
        return jnp.where(near, jnp.where(snap_to_atom | (y == image), atom, beside), x)

    def _log_atom(self, y: Array) -> Array:
        return self.base._log_atom(self._preimage(y))

    def _log_prob(self, y: Array) -> Array:
        x = self._preimage(y)
        value = safe.log_density(self.base, x)
        if self.base._kind.is_discrete:
            return value
        return jnp.where(value == -jnp.inf, value, value + self._unless_atom(x, self._log_stretch(y)))

    def _beyond_ends(self, y: Array) -> Array:
        return self.base._beyond_ends(self._backward(y))

    def _unless_atom(self, x: Array, stretch: Array) -> Array:
        """The mass of an atom at x is not stretched."""
        if not self.event_shape and (not self.base._kind.is_continuous or self.base._has_atom() is not None):
            return jnp.where(self.base._log_atom(x) > -jnp.inf, 0, stretch)
        return stretch

    def _log_tails(self, y: Array) -> Tails:
        x, flip = self._preimage(y, snap_to_atom=False), self._decreasing()
        log_cdf, log_sf = safe.tails(self.base, jnp.where(flip, safe.preceding(self.base, x), x))
        return jnp.where(flip, log_sf, log_cdf), jnp.where(flip, log_cdf, log_sf)

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [self._forward(points_of(self.base))]
