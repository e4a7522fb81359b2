"""What the acceptance-rejection methods on a user's function share.

The engine records only the round in which each position accepted, and the variate is drawn again
from that round. So vectors need no scatter, and the count of proposals tested is exact.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxvariates.core import engine, sampling
from jaxvariates.core.compaction import fill_where
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.stream import Stream
from jaxvariates.special.arrays import (
    Array,
    by_width,
    eps,
    fail_unless,
    has_failed,
    is_traced,
    known,
    relaxed,
)

MAX_ROUNDS = 2**29


class Verdict(enum.IntEnum):
    SOUND = 0
    ABOVE_ENVELOPE = 1
    BELOW_SQUEEZE = 2
    NOT_A_NUMBER = 3


class Proposal(NamedTuple):
    """x is accepted when log_u + log_envelope <= log_target(x)."""

    x: Array
    log_u: Array
    log_envelope: Array
    log_squeeze: Array | None = None


class RejectionInfo(NamedTuple):
    """Accepted over tested proposals, a mask of the good draws, and how many bounds failed."""

    acceptance_rate: jax.Array
    accepted: jax.Array
    bound_violations: jax.Array


def rounding_slack(*logs: Array) -> Array:
    """How far one log-density may exceed another by rounding alone."""
    size = sum(jnp.where(jnp.isfinite(x), jnp.abs(x), 0) for x in logs)
    return by_width(logs[0], 2e-5, 1e-11) + 2 * eps(logs[0]) * size


class Screening(Distribution):
    max_rounds: int = 100_000

    def _propose(self, stream: Stream) -> Proposal:
        raise NotImplementedError

    def _log_target(self, x: Array) -> Array:
        raise NotImplementedError

    def _judge(self, proposal: Proposal) -> Array:
        """The verdict on a proposal that is accepted or shows a fault; failed for one rejected."""
        target = self._log_target(proposal.x).astype(proposal.log_u.dtype)
        slack = rounding_slack(target, proposal.log_envelope)
        excess = target - proposal.log_envelope
        verdict = jnp.where(excess > slack, Verdict.ABOVE_ENVELOPE.value, Verdict.SOUND.value)
        if proposal.log_squeeze is not None:
            verdict = jnp.where(proposal.log_squeeze > target + slack, Verdict.BELOW_SQUEEZE.value, verdict)
        verdict = jnp.where(jnp.isnan(target), Verdict.NOT_A_NUMBER.value, verdict).astype(jnp.int32)
        return fail_unless((proposal.log_u <= excess) | (verdict != Verdict.SOUND.value), verdict)

    def _attempt(self, stream: Stream, number: Array) -> Array:
        proposal = self._propose(stream)
        if proposal.log_squeeze is None:
            verdict = self._judge(proposal)
        else:
            # The lowest 1/64 of uniforms go to the target anyway, to catch a squeeze that is too high.
            unsure = ~(proposal.log_u <= proposal.log_squeeze - proposal.log_envelope) | (
                proposal.log_u < -4.16
            )

            def judge(index: Array) -> Array:
                few = self._take(stream.shape, index)
                return few._judge(few._propose(stream.take(index)))

            verdict = fill_where(unsure, judge, jnp.zeros(stream.shape, jnp.int32))
        return jnp.where(has_failed(verdict), verdict, 4 * number + verdict)

    def _draw_recorded(self, stream: Stream) -> tuple[Array, Array]:
        """The draws, and 4 * round + verdict for each; failed where no round accepted."""
        fixed = lax.stop_gradient(self)
        # Invalid parameters are not worth any rounds.
        start = fail_unless(
            ~jnp.broadcast_to(fixed._ready(), stream.shape), jnp.zeros(stream.shape, jnp.int32)
        )
        record = engine.retry_adaptively(
            lambda stream, number, law: law._attempt(stream, number),
            stream,
            fixed,
            start,
            max_rounds=self.max_rounds,
            narrow=lambda law, index: law._take(stream.shape, index),
        )
        x = fixed._propose(stream.fold(record >> 2)).x
        return fail_unless(_is_sound(record), x, len(self.event_shape)), record

    def _ready(self) -> Array:
        return self._own_valid()

    def _draw(self, stream: Stream) -> Array:
        return self._draw_recorded(stream)[0]

    def _complaint(self, verdict: Verdict | None) -> str:
        """Why a draw failed, and the remedy. No verdict means that it never accepted."""
        raise NotImplementedError


def _is_sound(record: Array) -> Array:
    return (record >= 0) & (record & 3 == Verdict.SOUND.value)


@jax.jit
@relaxed
def summarize(record: Array, max_rounds: int) -> RejectionInfo:
    accepted = _is_sound(record)
    tested = jnp.sum(jnp.where(record < 0, max_rounds, (record >> 2) + 1), dtype=jnp.float32)
    violations = jnp.sum((record >= 0) & ~accepted, dtype=jnp.int32)
    return RejectionInfo(jnp.sum(accepted, dtype=jnp.float32) / jnp.maximum(tested, 1), accepted, violations)


@jax.jit
def _worst(record: Array) -> Array:
    """The highest verdict, else -1 if a position never accepted, else 0."""
    fault = jnp.max(jnp.where(record < 0, 0, record & 3), initial=0)
    return jnp.where((fault == 0) & jnp.any(record < 0), -1, fault)


def run(law: Screening, key: Array, shape: Any, dtype: Any, return_info: bool, **placement: Any) -> Any:
    x, record = sampling.sample(law, key, shape, dtype, with_record=True, **placement)
    if return_info:
        return x, summarize(record, law.max_rounds)
    if not is_traced(record) and (worst := known(_worst(record))):
        raise ValueError(law._complaint(Verdict(int(worst)) if worst > 0 else None))
    return x
