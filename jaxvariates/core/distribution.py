"""The base class of every distribution: the public methods, and the hooks that a law defines."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core import evaluation, safe, sampling
from jaxvariates.core.averages import moments_by_quadrature
from jaxvariates.core.checks import check_dtype
from jaxvariates.core.constraints import Constraint
from jaxvariates.core.continuity import guarded_sampler
from jaxvariates.core.derivatives import UnsupportedError, no_pathwise_gradient, refuse_derivative
from jaxvariates.core.entropy import entropy
from jaxvariates.core.inversion import differentiable_quantile
from jaxvariates.core.kind import UNKNOWN, Kind, Traits
from jaxvariates.core.parameters import meets_constraints, no_relations, show, with_harmless_parameters
from jaxvariates.core.parts import adapted
from jaxvariates.core.safe import lacks
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.arrays import Pair, Shape, ShapeLike, ShardingLike
from jaxvariates.jaxtools.dtypes import count_dtype, is_float, real_dtype
from jaxvariates.jaxtools.nodes import Node, index_batch, leaf_fields
from jaxvariates.numerics.tail_probability import TailProbability, Tails


class Distribution(Node):
    """An immutable pytree that can be sampled and, where the mathematics allows, evaluated.

    To make your own, subclass this, store the parameters in `__init__`, and define any of `quantile`,
    `isf`, `cdf`, `sf`, `log_prob`, `support`, `mean`, `variance` and `sample`. With a `quantile` or a
    `cdf`, the rest is derived, the class nests in every combinator, and a gradient that would be biased
    is refused.

    Example:
        >>> import jax.numpy as jnp, jaxvariates as jv
        >>> class Ramp(jv.Distribution):
        ...     def __init__(self, top):
        ...         self.top = jnp.asarray(top)
        ...     def quantile(self, p):
        ...         return self.top * jnp.sqrt(p)
        >>> round(float(Ramp(4.0).cdf(2)), 4)
        0.25
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "sample" in vars(cls):
            cls.sample = guarded_sampler(vars(cls)["sample"])  # type: ignore[method-assign]

    def sample(
        self,
        key: Array,
        shape: ShapeLike = (),
        dtype: DTypeLike | None = None,
        *,
        scheme: str = "independent",
        offset: ArrayLike = 0,
        out_sharding: ShardingLike | None = None,
    ) -> Array:
        """Draw a sample. Each variate depends only on the key, its position and its own parameters.

        Args:
            key: A PRNG key.
            shape: The shape of the sample, in front of any batch and event axes.
            dtype: The type of the result. By default it follows the parameters.
            scheme: "independent", "inversion", "antithetic", "latin_hypercube" or "sobol".
            offset: Give the rows from this one on of a longer sample. It may be traced.
            out_sharding: A `NamedSharding` or `PartitionSpec`. Each device then makes its own part.

        Returns:
            An array of shape `shape + batch_shape + event_shape`.

        Example:
            >>> import jax, jaxvariates as jv
            >>> jv.Exponential([1, 2]).sample(jax.random.key(0), 5).shape
            (5, 2)
        """
        return sampling.sample(
            self, key, shape, dtype, scheme=scheme, offset=offset, out_sharding=out_sharding
        )

    def sample_and_log_prob(
        self, key: Array, shape: ShapeLike = (), dtype: DTypeLike | None = None
    ) -> tuple[Array, Array]:
        """The draws of `sample`, and their log-densities from before they were rounded.

        So the value and its gradient are right even where a draw underflows or saturates.

        Args:
            key: A PRNG key.
            shape: The shape of the sample, in front of any batch and event axes.
            dtype: The type of the draws. Their log-densities keep the precision in which they were computed.

        Returns:
            The draws, and an array of shape `shape + batch_shape`.

        Example:
            >>> import jax, jax.numpy as jnp, jaxvariates as jv
            >>> x, log_prob = jv.Gamma(0.01).sample_and_log_prob(jax.random.key(0), 100)
            >>> bool(jnp.isfinite(log_prob).all())
            True
        """
        if (
            self._kind.is_continuous
            and hasattr(self, "_draw_with_log_prob")
            and type(self).sample is Distribution.sample
        ):
            return sampling.sample(self, key, shape, dtype, extra="log_prob")
        dtype = None if dtype is None else check_dtype(dtype)
        x = self.sample(key, shape) if dtype is None or dtype.itemsize < 4 else self.sample(key, shape, dtype)
        rounded = x if dtype in (None, x.dtype) else self.sample(jax.random.clone(key), shape, dtype)
        return rounded, self.log_prob(x)

    def log_prob(self, x: ArrayLike) -> Array:
        """The log of the density, or of the mass at an atom; -inf outside the support.

        Args:
            x: The points, which broadcast against the batch. A vector is on the last axes.

        Returns:
            An array with the broadcast shape of the argument and the batch.

        Example:
            >>> import jaxvariates as jv
            >>> round(float(jv.Exponential().log_prob(2)), 4)
            -2.0
        """
        return evaluation.at_points(self, x, "log_prob")

    def cdf(self, x: ArrayLike) -> Array:
        """The cumulative distribution function, P(X <= x).

        Args:
            x: The points, which broadcast against the batch.

        Returns:
            An array with the broadcast shape of the argument and the batch.

        Example:
            >>> import jaxvariates as jv
            >>> round(float(jv.Exponential().cdf(2)), 4)
            0.8647
        """
        return evaluation.at_points(self, x, "cdf")

    def sf(self, x: ArrayLike) -> Array:
        """The survival function, P(X > x), accurate in the upper tail.

        Args:
            x: The points, which broadcast against the batch.

        Returns:
            An array with the broadcast shape of the argument and the batch.

        Example:
            >>> import jaxvariates as jv
            >>> round(float(jv.Exponential().sf(2)), 4)
            0.1353
        """
        return evaluation.at_points(self, x, "sf")

    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X <= x), accurate where the probability underflows.

        Args:
            x: The points, which broadcast against the batch.

        Returns:
            An array with the broadcast shape of the argument and the batch.

        Example:
            >>> import jaxvariates as jv
            >>> round(float(jv.Exponential().log_cdf(2)), 4)
            -0.1454
        """
        return evaluation.at_points(self, x, "log_cdf")

    def log_sf(self, x: ArrayLike) -> Array:
        """log P(X > x), accurate where the probability underflows.

        Args:
            x: The points, which broadcast against the batch.

        Returns:
            An array with the broadcast shape of the argument and the batch.

        Example:
            >>> import jaxvariates as jv
            >>> round(float(jv.Exponential().log_sf(500)), 4)
            -500.0
        """
        return evaluation.at_points(self, x, "log_sf")

    def quantile(self, p: ArrayLike) -> Array:
        """The smallest x with `cdf(x) >= p`.

        Args:
            p: Probabilities in [0, 1], which broadcast against the batch.

        Returns:
            An array with the broadcast shape of the argument and the batch.

        Example:
            >>> import jaxvariates as jv
            >>> round(float(jv.Exponential().quantile(0.5)), 4)
            0.6931
        """
        return evaluation.at_probabilities(self, p, upper=False)

    def isf(self, q: ArrayLike) -> Array:
        """The smallest x with `sf(x) <= q`, accurate for small q.

        Args:
            q: Probabilities in [0, 1], which broadcast against the batch.

        Returns:
            An array with the broadcast shape of the argument and the batch.

        Example:
            >>> import jaxvariates as jv
            >>> round(float(jv.Exponential().isf(1e-20)), 4)
            46.0517
        """
        return evaluation.at_probabilities(self, q, upper=True)

    def mean(self) -> Array:
        """The mean: infinite where it diverges, NaN where it is undefined.

        Returns:
            An array of shape `batch_shape + event_shape`.

        Example:
            >>> import jaxvariates as jv
            >>> jv.Exponential([1, 2]).mean().tolist()
            [1.0, 0.5]
        """
        return evaluation.moment(self, 0)

    def variance(self) -> Array:
        """The variance, of each coordinate for a vector.

        Returns:
            An array of shape `batch_shape + event_shape`.

        Example:
            >>> import jaxvariates as jv
            >>> jv.Exponential([1, 2]).variance().tolist()
            [1.0, 0.25]
        """
        return evaluation.moment(self, 1)

    def entropy(self) -> Array:
        """The mean of `-log_prob`, in nats: by a formula, or for any other scalar law to 1e-4.

        Returns:
            An array of shape `batch_shape`.

        Example:
            >>> import jaxvariates as jv
            >>> round(float(jv.Exponential().entropy()), 4)
            1.0
        """
        return entropy(self)

    def __getitem__(self, index: Any) -> Self:
        """The distributions at some places of the batch, indexed as an array of shape `batch_shape` is."""
        return index_batch(self, index)

    # Or Python would iterate by indexing.
    __iter__ = None

    @property
    def support(self) -> tuple[Array, Array]:
        """The least and greatest possible values, of each coordinate for a vector."""
        return evaluation.support(adapted(self))

    @property
    def event_shape(self) -> Shape:
        """The shape of one draw."""
        return ()

    def __repr__(self) -> str:
        fields = {**leaf_fields(self), **self.__dict__}.items()
        shown = (f"{name}={show(x)}" for name, x in fields if not name.startswith("_") and x is not None)
        return f"{self._name}({', '.join(shown)})"

    # The hooks, which a law in this library overrides as it needs. Three mixins add a few more, for laws
    # that are `Irregular`, `Fallible` or `Collapsible`. A user's subclass defines the methods above instead.

    # 1. Its parameters.

    @property
    def _name(self) -> str:
        """What messages call it."""
        return type(self).__name__.lstrip("_")

    # The allowed values of each parameter.
    _constraints: ClassVar[Mapping[str, Constraint]] = {}

    # Conditions on several parameters at once.
    _relations = no_relations

    def _event_rank(self, field: str) -> int:
        """How many trailing axes of a field belong to one batch element."""
        return self._constraints[field].rank if field in self._constraints else 0

    def _own_valid(self) -> Array:
        """Whether each batch element has allowed parameters, those of the laws within it aside."""
        return meets_constraints(self)

    def _sanitized(self) -> Any:
        """The law that the hooks below are called on, so that they may assume ordinary parameters."""
        return with_harmless_parameters(self)

    # 2. Its values.

    @property
    def _kind(self) -> Kind:
        """Whether they are integers, and whether it has atoms or a density."""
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

    # How the library should run the hooks below.
    _traits = Traits()

    # 3. Its formulas. `safe` calls them, and discards their values outside the support.

    def _support(self) -> Pair:
        """The least and greatest values."""
        return -math.inf, math.inf

    def _log_prob(self, x: Array) -> Array:
        """The log of the density, or of the mass at an atom."""
        raise lacks(self, "log_prob")

    def _log_atom(self, x: Array) -> Array:
        """log P(X = x)."""
        return (
            safe.log_density(self, x)
            if self._kind.is_discrete
            else jnp.full(jnp.shape(x), -jnp.inf, self._real)
        )

    def _log_tails(self, x: Array) -> Tails:
        """log P(X <= x) and log P(X > x)."""
        raise lacks(self, "cdf or quantile")

    def _invert(self, u: TailProbability) -> Array:
        """The quantile; by default, a search on the tails."""
        return differentiable_quantile(self, u)

    # The mean and the variance.
    _moments = moments_by_quadrature

    def _evaluate(self, formula: Callable, *arguments: Any) -> Any:
        """Run formula(self, *arguments), with whatever batching or derivative rule the formulas need."""
        return formula(self, *arguments)

    # 4. Its draws.

    def _draw(self, stream: Stream) -> Array:
        """One independent draw at each position of the stream; by default, by inversion."""
        return self._from_uniforms(stream.uniform(self._real))

    def _from_uniforms(self, u: TailProbability) -> Array:
        """The draws for the uniforms of a scheme, which lie no further out than 2^-65."""
        if self.event_shape:
            raise UnsupportedError(f"{self._name} has no quantile, so its only scheme is 'independent'.")
        return safe.quantile(self, u)

    def _guard(self, x: Array) -> Array:
        """Refuse those derivatives of x, a float computed from the draws, that would be biased."""
        if self._kind.is_integer:
            return refuse_derivative(x, self, no_pathwise_gradient(f"{self._name} is discrete"))
        return x


FOREIGN = "For one of SciPy's or NumPyro's, see jaxvariates.interop."


def check_distribution(value: Any, owner: str, name: str) -> Distribution:
    """An argument that must be a distribution, adapted so that its hooks can be called."""
    if not isinstance(value, Distribution):
        raise TypeError(f"{owner}: {name} must be a jaxvariates distribution, but got {value!r}. {FOREIGN}")
    return adapted(value)
