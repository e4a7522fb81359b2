"""What the acceptance-rejection methods on a user's function share.

The engine can record the round in which each position accepted, and the variate is then drawn again
from that round. So vectors need no scatter, and the count of proposals tested is exact. A continuous
scalar that needs no record is kept as it is.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
    flag,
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


def judge(proposal: Proposal, target: Array) -> Array:
    """The verdict on a proposal that is accepted or shows a fault; failed for one rejected."""
    slack = rounding_slack(target, proposal.log_envelope)
    excess = target - proposal.log_envelope
    verdict = jnp.where(excess > slack, Verdict.ABOVE_ENVELOPE.value, Verdict.SOUND.value)
    if proposal.log_squeeze is not None:
        verdict = jnp.where(proposal.log_squeeze > target + slack, Verdict.BELOW_SQUEEZE.value, verdict)
    verdict = jnp.where(jnp.isnan(target), Verdict.NOT_A_NUMBER.value, verdict).astype(jnp.int32)
    return fail_unless((proposal.log_u <= excess) | (verdict != Verdict.SOUND.value), verdict)


def is_squeezed(log_u: Array, log_squeeze_ratio: Array) -> Array:
    """The lowest 1/64 of uniforms go to the target anyway, to catch a squeeze that is too high."""
    return (log_u <= log_squeeze_ratio) & (log_u >= -4.16)


def kept(x: Array, verdict: Array) -> Array:
    """x if it is accepted, and failed if rejected. A fault gives inf, so that it is not retried."""
    return fail_unless(~has_failed(verdict), jnp.where(verdict == Verdict.SOUND.value, x, jnp.inf))


class Screening(Distribution):
    max_rounds: int = 100_000

    @property
    def _is_real_scalar(self) -> bool:
        return self._kind == "continuous" and not self.event_shape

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

        def in_full(index: Array) -> Array:
            few = self._take(stream.shape, index)
            return few._judge(few._propose(stream.take(index)))

        unsure = ~is_squeezed(proposal.log_u, proposal.log_squeeze - proposal.log_envelope)
        return proposal.x, fill_where(unsure, in_full, jnp.zeros(stream.shape, jnp.int32))

    def _retry(self, attempt: engine.Attempt, stream: Stream, unusable: Array) -> Array:
        """Invalid parameters are not worth any rounds, and give `unusable`."""
        fixed = lax.stop_gradient(self)
        start = fail_unless(~jnp.broadcast_to(fixed._ready(), stream.shape), unusable)
        return engine.retry_adaptively(
            attempt, stream, fixed, start, self.max_rounds, lambda law, index: law._take(stream.shape, index)
        )

    def _draw_recorded(self, stream: Stream) -> tuple[Array, Array]:
        """The draws, and 4 * round + verdict for each; failed where no round accepted."""

        def attempt(stream: Stream, number: Array, law: Screening) -> Array:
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

        def attempt(stream: Stream, _: Array, law: Screening) -> Array:
            return kept(*law._try(stream)).astype(self._dtype)

        x = self._retry(attempt, stream, np.array(np.inf, self._dtype))
        return fail_unless(x < jnp.inf, x)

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


@jax.jit
def _any_failed(x: Array) -> Array:
    return jnp.any(has_failed(x))


def run(law: Screening, key: Array, shape: Any, dtype: Any, return_info: bool, **placement: Any) -> Any:
    draw = functools.partial(sampling.sample, law, shape=shape, dtype=dtype, **placement)
    if law._is_real_scalar and not return_info:
        x, key = draw(key=key), jax.random.clone(key) if flag("jax_debug_key_reuse") else key
        if not known(_any_failed(x)):
            return x
    x, record = draw(key=key, with_record=True)  # The record names the cause of a failure.
    if return_info:
        return x, summarize(record, law.max_rounds)
    if not is_traced(record) and (worst := known(_worst(record))):
        raise ValueError(law._complaint(Verdict(int(worst)) if worst > 0 else None))
    return x
