"""Base classes of the named families, whose parameters are all scalars at each position."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core import many_quantiles, safe
from jaxvariates.core.constraints import positive_or_zero, real
from jaxvariates.core.kind import CONTINUOUS, COUNTS, Traits
from jaxvariates.core.many_quantiles import Solver
from jaxvariates.core.parameters import check_parameters
from jaxvariates.core.parts import is_users
from jaxvariates.core.protocol import Law, Limits
from jaxvariates.core.quantiles import differentiable_quantile, implicit_gradient, moments_guess
from jaxvariates.engine.stream import Stream
from jaxvariates.extend.edges import Collapsible, Edge, WithLimits, is_zero
from jaxvariates.jaxtools.arrays import Pair, Real
from jaxvariates.jaxtools.autodiff import pointwise, with_slopes
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.numerics import normal, roots
from jaxvariates.numerics.elementary import LOG_2, exp, log
from jaxvariates.numerics.tail_probability import TailProbability, Tails, both_tails


def scale_edge(scale: Array) -> Edge:
    """Of a law whose draws are proportional to its parameter `scale`."""
    return Edge(is_zero(scale), lambda z: scale * z, {"scale": 1})


class Family(Collapsible):
    """The base class of a continuous scalar law whose parameters are numbers, ours or a user's.

    A subclass lists its parameters in `_constraints`, stores what `check_parameters` returns, and defines
    `_log_prob` and `_log_tails`. It may also define `_support`, `_draw`, `_invert`, `_moments` and
    `_entropy`. The formulas see only valid parameters, and their values outside the support are discarded.
    They are differentiated position by position, so they need no guards against NaN.

    Example:
        >>> import jax.numpy as jnp, jaxvariates as jv
        >>> class Ramp(jv.extend.Family):
        ...     _constraints = {"top": jv.extend.constraints.positive}
        ...     def __init__(self, top):
        ...         [self.top] = jv.extend.check_parameters(self, top=top)
        ...     def _support(self):
        ...         return 0.0, self.top
        ...     def _log_prob(self, x):
        ...         return jnp.log(2 * x / self.top**2)
        ...     def _log_tails(self, x):
        ...         return 2 * jnp.log(x / self.top), jnp.log1p(-((x / self.top) ** 2))
        >>> round(float(Ramp(4.0).quantile(0.25)), 4)
        2.0
    """

    _kind = CONTINUOUS

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if isinstance(cls._traits, Traits):
            cls._traits = cls._traits._replace(tabulates_slopes=True)
        if is_users(cls) and "_draw" in vars(cls) and not cls._limits.fails_in:
            cls._limits = Limits(("sample",), "its sampler accepted nothing, or returned NaN")

    def _evaluate(self, function: Callable, *arguments: Any) -> Any:
        return pointwise(function, self, *arguments)

    def _guess(self, u: TailProbability) -> Array:
        """Where the search for a quantile starts."""
        return normal.deep_quantile(u)

    def _invert(self, u: TailProbability) -> Array:
        return differentiable_quantile(self, u, type(self)._guess, smooth=True, tabulate=True)


def with_closed_slopes(log_prob: Callable[[Any, Array], Array]) -> Any:
    """For a `_log_prob` whose law gives derivatives in "x" or in parameters, by name, from `_slopes(x)`."""

    def method(law: Any, x: Array) -> Array:
        # The rule outlives this trace, so it must hold no traced value.
        names, blank = ["x", *law._constraints], with_fields(law, **dict.fromkeys(law._constraints))

        def on_arrays(function: Callable, x: Array, *parameters: Array) -> Any:
            return function(with_fields(blank, **dict(zip(names[1:], parameters, strict=True))), x)

        def slopes(*arrays: Array) -> dict[int, Array]:
            return {names.index(name): y for name, y in on_arrays(type(blank)._slopes, *arrays).items()}

        return with_slopes(partial(on_arrays, log_prob), slopes)(
            x, *(getattr(law, name) for name in names[1:])
        )

    return method


def is_family(law: Law) -> bool:
    """Whether a law is a named family, whose density has no jump, pole or gap inside the support."""
    return isinstance(law.law if isinstance(law, WithLimits) else law, Family)


class PositiveFamily(Family):
    def _support(self) -> Pair:
        return 0.0, math.inf


class CountFamily(Family):
    """The formulas receive k as an integer, or as a whole float where the caller gave a float."""

    _kind = COUNTS

    def _support(self) -> Pair:
        return 0, math.inf

    _guess = moments_guess


class Standardized(Family):
    """loc + scale * Z. A subclass gives the formulas of Z; `loc` may be absent."""

    loc: Any = 0.0
    scale: Any
    _locations = property(lambda self: ("loc",) * ("loc" in self._constraints))

    def _edges(self) -> list[Edge]:
        if "loc" in self._constraints:
            return [Edge(is_zero(self.scale), lambda z: self.loc + self.scale * z, {"loc": 0, "scale": 1})]
        return [scale_edge(self.scale)]

    def _standard_log_prob(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_tails(self, z: Array) -> Tails:
        raise NotImplementedError

    def _standard_quantile(self, u: TailProbability) -> Array:
        raise NotImplementedError

    def _standard_draw(self, u: TailProbability) -> Array:
        """The quantile at a uniform from the stream, which needs no guard against underflow."""
        return self._standard_quantile(u)

    def _standard_moments(self) -> Pair:
        raise NotImplementedError

    def _log_prob(self, x: Array) -> Array:
        return self._standard_log_prob((x - self.loc) / self.scale) - log(self.scale)

    def _log_tails(self, x: Array) -> Tails:
        return self._standard_tails((x - self.loc) / self.scale)

    def _invert(self, u: TailProbability) -> Array:
        return self.loc + self.scale * self._standard_quantile(u)

    def _from_uniforms(self, u: TailProbability) -> Array:
        return self.loc + self.scale * self._standard_draw(u)

    def _moments(self) -> Pair:
        mean, variance = self._standard_moments()
        return self.loc + self.scale * mean, self.scale**2 * variance

    def _standard_entropy(self) -> Real:
        raise NotImplementedError

    def _entropy(self) -> Array:
        return self._standard_entropy() + log(jnp.asarray(self.scale, self._real))

    def _standard_mode(self) -> Real:
        return 0.0

    def _most_likely(self) -> Array:
        return self.loc + self.scale * self._standard_mode()


class LocationScale(Standardized):
    _constraints = {"loc": real, "scale": positive_or_zero}
    _traits = Traits(cheap=True)
    loc: Array
    scale: Array

    def __init__(self, loc: ArrayLike = 0, scale: ArrayLike = 1) -> None:
        self.loc, self.scale = check_parameters(self, loc=loc, scale=scale)

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        z = self._standard_draw(stream.uniform(self._real))
        return self.loc + self.scale * z, self._standard_log_prob(z) - log(self.scale)


class Symmetric(Standardized):
    """A subclass gives the formulas of the magnitude of Z. That keeps quantiles near loc precise."""

    _greatest_magnitude = math.inf

    def _magnitude_log_prob(self, z: Array) -> Array:
        raise NotImplementedError

    def _magnitude_tails(self, z: Array) -> Tails:
        raise NotImplementedError

    def _magnitude_guess(self, u: TailProbability) -> Array:
        raise NotImplementedError

    def _standard_log_prob(self, z: Array) -> Array:
        return self._magnitude_log_prob(jnp.abs(z)) - LOG_2

    def _standard_tails(self, z: Array) -> Tails:
        beyond = self._magnitude_tails(jnp.abs(z))[1]
        # At the centre the magnitude's formulas have no derivative, but this line does.
        at_center = jnp.log1p(z * exp(self._magnitude_log_prob(jnp.zeros_like(z))))
        return both_tails(jnp.where(z == 0, at_center, beyond) - LOG_2, z > 0)

    def _solve_magnitude(self, u: TailProbability) -> Array:
        def both(z: Array) -> tuple[Tails, Array]:
            return self._magnitude_tails(z), self._magnitude_log_prob(z)

        return roots.solve_real(
            both, u, self._magnitude_guess(u), 0 * u.p, self._greatest_magnitude + 0 * u.p
        )

    def _invert(self, u: TailProbability) -> Array:
        law, target = lax.stop_gradient((self, u))
        z = many_quantiles.solve_symmetric(lambda law: Solver(law._solve_magnitude), law, target)
        return implicit_gradient(self, law.loc + law.scale * z, u)

    def _from_uniforms(self, u: TailProbability) -> Array:
        return safe.quantile(self, u)
