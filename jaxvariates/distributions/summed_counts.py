"""Counts whose cdf is a sum with no simpler form."""

import math
from typing import Any

import jax.numpy as jnp

from jaxvariates.core import constraints
from jaxvariates.core.constraints import Relation, positive_or_zero
from jaxvariates.core.family import CountFamily
from jaxvariates.core.limits import Edge, is_zero
from jaxvariates.core.stream import Stream
from jaxvariates.methods import count_rejection, transformations
from jaxvariates.special.arrays import Array, by_width, is_float, saturate
from jaxvariates.special.elementary import expm1, log, log1p, log1p_deficit
from jaxvariates.special.incomplete import BetaPoint, beta_tails
from jaxvariates.special.level import Level, Tails, both_tails, reconciled
from jaxvariates.special.quadrature import tail_sum
from jaxvariates.special.urn import Urn

_BERNOULLI_OVER_FACTORIAL = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160, -691 / 1307674368000)


class Hypergeometric(CountFamily):
    """The good items among `draws` taken without replacement from `good` and `bad` ones."""

    _constraints = {"good": constraints.count, "bad": constraints.count, "draws": constraints.count}

    def __init__(self, good: Any, bad: Any, draws: Any) -> None:
        self._set(good=good, bad=bad, draws=draws)

    def _relations(self) -> list[Relation]:
        return [Relation(self.draws - self.bad <= self.good, "draws must be at most good + bad")]

    def _urn(self) -> Urn:
        return Urn.of(self.good, self.bad, self.draws, self._real)

    def _support(self) -> tuple[Array, Array]:
        return self._urn().least, self._urn().most

    def _log_prob(self, k: Array) -> Array:
        return self._urn().log_mass(saturate(k, self.good.dtype), k - jnp.floor(k) if is_float(k) else 0.0)

    def _log_tails(self, k: Array) -> Tails:
        urn, k = self._urn(), saturate(k, self.good.dtype)
        upper = urn.mean.gap(k) > -0.5
        first, way = (jnp.clip(k + upper, urn.least, urn.most), jnp.where(upper, 1, -1).astype(self._real))
        cells, start = urn.cells(first), urn.log_weight(first)
        terms = jnp.where(upper, urn.most - first, first - urn.least).astype(self._real) + 1
        curvature = sum(1 / (cell + 1) for cell in cells)
        slope = jnp.abs(urn.mean.gap(first)) * curvature
        total = tail_sum(lambda s: start - urn.log_weight(first, way * s), slope, curvature, terms)
        return both_tails(urn.log_mass(first) + log(total), upper)

    def _draw(self, stream: Stream) -> Array:
        return count_rejection.hypergeometric(
            stream, self.good, self.bad, self.draws, jnp.zeros((), self._real)
        )

    def _moments(self) -> tuple[Array, Array]:
        return self._urn().expected[0], self._urn().variance


def _power_sum(a: Array, start: Array, end: Array | None = None) -> Array:
    """The sum of (k / start)^-a over start <= k < end, by Euler and Maclaurin."""
    direct = by_width(a, 6, 16)

    def term(k: Array) -> Array:
        return jnp.exp(-a * log1p((k - start) / start))

    def corrections(k: Array) -> Array:
        factor, total = term(k) * a / k, 0.5 * term(k)
        for i, coefficient in enumerate(_BERNOULLI_OVER_FACTORIAL[: by_width(a, 3, 6)]):
            total, factor = (
                total + coefficient * factor,
                factor * ((a + 2 * i + 1) / k) * ((a + 2 * i + 2) / k),
            )
        return total

    steps = jnp.arange(direct, dtype=a.dtype)
    head = jnp.exp(-a[..., None] * log1p(steps / start[..., None]))
    rest = start + direct
    if end is None:
        return jnp.sum(head, axis=-1) + term(rest) * rest / (a - 1) + corrections(rest)
    last = jnp.maximum(end, rest)
    integral = -term(rest) * rest * expm1((1 - a) * log(last / rest)) / (a - 1)
    return (
        jnp.sum(jnp.where(steps < (end - start)[..., None], head, 0), axis=-1)
        + integral
        + (corrections(rest) - corrections(last))
    )


class Zipf(CountFamily):
    """Mass proportional to k^-a on k = 1, 2, ..."""

    _constraints = {"a": constraints.Constraint("greater than 1", lambda a: a > 1, 2)}

    def __init__(self, a: Any) -> None:
        self._set(a=a)

    def _edges(self) -> list[Edge]:
        return [Edge(self.a == math.inf, 1, {"a": 2})]

    def _support(self) -> tuple[Array, Array]:
        return 1, math.inf

    def _zeta_excess(self, a: Array) -> Array:
        """zeta(a) - 1."""
        return 2**-a * _power_sum(a, jnp.full_like(a, 2))

    def _log_prob(self, k: Array) -> Array:
        return -self.a * log(k.astype(self._real)) - log1p(self._zeta_excess(self.a))

    def _log_tails(self, k: Array) -> Tails:
        following, log_zeta = k.astype(self._real) + 1, log1p(self._zeta_excess(self.a))
        below = log(_power_sum(self.a, jnp.ones_like(following), following))
        return reconciled(
            below - log_zeta, log(_power_sum(self.a, following)) - self.a * log(following) - log_zeta
        )

    def _guess(self, level: Level) -> Array:
        return jnp.exp(-(level.log_q + log((self.a - 1) * (1 + self._zeta_excess(self.a)))) / (self.a - 1))

    def _draw(self, stream: Stream) -> Array:
        return transformations.zipf(stream, self.a)

    def _moments(self) -> tuple[Array, Array]:
        z0, z1, z2 = (self._zeta_excess(jnp.where(self.a > i + 1, self.a - i, 2)) for i in range(3))
        shift = (z1 - z0) / (1 + z0)
        variance = (z2 - 2 * z1 + z0) / (1 + z0) - shift**2
        return jnp.where(self.a > 2, 1 + shift, jnp.inf), jnp.where(self.a > 3, variance, jnp.inf)


class LogSeries(CountFamily):
    """Mass proportional to p^k / k on k = 1, 2, ..."""

    _constraints = {
        "p": constraints.Constraint("in [0, 1)", lambda p: positive_or_zero.holds(p) & (p < 1), 0.5)
    }

    def __init__(self, p: Any) -> None:
        self._set(p=p)

    def _edges(self) -> list[Edge]:
        return [Edge(is_zero(self.p), 1, {"p": 0.5}, (self.p,))]

    def _support(self) -> tuple[Array, Array]:
        return 1, math.inf

    def _log_prob(self, k: Array) -> Array:
        k = k.astype(self._real)
        return (k - 1) * log(self.p) - log(k) - log(-log1p(-self.p) / self.p)

    def _log_tails(self, k: Array) -> Tails:
        """The series' remainder is the limit of I_p(k + 1, b) / b as b goes to 0."""
        a, b = (k.astype(self._real) + 1, jnp.asarray(by_width(self.p, 2.0**-30, 2.0**-60), self._real))
        return both_tails(beta_tails(a, b, BetaPoint.of(a, b, self.p))[0] - log(-log1p(-self.p) * b), True)

    def _guess(self, level: Level) -> Array:
        return jnp.fmin(jnp.exp(-level.p * log1p(-self.p)), level.log_q / log(self.p))

    def _draw(self, stream: Stream) -> Array:
        return transformations.log_series(stream, self.p)

    def _moments(self) -> tuple[Array, Array]:
        total = -log1p(-self.p)
        mean = self.p / ((1 - self.p) * total)
        return mean, mean * log1p_deficit(-self.p, -total) / ((1 - self.p) * total)
