"""Refuse the derivatives of draws by inversion that a jump or a kink would bias.

A draw is a function of a uniform and of the parameters. Its first derivative is unbiased unless that
function has a jump that moves with the parameters, and its second unless the first has one.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvariates.special import level as levels
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, convert, eps, relaxed
from jaxvariates.special.derivatives import (
    UnsupportedError,
    first_order_only,
    no_pathwise_gradient,
    nudged,
    refuse,
)
from jaxvariates.special.steps import find_steps, slope_and_value

# Normal scores, out to tails of 3e-6.
_SCORES = np.linspace(-4.5, 4.5, 257)
# Of a large batch, only this many laws are examined.
_EXAMINED = 8
# A step counts if its size, times the normal density at its score, is this share of a typical value.
_LEAST_SHARE = 1e-4


def _examined(law: Any) -> Any:
    size = math.prod(law.batch_shape)
    if size > 1:
        law = law._take(
            law.batch_shape, jnp.asarray(np.linspace(0, size - 1, min(size, _EXAMINED)), jnp.int32)
        )
    return law._sanitized()


def _grid(law: Any) -> Array:
    scores = _SCORES.reshape((-1,) + (1,) * len(law.batch_shape))
    return jnp.broadcast_to(jnp.asarray(scores, law._real), (len(scores), *law.batch_shape))


def _draws(law: Any, scores: Array) -> Array:
    return convert(law._from_levels(levels.from_logs(*normal.log_tails(scores))), scores.dtype)


def _matters(size: Array, score: Array, typical: Array) -> Array:
    return size * jnp.exp(normal.log_density(score)) > _LEAST_SHARE * typical


@jax.jit
@relaxed
def _jump_moves(law: Any, moved: Any) -> Array:
    law, moved = _examined(law), _examined(moved)
    steps = find_steps(lambda z: _draws(law, z)[None], _grid(law))
    x, size = _draws(moved, jnp.stack([steps.low, steps.high])), steps.sizes[0]
    real = _matters(size, steps.low, jnp.ptp(x[0, 64:-64], axis=0)) & (size > 8 * eps(x) * jnp.abs(x[0]))
    return jnp.any(real & (jnp.abs(x[1] - x[0]) < 0.5 * size))


@jax.jit
@relaxed
def _slope_jumps(law: Any, moved: Any) -> Array:
    grid = _grid(_examined(law))

    def at(scores: Array) -> Array:
        slope, x = slope_and_value(lambda law: _draws(_examined(law), scores), law, moved)
        # The scores stay in their cells, so the middle ones always show a typical slope.
        return jnp.stack([slope / jnp.mean(jnp.abs(slope[4, 64:-64]), axis=0), x])

    steps = find_steps(at, grid, outputs=2)
    # Where the draw itself jumps, the place is fixed, or the first derivative has been refused.
    return jnp.any(_matters(steps.sizes[0], steps.low, 10.0) & (steps.sizes[1] == 0))


def _if_invertible(check: Any, inputs: Any, tangents: Any) -> Array:
    try:
        return check(inputs[0], nudged(inputs[0], tangents[0], 1))
    except UnsupportedError:  # There is no quantile to examine.
        return False


def refuse_moving_jumps(x: Array, law: Any, what: str) -> Array:
    message = no_pathwise_gradient(f"{what} has a jump that moves with them")
    return refuse(x, law, message, lambda inputs, tangents: _if_invertible(_jump_moves, inputs, tangents))


def has_moving_kink(inputs: Any, tangents: Any) -> Array:
    return _if_invertible(_slope_jumps, inputs, tangents)


def refuse_moving_kinks(x: Array, law: Any) -> Array:
    cause = f"the density of this {law._name} has a jump, which puts a kink in its quantile"
    return x if law.event_shape else first_order_only(x, law, cause, has_moving_kink)
