"""What the acceptance-rejection methods on a user's function share.

The engine can record the round in which each position accepted, and the variate is then drawn again
from that round. So vectors need no scatter, and the count of proposals tested is exact. A continuous
scalar that needs no record is kept as it is.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.algorithms.accept_test import Proposal, Verdict, accepted_value, is_squeezed, judge
from jaxvariates.core import sampling
from jaxvariates.core.distribution import Distribution
from jaxvariates.engine.compaction import fill_where
from jaxvariates.engine.rejection_loop import retry_adaptively
from jaxvariates.engine.rounds import Attempt
from jaxvariates.extend import Stream
from jaxvariates.jaxtools.dtypes import fail_unless, has_failed
from jaxvariates.jaxtools.groups import Positions
from jaxvariates.jaxtools.nodes import take_positions
from jaxvariates.jaxtools.tracing import concrete, flag, is_traced, numpy_promotion

MAX_ROUNDS = 2**29


class RejectionInfo(NamedTuple):
    """Accepted over tested proposals, a mask of the good draws, and how many bounds failed."""

    acceptance_rate: jax.Array
    accepted: jax.Array
    bound_violations: jax.Array


class AcceptReject(Distribution):
    max_rounds: int = 100_000

    @property
    def _is_real_scalar(self) -> bool:
        return self._kind.is_continuous and not self.event_shape

    def _propose(self, stream: Stream) -> Proposal:
        raise NotImplementedError

    def _log_target(self, x: Array) -> Array:
        raise NotImplementedError

    def _judge(self, proposal: Proposal) -> Array:
        return judge(proposal, self._log_target(proposal.x).astype(proposal.log_u.dtype))

    def _try(self, stream: Stream) -> tuple[Array, Array]:
        """A proposal, and the verdict on it."""
        proposal = self._propose(stream)
        if proposal.log_squeeze is None:
            return proposal.x, self._judge(proposal)

        def in_full(index: Positions) -> Array:
            few = take_positions(self, stream.shape, index)
            return few._judge(few._propose(stream.take(index)))

        unsure = ~is_squeezed(proposal.log_u, proposal.log_squeeze - proposal.log_envelope)
        return proposal.x, stream.by_platform(
            lambda _: fill_where(unsure, in_full, jnp.zeros(stream.shape, jnp.int32)),
            lambda _: jnp.where(unsure, self._judge(proposal), 0),
        )

    def _retry(self, attempt: Attempt, stream: Stream, unusable: Any) -> Array:
        """Invalid parameters are not worth any rounds, and give `unusable`."""
        fixed = lax.stop_gradient(self)
        start = fail_unless(~jnp.broadcast_to(fixed._ready(), stream.shape), unusable)
        return retry_adaptively(
            attempt,
            stream,
            fixed,
            start,
            self.max_rounds,
            lambda law, index: take_positions(law, stream.shape, index),
        )

    def _draw_recorded(self, stream: Stream) -> tuple[Array, Array]:
        """The draws, and 4 * round + verdict for each; failed where no round accepted."""

        def attempt(stream: Stream, number: Array, law: AcceptReject) -> Array:
            verdict = law._try(stream)[1]
            return jnp.where(has_failed(verdict), verdict, 4 * number + verdict)

        record = self._retry(attempt, stream, np.int32(0))
        x = lax.stop_gradient(self)._propose(stream.fold(record >> 2)).x
        return fail_unless(_is_sound(record), x, len(self.event_shape)), record

    def _ready(self) -> Array:
        return self._own_valid()

    def _draw(self, stream: Stream) -> Array:
        if not self._is_real_scalar:
            return self._draw_recorded(stream)[0]

        def attempt(stream: Stream, _: Array, law: AcceptReject) -> Array:
            return accepted_value(*law._try(stream)).astype(self._dtype)

        x = self._retry(attempt, stream, np.array(np.inf, self._dtype))
        return fail_unless(x < jnp.inf, x)

    def _complaint(self, verdict: Verdict | None) -> str:
        """Why a draw failed, and the remedy. No verdict means that it never accepted."""
        raise NotImplementedError


def _is_sound(record: Array) -> Array:
    return (record >= 0) & (record & 3 == Verdict.SOUND.value)


@jax.jit
@numpy_promotion
def rejection_info(record: Array, max_rounds: int) -> RejectionInfo:
    accepted = _is_sound(record)
    tested = jnp.sum(jnp.where(record < 0, max_rounds, (record >> 2) + 1), dtype=jnp.float32)
    violations = jnp.sum((record >= 0) & ~accepted, dtype=jnp.int32)
    return RejectionInfo(jnp.sum(accepted, dtype=jnp.float32) / jnp.maximum(tested, 1), accepted, violations)


@jax.jit
def _worst(record: Array) -> Array:
    """The highest verdict, else -1 if a position never accepted, else 0."""
    fault = jnp.max(jnp.where(record < 0, 0, record & 3), initial=0)
    return jnp.where((fault == 0) & jnp.any(record < 0), -1, fault)


@jax.jit
def _any_failed(x: Array) -> Array:
    return jnp.any(has_failed(x))


def draw_or_explain(
    law: AcceptReject, key: Array, shape: Any, dtype: Any, return_info: bool, **placement: Any
) -> Any:
    draw = partial(sampling.sample, law, shape=shape, dtype=dtype, **placement)
    if law._is_real_scalar and not return_info:
        x, key = draw(key=key), jax.random.clone(key) if flag("jax_debug_key_reuse") else key
        if not concrete(_any_failed(x)):
            return x
    x, record = draw(key=key, extra=AcceptReject._draw_recorded)  # The record names the cause of a failure.
    if return_info:
        return x, rejection_info(record, law.max_rounds)
    if not is_traced(record) and (worst := concrete(_worst(record))):
        raise ValueError(law._complaint(Verdict(int(worst)) if worst > 0 else None))
    return x
