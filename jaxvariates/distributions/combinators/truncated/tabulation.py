"""Give a cdf to a user's law that has only a `log_prob`, by tabulating that on an interval."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.parts import adapted, is_users, parts_of
from jaxvariates.core.protocol import overrides
from jaxvariates.distributions.custom.from_log_pdf import from_log_pdf
from jaxvariates.distributions.custom.from_log_pmf import from_log_pmf
from jaxvariates.distributions.custom.subclass import Subclass
from jaxvariates.jaxtools.dtypes import convert, fail_unless, is_integer
from jaxvariates.jaxtools.nodes import for_each
from jaxvariates.jaxtools.tracing import holds_if_known

# A law has atoms if, of so many trial draws, at least so many repeat another.
_TRIAL_DRAWS, _MOST_TIES = 1024, 16


def lacks_cdf(law: Distribution) -> bool:
    """Whether an adapted law holds one of a user's that has a density or masses, but no cdf or quantile."""

    def has_only_log_prob(part: Any) -> bool:
        if isinstance(part, Subclass):
            return type(part) is Subclass and "log_prob" in part.methods
        return is_users(type(part)) and overrides(part, "_log_prob") and not overrides(part, "_log_tails")

    return any(map(has_only_log_prob, parts_of(law)))


def _has_atoms(d: Distribution) -> Array:
    x = jnp.sort(lax.stop_gradient(d).sample(jax.random.key(0), _TRIAL_DRAWS))
    return (jnp.sum(x[1:] == x[:-1]) >= _MOST_TIES) | jnp.all((x == jnp.round(x)) & (jnp.abs(x) < 2**22))


def tabulated(d: Distribution, low: Array, high: Array) -> Distribution:
    """The law on the least interval that holds all of these bounds."""

    def of_one(d: Distribution) -> Distribution:
        law, (first, last) = adapted(d), (jnp.asarray(end) for end in d.support)
        first = jnp.maximum(convert(first, low.dtype), jnp.min(low))
        last = jnp.minimum(convert(last, high.dtype), jnp.max(high))
        if is_integer(low):
            return from_log_pmf(d.log_prob, (first, last))
        is_smooth = law._kind.is_continuous & ~_has_atoms(d)
        if holds_if_known(lambda x: x, is_smooth) is False:
            raise ValueError(
                f"Truncated: {law._name} has atoms, so its log_prob is no density. Give it a `cdf`, or "
                "return integers from `sample`."
            )
        return from_log_pdf(d.log_prob, (fail_unless(is_smooth, first), last), dtype=law._real)

    return for_each(d, of_one) if d.batch_shape else of_one(d)
