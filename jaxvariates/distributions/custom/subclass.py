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

from jaxvariates.core import marks, safe
from jaxvariates.core.continuity import has_steps, refuse_jumps_of_sampler
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.failures import MustRise, probe_count
from jaxvariates.core.function import Function
from jaxvariates.core.irregular import Irregular
from jaxvariates.core.kind import CONTINUOUS, COUNTS, UNKNOWN, Kind, Traits
from jaxvariates.core.parts import adapted, inner_laws, map_inner_laws, with_hooks
from jaxvariates.core.resolution import EVERY_UPPER_FUNCTION
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.distributions.custom.cdf_law import CDF_ROUNDING, CdfLaw
from jaxvariates.distributions.custom.quantile_law import QuantileLaw
from jaxvariates.engine.stream import Stream, as_key
from jaxvariates.jaxtools.arrays import Pair, leading
from jaxvariates.jaxtools.dtypes import is_float, is_integer
from jaxvariates.jaxtools.groups import on_flat
from jaxvariates.jaxtools.nodes import Node, over_batch
from jaxvariates.numerics import normal
from jaxvariates.numerics.elementary import masked_log
from jaxvariates.numerics.rounding import neighbour
from jaxvariates.numerics.tail_probability import TailProbability, Tails, reconciled


def _defines(law: Distribution, method: str) -> bool:
    return getattr(type(law), method) is not getattr(Distribution, method)


class Subclass(Irregular, Distribution):
    """Each hook calls the user's method if there is one, and otherwise derives the answer."""

    # The user's code calls the laws that it holds through their public methods, which do their own checks.
    _traits = Traits(has_parts=False)

    def __init__(self, law: Distribution) -> None:
        self.law = law

    _name = property(lambda self: type(self.law).__name__.lstrip("_"))
    batch_shape = property(lambda self: self.law.batch_shape)
    event_shape = property(lambda self: self.law.event_shape)

    def __repr__(self) -> str:
        return repr(self.law)

    def _sanitized(self) -> Self:
        return self

    def _derived(self, missing: str, functions: tuple[str, ...]) -> tuple[str, ...]:
        """Those of the functions that the user has left to us, if the method `missing` is not defined."""
        return () if _defines(self.law, missing) else tuple(f for f in functions if not _defines(self.law, f))

    @property
    def _dtype(self) -> np.dtype:
        return self._real if self._kind.is_continuous else self._drawn_dtype()

    def _drawn_dtype(self) -> np.dtype:
        real = self._real
        if _defines(self.law, "quantile"):
            return jax.eval_shape(lambda law: law.quantile(jnp.asarray(0.5, real)), self.law).dtype
        if _defines(self.law, "sample"):
            return jax.eval_shape(lambda law: law.sample(jax.random.key(0)), self.law).dtype
        return real

    @property
    def _kind(self) -> Kind:
        return CONTINUOUS if _defines(self.law, "log_prob") and is_float(self._drawn_dtype()) else UNKNOWN

    def _support(self) -> Pair:
        if _defines(self.law, "support"):
            return self.law.support
        # Continuous draws are kept strictly inside the support, so undeclared ends would move them.
        declares_more = _defines(self.law, "cdf") or self._kind.is_continuous
        return (-math.inf, math.inf) if declares_more else super()._support()

    def _log_prob(self, x: Array) -> Array:
        return self.law.log_prob(x) if _defines(self.law, "log_prob") else super()._log_prob(x)

    def _log_atom(self, x: Array) -> Array:
        return Distribution._log_atom(self, x) if self._kind.is_continuous else super()._log_atom(x)

    def _moments(self) -> Pair:
        if _defines(self.law, "mean") and _defines(self.law, "variance"):
            return self.law.mean(), self.law.variance()
        return super()._moments()

    def _draw(self, stream: Stream) -> Array:
        if not _defines(self.law, "sample") or _defines(self.law, "quantile"):
            return super()._draw(stream)

        def with_own_keys(law: Distribution, key_data: Array) -> Array:
            with marks.is_analysed(True):  # `_guard` examines the method, so it need not examine itself.
                return on_flat(lambda data: law.sample(as_key(data)), key_data, 1)

        return over_batch(self.law, with_own_keys, stream.key_data(), event_rank=1)

    def _guard(self, x: Array) -> Array:
        for _, held in inner_laws(self.law):
            x = guard_derivatives(adapted(held), x)
        if _defines(self.law, "sample") and not _defines(self.law, "quantile"):
            return refuse_jumps_of_sampler(x, self.law, type(self.law).sample)
        return super()._guard(x)

    def _density_may_jump(self) -> bool:
        if _defines(self.law, "log_prob") and not self.event_shape and self._kind.is_continuous:
            return has_steps(Function.of(self.law.log_prob, self._real))
        return super()._density_may_jump()

    def _guard_function(self, value: Array, function: str) -> Array:
        by_quadrature = not (_defines(self.law, "mean") and _defines(self.law, "variance"))
        return self._guard(value) if function == "moments" and by_quadrature else value


class _WithQuantile(MustRise, Subclass, QuantileLaw):
    _usual_failure = "one of its methods returned NaN"

    @property
    def _coarse_in(self) -> tuple[str, ...]:
        return self._derived("isf", EVERY_UPPER_FUNCTION)

    @property
    def _kind(self) -> Kind:
        return COUNTS._replace(is_known=False) if is_integer(self._drawn_dtype()) else super()._kind

    def _functions(self) -> tuple[Callable, Callable | None]:
        return self.law.quantile, self.law.isf if _defines(self.law, "isf") else None


class _WithCdf(MustRise, Subclass, CdfLaw):
    _usual_failure = "one of its methods returned NaN"
    _fall = "cdf must not decrease, but it has fallen at x = {:.6g}. Check `support`."

    @property
    def _coarse_in(self) -> tuple[str, ...]:
        return self._derived("sf", EVERY_UPPER_FUNCTION)

    def _falls(self) -> tuple[Array, Array]:
        """Points of every size along a first axis, and those at which the cdf has fallen."""
        law, sizes = jax.lax.stop_gradient(self), np.geomspace(1e-4, 1e6, probe_count(self.batch_shape, 128))
        x = leading(np.concatenate([-sizes[::-1], sizes]).astype(self._real), np.empty(self.batch_shape))
        low, high = safe.ends(law, self._real)
        x = jnp.clip(x, neighbour(low, 1), neighbour(high, -1))
        return x[1:], jnp.diff(law._cdf(x), axis=0) < -CDF_ROUNDING

    def _cdf(self, x: Array) -> Array:
        return self.law.cdf(x)

    def _traced_cdf(self) -> Function:
        return Function.of(self.law.cdf, self._real)

    def _guess(self, u: TailProbability) -> Array:
        return normal.deep_quantile(u)

    def _log_tails(self, x: Array) -> Tails:
        cdf = self._cdf(x)
        return reconciled(
            masked_log(cdf), masked_log(self.law.sf(x) if _defines(self.law, "sf") else 1 - cdf)
        )


class _WithBoth(_WithCdf, _WithQuantile):
    """It never counts as integer-valued: its cdf is given floats, and `Truncated` makes floats of it."""

    _kind, _invert = Subclass._kind, QuantileLaw._invert
    _falls, _fall = QuantileLaw._falls, QuantileLaw._fall

    @property
    def _coarse_in(self) -> tuple[str, ...]:
        return self._derived("isf", ("isf",)) + self._derived("sf", ("log_sf", "log_prob"))

    def _guard(self, x: Array) -> Array:
        return _WithQuantile(self.law)._guard(x)


@functools.cache
def _is_from_a_user(cls: type) -> bool:
    """A subclass of one of our laws, or of their base classes, has the hooks already."""
    ours = {base for base in cls.__mro__ if base.__module__.partition(".")[0] == "jaxvariates"}
    return ours == {Distribution, Node}


@with_hooks.register
def _(law: Distribution) -> Distribution:
    if _is_from_a_user(type(law)):
        by_quantile, by_cdf = _defines(law, "quantile"), _defines(law, "cdf")
        return ((Subclass, _WithCdf), (_WithQuantile, _WithBoth))[by_quantile][by_cdf](law)
    return map_inner_laws(law, with_hooks) if any(inner_laws(law)) and not isinstance(law, Subclass) else law
