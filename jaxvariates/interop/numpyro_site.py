"""Our distributions as NumPyro sites. Importing this imports NumPyro."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import lacks
from jaxvariates.diagnostics.divergence import kl_divergence
from jaxvariates.distributions.discrete.categorical import Categorical
from jaxvariates.interop.numpyro_sources import CONVERTED, from_numpyro
from jaxvariates.interop.numpyro_supports import support_of
from jaxvariates.jaxtools.arrays import Shape
from jaxvariates.jaxtools.tracing import concrete, numpy_promotion

_MOST_ENUMERATED = 2**24


def _countable_range(law: Distribution) -> tuple[int, int] | None:
    """The least and greatest integer of the whole batch, if they are finite and known while tracing."""
    if not law._kind.is_integer or law.event_shape:
        return None
    if isinstance(law, Categorical) and law.values is None:
        return 0, law._source().shape[-1] - 1
    with jax.ensure_compile_time_eval():
        low, high = map(concrete, numpy_promotion(law._support)())
    if low is None or high is None or not np.max(high).item() - np.min(low).item() < _MOST_ENUMERATED:
        return None
    return int(np.min(low)), int(np.max(high))


class Site(distributions.Distribution):
    pytree_data_fields = ("law",)

    def __init__(self, law: Distribution) -> None:
        self.law = law
        super().__init__(law.batch_shape, law.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return support_of(self.law)

    @property
    def has_rsample(self) -> bool:
        return self.law._kind.is_continuous

    @property
    def has_enumerate_support(self) -> bool:
        return _countable_range(self.law) is not None

    def enumerate_support(self, expand: bool = True) -> Array:
        if (ends := _countable_range(self.law)) is None:
            raise lacks(self.law, "support to enumerate", "it is not a known, finite range of integers")
        values = jnp.arange(ends[0], ends[1] + 1).reshape((-1,) + (1,) * len(self.batch_shape))
        return jnp.broadcast_to(values, values.shape[:1] + self.batch_shape) if expand else values

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.law.sample(key, sample_shape)

    def log_prob(self, value: Array) -> Array:
        return self.law.log_prob(value)

    def cdf(self, value: Array) -> Array:
        return self.law.cdf(value)

    def icdf(self, q: Array) -> Array:
        return self.law.quantile(q)

    @property
    def mean(self) -> Array:
        return self.law.mean()

    @property
    def variance(self) -> Array:
        return self.law.variance()

    @property
    def mode(self) -> Array:
        return self.law.mode()

    def entropy(self) -> Array:
        return self.law.entropy()


def _divergence(p: Any, q: Any) -> Array:
    return kl_divergence(from_numpyro(p), from_numpyro(q))


# NumPyro's own rules unwrap an expanded, masked or independent site, so only plain families are named here.
_families = tuple(getattr(distributions, name) for name in CONVERTED)
for _pair in (Site, Site), (Site, _families), (_families, Site):
    distributions.kl.kl_divergence.register(*_pair)(_divergence)
