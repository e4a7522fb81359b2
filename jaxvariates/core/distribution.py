"""The base class of every distribution."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import evaluation, sampling, smoothness
from jaxvariates.core.parameters import Parameterized
from jaxvariates.core.stream import Stream
from jaxvariates.special import level as levels
from jaxvariates.special import moments, normal, roots
from jaxvariates.special.arrays import (
    Array,
    Shape,
    convert,
    count_dtype,
    is_float,
    is_integer,
    leading,
    neighbour,
    on_flat,
    saturate,
)
from jaxvariates.special.derivatives import UnsupportedError, implicit, no_pathwise_gradient, refuse
from jaxvariates.special.elementary import masked_log
from jaxvariates.special.level import Level, Tails


class Distribution(Parameterized):
    """An immutable pytree that can be sampled and, where the mathematics allows, evaluated.

    To make your own, subclass this, store the parameters in `__init__`, and define any of
    `quantile`, `isf`, `cdf`, `sf`, `log_prob`, `support`, `mean`, `variance` and `sample`. With a
    `quantile` or a `cdf`, the rest is derived, and the class nests in every combinator.

    >>> class Ramp(Distribution):
    ...     def __init__(self, top):
    ...         self.top = jnp.asarray(top)
    ...     def quantile(self, p):
    ...         return self.top * jnp.sqrt(p)
    >>> Ramp(3.0).sample(jax.random.key(0), 5).shape
    (5,)
    """

    # The functions that may fail although the parameters are valid. `_explain` then says why.
    _fails_in: ClassVar[tuple[str, ...]] = ()
    # For a law whose tails are numerical, the least that it resolves.
    _least_tail = 0.0
    # Whether a draw costs less than gathering a position would.
    _cheap = False
    # Whether the density has no jump or pole inside the support.
    _smooth = False
    # The slabs to draw a large sample in, so that the working arrays stay under three times its size.
    _slabs = 1

    def sample(
        self,
        key: Array,
        shape: int | Shape = (),
        dtype: Any = None,
        *,
        scheme: str = "independent",
        offset: Any = 0,
        out_sharding: Any = None,
    ) -> jax.Array:
        """Draw an array of shape `shape + batch_shape + event_shape`.

        `scheme` is "independent", "inversion", "antithetic", "latin_hypercube" or "sobol".
        `offset=m` gives the rows from m on of a longer draw. With `out_sharding`, each device
        makes its own part.
        """
        return sampling.sample(
            self, key, shape, dtype, scheme=scheme, offset=offset, out_sharding=out_sharding
        )

    def log_prob(self, x: Array) -> jax.Array:
        """The log of the density, or of the mass at an atom; -inf outside the support."""
        return evaluation.at_points(self, x, "log_prob")

    def cdf(self, x: Array) -> jax.Array:
        """P(X <= x)."""
        return evaluation.at_points(self, x, "cdf")

    def sf(self, x: Array) -> jax.Array:
        """P(X > x), accurate in the upper tail."""
        return evaluation.at_points(self, x, "sf")

    def log_cdf(self, x: Array) -> jax.Array:
        """log P(X <= x), accurate where the probability underflows."""
        return evaluation.at_points(self, x, "log_cdf")

    def log_sf(self, x: Array) -> jax.Array:
        """log P(X > x), accurate where the probability underflows."""
        return evaluation.at_points(self, x, "log_sf")

    def quantile(self, p: Array) -> jax.Array:
        """The smallest x with cdf(x) >= p."""
        return evaluation.at_probabilities(self, p, upper=False)

    def isf(self, q: Array) -> jax.Array:
        """The smallest x with sf(x) <= q, accurate for small q."""
        return evaluation.at_probabilities(self, q, upper=True)

    def mean(self) -> jax.Array:
        """The mean: infinite where it diverges, NaN where it is undefined."""
        return evaluation.moment(self, 0)

    def variance(self) -> jax.Array:
        """The variance, of each coordinate for a vector."""
        return evaluation.moment(self, 1)

    @property
    def support(self) -> tuple[jax.Array, jax.Array]:
        """The least and greatest possible values, of each coordinate for a vector."""
        return evaluation.support(self)

    @property
    def event_shape(self) -> Shape:
        """The shape of one draw."""
        return ()

    # What a subclass in the library defines. Each may assume valid parameters.

    @property
    def _kind(self) -> str:
        """One of "continuous", "counts" (integers), "atoms" (other discrete), "mixed", "opaque"."""
        return "continuous" if self._defines("log_prob") and is_float(self._user_dtype()) else "opaque"

    @property
    def _dtype(self) -> np.dtype:
        if self._kind == "opaque":
            return self._user_dtype()
        return count_dtype() if self._kind == "counts" else self._real

    def _support(self) -> tuple[Array, Array]:
        return self.support if self._defines("support") else (-math.inf, math.inf)

    def _draw(self, stream: Stream) -> Array:
        if self._defines("sample") and not self._defines("quantile"):
            return self._over_batch(
                lambda one, data: on_flat(lambda d: one.sample(as_key(d)), data, 1),
                stream.key_data(),
                event_rank=1,
            )
        return self._from_levels(stream.level(self._real))

    def _log_prob(self, x: Array) -> Array:
        if self._defines("log_prob"):
            return self.log_prob(x)
        if self._defines("cdf"):
            return masked_log(jax.jvp(self.cdf, (x,), (jnp.ones_like(x),))[1])
        raise self._lacks("log_prob")

    def _log_tails(self, x: Array) -> Tails:
        if not self._defines("cdf"):
            raise self._lacks("cdf or quantile")
        cdf = self.cdf(x)
        return levels.reconciled(masked_log(cdf), masked_log(self.sf(x) if self._defines("sf") else 1 - cdf))

    def _invert(self, level: Level) -> Array:
        """By default, a search on the tails, starting from `_guess`."""
        if self._defines("quantile"):
            return plain_quantile(self.quantile, self.isf if self._defines("isf") else None, level)
        fixed, target = lax.stop_gradient((self, level))
        if self._kind == "counts":
            low, high = (saturate(jnp.asarray(end), count_dtype()) for end in fixed._support())
            guess = saturate(jnp.asarray(fixed._guess(target)), count_dtype())
            return roots.solve_integer(fixed._tails, target, guess, low, high)
        low, high = (jnp.asarray(end, level.p.dtype) for end in fixed._support())
        density = fixed._log_density if self._kind == "continuous" else None
        x = roots.solve_real(fixed._tails, density, target, fixed._guess(target), low, high, self._smooth)
        message = no_pathwise_gradient(f"{self._name} has atoms")
        if density or self._defines("cdf"):
            x = implicit(self, x, level)
            if self._has_atom() is False:
                return x
            return refuse(x, self, message, lambda inputs, _: inputs[0]._log_atom(inputs[1]) > -jnp.inf, x)
        return refuse(x, self, message)

    def _guess(self, level: Level) -> Array:
        return normal.deep_quantile(level)

    def _moments(self) -> tuple[Array, Array]:
        if self._defines("mean") and self._defines("variance"):
            return self.mean(), self.variance()
        return moments.by_quantile(
            lambda u: convert(self._quantile(u), self._real), self.batch_shape, self._real
        )

    @property
    def _level_count(self) -> int | None:
        """How many uniforms a vector takes under a scheme; None for a scalar's one."""
        return None

    def _from_levels(self, level: Level) -> Array:
        if self.event_shape:
            raise UnsupportedError(f"{self._name} has no quantile, so its only scheme is 'independent'.")
        return self._quantile(level)

    def _log_atom(self, x: Array) -> Array:
        """log P(X = x)."""
        if self._kind in ("counts", "atoms"):
            return self._log_density(x)
        return jnp.full(jnp.shape(x), -jnp.inf, self._real)

    def _explain(self) -> str | None:
        """The cause of a failure and the offending value, if this very law is at fault."""
        return None

    def _has_atom(self) -> Array:
        """Where a law of the continuous kind may have an atom, because a parameter is on its edge."""
        found: Array = False
        for name, child in self._children():
            if isinstance(child, Distribution) and (own := child._has_atom()) is not False:
                found |= ~self._all_in_position(name, ~jnp.asarray(own))
        return found

    def _nearest_atom(self, x: Array) -> Array:
        """Of the atoms that `_has_atom` tells of, the one nearest to x; NaN if there is none."""
        return jnp.full(jnp.shape(x), jnp.nan, self._real)

    def _has_gap(self) -> Array:
        """Whether this law leaves a stretch with no density in between its mass."""
        return False

    def _quantile_grid(self, count: int) -> Array:
        """The quantiles at evenly spaced levels, along a new leading axis."""
        p = leading((jnp.arange(count, dtype=self._real) + 0.5) / count, jnp.empty(self.batch_shape))
        return self._quantile(levels.from_probability(p))

    def _quantile_jumps(self) -> Array:
        """`_has_gap` from the quantile alone: a step on a fine grid that dwarfs those beside it."""
        steps = jnp.diff(self._quantile_grid(4096), axis=0)
        beside = jnp.maximum(steps[:-2], steps[2:]) + 1e-6 * jnp.sum(steps[40:-40], axis=0)
        return jnp.any(steps[1:-1] > 30 * beside, axis=0)

    def _guard(self, x: Array) -> Array:
        """Refuse those derivatives of x, a float computed from this law's draws, that are biased."""
        if self._kind == "counts":
            return refuse(x, self, no_pathwise_gradient(f"{self._name} is discrete"))
        if self._defines("quantile"):
            x = smoothness.refuse_moving_jumps(x, self, f"the quantile of {self._name}")
        return (
            smoothness.refuse_moving_kinks(x, self)
            if self._defines("quantile") or self._defines("cdf")
            else x
        )

    def _guard_function(self, value: Array, function: str) -> Array:
        """As `_guard`, for the value of a public function. Moments by quadrature are averages of draws."""
        by_quadrature = type(self)._moments is Distribution._moments and not self._defines("mean")
        return (
            sampling.guard_derivatives(self, value, True)
            if function == "moments" and by_quadrature
            else value
        )

    # What combinators call: the methods above, made safe for any argument.

    def _evaluate(self, function: Callable, *arguments: Any) -> Any:
        return function(self, *arguments)

    def _variate(self, stream: Stream) -> Array:
        """A draw that a user's function can take: never rounded onto an end of the support."""
        x = jnp.broadcast_to(self._draw(stream), stream.shape + self.event_shape)
        return sampling.inside_support(self, x, x.dtype)

    def _point(self, x: Array) -> Array:
        x = jnp.asarray(x)
        x = x.astype(count_dtype() if self._kind == "counts" and is_integer(x) else self._real)
        return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.batch_shape))

    def _log_density(self, x: Array) -> Array:
        if self.event_shape:
            return self._log_prob(x)

        def masked(dist: Distribution, x: Array) -> Array:
            low, high = dist._support()
            inside = (x >= low) & (x <= high) & jnp.isfinite(x)
            if dist._kind == "counts":
                inside &= x == jnp.floor(x)
            value = dist._log_prob(jnp.where(jnp.isfinite(x), x, 0))
            return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(inside, value, -jnp.inf))

        return self._evaluate(masked, self._point(x))

    def _smooth_log_density(self, x: Array) -> Array:
        """For counts, the formula of their masses, continued between the integers."""
        return self._log_density(x)

    def _tails(self, x: Array) -> Tails:
        """log P(X <= x) and log P(X > x)."""
        if self.event_shape:
            raise UnsupportedError(f"{self._name} is vector-valued, so it has no cdf or quantile.")

        def masked(dist: Distribution, x: Array) -> Tails:
            low, high = dist._support()
            x = jnp.floor(x) if dist._kind == "counts" else x
            below = (x < low) | jnp.isneginf(x)
            if dist._kind == "continuous":
                below |= (x == low) & ~jnp.asarray(dist._has_atom())
            above = x >= high
            log_cdf, log_sf = dist._log_tails(jnp.where(jnp.isfinite(x), x, 0))
            log_cdf = jnp.where(above, 0, jnp.where(below, -jnp.inf, log_cdf))
            log_sf = jnp.where(above, -jnp.inf, jnp.where(below, 0, log_sf))
            return jnp.where(jnp.isnan(x), jnp.nan, log_cdf), jnp.where(jnp.isnan(x), jnp.nan, log_sf)

        return self._evaluate(masked, self._point(x))

    def _preceding(self, x: Array) -> Array:
        """The point whose cdf is P(X < x)."""
        if is_integer(x):
            return x - 1
        has_atom = self._kind != "continuous" or self._has_atom()
        return x if has_atom is False else jnp.where(has_atom, neighbour(x, -1), x)

    def _tails_before(self, x: Array) -> Tails:
        """log P(X < x) and log P(X >= x)."""
        return self._tails(self._preceding(self._point(x)))

    def _outer_quantiles(self, tail: float, batch: Shape = ()) -> Array:
        """The two points that cut off this tail, along an axis in front of `batch`; not differentiated."""
        upper = np.arange(2).reshape((2,) + (1,) * len(batch)) == 1
        return lax.stop_gradient(self)._quantile(
            levels.from_tail(jnp.full(upper.shape, tail, self._real), upper)
        )

    def _level(self, level: Level) -> Level:
        shape = jnp.broadcast_shapes(level.p.shape, self.batch_shape)
        return jax.tree.map(
            lambda x: jnp.broadcast_to(x.astype(self._real) if is_float(x) else x, shape), level
        )

    def _quantile(self, level: Level) -> Array:
        if self.event_shape:
            raise UnsupportedError(f"{self._name} is vector-valued, so it has no cdf or quantile.")
        return self._invert(self._level(level))

    def _parts(self) -> Iterator["Distribution"]:
        """This distribution and all those within it."""
        yield self
        for _, child in self._children():
            if isinstance(child, Distribution):
                yield from child._parts()

    def _tightened(self) -> Any:
        """This law, with a support that shrinks to a point wherever the law does.

        Derivatives in a parameter on its edge need the wider support, as that is where mass would go.
        """
        return self._map_children(lambda c: c._tightened() if isinstance(c, Distribution) else c)

    def _any_gap(self) -> Array:
        return functools.reduce(operator.or_, (jnp.any(part._has_gap()) for part in self._parts()))

    def _peeled(self) -> tuple["Distribution", Callable[[Array], Array]]:
        """A simpler law and a smooth map from its draws to these, for gradient estimators."""
        return self, lambda x: x

    def _hidden_choice(self) -> tuple[Self, Callable[[Stream], Array]]:
        """This law with no derivative in its discrete choice, and that choice's log-probability."""
        return self, lambda stream: jnp.zeros(stream.shape, self._real)

    def _restricted(self, low: Array, high: Array) -> Self:
        """A law that is the same once truncated to [low, high], and may be more accurate there."""
        return self

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Distribution, method)

    def _user_dtype(self) -> np.dtype:
        if self._defines("quantile"):
            return jax.eval_shape(lambda: self.quantile(jnp.asarray(0.5, self._real))).dtype
        if self._defines("sample"):
            return jax.eval_shape(lambda: self.sample(jax.random.key(0))).dtype
        return self._real

    def _lacks(self, what: str, reason: str = "it does not define one") -> UnsupportedError:
        return UnsupportedError(f"{self._name} has no {what}: {reason}.")


FOREIGN = "For one of SciPy's or NumPyro's, see jaxvariates.interop."

as_key = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")


def plain_quantile(quantile: Callable, isf: Callable | None, level: Level) -> Array:
    """Call a user's quantile, and isf for the upper half. Neither ever sees 1."""
    if isf is None:
        return quantile(
            jnp.where(level.q > 0, jnp.minimum(level.p, 1 - jnp.finfo(level.p.dtype).epsneg), level.p)
        )
    upper = level.upper
    return jnp.where(upper, isf(jnp.where(upper, level.q, 0.5)), quantile(jnp.where(upper, 0.5, level.p)))


def check_distribution(value: Any, owner: str, name: str) -> Distribution:
    if not isinstance(value, Distribution):
        raise TypeError(f"{owner}: {name} must be a jaxvariates distribution, but got {value!r}. {FOREIGN}")
    return value
