"""Take from the weight of each iteration's score what was foreseeable before that iteration.

A linear fit on the loop's state predicts the result. Each half of the runs uses the other half's fit, so a
baseline never depends on the draw that it serves, and the gradient stays unbiased.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.jaxtools.autodiff import slope_only
from jaxvariates.jaxtools.dtypes import eps
from jaxvariates.jaxtools.xla.fusion import keep_fused

# A fit needs this many runs for each coefficient to add little noise of its own, and gains little from more.
_LEAST_RUNS, _MOST_RUNS = 16, 512
# Beyond this many coefficients for each iteration, a fit would cost more than the simulation.
_MOST_COEFFICIENTS = 512
# A state this many standard deviations out is not extrapolated to.
_FURTHEST = 5
_RIDGE = 1e-3


def _halves(x: Array) -> Array:
    return x.reshape((*x.shape[:-1], 2, -1))


def _product(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision="highest")


def _foreseen(scores: Array, features: Array, y: Array) -> Array:
    """Over all iterations, the score times the fitted deviation of y, whose axes are (entries, runs)."""
    features, y = (_halves(jnp.where(jnp.isfinite(x), x, 0)) for x in (features, y))
    seen, target = features[..., :_MOST_RUNS], y[..., :_MOST_RUNS]
    centre, spread = jnp.mean(seen, -1, keepdims=True), jnp.std(seen, -1, keepdims=True)
    scale = jnp.where(spread > 16 * eps(spread) * jnp.abs(centre), 1 / spread, 0)
    z, count = (seen - centre) * scale, seen.shape[-1]
    gram = _product("fthr,gthr->thfg", z, z) + _RIDGE * count * jnp.eye(len(z), dtype=z.dtype)
    moments = _product("fthr,ohr->thfo", z, target - jnp.mean(target, -1, keepdims=True))
    slopes = jnp.nan_to_num(jnp.linalg.solve(gram, moments), posinf=0, neginf=0)[:, ::-1]
    others = jnp.clip((features - centre[:, :, ::-1]) * scale[:, :, ::-1], -_FURTHEST, _FURTHEST)
    if len(y) > 1:
        return _product("fthr,thfo->ohr", _halves(scores) * others, slopes).reshape(len(y), -1)
    fitted = sum(x * slopes[:, :, i] for i, x in enumerate(others))
    return jnp.sum(keep_fused(_halves(scores) * fitted), axis=0).reshape(1, -1)


def with_scores(y: Array, total: Array, iterations: list[tuple[Array, Array]]) -> Array:
    """y, with axis 0 for runs, and with the derivative that the scores of its draws add.

    `iterations` has the scores (iterations, runs) and features (features, iterations, runs)
    of each loop. `total` has the other scores.
    """
    fixed = lax.stop_gradient(y).reshape(len(y), -1).T
    finite = jnp.where(jnp.isfinite(fixed), fixed, 0)
    surprise = fixed - (jnp.sum(finite, -1, keepdims=True) - finite) / (len(y) - 1)
    term = (total + sum(jnp.sum(scores, axis=0) for scores, _ in iterations)) * surprise
    for scores, features in iterations:
        if 0 < len(features) * len(fixed) <= _MOST_COEFFICIENTS and len(y) >= 2 * _LEAST_RUNS * (
            len(features) + 1
        ):
            term -= _foreseen(scores, features, fixed.astype(features.dtype))
    return y + slope_only(term.T.reshape(y.shape).astype(y.dtype))
