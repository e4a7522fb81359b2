"""The protocol: every hook that the library calls on a law, with what it must give.

A law overrides the hooks that it needs. Where a hook here only raises `NotImplementedError`, the subclass
`Distribution` has a general method, or the library does without. The formulas are called on a sanitized law,
and through the functions of `safe`, which broadcast the point and discard values outside the support.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.constraints import Constraint, Relation
from jaxvariates.core.derivatives import UnsupportedError, no_pathwise_gradient, refuse_derivative
from jaxvariates.core.kind import UNKNOWN, Kind, Traits
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import Pair, Shape
from jaxvariates.jaxtools.dtypes import count_dtype, is_float, real_dtype
from jaxvariates.jaxtools.nodes import Node
from jaxvariates.numerics.tail_probability import TailProbability, Tails

EVERY_FUNCTION = ("sample", "log_prob", "cdf", "sf", "log_cdf", "log_sf", "quantile", "isf")


class Limits(NamedTuple):
    """What a law that is computed numerically cannot do, although its parameters are valid."""

    # The public functions that may fail, and the cause to name if `_explain` finds none.
    fails_in: tuple[str, ...] = ()
    usual_failure: str = ""
    # The least tail probability that it resolves.
    least_tail: float = 0.0
    # The functions that miss the far upper tail, because a user gave only a cdf or only a quantile.
    coarse_in: tuple[str, ...] = ()
    # The edges of its table's cells, and the distance from 0 at which the table ends.
    cell_edges: Array | None = None
    reach: float | None = None


class Law(Node):
    # Its parameters.

    # The allowed values of each parameter.
    _constraints: ClassVar[Mapping[str, Constraint]] = {}
    # The parameters and parts that shift with it. A narrow law is shifted to 0, where floats are dense.
    _locations: Any = ()

    @property
    def _name(self) -> str:
        """What messages call it."""
        return type(self).__name__.lstrip("_")

    def _relations(self) -> list[Relation]:
        """Conditions on several parameters at once."""
        return []

    def _event_rank(self, field: str) -> int:
        """How many trailing axes of a field belong to one batch element."""
        return self._constraints[field].rank if field in self._constraints else 0

    def _own_valid(self) -> Array:
        """Whether each batch element has allowed parameters, apart from those of the laws within it."""
        raise NotImplementedError

    def _sanitized(self) -> Any:
        """A copy with harmless values in place of bad parameters. The hooks below are called on it."""
        raise NotImplementedError

    # Its values.

    # How the library should run the other hooks.
    _traits: Any = Traits()
    _limits: Any = Limits()

    @property
    def event_shape(self) -> Shape:
        """The shape of one draw."""
        return ()

    @property
    def _kind(self) -> Kind:
        """Whether its values are integers, and whether it has atoms or a density."""
        return UNKNOWN

    @property
    def _real(self) -> np.dtype:
        """The floating type to compute in."""
        sizes = {x.dtype.itemsize for x in jax.tree.leaves(self) if hasattr(x, "dtype") and is_float(x)}
        return real_dtype() if 8 in sizes or not sizes else np.dtype(np.float32)

    @property
    def _dtype(self) -> np.dtype:
        """The type of a draw."""
        return count_dtype() if self._kind.is_integer else self._real

    # Its formulas.

    def _support(self) -> Pair:
        """The least and greatest values."""
        return -math.inf, math.inf

    def _log_prob(self, x: Array) -> Array:
        """The log of the density, or of the mass at an atom."""
        raise lacks(self, "log_prob")

    def _log_tails(self, x: Array) -> Tails:
        """log P(X <= x) and log P(X > x)."""
        raise lacks(self, "cdf or quantile")

    def _tails_with_log_prob(self, x: Array) -> tuple[Tails, Array]:
        """Both of those, for a law in which they share most of their work."""
        raise NotImplementedError

    def _invert(self, u: TailProbability) -> Array:
        """The quantile. By default it is found by a search on the tails."""
        raise NotImplementedError

    def _moments(self) -> Pair:
        """The mean and the variance. By default they are found by quadrature."""
        raise NotImplementedError

    def _entropy(self) -> Array:
        """The entropy. By default it is found by quadrature."""
        raise NotImplementedError

    def _most_likely(self) -> Array:
        """Where `_log_prob` is greatest, or NaN if nowhere. By default a scalar law's is searched for."""
        raise NotImplementedError

    def _evaluate(self, formula: Callable, *arguments: Any) -> Any:
        """Run formula(self, *arguments), with whatever batching or derivative rule the formulas need."""
        return formula(self, *arguments)

    # Its draws.

    def _draw(self, stream: Stream) -> Array:
        """One independent draw at each position of the stream. By default it is made by inversion."""
        return self._from_uniforms(stream.uniform(self._real))

    def _from_uniforms(self, u: TailProbability) -> Array:
        """The draws for the uniforms of a scheme, which lie no further out than 2^-65."""
        raise NotImplementedError

    def _draw_with_log_prob(self, stream: Stream) -> tuple[Array, Array]:
        """The draws and their log-densities, for a law whose draws may underflow or saturate."""
        raise NotImplementedError

    def _explain(self) -> str | None:
        """After a failure, its cause and the offending value, if this very law is at fault."""
        return None

    # Its atoms, gaps and jumps. A smooth law needs none of these.

    def _log_atom(self, x: Array) -> Array:
        """log P(X = x)."""
        raise NotImplementedError

    def _has_atom(self) -> Array | None:
        """Where a continuous law has an atom, because a parameter is on its edge. None if it never can."""
        raise NotImplementedError

    def _nearest_atom(self, x: Array) -> Array:
        """Of the atoms that `_has_atom` tells of, the one nearest to x. NaN if there is none."""
        return jnp.full(jnp.shape(x), jnp.nan, self._real)

    def _has_gap(self) -> Array:
        """Whether it leaves a stretch with no density in between its mass."""
        return jnp.asarray(False)

    def _jumps(self) -> list[Array]:
        """The places inside the support at which its density is known to jump."""
        return []

    def _density_may_jump(self) -> Array | bool:
        """Whether its own density may jump inside the support. Only a mixture answers with an array."""
        return bool(self._jumps())

    def _landmarks(self, points_of: Callable) -> list[Array]:
        """The points at which a quadrature must be cut. points_of(part) gives those of a law within it."""
        return []

    # Its derivatives.

    def _guard(self, x: Array) -> Array:
        """Refuse those derivatives of x, a float computed from the draws, that would be biased."""
        if self._kind.is_integer:
            return refuse_derivative(x, self, no_pathwise_gradient(f"{self._name} is discrete"))
        return x

    def _guard_function(self, value: Array, function: str) -> Array:
        """The same for the value of a public function, of the "moments", or of the "score"."""
        return value

    def _quantile_tangent(self, x: Array, u: TailProbability | None, tangent: Any) -> Array | None:
        """How the quantile x moves with the parameters, if that is cheaper to find than how the cdf does."""
        return None

    def _beyond_ends(self, x: Array) -> Array:
        """Zero, with a NaN derivative where x lies past an end at which its density, or a part's, jumps."""
        raise NotImplementedError

    # The laws within it. One that only maps or bounds another holds that in the field `base`.

    def _decreasing(self) -> Array:
        """Whether it maps its base's upper tail to its own lower one."""
        return jnp.asarray(False)

    def _components(self) -> tuple[tuple[Any, ...], Array] | None:
        """A mixture's components, as a list or as one law batched on its last axis, and their shares."""
        return None


def overrides(law: Law, hook: str) -> bool:
    return getattr(type(law), hook) is not getattr(Law, hook)


def lacks(law: Law, what: str, reason: str = "it does not define one") -> UnsupportedError:
    """The error for a function that a law does not have."""
    return UnsupportedError(f"{law._name} has no {what}: {reason}.")
