"""A distribution of integers from its unnormalised log mass function.

Around the mode every integer has a cell of its own. Further out, cells widen geometrically to the
end of the integer range, and the mass within one is a quadratic through three of its points. Where that
is not enough, as at a second mode, the cells are halved.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.core.averages import moments_by_density
from jaxvariates.core.conversion import check_support, whole_bound
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import EVERY_FUNCTION, Limits
from jaxvariates.distributions.custom.tabulated import Tabulated
from jaxvariates.engine.compaction import fill_where
from jaxvariates.extend import COUNTS, TailProbability, Traits
from jaxvariates.inversion import peaks
from jaxvariates.inversion.features import find_features, highest, shown_only_by_sample
from jaxvariates.inversion.masses import masked_log_density
from jaxvariates.jaxtools.arrays import Pair, lookup
from jaxvariates.jaxtools.autodiff import precomputed
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.control import cond, while_loop
from jaxvariates.jaxtools.dtypes import by_width, count_dtype, eps, real_dtype, saturate
from jaxvariates.jaxtools.groups import Positions, gather
from jaxvariates.jaxtools.nodes import freeze, with_fields
from jaxvariates.jaxtools.tracing import allowing_infinities, concrete, numpy_promotion
from jaxvariates.numerics import roots
from jaxvariates.numerics.cells import cell_at, cell_of, normalised, tail_masses
from jaxvariates.numerics.elementary import exp, log, masked_log
from jaxvariates.numerics.rounding import add
from jaxvariates.numerics.tail_probability import Tails, reconciled
from jaxvariates.programs.function import Function

_SINGLE_CELLS = 2**14
_MOST_SINGLE_CELLS = 2**22
_WIDE_CELLS = 2048
_MODES, _MOST_ROUNDS, _SPLITS = 64, 64, 32
# NaN or inf beside a cell with less than this share of the mass is overflow in the user's formula.
_NEGLIGIBLE_SHARE = 1e-9
# In float32 and float64: below this, relative to the mode's, a log-mass adds nothing.
_NEGLIGIBLE_LOG_MASS = -90, -600


def _tolerance(dtype: np.dtype) -> float:
    return float(by_width(dtype, 1e-6, 1e-9))


class TabulatedPmf(Tabulated):
    """Cell i holds edges[i] <= k < edges[i + 1]. `u_error` is the cdf's error, measured at set-up."""

    _traits = Traits(row_blocks=4, scheme_blocks=4)
    _kind = COUNTS
    _name = "from_log_pmf"
    _source: Function

    def __init__(self, log_pmf: Function, low: Array, high: Array, singles: int) -> None:
        super().__init__(log_pmf)
        self.low, self.high, self._singles = low, high, singles
        self._dtype_of_masses = real = real_dtype()
        function = lax.stop_gradient(log_pmf)
        ends = low.astype(real), high.astype(real)
        grid = jnp.round(peaks.scan_grid(jnp.clip(0.0, *ends), ends[0] - 0.4, ends[1] + 0.4))

        def log_mass(k: Array) -> Array:
            return masked_log_density(function, jnp.round(k), k, -jnp.inf)

        features = find_features(function, grid, snap=jnp.round)
        mode, self._shift = highest(log_mass, grid, features)
        places, is_sample = peaks.climb(log_mass, grid, log_mass(grid), _MODES)[1], jnp.zeros(_MODES, bool)
        if features is not None:
            places, is_sample = jnp.append(places, features.places), jnp.append(is_sample, features.is_sample)
        self._mode = jnp.round(mode)
        stop = add(high, jnp.ones_like(high))
        start = jnp.maximum(
            jnp.minimum(
                add(saturate(self._mode, low.dtype), jnp.asarray(-singles // 2, low.dtype)),
                add(stop, jnp.asarray(-singles, low.dtype)),
            ),
            low,
        )
        limit = np.iinfo(low.dtype).max
        reach = np.minimum(
            np.geomspace(singles // 2, limit, _WIDE_CELLS + 1)[1:] - singles // 2, limit - 2**12
        ).astype(low.dtype)
        offsets = np.concatenate(
            [-reach[::-1], np.arange(singles + 1), np.minimum(reach, limit - singles) + singles]
        ).astype(low.dtype)
        self._edges = jnp.clip(add(start, jnp.asarray(offsets)), low, stop).at[0].set(low).at[-1].set(stop)

        law = freeze(with_fields(self, _source=function))
        self._edges, whole, errors, is_crowded = law._refined(
            saturate(jnp.round(places), low.dtype), is_sample
        )
        law, a, b = with_fields(law, _edges=self._edges), self._edges[:-1], self._edges[1:]
        self._stored = normalised(*tail_masses(whole))
        total = self._stored[2]
        outermost = ((high == limit) & (b > limit // 2)) | ((low == -limit) & (a < -(limit // 2)))
        escaping = jnp.sum(jnp.where(outermost, whole, 0)) / total
        undefined = (
            ~(function(a) < jnp.inf)
            & (b > a)
            & (jnp.maximum(jnp.roll(whole, 1), jnp.roll(whole, -1)) > _NEGLIGIBLE_SHARE * total)
        )
        error = jnp.max(jnp.abs(jnp.cumsum(errors))) / total + escaping + eps(total)
        error = jnp.where(is_crowded, jnp.inf, error)
        self.u_error = jnp.where(jnp.any(undefined), jnp.nan, error + jnp.sum(law._underflowed()) / total)

    def _refined(self, places: Array, is_sample: Array) -> tuple[Array, Array, Array, Array]:
        """The edges, each cell's mass and error, and whether a mere sample of places showed a feature.

        A cell's error is what halving it changes, or what it misses at a place. A new edge takes the
        slot of one between two cells that hold nothing.
        """

        def split(state: tuple) -> tuple:
            number, _, edges, *_, is_crowded = state
            a, b = edges[:-1], edges[1:]
            middle, cell = a + ((b - a) >> 1), cell_of(edges, places)
            start, stop = lookup(a, cell), lookup(b, cell)
            inside = jnp.clip(places, start, stop - 1)
            sums = self._sum(
                jnp.concatenate([a, a, middle, start, inside]), jnp.concatenate([b, middle, b, inside, stop])
            )
            (whole, left, right), parts = sums[: 3 * len(a)].reshape(3, -1), sums[3 * len(a) :].reshape(2, -1)
            allowed = 0.25 * _tolerance(self._real) * jnp.sum(whole)
            hidden = jnp.abs(jnp.sum(parts, axis=0) - lookup(whole, cell))
            errors = left + right - whole
            hidden = jnp.where(
                hidden
                > 0.1 * allowed + 4 * jnp.abs(lookup(errors, cell)) + 16 * eps(whole) * lookup(whole, cell),
                hidden,
                0,
            )
            is_crowded |= (number == 0) & shown_only_by_sample(cell, hidden > 0, is_sample)
            hidden = jnp.zeros_like(whole).at[cell].max(hidden)
            errors = jnp.where(hidden > 0, hidden, errors)
            sizes, worst = lax.top_k(jnp.where(b - a > 3, jnp.abs(errors), 0).astype(jnp.float32), _SPLITS)
            is_empty = (whole == 0) & (errors == 0)
            is_spare, spare = lax.top_k(
                (is_empty[1:] & is_empty[:-1]) * (1.0 + (a == b)[1:]).astype(jnp.float32), _SPLITS
            )
            slots = jnp.where((sizes > 0) & (is_spare > 0), spare + 1, len(edges))
            is_needed = (jnp.max(jnp.abs(jnp.cumsum(errors))) > 3 * allowed) & (slots[0] < len(edges))
            finer = cond(
                is_needed, lambda: jnp.sort(edges.at[slots].set(middle[worst], mode="drop")), lambda: edges
            )
            return number + 1, edges, finer, whole, errors, is_needed, is_crowded

        blank = jnp.zeros(len(self._edges) - 1, self._real)
        start = jnp.int32(0), self._edges, self._edges, blank, blank, jnp.array(True), jnp.array(False)
        _, edges, _, whole, errors, _, is_crowded = while_loop(
            lambda state: state[5] & (state[0] < _MOST_ROUNDS), split, start
        )
        return edges, whole, errors, is_crowded

    def _underflowed(self) -> Array:
        """The mass of each cell that is lost because the function takes the logarithm of a product."""
        k, sizes = self._edges[:-1].astype(self._real), jnp.diff(self._edges)
        unlimited = self._source.without_underflow(k)
        if unlimited is None:
            return jnp.zeros_like(k)
        lost = jnp.isneginf(self._source(k)) & jnp.isfinite(unlimited) & (sizes > 0)
        return jnp.where(lost, sizes * exp(unlimited - self._shift), 0)

    @property
    def _real(self) -> np.dtype:
        return self._dtype_of_masses

    def _succeeded(self) -> Array:
        return self.u_error <= _tolerance(self._real)

    def _summed(self) -> tuple[Array, Array, Array]:
        """The shares below and above each edge, and the total, from the source as it now is."""
        return normalised(*tail_masses(self._sum(self._edges[:-1], self._edges[1:])))

    def _sums(self) -> tuple[Array, Array, Array]:
        return _differentiable_sums(self._stored, self)

    def _error_and_change(self) -> tuple[ArrayLike, Array]:
        return _tolerance(self._real), self._summed()[0] - self._stored[0]

    def _is_fresh(self) -> Array:
        same_ends = (self._edges[0] == self.low) & (
            self._edges[-1] == add(self.high, jnp.ones_like(self.high))
        )
        return same_ends & super()._is_fresh()

    def _support(self) -> Pair:
        return self.low, self.high

    def _log_weight(self, k: Array, floor: float = -math.inf) -> Array:
        shift, mode = lax.stop_gradient((self._shift, self._mode))
        return masked_log_density(self._source, k.astype(self._real), mode, shift + floor) - shift

    def _sum(self, a: Array, b: Array) -> Array:
        """The mass of a <= k < b, from three of its points. It is exact for a quadratic."""
        last = jnp.maximum(b - a - 1, 0)
        span, half = last.astype(self._real), (last >> 1).astype(self._real)
        inner = jnp.where(last > 1, (span * span - 1) / 6 * (span / jnp.maximum(half * (span - half), 1)), 0)
        outer = jnp.where(last > 0, 0.5 * (span + 1) - inner * half / jnp.maximum(span, 1), 0)
        weights = jnp.where(b > a, jnp.stack([span + 1 - inner - outer, inner, outer]), 0)
        points = jnp.stack([a, a + (last >> 1), a + last])
        log_masses = self._log_weight(points, by_width(span, *_NEGLIGIBLE_LOG_MASS))
        return jnp.sum(weights * exp(jnp.where(b > a, log_masses, -jnp.inf)), axis=0)

    def _log_prob(self, k: Array) -> Array:
        return self._log_weight(k) - log(self._sums()[2])

    def _tails_in(self, cell: Array, k: Array) -> Tails:
        below, above, total = self._sums()
        below, above = lookup(below, cell), lookup(above, cell + 1)
        a, b = lookup(self._edges, cell), lookup(self._edges, cell + 1)
        parts = self._sum(jnp.stack([a, k + 1]), jnp.stack([k + 1, b])) / total
        return reconciled(masked_log(below + parts[0]), masked_log(above + parts[1]))

    def _log_tails(self, k: Array) -> Tails:
        k = saturate(k, count_dtype())
        return self._tails_in(cell_of(self._edges, k), k)

    def _locate(self, u: TailProbability) -> Array:
        cell = cell_at(*self._stored[:2], u)
        first = lookup(self._edges, cell)

        def solve(index: Positions) -> Array:
            own = jnp.broadcast_to(gather(cell, cell.shape, index), index.shape)
            a, b = lookup(self._edges, own), lookup(self._edges, own + 1)
            return roots.solve_integer(partial(self._tails_in, own), u.take(index), a, a, b - 1)

        return fill_where(lookup(self._edges, cell + 1) - first > 1, solve, first)

    _moments = moments_by_density

    @property
    def _limits(self) -> Limits:
        return Limits(EVERY_FUNCTION, cell_edges=self._edges, reach=np.iinfo(self.low.dtype).max)

    def _on_interval(self, low: Array, high: Array) -> Any:
        return _set_up(self._source, jnp.maximum(self.low, low), jnp.minimum(self.high, high), self._singles)

    @numpy_promotion
    def _complaint(self) -> str | None:
        if self._succeeded():
            return None
        k, (below, above, total) = self._edges[:-1], self._stored
        if jnp.sum(lost := self._underflowed()) > 0.5 * jnp.nan_to_num(self.u_error * total):
            return (
                f"a product underflows at {k[jnp.argmax(lost)]}, where there is mass. Sum logarithms instead."
            )
        if np.isnan(self.u_error):
            values = self._source(k)
            nearest = jnp.argmin(
                jnp.where(values < jnp.inf, jnp.inf, jnp.abs(k - jnp.nan_to_num(self._mode)))
            )
            if values[nearest] < jnp.inf:
                return f"found no mass on the integers from {self.low} to {self.high}. Check `support`."
            fault = "infinite" if values[nearest] > 0 else "NaN"
            return f"log_pmf is {fault} at {k[nearest]}, beside its mass. Check `support`."
        far = np.iinfo(k.dtype).max // 2
        escaping = lookup(below, cell_of(self._edges, jnp.asarray(-far, k.dtype))) + lookup(
            above, cell_of(self._edges, jnp.asarray(far, k.dtype)) + 1
        )
        if not (escaping < 0.5 * self.u_error and total < jnp.inf):
            return (
                f"the masses have no finite sum within the integer range: {escaping:.2g} of it lies in the "
                "outer half. Give a finite `support`, and check that log_pmf returns a logarithm."
            )
        return (
            f"reached a u-error of {self.u_error:.1e} only, as the masses are rough far from their mode. "
            "Give a `support` of under 2^22 integers."
        )

    def __repr__(self) -> str:
        return f"from_log_pmf({self._source!r})"


_differentiable_sums = precomputed(TabulatedPmf._summed)
_set_up = allowing_infinities(compiled(lambda *arguments: TabulatedPmf(*arguments), static=(3,)))


def from_log_pmf(log_pmf: Callable, support: tuple[ArrayLike, ArrayLike] = (0, math.inf)) -> Distribution:
    """The distribution of integers with this unnormalised log mass.

    It is exact on the 16,384 integers around its mode, or on all of a concrete support of up to 2^22.
    Beyond those, it follows further modes and narrow features, and otherwise the masses must be smooth.

    Args:
        log_pmf: A function of one count. That is a whole float, or an integer if it indexes with it.
        support: The least and greatest integers, both included.

    Returns:
        A distribution of counts. Its `u_error` is the error of its cdf, as measured at set-up.

    Example:
        >>> import jax.numpy as jnp, jaxvariates as jv
        >>> round(float(jv.from_log_pmf(lambda k: -k * jnp.log(2.0)).mean()), 4)
        1.0
    """
    check_support(support, real_dtype(), "from_log_pmf", closed=True)
    low, high = (
        whole_bound(support[0], "ceil", "from_log_pmf", "support"),
        whole_bound(support[1], "floor", "from_log_pmf", "support"),
    )
    singles = _SINGLE_CELLS
    if concrete(low) is not None and concrete(high) is not None and int(high) - int(low) < _MOST_SINGLE_CELLS:
        singles = max(singles, 1 << (int(high) - int(low)).bit_length())
    law = _set_up(Function.of_count(log_pmf, "log_pmf", real_dtype(), keep_offset=False), low, high, singles)
    error = concrete(law.u_error)
    if error is not None and not error <= _tolerance(law._real):
        raise ValueError(f"from_log_pmf: {lax.stop_gradient(law)._complaint()}")
    return law
