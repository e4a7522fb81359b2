"""Adapt a user's subclass of `Distribution`, which defines public methods, to the hooks.

The adapter exists only within a call. What users hold, nest and store is their own object, on which the
library calls no hook that a formula needs, so its attributes may have any names.
"""

import functools
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.continuity import has_steps, refuse_jumps_of_sampler
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.failures import MustRise, probe_count
from jaxvariates.core.kind import UNKNOWN, Kind
from jaxvariates.core.parts import Adapter, adapted, inner_laws, is_users, map_inner_laws, with_hooks
from jaxvariates.core.protocol import EVERY_FUNCTION, Law, Limits
from jaxvariates.core.resolution import EVERY_UPPER_FUNCTION
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.distributions.custom.cdf_law import CDF_ROUNDING, CdfLaw
from jaxvariates.distributions.custom.quantile_law import QuantileLaw, plain_quantile
from jaxvariates.engine.stream import as_key
from jaxvariates.extend import CONTINUOUS, COUNTS, Stream, TailProbability, Traits, safe
from jaxvariates.extend.edges import WithLimits
from jaxvariates.jaxtools.arrays import Pair, leading
from jaxvariates.jaxtools.autodiff import with_derivative_of
from jaxvariates.jaxtools.dtypes import convert, is_float, is_integer, tiny
from jaxvariates.jaxtools.groups import on_flat
from jaxvariates.jaxtools.nodes import Node, over_batch
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import exp, expm1, masked_log
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.tail_probability import Tails, reconciled
from jaxvariates.programs import marks
from jaxvariates.programs.function import Function

_LOG_TAILS = "log_cdf", "log_sf"
_METHODS = (*EVERY_FUNCTION, "mean", "variance", "entropy", "mode", "support")
# The class whose `sample` is being traced for its dtype, which that method may itself ask for.
_probed_class = jax.make_user_context(None)


@functools.cache
def own_methods(cls: type) -> frozenset[str]:
    return frozenset(name for name in _METHODS if getattr(cls, name) is not getattr(Distribution, name))


def own_draws(law: Distribution, stream: Stream) -> Array:
    """The draws of a user's `sample`, which gets a key for each position."""

    def with_own_keys(law: Distribution, key_data: Array) -> Array:
        with marks.is_analysed(True):  # `_guard` examines the method, so it need not examine itself.
            return on_flat(lambda data: law.sample(as_key(data)), key_data, 1)

    return over_batch(law, with_own_keys, stream.key_data(), event_rank=1)


def with_own_logs(
    law: Distribution, methods: frozenset[str], x: Array, derived: Callable[[], Tails]
) -> Tails:
    """The two log-tails, from the user's `log_cdf` and `log_sf` where those are among the `methods`."""
    if not methods.intersection(_LOG_TAILS):
        return derived()
    sides = enumerate(_LOG_TAILS)
    return reconciled(*(getattr(law, name)(x) if name in methods else derived()[i] for i, name in sides))


class Subclass(Adapter, Distribution):
    """Each hook calls the user's method if that is among `methods`, and otherwise derives the answer."""

    # The user's code calls the laws that it holds through their public methods, which do their own checks.
    _traits = Traits(has_parts=False)

    def __init__(self, law: Distribution, methods: frozenset[str]) -> None:
        self.law, self.methods = law, methods

    _name = property(lambda self: type(self.law).__name__.lstrip("_"))
    batch_shape = property(lambda self: self.law.batch_shape)
    event_shape = property(lambda self: self.law.event_shape)

    def __repr__(self) -> str:
        return repr(self.law)

    def _sanitized(self) -> Self:
        return self

    def _failures(self, *coarse: tuple[set[str], tuple[str, ...]]) -> Limits:
        """Each pair has some methods, and the functions that are coarse if the user defines none of them."""
        spoiled = (f for fine, functions in coarse if not fine & self.methods for f in functions)
        derived = tuple(f for f in spoiled if f not in self.methods)
        return Limits(EVERY_FUNCTION, "one of its methods returned NaN", coarse_in=derived)

    @property
    def _dtype(self) -> np.dtype:
        return self._real if self._kind.is_continuous else self._drawn_dtype()

    def _drawn_dtype(self) -> np.dtype:
        real = self._real
        if "quantile" in self.methods:
            return jax.eval_shape(lambda law: law.quantile(jnp.asarray(0.5, real)), self.law).dtype
        if "sample" in own_methods(self.law.__class__) and _probed_class.value is not type(self.law):
            with _probed_class(type(self.law)):
                return jax.eval_shape(lambda law: law.sample(jax.random.key(0)), self.law).dtype
        return real

    @property
    def _kind(self) -> Kind:
        return CONTINUOUS if "log_prob" in self.methods and is_float(self._drawn_dtype()) else UNKNOWN

    def _support(self) -> Pair:
        if "support" in self.methods:
            return self.law.support
        # Continuous draws are kept strictly inside the support, so undeclared ends would move them.
        declares_more = isinstance(self, CdfLaw) or self._kind.is_continuous
        return (-math.inf, math.inf) if declares_more else super()._support()

    def _log_prob(self, x: Array) -> Array:
        return self.law.log_prob(x) if "log_prob" in self.methods else super()._log_prob(x)

    def _log_atom(self, x: Array) -> Array:
        return Distribution._log_atom(self, x) if self._kind.is_continuous else super()._log_atom(x)

    def _moments(self) -> Pair:
        if "mean" in self.methods and "variance" in self.methods:
            return self.law.mean(), self.law.variance()
        return super()._moments()

    def _entropy(self) -> Array:
        return self.law.entropy() if "entropy" in self.methods else super()._entropy()

    def _draw(self, stream: Stream) -> Array:
        return own_draws(self.law, stream) if "sample" in self.methods else super()._draw(stream)

    def _guard(self, x: Array) -> Array:
        for _, held in inner_laws(self.law):
            x = guard_derivatives(adapted(held), x)
        if "sample" in self.methods and "quantile" not in self.methods:
            return refuse_jumps_of_sampler(x, self.law, type(self.law).sample)
        return super()._guard(x)

    def _density_may_jump(self) -> Array | bool:
        if "log_prob" in self.methods and not self.event_shape and self._kind.is_continuous:
            return has_steps(Function.of(self.law.log_prob, self._real))
        return super()._density_may_jump()

    def _guard_function(self, value: Array, function: str) -> Array:
        by_quadrature = not ("mean" in self.methods and "variance" in self.methods)
        return self._guard(value) if function == "moments" and by_quadrature else value

    def _most_likely(self) -> Array:
        return self.law.mode() if "mode" in self.methods else super()._most_likely()


class _WithQuantile(MustRise, Subclass, QuantileLaw):
    _limits = property(lambda self: self._failures(({"isf"}, EVERY_UPPER_FUNCTION)))

    @property
    def _kind(self) -> Kind:
        return COUNTS._replace(is_known=False) if is_integer(self._drawn_dtype()) else super()._kind

    def _functions(self) -> tuple[Callable, Callable | None]:
        return self.law.quantile, self.law.isf if "isf" in self.methods else None

    def _log_tails(self, x: Array) -> Tails:
        return with_own_logs(self.law, self.methods, x, functools.partial(super()._log_tails, x))

    def _draw(self, stream: Stream) -> Array:
        """The user's draws move as the quantile does, which stays right if they come from an accept test."""
        if "sample" not in self.methods:
            return super()._draw(stream)
        law = jax.lax.stop_gradient(self)
        x = convert(own_draws(law.law, stream), self._dtype)
        if not is_float(x):
            return x
        sides = zip(safe.tails(law, x), safe.tails_before(law, x), strict=True)
        below, above = (0.5 * (exp(at) + exp(before)) for at, before in sides)
        u = TailProbability.from_tail(jnp.maximum(jnp.minimum(below, above), tiny(below)), above < below)
        return with_derivative_of(x, safe.quantile(self, u))


class _WithCdf(MustRise, Subclass, CdfLaw):
    _limits = property(lambda self: self._failures(({"sf", "log_sf"}, EVERY_UPPER_FUNCTION)))
    _fall = "cdf must not decrease, but it has fallen at x = {:.6g}. Check `support`."

    def _falls(self) -> tuple[Array, Array]:
        """Points of every size along a first axis, and those at which the cdf has fallen."""
        law, sizes = jax.lax.stop_gradient(self), np.geomspace(1e-4, 1e6, probe_count(self.batch_shape, 128))
        x = leading(np.concatenate([-sizes[::-1], sizes]).astype(self._real), np.empty(self.batch_shape))
        low, high = safe.ends(law, self._real)
        x = jnp.clip(x, neighbour(low, 1), neighbour(high, -1))
        return x[1:], jnp.diff(law._cdf(x), axis=0) < -CDF_ROUNDING

    def _cdf(self, x: Array) -> Array:
        if "cdf" in self.methods:
            return self.law.cdf(x)
        return exp(self.law.log_cdf(x)) if "log_cdf" in self.methods else -expm1(self.law.log_sf(x))

    def _traced_cdf(self) -> Function:
        return Function.of(self._cdf, self._real)

    def _guess(self, u: TailProbability) -> Array:
        return normal.deep_quantile(u)

    def _log_tails(self, x: Array) -> Tails:
        def derived() -> Tails:
            cdf = self._cdf(x)
            return reconciled(
                masked_log(cdf), masked_log(self.law.sf(x) if "sf" in self.methods else 1 - cdf)
            )

        return with_own_logs(self.law, self.methods, x, derived)


class _WithBoth(_WithCdf, _WithQuantile):
    """It never counts as integer-valued: its cdf is given floats, and `Truncated` makes floats of it."""

    _kind, _invert = Subclass._kind, QuantileLaw._invert
    _falls, _fall = QuantileLaw._falls, QuantileLaw._fall

    @property
    def _limits(self) -> Limits:
        return self._failures(({"isf"}, ("isf",)), ({"sf", "log_sf"}, ("log_sf", "log_prob")))

    def _guard(self, x: Array) -> Array:
        return _WithQuantile(self.law, self.methods)._guard(x)


class _Overriding(Adapter, Distribution):
    """A subclass of a law that has the hooks already. Only the methods that it overrides replace them."""

    def __init__(self, law: Distribution, methods: frozenset[str]) -> None:
        self.law, self.methods = law, methods

    _name = property(lambda self: self.law._name)
    _kind = property(lambda self: self.law._kind)
    _real = property(lambda self: self.law._real)
    _dtype = property(lambda self: self.law._dtype)
    _traits = property(lambda self: Traits(uniforms=self.law._traits.uniforms, takes_any_point=True))
    event_shape = property(lambda self: self.law.event_shape)
    _own = property(lambda self: self.law.law if isinstance(self.law, WithLimits) else self.law)

    def _support(self) -> Pair:
        return self._own.support if "support" in self.methods else self.law._support()

    def _log_prob(self, x: Array) -> Array:
        return self._own.log_prob(x) if "log_prob" in self.methods else safe.log_density(self.law, x)

    def _log_atom(self, x: Array) -> Array:
        return self._log_prob(x) if self._kind.is_discrete else self.law._log_atom(x)

    def _nearest_atom(self, x: Array) -> Array:
        return self.law._nearest_atom(x)

    def _log_tails(self, x: Array) -> Tails:
        def derived() -> Tails:
            if self.methods & {"cdf", "sf"}:
                return reconciled(masked_log(self._own.cdf(x)), masked_log(self._own.sf(x)))
            return safe.tails(self.law, x)

        return with_own_logs(self._own, self.methods, x, derived)

    def _invert(self, u: TailProbability) -> Array:
        if self.methods & {"quantile", "isf"}:
            return plain_quantile(self._own.quantile, self._own.isf, u)
        return safe.quantile(self.law, u)

    def _from_uniforms(self, u: TailProbability) -> Array:
        return self.law._from_uniforms(u) if self.event_shape else super()._from_uniforms(u)

    def _moments(self) -> Pair:
        return self._own.mean(), self._own.variance()

    def _entropy(self) -> Array:
        return self._own.entropy() if "entropy" in self.methods else self.law._entropy()

    def _draw(self, stream: Stream) -> Array:
        return own_draws(self._own, stream) if "sample" in self.methods else self.law._draw(stream)

    def _guard(self, x: Array) -> Array:
        return (
            refuse_jumps_of_sampler(x, self._own, type(self._own).sample) if "sample" in self.methods else x
        )

    def _landmarks(self, points_of: Callable) -> list[Array]:
        return [points_of(self.law)]

    def _most_likely(self) -> Array:
        return self._own.mode() if "mode" in self.methods else self.law._most_likely()


@functools.cache
def _lacks_hooks(cls: type) -> bool:
    return {base for base in cls.__mro__ if not is_users(base)} == {Distribution, Law, Node}


@with_hooks.register
def _(law: Distribution, inherited: bool = False) -> Distribution:
    methods = own_methods(type(law))
    if not _lacks_hooks(type(law)):
        if any(inner_laws(law)) and not isinstance(law, Adapter):
            law = map_inner_laws(law, with_hooks)
        return _Overriding(law, methods) if methods and not inherited else law
    by_quantile = "quantile" in methods
    by_cdf = "cdf" in methods or (not by_quantile and bool(methods.intersection(_LOG_TAILS)))
    if inherited:
        methods -= {"sample", "entropy", "mode", *(_LOG_TAILS if methods & {"cdf", "quantile"} else ())}
    return ((Subclass, _WithCdf), (_WithQuantile, _WithBoth))[by_quantile][by_cdf](law, methods)
