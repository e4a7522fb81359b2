"""Gradient estimators, as surrogates: values equal to f(X) whose derivatives are unbiased."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.family import CountFamily
from jaxvariates.core.sampling import guard_derivatives
from jaxvariates.distributions.truncated import Truncated
from jaxvariates.special.arrays import Array, is_float, trailing
from jaxvariates.special.derivatives import UnsupportedError, is_perturbed, nudged, push_forward, refuse

GRADIENTS = ("auto", "pathwise", "difference", "score")
# The difference estimator calls f once more for each count in a draw.
_MOST_DIFFERENCES = 64


def discrete_core(dist: Distribution) -> tuple[Distribution, Callable[[Array], Array]]:
    """The discrete law under any smooth maps, and those maps; else the law itself."""
    law, finish = dist._peeled()
    return (dist, lambda x: x) if is_float(law._dtype) else (law, finish)


def _has_no_gaps(law: Distribution) -> bool:
    return isinstance(law.base if isinstance(law, Truncated) else law, CountFamily)


def _allows_pathwise(dist: Distribution, tangent: Any, prepare: Callable = lambda dist: dist) -> bool:
    try:
        push_forward(lambda d: guard_derivatives(prepare(d), jnp.zeros((), d._real)), (dist,), (tangent,))
    except UnsupportedError:
        return False
    return True


def choose(gradient: str, dist: Distribution, tangent: Any, independent: bool) -> str:
    """The estimator for one distribution, now that it is known which parameters are differentiated."""
    if not is_perturbed(tangent) or gradient == "pathwise":
        return "pathwise"
    law = discrete_core(dist)[0]
    if gradient == "score":
        return "score"
    if _has_no_gaps(law) and (gradient == "difference" or math.prod(law.batch_shape) <= _MOST_DIFFERENCES):
        return "difference"
    if _allows_pathwise(dist, tangent):
        return "pathwise"
    if gradient == "difference":
        raise UnsupportedError(
            f"gradient='difference' serves counts with no gaps, not {dist._name}. Use 'score'."
        )
    if independent and _allows_pathwise(dist, tangent, lambda d: d._hidden_choice()[0]):
        return "hidden choice"
    return "score"


def check_choices(gradient: str, dists: list[Distribution]) -> None:
    if gradient not in GRADIENTS:
        raise ValueError(f"gradient must be one of {GRADIENTS}, but got {gradient!r}.")
    if gradient == "difference" and not any(_has_no_gaps(discrete_core(dist)[0]) for dist in dists):
        raise UnsupportedError(
            "gradient='difference' needs a family of counts, such as Poisson. Use 'auto' or 'score'."
        )


def _support_moves(inputs: Any, tangents: Any) -> Array:
    def ends(law: Distribution) -> list:
        return [end for part in law._parts() for end in part._support()]

    pairs = zip(ends(inputs[0]), ends(nudged(inputs[0], tangents[0], 1)), strict=True)
    return jnp.any(jnp.stack([jnp.any(before != after) for before, after in pairs]))


def guard_score(value: Array, law: Distribution) -> Array:
    message = f"The score function is biased when the support of {law._name} moves. Use gradient='pathwise'."
    return refuse(value, law, message, _support_moves)


def difference_terms(law: Distribution, k: Array, evaluate: Callable[[Array], Any], values: Any) -> Any:
    """Terms that are zero, with derivative d P(X > k) / P(X = k) * (f(k + 1) - f(k)) for each count.

    That is summation by parts. Where the mass lies near the top of the support it steps down
    instead, so that it stays right when one end has probability 1.
    """
    fixed = lax.stop_gradient(law)
    low, high = fixed._support()
    down = fixed._moments()[0] > 0.5 * low + 0.5 * high
    log_cdf, log_sf = law._tails(k - down)
    # The larger tail's logarithm has a derivative even where the other tail is empty.
    beyond = jnp.where(log_cdf > log_sf, -1, 1) * jnp.exp(jnp.where(log_cdf > log_sf, log_cdf, log_sf))
    weights = (beyond - lax.stop_gradient(beyond)) * jnp.where(down, -1, 1) * jnp.exp(-fixed._log_density(k))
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


def with_score(values: Any, log_prob: Array, baselines: Any) -> Any:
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
