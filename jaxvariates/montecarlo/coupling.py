"""Coupled gradients: beside each run, follow a second one in which a single discrete draw has moved.

As a parameter changes, probability flows between pairs of values of a draw. The gradient is the sum, over all
such moves, of that flow times the change that the move makes to the result. A move is picked for each run,
with a chance in proportion to its importance, and the run is repeated with it on the same keys.

For two values with the masses p and q, the flow is c p q times the derivative of log(q / p). It is shared
between the two in proportion to their masses, which keeps its weight bounded. c is 1 between two classes.

Arya, Schauer, Schaefer and Rackauckas, "Automatic differentiation of programs with discrete randomness",
NeurIPS 2022.
"""

from __future__ import annotations

import functools
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core.distribution import Distribution
from jaxvariates.distributions.discrete.bernoulli import Bernoulli
from jaxvariates.distributions.discrete.binomial import Binomial
from jaxvariates.distributions.discrete.categorical import Categorical
from jaxvariates.distributions.discrete.geometric import Geometric
from jaxvariates.distributions.discrete.picks import Picks
from jaxvariates.distributions.discrete.poisson import Poisson
from jaxvariates.distributions.discrete.trials import Trials
from jaxvariates.engine.stream import Stream
from jaxvariates.extend.edges import WithLimits
from jaxvariates.jaxtools.arrays import leading, lookup, trailing
from jaxvariates.jaxtools.autodiff import slope_only, stop_gradient_unless
from jaxvariates.jaxtools.dtypes import count_dtype, real_dtype
from jaxvariates.numerics.elementary import exp, log_softmax, masked_log
from jaxvariates.programs.marks import Site

# Every other class is a possible move, so many draws from one large table are left to the score.
_MOST_MOVES = 4096
# The purpose of the stream that picks a move. No sampler uses it.
_PICKING = 2**20
# The moves that are picked, independently, for each run.
PICKS = 2


class Move(NamedTuple):
    """The winner of a race among some moves, in which each wins in proportion to its importance.

    There is a race for each pick, along the last axis.
    """

    # The sum of the importances, and the winner's importance over an exponential variate.
    total: Array
    speed: Array
    # The draw's key and position, as four words, and the value that it moves to.
    address: tuple[Array, ...]
    value: Array
    # Zero, with the derivative of the log of the new mass over the old.
    slope: Array

    @classmethod
    def none(cls) -> Move:
        zero, word, count = (jnp.zeros(PICKS, dtype) for dtype in (real_dtype(), np.uint32, count_dtype()))
        return cls(zero, zero, (word,) * 4, count, zero)

    def against(self, other: Move) -> Move:
        winner = jax.tree.map(partial(jnp.where, other.speed > self.speed), other, self)
        return winner._replace(total=self.total + other.total)

    def fastest(self) -> Move:
        """Of arrays of moves."""
        if not self.speed.size:
            return Move.none()
        flat = jax.tree.map(lambda x: jnp.broadcast_to(x, self.speed.shape).reshape(-1, PICKS), self)
        if len(flat.speed) <= 2:
            return functools.reduce(
                Move.against, (jax.tree.map(lambda x, i=i: x[i], flat) for i in range(len(flat.speed)))
            )
        index = jnp.argmax(flat.speed, axis=0)
        return jax.tree.map(lambda x: x[index, np.arange(PICKS)], flat)._replace(
            total=jnp.sum(flat.total, axis=0)
        )


def can_couple(law: Any, size: int) -> bool:
    """For so many draws from a law with no maps around it."""
    if isinstance(law, Categorical) or (isinstance(law, Picks) and law.count is None):
        classes = (law.logits if isinstance(law, Picks) else law._source()).shape[-1]
        return size * classes <= max(_MOST_MOVES, 4 * math.prod(law.batch_shape) * classes)
    return type(law).log_prob is Distribution.log_prob and isinstance(
        law, Bernoulli | Binomial | Geometric | Poisson
    )


def stream_of(site: Site, key: Array, rest: Any, shape: tuple) -> Stream:
    """One source for each of a site's draws. Its address is that draw's alone, if no key is shared."""
    root = site.root(key).child(_PICKING)
    return site.request.block().stream(root, rest) if site.request else root.replace(shape=shape)


def _address(stream: Stream) -> tuple[Array, ...]:
    return (*stream.key, *stream.counter()[1:])


def is_moved(move: Move, stream: Stream) -> Array:
    same = (x == y for x, y in zip(move.address, _address(stream), strict=True))
    return jnp.broadcast_to(functools.reduce(jnp.logical_and, same, move.total > 0), stream.shape)


def race(stream: Stream, importance: Array, values: Array, slopes: Array) -> Move:
    """Each draw's possible moves lie along a leading axis."""
    real, importance = real_dtype(), lax.stop_gradient(importance)
    importance = jnp.where(importance > 0, importance, 0).astype(real)
    sources = stream.spread(len(values)) if len(values) > 1 else stream
    uniforms = [u for i in range(0, PICKS, 2) for u in sources.child(i).pair(real)][:PICKS]
    speeds = jnp.stack([importance / -u.log_p for u in uniforms], axis=-1)
    slopes = slope_only(stop_gradient_unless(importance > 0, slopes)).astype(real)
    moves = Move(importance, importance, _address(stream), values.astype(count_dtype()), slopes)
    return jax.tree.map(trailing, moves)._replace(speed=speeds).fastest()


def _between_counts(law: Any, k: Array) -> tuple[Array, Array, Array]:
    """The moves are a step up and a step down."""
    steps = leading(np.array([1, -1], k.dtype), k)
    lower = (k + np.minimum(steps, 0)).astype(law._real)
    if isinstance(law, Poisson):
        log_odds, factor, ratio = masked_log(law.rate), lower + 1, law.rate / (lower + 1)
    elif isinstance(law, Geometric):
        lower -= law._first
        log_odds, factor, ratio = masked_log(1 - law.p), (lower + 1) / law.p, 1 - law.p
    else:
        p, q = law._chance().p, law._chance().q
        log_odds = _log_odds(law)
        # This is c q / (p + q) in a form that holds for a certain success too.
        left = (law.n - lower) * p
        importance = jnp.where(lower >= 0, (lower + 1) * q * left / ((lower + 1) * q + left), 0)
        return importance, k + steps, steps * log_odds
    return jnp.where(lower >= 0, factor * ratio / (1 + ratio), 0), k + steps, steps * log_odds


def _log_odds(law: Trials) -> Array:
    return masked_log(law._chance().p) - masked_log(law._chance().q)


def pick_move(law: Any, x: Array, stream: Stream) -> Move:
    """Among the moves of these draws from a sanitized law."""
    law = law._regular() if isinstance(law, WithLimits) else law
    if isinstance(law, Bernoulli):
        importance = jnp.broadcast_to(law._chance().p * law._chance().q, x.shape)
        return race(stream, importance[None], 1 - x[None], ((1 - 2 * x) * _log_odds(law))[None])
    if not isinstance(law, Categorical | Picks):
        return race(stream, *_between_counts(law, x))
    log_masses = log_softmax(law.logits) if isinstance(law, Picks) else law._log_masses()
    others = jnp.moveaxis(jnp.broadcast_to(log_masses, x.shape + log_masses.shape[-1:]), -1, 0)
    own, classes = lookup(log_masses, x), leading(jnp.arange(len(others), dtype=x.dtype), x)
    importance = jnp.where(classes == x, 0, 1 / (exp(-own) + exp(-others)))
    return race(stream, importance, classes, others - own)
