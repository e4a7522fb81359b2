"""NumPyro distributions as ours: by name where we have the family, else through their own methods."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.derivatives import no_pathwise_gradient, refuse_derivative
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.kind import CONTINUOUS, COUNTS, Kind
from jaxvariates.core.protocol import Limits, lacks
from jaxvariates.distributions.continuous.beta import Beta
from jaxvariates.distributions.continuous.cauchy import Cauchy
from jaxvariates.distributions.continuous.exponential import Exponential
from jaxvariates.distributions.continuous.gamma import Gamma
from jaxvariates.distributions.continuous.half_normal import HalfNormal
from jaxvariates.distributions.continuous.laplace import Laplace
from jaxvariates.distributions.continuous.log_normal import LogNormal
from jaxvariates.distributions.continuous.normal import Normal
from jaxvariates.distributions.continuous.student_t import StudentT
from jaxvariates.distributions.continuous.uniform import Uniform
from jaxvariates.distributions.discrete.bernoulli import Bernoulli
from jaxvariates.distributions.discrete.binomial import Binomial
from jaxvariates.distributions.discrete.categorical import Categorical
from jaxvariates.distributions.discrete.poisson import Poisson
from jaxvariates.distributions.multivariate.dirichlet import Dirichlet
from jaxvariates.distributions.multivariate.inverse_wishart import InverseWishart
from jaxvariates.distributions.multivariate.lkj_cholesky import LKJCholesky
from jaxvariates.distributions.multivariate.multivariate_normal import MultivariateNormal
from jaxvariates.distributions.multivariate.multivariate_student_t import MultivariateStudentT
from jaxvariates.distributions.multivariate.wishart import Wishart
from jaxvariates.engine.stream import Stream, as_key
from jaxvariates.jaxtools.arrays import Pair, Shape
from jaxvariates.jaxtools.dtypes import convert, count_dtype
from jaxvariates.jaxtools.groups import gather
from jaxvariates.jaxtools.nodes import Unbatched
from jaxvariates.jaxtools.tracing import concrete
from jaxvariates.numerics.elementary import masked_log
from jaxvariates.numerics.tail_probability import Tails, reconciled


def _normal_vector(d: Any) -> Distribution:
    """NumPyro draws with its factor. Squaring that loses digits, unless it came from the covariance."""
    loc = jnp.broadcast_to(d.loc, d.loc.shape[:-1] + d.event_shape)
    covariance, factor = concrete(vars(d).get("covariance_matrix")), concrete(d.scale_tril)
    if covariance is not None and factor is not None and covariance.ndim:
        with jax.core.eval_context():
            if np.allclose(jnp.linalg.cholesky(covariance), factor, rtol=1e-5, atol=0):
                return MultivariateNormal(loc, covariance)
    return MultivariateNormal.from_factor(loc, d.scale_tril)


CONVERTED: dict[str, Callable[[Any], Distribution]] = {
    "Normal": lambda d: Normal(d.loc, d.scale),
    "HalfNormal": lambda d: HalfNormal(d.scale),
    "LogNormal": lambda d: LogNormal(d.loc, d.scale),
    "Uniform": lambda d: Uniform(d.low, d.high),
    "Exponential": lambda d: Exponential(d.rate),
    "Laplace": lambda d: Laplace(d.loc, d.scale),
    "Cauchy": lambda d: Cauchy(d.loc, d.scale),
    "Gamma": lambda d: Gamma(d.concentration, d.rate),
    "Beta": lambda d: Beta(d.concentration1, d.concentration0),
    "StudentT": lambda d: StudentT(d.df, d.loc, d.scale),
    "Poisson": lambda d: Poisson(d.rate),
    "BernoulliProbs": lambda d: Bernoulli(d.probs),
    "BinomialProbs": lambda d: Binomial(d.total_count, d.probs),
    "CategoricalProbs": lambda d: Categorical(d.probs),
    "CategoricalLogits": lambda d: Categorical.from_logits(d.logits),
    "Dirichlet": lambda d: Dirichlet(d.concentration),
    "MultivariateNormal": _normal_vector,
    "MultivariateStudentT": lambda d: MultivariateStudentT(
        d.df, d.loc, jnp.matmul(d.scale_tril, d.scale_tril.mT, precision="highest")
    ),
    "Wishart": lambda d: Wishart(d.concentration, d.scale_matrix),
    "InverseWishart": lambda d: InverseWishart(d.concentration, d.scale_matrix),
    "LKJCholesky": lambda d: LKJCholesky(d.dimension, d.concentration),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _ByName:
    """A NumPyro distribution's fields by name. Its own pytree orders them anew in each process."""

    data: dict[str, Any]
    family: Any = dataclasses.field(metadata={"static": True})
    settings: tuple = dataclasses.field(metadata={"static": True})


def _has_fields(value: Any) -> bool:
    return hasattr(value, "gather_pytree_data_fields")


def _by_name(value: Any) -> Any:
    if not _has_fields(value):
        return value
    data, settings = value.tree_flatten()
    names, setting_names = value.gather_pytree_data_fields(), value.gather_pytree_aux_fields()
    if (len(data), len(settings or ())) != (len(names), len(setting_names)):  # It flattens in its own way.
        return value
    data = jax.tree.map(_by_name, dict(zip(names, data, strict=True)), is_leaf=_has_fields)
    return _ByName(data, type(value), tuple(sorted(zip(setting_names, settings, strict=True))))


def _in_order(tree: Any) -> Any:
    def rebuild(node: Any) -> Any:
        if not isinstance(node, _ByName):
            return node
        data, settings, family = _in_order(node.data), dict(node.settings), node.family
        return family.tree_unflatten(
            tuple(settings[name] for name in family.gather_pytree_aux_fields()),
            tuple(data[name] for name in family.gather_pytree_data_fields()),
        )

    return jax.tree.map(rebuild, tree, is_leaf=lambda x: isinstance(x, _ByName) or _has_fields(x))


class _Foreign(Unbatched):
    """NumPyro's object, whole: its batch is hidden from our broadcasting."""

    def __init__(self, source: Any) -> None:
        leaves, self.structure = jax.tree.flatten(_by_name(source))
        self.leaves, self.by_name = tuple(map(jnp.asarray, leaves)), True

    def __setstate__(self, state: dict) -> None:
        super().__setstate__(state)
        if "by_name" not in state and len(self.leaves) > 1:
            warnings.warn(
                "This pickle of a from_numpyro distribution does not say which parameter is which. They are "
                "in order only under the PYTHONHASHSEED that wrote it: convert the distribution again.",
                stacklevel=2,
            )

    def rebuilt(self) -> Any:
        return _in_order(jax.tree.unflatten(self.structure, self.leaves))


class FromNumPyro(Distribution):
    """Each position evaluates the whole NumPyro batch and keeps its own `element`."""

    _limits = Limits(coarse_in=("isf", "log_sf"))

    def __init__(self, source: Any) -> None:
        self._foreign, self.family = _Foreign(source), type(source).__name__
        self._element = np.arange(math.prod(source.batch_shape), dtype=np.int32).reshape(source.batch_shape)
        self._batch, self._event = tuple(source.batch_shape), tuple(source.event_shape)
        self._discrete, self._pathwise = bool(source.support.is_discrete), bool(source.has_rsample)

    @property
    def event_shape(self) -> Shape:
        return self._event

    @property
    def _kind(self) -> Kind:
        return COUNTS if self._discrete else CONTINUOUS

    def _source(self) -> Any:
        source = self._foreign.rebuilt()
        source._batch_shape, source._event_shape = (
            self._batch,
            self._event,
        )  # A pickle of format 1 shuffles them.
        return source

    def _at_own_element(self, function: Callable[[Any, Array], Array], x: Array, rank: int) -> Array:
        shape = jnp.broadcast_shapes(x.shape[: x.ndim - rank], self._element.shape)
        point = x.shape[x.ndim - rank :]

        def one(x: Array, element: Array) -> Array:
            value = function(self._source(), x)
            return value.reshape((-1, *value.shape[len(self._batch) :]))[element]

        values = jax.vmap(one)(
            jnp.broadcast_to(x, shape + point).reshape((-1, *point)),
            jnp.broadcast_to(self._element, shape).ravel(),
        )
        return values.reshape(shape + values.shape[1:])

    def _support(self) -> Pair:
        support = self._source().support
        ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        if self._event:
            return -math.inf, math.inf
        low, high = (
            end
            if isinstance(end, int | float)
            else gather(jnp.asarray(end), self._batch, jnp.asarray(self._element))
            for end in ends
        )
        return low, high

    def _draw(self, stream: Stream) -> Array:
        return convert(
            self._at_own_element(lambda d, data: d.sample(as_key(data)), stream.key_data(), 1), self._dtype
        )

    def _log_prob(self, x: Array) -> Array:
        def log_prob(d: Any, x: Array) -> Array:
            x = x.astype(count_dtype()) if self._discrete else x
            return jnp.broadcast_to(jnp.where(d.support(x), d.log_prob(x), -jnp.inf), self._batch)

        return self._at_own_element(log_prob, x, len(self._event))

    def _log_tails(self, x: Array) -> Tails:
        try:
            cdf = self._at_own_element(lambda d, x: jnp.broadcast_to(d.cdf(x), self._batch), x, 0)
        except NotImplementedError:
            raise lacks(self, "cdf or quantile", f"NumPyro's {self.family} has no cdf") from None
        return reconciled(masked_log(cdf), masked_log(1 - cdf))

    def _moments(self) -> Pair:
        if self.family not in CONVERTED:  # A stored law may be of a family that is now converted.
            return super()._moments()
        law = CONVERTED[self.family](self._source())
        rows = (jnp.reshape(x, (-1, *self._event)) for x in (law.mean(), law.variance()))
        mean, variance = (x[self._element % len(x)] for x in rows)
        return mean, variance

    def _guard(self, x: Array) -> Array:
        return (
            x
            if self._pathwise
            else refuse_derivative(
                x, self, no_pathwise_gradient(f"NumPyro's {self.family} is not reparameterised")
            )
        )


def from_numpyro(d: Any) -> Distribution:
    """Convert a NumPyro distribution to one of ours, to serve as a proposal, a component or a term.

    The common families are converted exactly. Any other is drawn by NumPyro's own sampler.

    Args:
        d: A NumPyro distribution.

    Returns:
        The distribution.

    Example:
        >>> import jaxvariates as jv
        >>> from numpyro import distributions
        >>> jv.interop.from_numpyro(distributions.Gamma(2.0, 3.0))
        Gamma(concentration=2.0, rate=3.0)
    """
    if not (type(d).__module__.startswith("numpyro") or hasattr(d, "has_rsample")):
        raise TypeError(f"from_numpyro needs a NumPyro distribution, but got {d!r}.")
    if isinstance(getattr(d, "law", None), Distribution):
        return d.law
    if type(d).__module__.startswith("numpyro") and type(d).__name__ in CONVERTED:
        return CONVERTED[type(d).__name__](d)
    return FromNumPyro(d)
