"""Acceptance-rejection (von Neumann, 1951) from any proposal.

Needs a target known up to a constant, and a bound on its ratio to the proposal's density, which is
verified as it is used. No set-up. A variate costs 1 / acceptance proposals.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvariates.core import checks, constraints
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.function import Function, dtype_for
from jaxvariates.core.stream import Stream
from jaxvariates.methods import screening
from jaxvariates.methods.density_gradient import with_density_gradient
from jaxvariates.methods.screening import Proposal, Screening, Verdict
from jaxvariates.special.arrays import Array, Shape, is_float
from jaxvariates.special.derivatives import no_pathwise_gradient, refuse


def function_of_draws(function: Callable, role: str, dist: Distribution) -> Function:
    make = Function.scalar if is_float(dist._dtype) else Function.of_count
    return make(function, role, dist._real, dist.event_shape)


class Rejection(Screening):
    _constraints = {"log_bound": constraints.real}
    proposal: Distribution
    log_bound: Array

    def __init__(
        self,
        log_target: Callable,
        proposal: Distribution,
        log_bound: Any,
        log_squeeze: Callable | None,
        max_rounds: int,
    ) -> None:
        self.max_rounds = operator.index(max_rounds)
        if not 1 <= self.max_rounds <= screening.MAX_ROUNDS:
            raise ValueError(f"rejection: max_rounds must be in [1, 2^29], but got {max_rounds}.")
        self._set(proposal=proposal, log_bound=log_bound)
        self.target = function_of_draws(log_target, "log_target", proposal)
        self.squeeze = (
            None if log_squeeze is None else function_of_draws(log_squeeze, "log_squeeze", proposal)
        )
        self.usable = np.True_

    _name = "rejection"

    @property
    def event_shape(self) -> Shape:
        return self.proposal.event_shape

    @property
    def _kind(self) -> str:
        return self.proposal._kind

    @property
    def _real(self) -> Any:
        return self.proposal._real

    @property
    def _dtype(self) -> Any:
        return self.proposal._dtype

    def _support(self) -> tuple[Array, Array]:
        return self.proposal._support()

    def _sanitized(self) -> "Rejection":
        return super()._sanitized()._replace(usable=self._valid())

    def _ready(self) -> Array:
        return self.usable

    def _log_target(self, x: Array) -> Array:
        return self.target(x)

    def _propose(self, stream: Stream) -> Proposal:
        x = self.proposal._variate(stream.child(0))
        envelope = (self.proposal._log_density(x) + self.log_bound).astype(self._real)
        squeeze = None if self.squeeze is None else self.squeeze(x).astype(self._real)
        return Proposal(x, stream.child(1).level(self._real).log_p, envelope, squeeze)

    def _parts(self) -> Any:
        """The proposal's own rules about derivatives do not apply to the target's draws."""
        yield self

    def _guard(self, x: Array) -> Array:
        if not self._is_real_scalar:
            return refuse(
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


def rejection(
    key: Array,
    log_target: Callable,
    proposal: Distribution,
    log_bound: Any,
    shape: int | Shape = (),
    *,
    log_squeeze: Callable | None = None,
    max_rounds: int = 100_000,
    return_info: bool = False,
    dtype: Any = None,
    offset: Any = 0,
    out_sharding: Any = None,
) -> Any:
    """Accept x from `proposal` when log u <= log_target(x) - proposal.log_prob(x) - log_bound.

    The target takes one point, need not be normalised, and may be discrete or vector-valued.
    `log_squeeze`, a cheap function under it, spares most of its evaluations and changes no draw.
    A violated bound or an exhausted `max_rounds` raises; under jit those draws are NaN. With
    `return_info`, the result is (samples, info) and the info reports them instead.

    >>> log_beta = lambda x: 3 * jnp.log(x) + 2 * jnp.log1p(-x)
    >>> rejection(jax.random.key(0), log_beta, jv.Uniform(), jnp.log(0.03456), 5).shape
    (5,)
    """
    checks.check_key(key)
    proposal = check_distribution(proposal, "rejection", "proposal")
    if dtype is not None:
        proposal = proposal._astype(dtype_for(dtype))
    law = Rejection(log_target, proposal, log_bound, log_squeeze, max_rounds)
    return screening.run(law, key, shape, dtype, return_info, offset=offset, out_sharding=out_sharding)
