"""The score of a draw that is followed by a chain of invertible steps, whose other operands move.

A chain is scored in one of three ways.

- "held": its last value is held fixed, and has the density of the draw times the Jacobian of the inverse.
- "coin": it ends in a comparison, which is a Bernoulli draw. Its probability is a tail at the threshold, once
  that has been taken back through the inverses.
- "shift": the same for a vector, or after a maximum. The draw moves with that threshold, so no entry crosses.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.derivatives import uneven_weights
from jaxvariates.jaxtools.autodiff import slope_only, stop_gradient_unless
from jaxvariates.jaxtools.dtypes import real_dtype
from jaxvariates.jaxtools.interpreter import bind
from jaxvariates.montecarlo.coupling import Move, race, stream_of
from jaxvariates.montecarlo.estimators import log_prob_of_draws
from jaxvariates.numerics.elementary import exp, masked_log
from jaxvariates.programs.marks import Site

ORDERINGS = "lt", "le", "gt", "ge"
EXTREMES = "reduce_max", "reduce_min"
# A weight on the motion of an end of the support, so that the least motion is noticed.
WEIGHT_OF_END = 1e15


class Link(NamedTuple):
    """A step as it has run: its operands, and the number of the one that holds the draw."""

    step: Any
    operands: list
    operand: int

    @property
    def op(self) -> str:
        return self.step.primitive.name

    @property
    def x(self) -> Array:
        return lax.stop_gradient(self.operands[self.operand])

    @property
    def side(self) -> Any:
        return jnp.asarray(self.operands[1 - self.operand]) if len(self.operands) == 2 else None

    @property
    def is_degenerate(self) -> Any:
        """Where a factor or a divisor of 0 leaves it with no inverse."""
        return self.side == 0 if self.op in ("mul", "div") else np.False_

    @property
    def falls(self) -> Any:
        return (
            self.side < 0
            if self.op in ("mul", "div")
            else np.bool_(self.op == "neg" or (self.op, self.operand) == ("sub", 1))
        )

    @property
    def factor(self) -> Array:
        return jnp.where(self.is_degenerate, 1, self.side)


def _differences(y: Array, link: Link) -> Array:
    axis, zero = link.step.params["axis"], jnp.zeros((), y.dtype)
    return (
        -jnp.diff(y, axis=axis, append=zero)
        if link.step.params["reverse"]
        else jnp.diff(y, axis=axis, prepend=zero)
    )


def _bounded_log(y: Array) -> Array:
    return masked_log(jnp.where(y > 0, y, 0))


# For each step: its operand from its result y, and the log of the size of its slope at the operand x.
INVERSES: dict[str, tuple[Callable, Callable | None]] = {
    "add": (lambda y, link: y - link.side, None),
    "sub": (lambda y, link: link.side - y if link.operand else y + link.side, None),
    "mul": (lambda y, link: y / link.factor, lambda x, link: jnp.log(jnp.abs(link.factor))),
    "div": (lambda y, link: y * link.factor, lambda x, link: -jnp.log(jnp.abs(link.factor))),
    "neg": (lambda y, _: -y, None),
    "convert_element_type": (lambda y, link: y.astype(link.x.dtype), None),
    "cumsum": (_differences, None),
    "exp": (lambda y, _: _bounded_log(y), lambda x, _: x),
    "expm1": (lambda y, _: _bounded_log(1 + y), lambda x, _: x),
    "log": (lambda y, _: jnp.exp(y), lambda x, _: -jnp.log(x)),
    "log1p": (lambda y, _: jnp.expm1(y), lambda x, _: -jnp.log1p(x)),
    "sqrt": (lambda y, _: jnp.where(y > 0, y, 0) ** 2, lambda x, _: -0.5 * jnp.log(x)),
}


class Scored(NamedTuple):
    """The chain's result, its log-probability, and a sum whose derivative shows a biased score."""

    value: Array
    log_prob: Array
    ends: Array
    move: Move | None = None


def _undone(link: Link, y: Array) -> Array:
    """The operand that gives y. One that is not finite has no derivative, and passes no NaN back."""
    if link.op in EXTREMES:
        return jnp.broadcast_to(jnp.expand_dims(y, link.step.params["axes"]), link.x.shape)
    inverse = INVERSES[link.op][0]
    fixed = inverse(lax.stop_gradient(y), link._replace(operands=lax.stop_gradient(link.operands)))
    is_usable = jnp.isfinite(fixed) & jnp.isfinite(y)
    return jnp.where(is_usable, inverse(jnp.where(is_usable, y, 1), link), fixed)


def _weighted_slope(x: Array, where: Any) -> Array:
    x = jnp.where(where, slope_only(x), 0)
    return WEIGHT_OF_END * jnp.sum(x * uneven_weights(x.shape).astype(x.dtype)).astype(real_dtype())


def _zero_divisors(links: list[Link]) -> Any:
    """A rate that leaves 0 brings an infinite value into range."""
    return sum(_weighted_slope(link.side, link.is_degenerate) for link in links if link.op == "div")


def _facts(law: Any, key: Array, rest: Any, x: Array) -> tuple[Array, ...]:
    """For each entry: the two ends, whether it is not random at all, and then the value that it has."""
    law, mean, variance = law._sanitized(), jnp.zeros_like(x), 1
    if law._has_atom() is not None:
        mean, variance = law._moments()
    facts = *safe.ends(law, x.dtype), variance == 0, jnp.where(variance == 0, mean, 0).astype(x.dtype)
    return tuple(jnp.broadcast_to(fact, x.shape) for fact in facts)


def _log_density(law: Any, key: Array, rest: Any, x: Array) -> Array:
    return jnp.sum(log_prob_of_draws(law._sanitized(), x))


def with_certain_entries_moving(site: Site, operands: list, x: Array) -> Array:
    """Draws with no derivative, but for those that are not random, such as a path's origin."""
    return lax.stop_gradient(x) + slope_only(site.mapped(_facts, *operands, lax.stop_gradient(x))[3])


def _moving_ends(links: list[Link], end: Array, is_random: Array) -> Array:
    """The motion of the image of an end of the support."""
    total = jnp.zeros((), real_dtype())
    for i, link in enumerate(links):
        if link.op == "cumsum":  # The sums of bounded draws fill no box, so whatever moves them is refused.
            later = (x.side for x in links[i:] if x.side is not None)
            total += sum(_weighted_slope(x, jnp.any(jnp.isfinite(end))) for x in later)

        def forward(x: Array, operands: list, link: Link = link) -> Array:
            return bind(link.step, [x if j == link.operand else y for j, y in enumerate(operands)])[0]

        fixed = forward(*lax.stop_gradient((end, link.operands)))
        is_usable = jnp.isfinite(end) & jnp.isfinite(fixed)
        end = jnp.where(is_usable, forward(jnp.where(is_usable, end, link.x), link.operands), fixed)
    return total + _weighted_slope(end, is_random)


def held(site: Site, operands: list, links: list[Link], value: Array) -> Scored:
    low, high, is_certain, _ = site.mapped(_facts, *operands, links[0].x)
    is_certain = functools.reduce(jnp.logical_or, (link.is_degenerate for link in links), is_certain)
    is_random = ~is_certain & jnp.isfinite(value)
    y, log_slope = jnp.where(is_random, lax.stop_gradient(value), 1), jnp.zeros_like(value)
    for link in reversed(links):
        y = link.x + jnp.where(is_random, slope_only(_undone(link, y)), 0)
        if slope := INVERSES[link.op][1]:
            log_slope += slope(jnp.where(is_random, y, 1), link)
    log_prob = jnp.sum(site.mapped(_log_density, *operands, y)) - jnp.sum(jnp.where(is_random, log_slope, 0))
    ends = _zero_divisors(links) + sum(_moving_ends(links, end, is_random) for end in (low, high))
    return Scored(stop_gradient_unless(is_certain & jnp.isfinite(value), value), log_prob, ends)


def _threshold(links: list[Link]) -> tuple[Array, Any]:
    """The draw at which the comparison changes, and where no draw would change it."""
    y, is_settled = jnp.broadcast_to(links[-1].side, links[-1].x.shape), jnp.array(False)
    for link in reversed(links[:-1]):
        if link.op in EXTREMES:
            is_settled = _undone(link, jnp.broadcast_to(is_settled, y.shape))
        y, is_settled = _undone(link, y), is_settled | link.is_degenerate
    return y, is_settled


def shift(site: Site, operands: list, links: list[Link], value: Array) -> Scored:
    low, high, is_certain, _ = site.mapped(_facts, *operands, links[0].x)
    threshold, is_settled = _threshold(links)
    motion = jnp.where(is_certain | is_settled, 0, slope_only(threshold))
    ends = sum(
        _weighted_slope(motion - jnp.where(jnp.isfinite(x), x, 0), jnp.isfinite(x)) for x in (low, high)
    )
    if any(link.op == "cumsum" for link in links):  # One entry with no inverse would spoil the later sums.
        ends += _weighted_slope(threshold, jnp.any(is_settled))
    return Scored(
        value,
        jnp.sum(site.mapped(_log_density, *operands, links[0].x + motion)),
        ends + _zero_divisors(links),
    )


def coin(site: Site, operands: list, links: list[Link], value: Array) -> Scored:
    threshold, is_settled = _threshold(links)
    says_above = (links[-1].op in ("gt", "ge")) ^ bool(links[-1].operand)
    is_above = functools.reduce(jnp.logical_xor, (link.falls for link in links[:-1]), value == says_above)

    def score(
        law: Any, key: Array, rest: Any, x: Array, is_above: Array, is_settled: Array, value: Array
    ) -> tuple:
        log_cdf, log_sf = safe.tails(law := law._sanitized(), x)
        is_open = ~is_settled & jnp.isfinite(log_cdf) & jnp.isfinite(log_sf)
        own, other = (
            jnp.where(is_open, jnp.where(is_above, *pair), 0)
            for pair in [(log_sf, log_cdf), (log_cdf, log_sf)]
        )
        importance = jnp.where(is_open, exp(own + other), 0)
        move = race(stream_of(site, key, rest, x.shape), importance[None], ~value[None], (other - own)[None])
        # A probability that leaves 0 or 1 is a support that moves.
        ends = sum(
            _weighted_slope(x - jnp.where(x == end, end, 0), (x == end) & ~is_settled)
            for end in safe.ends(law, x.dtype)
        )
        return jnp.sum(own), ends, move

    log_prob, ends, moves = site.mapped(
        score, *operands, threshold, is_above, jnp.broadcast_to(is_settled, value.shape), value
    )
    return Scored(value, jnp.sum(log_prob), jnp.sum(ends) + _zero_divisors(links), moves.fastest())


SCORES = {"held": held, "coin": coin, "shift": shift}
