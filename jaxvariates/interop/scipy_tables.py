"""Tables of the scalar SciPy distributions that we have no family for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.averages import moments_by_quadrature
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import EVERY_FUNCTION, Limits
from jaxvariates.distributions.custom.piecewise_linear import PiecewiseLinear
from jaxvariates.distributions.discrete.categorical import Categorical
from jaxvariates.jaxtools.arrays import Pair
from jaxvariates.jaxtools.dtypes import by_width, real_dtype
from jaxvariates.numerics.elementary import masked_log
from jaxvariates.numerics.tail_probability import NEGLIGIBLE, UNRESOLVED, Tails, reconciled

_MOST_CELLS = 2**17
_MOST_MASSES = 2**22
# The tail of a discrete law that its table leaves out.
LEAST_MASS = 1e-13
# A cell's error may be this share of its own mass, which keeps the tails, plus this share of the tolerance.
_RELATIVE_ERROR, _LEAST_ERROR = 1e-5, 1e-3


def _tolerance(dtype: np.dtype) -> float:
    return float(by_width(dtype, 2e-7, 3e-11))


class Functions(NamedTuple):
    """What a table is made from, under the names of SciPy's frozen distributions."""

    cdf: Callable
    ppf: Callable
    isf: Callable
    support: Callable


class CutTable(PiecewiseLinear):
    """A table that leaves out its least tail at each end that is infinite."""

    _name = "from_scipy"

    def __init__(self, xs: Any, densities: Any, unbounded: tuple[bool, bool]) -> None:
        self._unbounded = unbounded
        super().__init__(xs, densities)

    @property
    def _limits(self) -> Limits:
        return Limits(EVERY_FUNCTION[1:], least_tail=_tolerance(self._real) / 100 * any(self._unbounded))

    def _support(self) -> Pair:
        low, high = super()._support()
        return -jnp.inf if self._unbounded[0] else low, jnp.inf if self._unbounded[1] else high

    def _moments(self) -> Pair:
        return moments_by_quadrature(self) if any(self._unbounded) else super()._moments()

    def _is_beyond(self, x: Array) -> tuple[Array, Array]:
        return (x < self.xs[..., 0]) & self._unbounded[0], (x > self.xs[..., -1]) & self._unbounded[1]

    def _log_prob(self, x: Array) -> Array:
        return jnp.where(jnp.logical_or(*self._is_beyond(x)), UNRESOLVED, super()._log_prob(x))

    def _log_tails(self, x: Array) -> Tails:
        masses = self._locate(jnp.clip(x, self.xs[..., 0], self.xs[..., -1]))[1:]
        # Below the table the cdf is 0, which is within its u-error. The other functions promise more.
        marks = NEGLIGIBLE, UNRESOLVED
        sides = zip(self._is_beyond(x), marks, masses, self._unbounded, strict=True)
        return reconciled(
            *(
                jnp.where(beyond, mark, masked_log(mass + cut * self._limits.least_tail))
                for beyond, mark, mass, cut in sides
            )
        )


class CutMasses(Categorical):
    """A table of masses that leaves out a tail of `LEAST_MASS` at each end that is `_cut`."""

    _name = "from_scipy"
    _limits = Limits(EVERY_FUNCTION[1:], least_tail=100 * LEAST_MASS)

    def __init__(self, masses: Any, values: Any, cut: tuple[bool, bool]) -> None:
        super().__init__(masses, values)
        self._cut = cut

    def _support(self) -> Pair:
        low, high = super()._support()
        return -jnp.inf if self._cut[0] else low, jnp.inf if self._cut[1] else high

    def _is_beyond(self, x: Array) -> tuple[Array, Array]:
        return (x < self.values[..., 0]) & self._cut[0], (x > self.values[..., -1]) & self._cut[1]

    def _log_prob(self, x: Array) -> Array:
        return jnp.where(jnp.logical_or(*self._is_beyond(x)), UNRESOLVED, super()._log_prob(x))

    def _log_tails(self, x: Array) -> Tails:
        lower, upper = (
            jnp.maximum(y, NEGLIGIBLE) if cut else y
            for y, cut in zip(super()._log_tails(x), self._cut, strict=True)
        )
        return lower, upper


def tabulate_continuous(frozen: Any) -> Distribution:
    """Halve cells until a quadratic through three points of the cdf meets it at two more."""
    dtype = real_dtype()
    tolerance = _tolerance(dtype)
    tail = np.concatenate([np.geomspace(tolerance / 100, 0.01, 12), np.linspace(0.02, 0.5, 13)])
    edges = np.concatenate([frozen.ppf(tail), frozen.isf(tail), frozen.support()]).astype(dtype)
    edges = np.unique(edges[np.isfinite(edges)]).astype(np.float64)
    a, b, done = edges[:-1], edges[1:], []
    while a.size:
        if a.size > _MOST_CELLS:
            raise ValueError(
                f"from_scipy: the cdf is too rough to tabulate to {tolerance:.0e}. Use from_log_pdf."
            )
        rise = frozen.cdf(a + (b - a) * np.linspace(0, 1, 5)[:, None])
        rise -= rise[0]
        mass = np.maximum(rise[4], 0)
        bow = np.clip(4 * rise[2] - 2 * mass, -mass, mass)
        fractions = np.array([[0.25], [0.5], [0.75]])
        error = np.abs(mass * fractions + bow * fractions * (1 - fractions) - rise[1:4]).max(axis=0)
        middle = (0.5 * (a + b)).astype(dtype).astype(np.float64)
        # The second test keeps the density, as well as the cdf, accurate wherever there is mass.
        split = (
            ((error > tolerance) | (error > _RELATIVE_ERROR * mass + _LEAST_ERROR * tolerance))
            & (middle > a)
            & (middle < b)
        )
        done.append(np.stack([a, b, (mass + bow) / (b - a), (mass - bow) / (b - a)])[:, ~split])
        a, b = np.concatenate([a[split], middle[split]]), np.concatenate([middle[split], b[split]])
    cells = np.concatenate(done, axis=1)
    cells = cells[:, np.argsort(cells[0])]
    low, high = np.isinf(frozen.support()).tolist()
    return CutTable(cells[:2].T.ravel(), cells[2:].T.ravel(), (low, high))


def _reach(is_beyond: Callable[[float], bool], start: float, way: int) -> float:
    """The first of start + way * (1, 2, 4, ...) that is beyond the mass, or one too far to tabulate."""
    return next(
        k for k in (start + way * 2.0**i for i in range(24)) if is_beyond(k) or abs(k - start) > _MOST_MASSES
    )


def discrete_range(variable: Any) -> tuple[float, float]:
    """By the tails, since SciPy 1.17 cannot invert them for every discrete random variable."""
    low, high = variable.support()
    start = np.clip(np.floor(np.nan_to_num(variable.mean(), posinf=0, neginf=0)), low, high)
    first = _reach(lambda k: variable.cdf(k) <= LEAST_MASS, start, -1)
    return max(low, first), min(high, _reach(lambda k: variable.ccdf(k) <= LEAST_MASS, start, 1))


def tabulate_discrete(pmf: Callable, first: float, last: float, support: tuple) -> Distribution:
    if not last - first < _MOST_MASSES:
        raise ValueError(
            f"from_scipy: the masses spread over more than 2^22 values, {first} to {last}. Use from_log_pmf."
        )
    values = (int(first) if first % 1 == 0 else first) + np.arange(int(last - first) + 1)
    cut = bool(support[0] < first), bool(support[1] > last)
    return CutMasses(pmf(values), values, cut) if any(cut) else Categorical(pmf(values), values)
