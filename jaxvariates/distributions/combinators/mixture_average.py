"""The weighted mean of a probability over a mixture's components, laid out for speed and memory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.distributions.family import is_family
from jaxvariates.jaxtools.arrays import with_rank
from jaxvariates.jaxtools.autodiff import stop_gradient_unless
from jaxvariates.jaxtools.control import by_platform
from jaxvariates.jaxtools.fusion import FEW, stored
from jaxvariates.jaxtools.nodes import map_leaves
from jaxvariates.jaxtools.turns import in_turns
from jaxvariates.numerics.elementary import log_add, log_sum

if TYPE_CHECKING:
    from jaxvariates.distributions.combinators.mixture import Mixture

# Components times points. With many components, a CPU is as fast with the smaller working arrays.
_EVALUATIONS_AT_ONCE, _EVALUATIONS_ON_CPU, _MANY_COMPONENTS = 2**22, 2**17, 16


def _in_chunks(function: Callable[[Array], Any], x: Array, components: int) -> Any:
    """An elementwise function that evaluates every component at each point, in bounded memory."""

    def within(evaluations: int) -> Any:
        if x.size * components <= evaluations:
            return function(x)
        return in_turns(function, x, x.shape, evaluations // components)

    if components < _MANY_COMPONENTS or x.size * components <= _EVALUATIONS_ON_CPU:
        return within(_EVALUATIONS_AT_ONCE)
    return by_platform(partial(within, _EVALUATIONS_ON_CPU), partial(within, _EVALUATIONS_AT_ONCE))


def _components_first(rank: int, leaf: Array, event_rank: int = 0) -> Array:
    """Move the components' axis ahead of `rank` others."""
    return jnp.moveaxis(with_rank(leaf, rank + 1 + event_rank), rank, 0) if np.ndim(leaf) else leaf


def log_average(mixture: Mixture, function: Callable, *points: Array) -> Any:
    """The log of the weighted mean of exp(function(component, *points))."""
    log_weights = mixture._log_weights()

    def weighted(log_weight: Array, x: Array) -> Array:
        term = log_weight + jnp.where(log_weight > -jnp.inf, x, 0)
        return stop_gradient_unless(term != jnp.inf, term)  # A component's pole would give 0 * inf.

    def in_turn(*xs: Array) -> Array:
        return reduce(log_add, (stored(weighted(log_weights[..., k], x)) for k, x in enumerate(xs)))

    def average(*points: Array) -> Any:
        # Few components would make a short last axis, which does not vectorise.
        if mixture._listed:
            return jax.tree.map(in_turn, *(function(member, *points) for member in mixture.components))
        if is_family(mixture.components) and log_weights.shape[-1] <= FEW:
            first = partial(_components_first, max(len(mixture.batch_shape), *(x.ndim for x in points)))
            terms = function(map_leaves(mixture.components, first), *points)
            return jax.tree.map(lambda x: log_sum(stored(weighted(first(log_weights), x))), terms)
        return jax.tree.map(
            lambda x: log_sum(weighted(log_weights, x), axis=-1), mixture._each(function, *points)
        )

    if mixture.batch_shape or mixture.event_shape or len(points) > 1:
        return average(*points)
    return _in_chunks(average, points[0], mixture.weights.shape[-1])
