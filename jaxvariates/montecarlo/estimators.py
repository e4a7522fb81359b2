"""Gradient estimators, as surrogates: values equal to f(X) whose derivatives are unbiased."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.derivatives import UnsupportedError, generic_slope, refuse_derivative
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.parts import parts_of
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.distributions.combinators.compound import Compound
from jaxvariates.distributions.combinators.mapped import Mapped
from jaxvariates.distributions.combinators.mixture.mixture import Mixture
from jaxvariates.distributions.combinators.sum.sum import Sum
from jaxvariates.distributions.combinators.truncated.truncated import Truncated
from jaxvariates.distributions.continuous.beta import Beta
from jaxvariates.distributions.continuous.gamma import Gamma
from jaxvariates.distributions.custom.accept_reject import AcceptReject
from jaxvariates.distributions.discrete.categorical import Categorical
from jaxvariates.engine.stream import Stream
from jaxvariates.extend.edges import WithLimits
from jaxvariates.extend.family import CountFamily
from jaxvariates.jaxtools.arrays import Real, trailing
from jaxvariates.jaxtools.autodiff import is_perturbed
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.control import where_needed
from jaxvariates.jaxtools.dtypes import eps, is_float, tiny
from jaxvariates.jaxtools.nodes import freeze, unchecked, with_fields
from jaxvariates.numerics.elementary import exp

GRADIENTS = ("auto", "pathwise", "difference", "score")
# The difference estimator calls f once more for each count in a draw.
_MOST_DIFFERENCES = 64


def _base_and_map(dist: Distribution) -> tuple[Distribution, Callable[[Array], Array]]:
    """A simpler law, and a smooth map from its draws to those of `dist`."""
    if isinstance(dist, Categorical) and dist.values is not None:
        return freeze(with_fields(dist, values=None, _value_rank=0)), dist._at
    if isinstance(dist, Mapped) and dist.base.batch_shape == dist.batch_shape:
        law, finish = _base_and_map(dist.base)
        return law, lambda x: dist._forward(finish(x))
    return dist, lambda x: x


def hidden_choice(dist: Distribution) -> tuple[Distribution, Callable[[Stream], Array]]:
    """The law with no derivative in the choice that it makes first, and that choice's log-probability."""
    if isinstance(dist, Mixture | Compound) or (isinstance(dist, Sum) and dist.random_count is not None):
        return dist._hidden_choice()
    return dist, lambda stream: jnp.zeros(stream.shape, dist._real)


def chooser(dist: Any) -> Distribution:
    """The law of that choice."""
    if isinstance(dist, Mixture):
        return unchecked(
            Categorical, weights=exp(dist._log_weights()), values=None, _table=None, _value_rank=0
        )
    return dist.mixing if isinstance(dist, Compound) else dist.random_count


def discrete_core(dist: Distribution) -> tuple[Distribution, Callable[[Array], Array]]:
    """The discrete law under any smooth maps, and those maps; else the law itself."""
    law, finish = _base_and_map(dist)
    return (dist, lambda x: x) if is_float(law._dtype) else (law, finish)


def _has_no_gaps(law: Distribution) -> bool:
    return isinstance(law.base if isinstance(law, Truncated) else law, CountFamily)


def _guard_slope(dist: Distribution, tangent: Any, prepare: Callable = lambda dist: dist) -> Array:
    """0, or NaN where a pathwise gradient is refused at run time. What is known sooner raises."""
    return generic_slope(lambda d: guard_derivatives(prepare(d), jnp.zeros((), d._real)), dist, tangent)[1]


def _allows_pathwise(dist: Distribution, tangent: Any, prepare: Callable = lambda dist: dist) -> bool:
    """The parameters' values are hidden from this test, so that `jit` changes no answer."""
    try:
        jax.eval_shape(lambda dist: _guard_slope(dist, tangent, prepare), dist)
    except UnsupportedError:
        return False
    return True


def is_refused_at_run_time(dist: Distribution, tangent: Any) -> Array | bool:
    try:
        return jnp.isnan(_guard_slope(dist, tangent))
    except UnsupportedError:
        return True


def smoothest_estimator(dist: Distribution, tangent: Any, independent: bool = True) -> str:
    """For a law whose draws meet no jump.

    A mixture's own derivative in its weights grows without bound as its components part, so its choice gets
    the score.
    """
    moves_weights = isinstance(dist, Mixture) and is_perturbed(tangent._source)
    allows_choice = partial(_allows_pathwise, dist, tangent, lambda law: hidden_choice(law)[0])
    if not (independent and moves_weights) and _allows_pathwise(dist, tangent):
        return "pathwise"
    return "hidden choice" if independent and allows_choice() else "score"


def choose(gradient: str, dist: Distribution, tangent: Any, independent: bool) -> str:
    """The estimator for one distribution, now that it is known which parameters are differentiated."""
    if not is_perturbed(tangent) or gradient == "pathwise":
        return "pathwise"
    law = discrete_core(dist)[0]
    if gradient == "score":
        return "score"
    if _has_no_gaps(law) and (gradient == "difference" or math.prod(law.batch_shape) <= _MOST_DIFFERENCES):
        return "difference"
    how = smoothest_estimator(dist, tangent, independent and gradient == "auto")
    if gradient == "difference" and how != "pathwise":
        raise UnsupportedError(
            f"gradient='difference' serves counts with no gaps, not {dist._name}. Use 'score'."
        )
    return how


def check_choices(gradient: str, dists: list[Distribution]) -> None:
    if gradient not in GRADIENTS:
        raise ValueError(f"gradient must be one of {GRADIENTS}, but got {gradient!r}.")
    if gradient == "difference" and not any(_has_no_gaps(discrete_core(dist)[0]) for dist in dists):
        raise UnsupportedError(
            "gradient='difference' needs a family of counts, such as Poisson. Use 'auto' or 'score'."
        )


def density_jumps(law: Any) -> list[Array]:
    """The ends of the support, and any places within it at which the density is known to jump."""
    return [*safe.ends(law), *map(jnp.asarray, law._jumps())]


def log_prob_of_draws(law: Any, x: Array, other_draws: Callable[[], Array] | None = None) -> Array:
    """What has the score as its derivative, at draws from a sanitized law."""
    if other_draws and isinstance(law, AcceptReject) and type(law)._log_prob is Distribution._log_prob:
        # The derivative of the unknown normaliser is the mean of that of the target.
        return law._log_target(x) - law._log_target(other_draws())
    log_prob = safe.log_density(law, x)
    for part in parts_of(law):
        log_prob = part._guard_function(log_prob, "score")
    regular = law.law if isinstance(law, WithLimits) else law
    if not isinstance(regular, Gamma | Beta):
        return log_prob
    # A draw that was rounded onto the first or last float of the support stands for all beyond it.
    lowest, highest = x <= 2 * tiny(x), x >= safe.ends(law)[1] * (1 - eps(x))
    return where_needed(
        lowest | highest, lambda: jnp.where(lowest, *safe.tails(law, x)), log_prob, costly=True
    )


def has_density(dist: Distribution) -> bool:
    try:
        x = jnp.zeros(dist.batch_shape + dist.event_shape, dist._dtype)
        jax.eval_shape(lambda law: safe.log_density(law._sanitized(), x), dist)
    except UnsupportedError:
        return False
    return True


@compiled
def _real_ends(law: Distribution) -> list:
    return [end for part in parts_of(law) for end in density_jumps(part) if is_float(end)]


def _support_moves(inputs: Any, tangents: Any) -> Array:
    pairs = zip(*generic_slope(_real_ends, inputs[0], tangents[0]), strict=True)
    return jnp.any(jnp.array([jnp.any(jnp.isfinite(end) & (speed != 0)) for end, speed in pairs]))


def guard_score(value: Array, law: Distribution, jump: str = "") -> Array:
    """`jump` says which break in f asked for the score, if one did."""
    remedy = (
        f"f may jump because of {jump}. If it does not, wrap that code in jaxvariates.assume_continuous."
        if jump
        else "Use gradient='pathwise', with an f that has no jump."
    )
    message = f"The score function is biased when the support of {law._name} moves. {remedy}"
    return refuse_derivative(value, law, message, _support_moves)


def difference_terms(law: Distribution, k: Array, evaluate: Callable[[Array], Any], values: Any) -> Any:
    """Terms that are zero, with derivative d P(X > k) / P(X = k) * (f(k + 1) - f(k)) for each count.

    That is summation by parts. Where the mass lies near the top of the support it steps down
    instead, so that it stays right when one end has probability 1.
    """
    fixed = lax.stop_gradient(law)
    low, high = safe.ends(fixed)
    down = fixed._moments()[0] > 0.5 * low + 0.5 * high
    log_cdf, log_sf = safe.tails(law, k - down)
    # The larger tail's logarithm has a derivative even where the other tail is empty.
    beyond = jnp.where(log_cdf > log_sf, -1, 1) * exp(jnp.where(log_cdf > log_sf, log_cdf, log_sf))
    weights = (beyond - lax.stop_gradient(beyond)) * jnp.where(down, -1, 1) * exp(-safe.log_density(fixed, k))
    neighbours = jnp.where(down, k - (k > low), k + (k < jnp.minimum(high, jnp.iinfo(k.dtype).max)))
    size = math.prod(k.shape[1:])

    def term(i: Array) -> Any:
        moved = jnp.where(jnp.arange(size).reshape(k.shape[1:]) == i, neighbours, k)
        weight = weights.reshape(len(k), size)[:, i]
        return jax.tree.map(
            lambda new, old: trailing(weight.astype(old.dtype), old.ndim - 1) * (new - old),
            evaluate(moved),
            values,
        )

    return jax.tree.map(lambda terms: jnp.sum(terms, axis=0), lax.map(term, jnp.arange(size)))


def with_score(values: Any, log_prob: Real, baselines: Any) -> Any:
    """Weight by the likelihood ratio, which is 1, after taking off a baseline independent of the draw."""
    excess = jnp.expm1(log_prob - lax.stop_gradient(log_prob))
    return jax.tree.map(
        lambda y, b: y + trailing(excess.astype(y.dtype), y.ndim - 1) * (y - b), values, baselines
    )


def leave_one_out(values: Any, live: Array) -> Any:
    def others(y: Array) -> Array:
        kept = jnp.where(trailing(live, y.ndim - 1), y, 0)
        return (jnp.sum(kept, axis=0) - kept) / jnp.maximum(jnp.sum(live) - 1, 1).astype(y.dtype)

    return jax.tree.map(others, lax.stop_gradient(values))
