"""Our distributions' supports as NumPyro constraints. Importing this imports NumPyro."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxvariates.core import safe
from jaxvariates.core.derivatives import UnsupportedError
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.irregular import is_atomic
from jaxvariates.core.parts import adapted, parts_of, tightened
from jaxvariates.distributions.combinators.affine import Affine
from jaxvariates.distributions.combinators.censored import Censored
from jaxvariates.distributions.combinators.compound import Compound
from jaxvariates.distributions.combinators.independent import Independent
from jaxvariates.distributions.combinators.mapped import Mapped
from jaxvariates.distributions.combinators.mixture.mixture import Mixture
from jaxvariates.distributions.discrete.bernoulli import Bernoulli
from jaxvariates.distributions.multivariate.dirichlet import Dirichlet
from jaxvariates.distributions.multivariate.lkj_cholesky import LKJCholesky
from jaxvariates.distributions.multivariate.multinomial import Multinomial
from jaxvariates.distributions.multivariate.relaxed_categorical import RelaxedCategorical
from jaxvariates.distributions.multivariate.scatter_matrix import ScatterMatrix
from jaxvariates.distributions.multivariate.von_mises_fisher import VonMisesFisher
from jaxvariates.extend.edges import Collapsible, WithLimits
from jaxvariates.jaxtools.arrays import leading
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import is_float
from jaxvariates.jaxtools.tracing import concrete, is_staging, is_traced, numpy_promotion
from jaxvariates.numerics.tail_probability import TailProbability

# An atom lighter than this may be a step of rounding in a user's function.
_LOG_LEAST_ATOM = -9


class _Between(constraints.Constraint):
    """An interval whose ends are traced, so that it is not known which of them are finite."""

    def __init__(self, lower_bound: Array, upper_bound: Array) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound

    def __call__(self, x: Array) -> Array:
        return (x >= self.lower_bound) & (x <= self.upper_bound)

    def feasible_like(self, prototype: Array) -> Array:
        return _OntoInterval(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> tuple:
        return (self.lower_bound, self.upper_bound), (("lower_bound", "upper_bound"), {})


class _OntoInterval(transforms.Transform):
    """A sigmoid, an exponential or the identity, chosen at run time by which ends are finite."""

    def __init__(self, interval: _Between) -> None:
        self.interval = interval

    @property
    def codomain(self) -> _Between:
        return self.interval

    def _select(self, both: Any, lower: Any, upper: Any, neither: Array) -> Array:
        low, high = self.interval.lower_bound, self.interval.upper_bound
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 1)
        one_sided = jnp.where(has_low, lower(low, has_low & ~has_high), upper(high, has_high & ~has_low))
        return jnp.where(
            has_low & has_high, both(low, high), jnp.where(has_low | has_high, one_sided, neither)
        )

    def __call__(self, x: Array) -> Array:
        return self._select(
            lambda low, high: low + (high - low) * jax.nn.sigmoid(x),
            lambda low, used: low + jnp.exp(jnp.where(used, x, 0)),
            lambda high, used: high - jnp.exp(jnp.where(used, -x, 0)),
            x,
        )

    def _inverse(self, y: Array) -> Array:
        def log(distance: Array) -> Array:
            return jnp.log(jnp.maximum(distance, jnp.finfo(distance.dtype).tiny))

        return self._select(
            lambda low, high: log(y - low) - log(high - y),
            lambda low, _: log(y - low),
            lambda high, _: -log(high - y),
            y,
        )

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        def logistic(low: Array, high: Array) -> Array:
            return jnp.log(jnp.where(high > low, high - low, 1)) - jax.nn.softplus(x) - jax.nn.softplus(-x)

        return self._select(logistic, lambda *_: x, lambda *_: -x, jnp.zeros_like(x))

    def tree_flatten(self) -> tuple:
        return (self.interval,), (("interval",), {})


transforms.biject_to.register(_Between)(_OntoInterval)


class _OfLaw(constraints.Constraint):
    """The points at which a law has mass or density."""

    def __init__(self, law: Distribution) -> None:
        self.law = law

    @property
    def event_dim(self) -> int:
        return len(self.law.event_shape)

    def __call__(self, x: Array) -> Array:
        return self.law.log_prob(x) > -jnp.inf

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.broadcast_to(self.law.sample(jax.random.key(0)), jnp.shape(prototype))

    def tree_flatten(self) -> tuple:
        return (self.law,), (("law",), {})


class _Image(_OfLaw):
    """The image of a vector's support under an invertible map."""


class _Map(transforms.Transform):
    def __init__(self, law: Any) -> None:
        self.law = law

    domain = property(lambda self: support_of(self.law.base))
    codomain = property(lambda self: _Image(self.law))

    @numpy_promotion
    def __call__(self, x: Array) -> Array:
        return self.law._forward(x)

    @numpy_promotion
    def _inverse(self, y: Array) -> Array:
        return self.law._backward(y)

    @numpy_promotion
    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.broadcast_to(-self.law._log_stretch(y), y.shape[: y.ndim - len(self.law.event_shape)])

    def tree_flatten(self) -> tuple:
        return (self.law,), (("law",), {})


@transforms.biject_to.register(_Image)
def _(image: Any) -> Any:
    return transforms.ComposeTransform([transforms.biject_to(support_of(image.law.base)), _Map(image.law)])


@transforms.biject_to.register(_OfLaw)
def _(support: _OfLaw) -> Any:
    raise UnsupportedError(
        f"{support.law._name} cannot be a latent site: it has atoms, or parts with different supports, so no "
        "smooth map reaches it. Sample its base or its components, and work out the value from those."
    )


def _has_atoms(law: Distribution) -> bool:
    """For a law of real numbers. Atoms that depend on values are sought only if those are concrete."""
    if law._kind.has_atoms and any(isinstance(x, Censored) or x._kind.is_discrete for x in parts_of(law)):
        return True
    if law.event_shape or is_traced(law) or not law._kind.is_known or is_staging():
        return False
    return (
        law._kind.has_atoms or any(isinstance(x, Collapsible | WithLimits) for x in parts_of(law))
    ) and bool(_shows_atom(law))


@compiled
def _shows_atom(law: Distribution) -> Array:
    """A law that is one point is left to NumPyro."""
    law = law._sanitized()
    if law._kind.is_continuous:
        low, high = safe.ends(tightened(law), law._real)
        return jnp.any(is_atomic(law) & (low < high))
    u = TailProbability.from_logits(
        leading(jnp.linspace(-8, 8, 2048, dtype=law._real), np.empty(law.batch_shape))
    )
    return jnp.any(law._log_atom(safe.quantile(law, u)) > _LOG_LEAST_ATOM)


def _shaped(law: Any) -> Any:
    """A support that is not a box, or None."""
    if isinstance(law, Independent):
        return (inner := _shaped(law.base)) and constraints.independent(inner, law.axes)
    if isinstance(law, Compound):
        return constraints.simplex if isinstance(law.conditional.result, Dirichlet) else None
    if isinstance(law, Mixture):
        first, *others = map(_shaped, law._members)
        if any(isinstance(own, _OfLaw) or own is not first for own in (first, *others)):
            return _OfLaw(law)
        return first
    if isinstance(law, Mapped) and law.event_shape and law._kind.is_continuous:
        is_box = isinstance(law, Affine) and _shaped(law.base) is None
        return None if is_box or law.base.event_shape != law.event_shape else _Image(law)
    if isinstance(law, Dirichlet | RelaxedCategorical):
        return constraints.simplex
    if isinstance(law, Bernoulli):
        return constraints.boolean
    if isinstance(law, Multinomial):
        return constraints.multinomial(law.n)
    if isinstance(law, ScatterMatrix):
        return constraints.positive_definite
    if isinstance(law, LKJCholesky):
        return constraints.corr_cholesky
    if isinstance(law, VonMisesFisher):
        return constraints.sphere
    return None


def _box(law: Distribution) -> Any:
    low, high = law._support()
    least, most = concrete(low), concrete(high)
    scalar = _Between(jnp.asarray(low, law._real), jnp.asarray(high, law._real))
    if not is_float(law._dtype):
        scalar = constraints.integer_interval(low, high)
    elif least is not None and most is not None:
        finite = {(bool(a), bool(b)) for a, b in np.broadcast(np.isfinite(least), np.isfinite(most))}
        if finite == {(False, False)}:
            scalar = constraints.real
        elif finite == {(True, False)}:
            scalar = constraints.greater_than_eq(low)
        elif finite == {(True, True)}:
            scalar = constraints.interval(low, high)
    return constraints.independent(scalar, len(law.event_shape)) if law.event_shape else scalar


def support_of(law: Distribution) -> Any:
    law = adapted(law)
    if is_float(law._dtype) and _has_atoms(law):
        return _OfLaw(law)
    return _shaped(law) or _box(law)
