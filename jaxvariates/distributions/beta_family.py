"""The laws of ratios of gamma variates, whose cdfs are incomplete beta functions."""

import math
from typing import Any

import jax.numpy as jnp

from jaxvariates.core.constraints import (
    Relation,
    degrees_of_freedom,
    positive_or_edge,
    positive_or_zero,
    real,
)
from jaxvariates.core.family import Family, PositiveFamily, Symmetric
from jaxvariates.core.limits import Edge, is_zero
from jaxvariates.core.stream import Stream
from jaxvariates.distributions.gamma_family import rough_log_quantile
from jaxvariates.methods import transformations
from jaxvariates.methods.marsaglia_tsang import gamma_pair
from jaxvariates.special import normal
from jaxvariates.special.arrays import Array, tiny
from jaxvariates.special.elementary import (
    LOG_2,
    LOG_SQRT_2PI,
    bounded_exp,
    divide,
    log,
    log1p,
    log1p_deficit,
    scaled_log,
)
from jaxvariates.special.incomplete import BetaPoint, beta_tails, log_beta_kernel
from jaxvariates.special.level import Level, Tails
from jaxvariates.special.log_gamma import factorial_excess, log_factorial


def rough_log_odds(a: Array, b: Array, level: Level) -> Array:
    """Near log(x / (1 - x)) at a beta quantile: the better of a gamma law and the tail's leading term."""
    a, b = jnp.where(level.upper, b, a), jnp.where(level.upper, a, b)
    low = level.flipped(level.upper)
    z = normal.deep_quantile(low)
    central = log(a / b) + z * jnp.sqrt(1 / a + 1 / b) + (z * z + 2) / 6 * (1 / b - 1 / a)
    log_x = (low.log_p + log_factorial(a) + log_factorial(b) - log_factorial(a + b) + log1p(a / b)) / a
    by_gamma = jnp.where(
        a < b, rough_log_quantile(a, low) - log(b), log(a) - rough_log_quantile(b, low.flipped())
    )
    rough = jnp.where(
        jnp.minimum(a, b) > 20,
        central,
        jnp.where((log_x + log(a + b) < log(a + 1) - 1) & (log_x < -1), log_x, by_gamma),
    )
    return jnp.where(level.upper, -rough, rough)


class Beta(Family):
    """Density proportional to x^(a - 1) (1 - x)^(b - 1) on (0, 1)."""

    _constraints = {"a": positive_or_edge, "b": positive_or_edge}
    _slabs = 6

    def __init__(self, a: Any, b: Any) -> None:
        self._set(a=a, b=b)

    def _edges(self) -> list[Edge]:
        return [
            Edge(is_zero(self.a), 0.0, {"a": 1}, (self.a,)),
            Edge(is_zero(self.b), 1.0, {"b": 1}, (self.b,)),
            Edge(self.a == math.inf, 1.0, {"a": 1}),
            Edge(self.b == math.inf, 0.0, {"b": 1}),
        ]

    def _relations(self) -> list[Relation]:
        return [
            Relation(~(is_zero(self.a) & is_zero(self.b)), "a and b must not both be zero"),
            Relation((self.a < math.inf) | (self.b < math.inf), "a and b must not both be infinite"),
        ]

    def _support(self) -> tuple[Array, Array]:
        return 0.0, 1.0

    def _log_prob(self, x: Array) -> Array:
        point = BetaPoint.of(self.a, self.b, x)
        at_end = jnp.where(
            x == 0,
            scaled_log(self.a - 1, -jnp.inf) + log(self.b),
            scaled_log(self.b - 1, -jnp.inf) + log(self.a),
        )
        return jnp.where(
            (x == 0) | (x == 1), at_end, log_beta_kernel(self.a, self.b, point) - point.log_x - point.log_y
        )

    def _log_tails(self, x: Array) -> Tails:
        return beta_tails(self.a, self.b, BetaPoint.of(self.a, self.b, x))

    def _guess(self, level: Level) -> Array:
        return jnp.clip(
            1 / (1 + jnp.exp(-rough_log_odds(self.a, self.b, level))),
            tiny(self.a),
            1 - jnp.finfo(self._real).epsneg,
        )

    def _draw(self, stream: Stream) -> Array:
        x, y = gamma_pair(stream, self.a, self.b).rescaled()
        smaller = divide(jnp.where(x < y, x, y), x + y)
        return jnp.where(x < y, smaller, 1 - smaller)

    def _moments(self) -> tuple[Array, Array]:
        total = self.a + self.b
        return self.a / total, (self.a / total) * (self.b / total) / (total + 1)


class StudentT(Symmetric):
    """Student's t with df degrees of freedom, in z = (x - loc) / scale."""

    _constraints = {"df": degrees_of_freedom, "loc": real, "scale": positive_or_zero}

    def __init__(self, df: Any, loc: Any = 0, scale: Any = 1) -> None:
        self._set(df=df, loc=loc, scale=scale)

    def _point_at(self, z: Array) -> BetaPoint:
        return BetaPoint.of_odds(0.5, 0.5 * self.df, z * z / self.df, 2 * log(z) - log(self.df))

    def _magnitude_log_prob(self, z: Array) -> Array:
        half = 0.5 * self.df
        # log(Gamma(half + 1/2) / (Gamma(half) sqrt(half))), which tends to 0.
        lift = log1p(1 / self.df)
        constant = (
            factorial_excess(half + 0.5)
            - factorial_excess(half)
            - half * log1p_deficit(1 / self.df, lift)
            - 0.5 * lift
        )
        spread = jnp.where(z < 1e15, log1p(z * z / self.df), 2 * log(z) - log(self.df))
        return constant - LOG_SQRT_2PI + LOG_2 - (half + 0.5) * spread

    def _magnitude_tails(self, z: Array) -> Tails:
        return beta_tails(jnp.full_like(self.df, 0.5), 0.5 * self.df, self._point_at(z))

    def _magnitude_guess(self, level: Level) -> Array:
        return jnp.exp(
            0.5 * (rough_log_odds(jnp.full_like(self.df, 0.5), 0.5 * self.df, level) + log(self.df))
        )

    def _draw(self, stream: Stream) -> Array:
        return self.loc + self.scale * transformations.student_t(stream, self.df)

    def _standard_moments(self) -> tuple[Array, Array]:
        df = self.df
        return jnp.where(df > 1, 0, jnp.nan), jnp.where(
            df > 2, df / (df - 2), jnp.where(df > 1, jnp.inf, jnp.nan)
        )


def f_point(df1: Array, df2: Array, x: Array, extra: Array = 0.0) -> BetaPoint:
    """The beta variable of an F ratio, when `extra` is added to the first concentration."""
    return BetaPoint.of_odds(0.5 * df1 + extra, 0.5 * df2, x * (df1 / df2), log(x) + log(df1 / df2))


def f_variate(stream: Stream, df1: Array, df2: Array, extra: Array = 0.0) -> Array:
    core, log_factor, _ = gamma_pair(stream, 0.5 * df1 + extra, 0.5 * df2)
    return (df2 / df1) * (core[0] / core[1]) * bounded_exp(log_factor[0] - log_factor[1])


def f_moments(df1: Array, df2: Array, nc: Array) -> tuple[Array, Array]:
    scale, lift = df2 / (df2 - 2), 1 + nc / df1
    variance = 2 * scale**2 * (lift**2 / (df2 - 4) + (2 * lift - 1) / df1 * ((df2 - 2) / (df2 - 4)))
    return jnp.where(df2 > 2, scale * lift, jnp.inf), jnp.where(df2 > 4, variance, jnp.inf)


class F(PositiveFamily):
    """Snedecor's ratio of two chi-squared variates, each over its degrees of freedom."""

    _constraints = {"df1": degrees_of_freedom, "df2": degrees_of_freedom}
    _slabs = 6

    def __init__(self, df1: Any, df2: Any) -> None:
        self._set(df1=df1, df2=df2)

    def _log_prob(self, x: Array) -> Array:
        value = log_beta_kernel(0.5 * self.df1, 0.5 * self.df2, f_point(self.df1, self.df2, x)) - log(x)
        return jnp.where(x > 0, value, scaled_log(self.df1 - 2, -jnp.inf))

    def _log_tails(self, x: Array) -> Tails:
        return beta_tails(0.5 * self.df1, 0.5 * self.df2, f_point(self.df1, self.df2, x))

    def _guess(self, level: Level) -> Array:
        return self.df2 / self.df1 * jnp.exp(rough_log_odds(0.5 * self.df1, 0.5 * self.df2, level))

    def _draw(self, stream: Stream) -> Array:
        return f_variate(stream, self.df1, self.df2)

    def _moments(self) -> tuple[Array, Array]:
        return f_moments(self.df1, self.df2, 0.0)
