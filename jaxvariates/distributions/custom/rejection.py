"""A user's target, drawn by acceptance-rejection from any proposal."""

import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.accept_test import Proposal, Verdict
from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.kind import Kind
from jaxvariates.core.parameters import is_valid
from jaxvariates.distributions.custom.accept_reject import MAX_ROUNDS, AcceptReject
from jaxvariates.distributions.custom.density.gradient import with_density_gradient
from jaxvariates.extend import Stream, Traits, check_parameters, constraints, refuse_derivative, safe
from jaxvariates.jaxtools.arrays import Pair, Shape
from jaxvariates.jaxtools.dtypes import has_failed, is_float, is_integer
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.programs.function import Function


def function_of_draws(function: Callable, role: str, dist: Distribution) -> Function:
    make = Function.scalar if is_float(dist._dtype) else Function.of_count
    return make(function, role, dist._real, dist.event_shape)


class Rejection(AcceptReject):
    _constraints = {"log_bound": constraints.real}
    # The proposal's rules about derivatives do not apply to the target's draws.
    _traits = property(lambda self: Traits(has_parts=False, may_overflow=safe.may_overflow(self.proposal)))
    proposal: Distribution
    log_bound: Array

    def __init__(
        self,
        log_target: Callable,
        proposal: Distribution,
        log_bound: ArrayLike,
        log_squeeze: Callable | None,
        max_rounds: int,
    ) -> None:
        self.max_rounds = operator.index(max_rounds)
        if not 1 <= self.max_rounds <= MAX_ROUNDS:
            raise ValueError(f"rejection: max_rounds must be in [1, 2^29], but got {max_rounds}.")
        self.proposal = proposal
        [self.log_bound] = check_parameters(self, proposal, log_bound=log_bound)
        self.target = function_of_draws(log_target, "log_target", proposal)
        self.squeeze = (
            None if log_squeeze is None else function_of_draws(log_squeeze, "log_squeeze", proposal)
        )
        self.usable: Any = np.True_

    _name = "rejection"

    @property
    def event_shape(self) -> Shape:
        return self.proposal.event_shape

    @property
    def _kind(self) -> Kind:
        return self.proposal._kind

    @property
    def _real(self) -> np.dtype:
        return self.proposal._real

    @property
    def _dtype(self) -> np.dtype:
        return self.proposal._dtype

    def _support(self) -> Pair:
        return self.proposal._support()

    def _sanitized(self) -> "Rejection":
        return with_fields(super()._sanitized(), usable=is_valid(self))

    def _ready(self) -> Array:
        return self.usable

    def _log_target(self, x: Array) -> Array:
        return self.target.in_any_range(x)

    def _propose(self, stream: Stream) -> Proposal:
        x = safe.variate(self.proposal, stream.child(0))
        if is_integer(x):  # A count that overflowed is judged at the end of the range, and fails if accepted.
            x = jnp.where(has_failed(x) & safe.may_overflow(self.proposal), jnp.iinfo(x.dtype).max, x)
        envelope = (safe.log_density(self.proposal, x) + self.log_bound).astype(self._real)
        squeeze = None if self.squeeze is None else self.squeeze(x).astype(self._real)
        return Proposal(x, stream.child(1).uniform(self._real).log_p, envelope, squeeze)

    def _guard(self, x: Array) -> Array:
        if not self._is_real_scalar:
            return refuse_derivative(
                x,
                (self.target, self.proposal),
                no_pathwise_gradient("the target is vector-valued or discrete"),
            )
        low, high = (jnp.asarray(end, self._real) for end in self._support())
        return with_density_gradient(x, self.target, low, high)

    def _complaint(self, verdict: Verdict | None) -> str:
        causes = {
            None: (
                f"some draws were not accepted within max_rounds={self.max_rounds}, or at a rate that would "
                "exhaust it. Check that the target is positive where the proposal lands, lower log_bound "
                "(see find_log_bound), choose a closer proposal, or raise max_rounds."
            ),
            Verdict.ABOVE_ENVELOPE: (
                "the target rose above the envelope, so log_bound is too small. Use find_log_bound, and "
                "check that log_target returns a logarithm, not a density."
            ),
            Verdict.BELOW_SQUEEZE: "the squeeze rose above the target. log_squeeze must lie under it.",
            Verdict.NOT_A_NUMBER: "log_target returned NaN at a proposal. Return -inf for a zero density.",
        }
        return f"rejection: {causes[verdict]}"
