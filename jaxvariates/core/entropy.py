"""Entropy, from a law's formula or else as the mean of its log-density."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvariates.core import failures
from jaxvariates.core.averages import average_log
from jaxvariates.core.derivatives import UnsupportedError, failing_with_value
from jaxvariates.core.edge_slopes import with_edge_slopes
from jaxvariates.core.evaluation import guarded_function, not_resolved
from jaxvariates.core.parameters import all_valid, is_valid
from jaxvariates.core.parts import adapted
from jaxvariates.core.protocol import Law
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.jaxtools.nodes import batch_placement, for_each
from jaxvariates.jaxtools.tracing import holds_if_known


def no_formula(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"There is no formula for {what}. Estimate it from log_prob with jaxvariates.expectation."
    )


def entropy_of(law: Any) -> Array:
    """Of a sanitized law, in the shape of its batch."""
    return jnp.broadcast_to(jnp.asarray(law._entropy(), law._real), law.batch_shape)


def by_quadrature(law: Law) -> Array:
    if law.event_shape:
        raise no_formula(f"the entropy of {law._name}")
    return for_each(law, lambda one: average_log(one, lambda _, x, log_prob, atoms: -log_prob))


@partial(compiled, like=batch_placement)
def _entropy(dist: Law) -> Array:
    value = with_edge_slopes(lambda dist: fail_unless(is_valid(dist), entropy_of(dist._sanitized())), (dist,))
    return failing_with_value(value, dist)


def checked_information(value: Array, what: str, *dists: Law) -> Array:
    """An entropy or a divergence, with its biased derivatives refused and, outside jit, its failure named."""
    for dist in dists:
        value = guarded_function(dist, value, "cdf")
    if holds_if_known(lambda x: x == x, value) is False:
        cause = next(filter(None, map(failures.known_cause, dists)), None)
        if cause or all(all_valid(d) for d in dists):
            raise ValueError(cause or not_resolved(what, value.dtype))
    return value


def entropy(dist: Law) -> Array:
    dist = adapted(dist, inherited=True)
    return checked_information(_entropy(dist), f"The entropy of {dist._name}", dist)
