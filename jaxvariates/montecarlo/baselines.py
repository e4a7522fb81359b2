"""Take from the weight of each iteration's score what was foreseeable before that iteration.

A linear fit on the loop's state predicts the result. The runs are cut into three folds, and each uses the fit
on the next. So a baseline never depends on the draw that it serves, and the gradient stays unbiased.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.autodiff import slope_only
from jaxvariates.jaxtools.dtypes import eps, tiny
from jaxvariates.jaxtools.xla.fusion import keep_fused
from jaxvariates.jaxtools.xla.lapack import in_small_batches

# A fit needs this many runs for each coefficient to add little noise of its own, and gains little from more.
_LEAST_RUNS, _MOST_RUNS = 16, 512
# Beyond this many coefficients for each iteration, a fit would cost more than the simulation.
_MOST_COEFFICIENTS = 512
# A state this many standard deviations out is not extrapolated to.
_FURTHEST = 5
_RIDGE = 1e-3
FOLDS = 3


def _folds(x: Array) -> Array:
    return x.reshape((*x.shape[:-1], FOLDS, -1))


def _from_next(x: Array, axis: int = -2) -> Array:
    return jnp.roll(x, -1, axis)


def _product(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision="highest")


def _foreseen(scores: Array, features: Array, y: Array) -> Array:
    """Over all iterations, the score times the fitted deviation of y, whose axes are (entries, runs)."""
    features, y = (_folds(jnp.where(jnp.isfinite(x), x, 0)) for x in (features, y))
    seen, target = features[..., :_MOST_RUNS], y[..., :_MOST_RUNS]
    centre, spread = jnp.mean(seen, -1, keepdims=True), jnp.std(seen, -1, keepdims=True)
    scale = jnp.where(spread > 16 * eps(spread) * jnp.abs(centre), 1 / spread, 0)
    z, count = (seen - centre) * scale, seen.shape[-1]
    gram = _product("fthr,gthr->thfg", z, z) + _RIDGE * count * jnp.eye(len(z), dtype=z.dtype)
    moments = _product("fthr,ohr->thfo", z, target - jnp.mean(target, -1, keepdims=True))
    slopes = _from_next(
        jnp.nan_to_num(in_small_batches(jnp.linalg.solve, gram, moments), posinf=0, neginf=0), 1
    )
    others = jnp.clip((features - _from_next(centre)) * _from_next(scale), -_FURTHEST, _FURTHEST)
    if len(y) > 1:
        return _product("fthr,thfo->ohr", _folds(scores) * others, slopes).reshape(len(y), -1)
    fitted = sum(x * slopes[:, :, i] for i, x in enumerate(others))
    return jnp.sum(keep_fused(_folds(scores) * fitted), axis=0).reshape(1, -1)


def score_term(y: Array, total: Any, iterations: list[tuple]) -> Array:
    """Zero, with the derivative that some scores add to y, whose axis 0 is for runs.

    `iterations` has the scores (iterations, runs) and the features (features, iterations, runs) of each loop.
    `total` has the other scores.
    """
    fixed = lax.stop_gradient(y).reshape(len(y), -1).T
    means = jnp.mean(_folds(jnp.where(jnp.isfinite(fixed), fixed, 0)), -1, keepdims=True)
    surprise = (_folds(fixed) - _from_next(means)).reshape(fixed.shape)
    term = (total + sum(jnp.sum(scores, axis=0) for scores, _ in iterations)) * surprise
    for scores, features in iterations:
        has_runs = len(y) >= FOLDS * _LEAST_RUNS * (len(features) + 1)
        if has_runs and 0 < len(features) * len(fixed) <= _MOST_COEFFICIENTS:
            term -= _foreseen(scores, features, fixed.astype(features.dtype))
    return slope_only(term.T.reshape(y.shape).astype(y.dtype))


def blend(scored: Array, change: Array) -> Array:
    """For each run's gradient by the score, the share of its change to the coupled one that helps most.

    Axis 0 is for runs. A run gets the share that suits the next fold, whose terms do not depend on that run.
    """
    if len(scored) < FOLDS * _LEAST_RUNS:  # So few runs give the score no good baseline.
        return jnp.ones_like(scored)
    a, b = (_folds(jnp.moveaxis(jnp.where(jnp.isfinite(x), x, 0), 0, -1)) for x in (scored, change))
    unit = jnp.maximum(jnp.max(jnp.abs(b), -1, keepdims=True), tiny(b))  # Squares might leave the range.
    a, b = (a - jnp.mean(a, -1, keepdims=True)) / unit, (b - jnp.mean(b, -1, keepdims=True)) / unit
    share = jnp.clip(
        jnp.nan_to_num(-jnp.sum(a * b, -1, keepdims=True) / jnp.sum(b * b, -1, keepdims=True), nan=1), 0, 1
    )
    return jnp.moveaxis(jnp.broadcast_to(_from_next(share), a.shape).reshape((*a.shape[:-2], -1)), -1, 0)
