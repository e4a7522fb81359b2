"""The base class of every distribution: the public methods, and the general method behind each hook."""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core import evaluation, modes, safe, sampling
from jaxvariates.core.averages import moments_by_quadrature
from jaxvariates.core.checks import check_dtype
from jaxvariates.core.continuity import guarded_sampler
from jaxvariates.core.derivatives import UnsupportedError
from jaxvariates.core.entropy import by_quadrature, entropy
from jaxvariates.core.irregular import has_atom_within
from jaxvariates.core.parameters import meets_constraints, show, with_harmless_parameters
from jaxvariates.core.parts import adapted
from jaxvariates.core.protocol import Law, overrides
from jaxvariates.core.quantiles import differentiable_quantile
from jaxvariates.core.support_ends import beyond_own_ends
from jaxvariates.jaxtools.arrays import Nested, ShapeLike, ShardingLike
from jaxvariates.jaxtools.nodes import index_batch, leaf_fields, reshape_batch
from jaxvariates.jaxtools.tracing import is_traced
from jaxvariates.numerics.tail_probability import TailProbability


class Distribution(Law):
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
        positions: ArrayLike | Nested | None = None,
    ) -> Array:
        """Draw a sample. Each variate depends only on the key, its position and its own parameters.

        Args:
            key: A PRNG key.
            shape: The shape of the sample, in front of any batch and event axes.
            dtype: The type of the result. By default it follows the parameters.
            scheme: "independent", "inversion", "antithetic", "latin_hypercube" or "sobol".
            offset: Give the rows from this one on of a longer sample. It may be traced.
            out_sharding: A `NamedSharding` or `PartitionSpec`. Each device then makes its own part.
            positions: Integers that pick rows of a longer sample, in place of `shape`. A law with no batch
                gives `sample(key, n)[positions]`. `Law(theta[positions])` gives
                `Law(theta).sample(key)[positions]`. Only those rows are drawn.

        Returns:
            An array of shape `shape + batch_shape + event_shape`.

        Example:
            >>> import jax, jaxvariates as jv
            >>> jv.Exponential([1, 2]).sample(jax.random.key(0), 5).shape
            (5, 2)
        """
        if positions is not None:
            if shape != () or is_traced(offset) or offset != 0 or out_sharding is not None:
                raise ValueError("positions cannot be given together with shape, offset or out_sharding.")
            return sampling.sample_at(self, key, positions, dtype, scheme)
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
            and overrides(self, "_draw_with_log_prob")
            and type(self).sample is Distribution.sample
        ):
            return sampling.sample(self, key, shape, dtype, extra=safe.variate_and_log_prob)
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

    def mode(self) -> Array:
        """The value at which `log_prob` is greatest. It is an error if the law has none, as the uniform has.

        If counts tie, it is one of them. With no formula, a scalar law's mode is found by a search.

        Returns:
            An array of shape `batch_shape + event_shape`.

        Example:
            >>> import jaxvariates as jv
            >>> jv.Gamma([0.5, 3]).mode().tolist()
            [0.0, 2.0]
        """
        return modes.mode(self)

    def reshape(self, batch_shape: ShapeLike) -> Self:
        """The same distributions in a batch of another shape.

        Args:
            batch_shape: The new shape. One length may be -1, as for an array.

        Returns:
            A distribution of the same class.

        Example:
            >>> import jaxvariates as jv
            >>> jv.Normal([[0], [1]], [1, 2, 3]).reshape(-1).batch_shape
            (6,)
        """
        return reshape_batch(self, batch_shape)

    def __getitem__(self, index: Any) -> Self:
        """The distributions at some places of the batch, indexed as an array of shape `batch_shape` is."""
        return index_batch(self, index)

    # Or Python would iterate by indexing.
    __iter__ = None

    @property
    def support(self) -> tuple[Array, Array]:
        """The least and greatest possible values, of each coordinate for a vector."""
        return evaluation.support(adapted(self, inherited=True))

    def __repr__(self) -> str:
        fields = {**leaf_fields(self), **self.__dict__}.items()
        shown = (f"{name}={show(x)}" for name, x in fields if not name.startswith("_") and x is not None)
        return f"{self._name}({', '.join(shown)})"

    def _own_valid(self) -> Array:
        return meets_constraints(self)

    def _sanitized(self) -> Any:
        return with_harmless_parameters(self)

    def _invert(self, u: TailProbability) -> Array:
        return differentiable_quantile(self, u)

    _moments = moments_by_quadrature

    def _entropy(self) -> Array:
        return by_quadrature(self)

    def _most_likely(self) -> Array:
        return modes.mode_by_search(self)

    def _from_uniforms(self, u: TailProbability) -> Array:
        if self.event_shape:
            raise UnsupportedError(f"{self._name} has no quantile, so its only scheme is 'independent'.")
        return safe.quantile(self, u)

    def _log_atom(self, x: Array) -> Array:
        if self._kind.is_discrete:
            return safe.log_density(self, x)
        return jnp.full(jnp.shape(x), -jnp.inf, self._real)

    def _has_atom(self) -> Array | None:
        return has_atom_within(self)

    def _beyond_ends(self, x: Array) -> Array:
        return beyond_own_ends(self, x)


FOREIGN = "For one of SciPy's or NumPyro's, see jaxvariates.interop."


def check_distribution(value: Any, owner: str, name: str) -> Distribution:
    """An argument that must be a distribution, adapted so that its hooks can be called."""
    if not isinstance(value, Distribution):
        raise TypeError(f"{owner}: {name} must be a jaxvariates distribution, but got {value!r}. {FOREIGN}")
    return adapted(value)
