"""Distributions from a user's density or quantile function."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core import constraints
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.function import Function, dtype_for
from jaxvariates.core.parameters import show
from jaxvariates.methods.density_masses import Source
from jaxvariates.methods.density_rejection import LEAST_ACCEPTANCE, EnvelopedDensity
from jaxvariates.methods.inverse_transform import Inversion
from jaxvariates.methods.numerical_inversion import InvertedDensity
from jaxvariates.special import peaks
from jaxvariates.special.arrays import Array, is_traced, known, relaxed
from jaxvariates.special.elementary import masked_log
from jaxvariates.special.mesh import Status, tolerance


class Density(InvertedDensity):
    _name = "from_log_pdf"

    def _restricted(self, low: Array, high: Array) -> Any:
        """Set up again on the interval, where the first mesh may hold no mass at all."""
        if np.ndim(low) or np.ndim(high) or self.batch_shape:
            return self
        source = self._source
        low, high = (
            jnp.maximum(source.low, low).astype(self._real),
            jnp.minimum(source.high, high).astype(self._real),
        )
        return _set_up(Density, source._replace(low=low, high=high), self._mesh.mode)

    def _explain(self) -> str | None:
        return super()._explain() or (None if self.batch_shape else _complaint(self, ""))

    def __repr__(self) -> str:
        return (
            f"from_log_pdf({self._source.log_pdf!r}, support=({show(self._source.low)}, "
            f"{show(self._source.high)}))"
        )


class RejectionDensity(Density, EnvelopedDensity):
    pass


@functools.partial(jax.jit, static_argnums=(0, 3))
@relaxed
def _build(kind: type, source: Source, center: Array, with_knots: bool) -> Any:
    return kind(source, center, with_knots)


def _set_up(kind: type, source: Source, center: Array) -> Any:
    """A table's mesh starts from its knots. The smaller plain mesh is kept if it is seen to agree."""
    law = _build(kind, source, center, source.has_table)
    if not source.has_table or known(law._mesh.status) != Status.OK:
        return law
    plain = _build(kind, source, center, False)
    (edges, below), (own_edges, own) = (map(np.asarray, x._stored[:2]) for x in (law, plain))
    _, here, there = np.intersect1d(edges, own_edges, return_indices=True)
    agrees = np.max(np.abs(below[here] - own[there])) <= tolerance(law._real)
    return plain if agrees and known(plain._mesh.status) == Status.OK else law


def _undefined_point(law: Density) -> tuple[Array, Array]:
    """The point nearest to the mass where the log-density is NaN or inf, and that value."""
    source, mode = law._source, np.nan_to_num(law._mesh.mode)
    grid = peaks.scan_grid(jnp.clip(mode, source.low, source.high), source.low, source.high)
    values = source.log_pdf(grid)
    nearest = jnp.argmin(jnp.where(values < jnp.inf, jnp.inf, jnp.abs(grid - mode)))
    return grid[nearest], values[nearest]


@relaxed
def _complaint(law: Density, owner: str) -> str | None:
    """Why a set-up that has run failed, and the remedy."""
    status = known(law._mesh.status)
    if status is None:
        return None
    law = lax.stop_gradient(law) if is_traced(law) else law
    hint = " If the function is a density and not its logarithm, use from_pdf." * (owner == "from_log_pdf")
    support = f"({show(law._source.low)}, {show(law._source.high)})"
    match Status(int(status)):
        case Status.OK if not getattr(law, "acceptance_rate", 1.0) >= LEAST_ACCEPTANCE:
            return (
                "method='rejection' needs -1/sqrt(density) to be concave, as it is for every log-concave "
                "density, and this one is not. Use method='inversion'."
            )
        case Status.NO_MASS:
            return (
                f"found no mass: the density is zero wherever it was tried in {support}. Give a `center` "
                "near its mass, or a narrower `support`."
            )
        case Status.NOT_A_NUMBER:
            x, value = _undefined_point(law)
            fault = "infinite" if value > 0 else "NaN or negative" if owner == "from_pdf" else "NaN"
            return f"the density is {fault} at x = {x:.6g}, beside its mass. Give its `support`.{hint}"
        case Status.DIVERGES:
            return (
                f"the density does not integrate over {support} within floating point. Give a finite "
                f"`support` that avoids the divergence.{hint}"
            )
        case Status.INACCURATE:
            return (
                f"reached a u-error of {float(law._mesh.error):.1e}, not {tolerance(law._real):.0e}. Name "
                "its jumps and poles in `breakpoints`, give a `center` or narrower `support`, or use float64."
            )
        case Status.OUT_OF_RANGE:
            x = law._mesh.mode
            fault = "underflows" if law._source.log_pdf(x) < np.inf else "overflows"
            return (
                f"the density {fault} {law._real} at x = {x:.6g}, where it has mass. Give from_log_pdf a sum "
                "of logarithms, which neither underflow nor overflow."
            )
    return None


def _from_log_density(
    owner: str, log_pdf: Callable, support: Any, method: str, breakpoints: Any, center: Any, dtype: Any
) -> Distribution:
    kinds = {"inversion": Density, "rejection": RejectionDensity}
    if method not in kinds:
        raise ValueError(f"{owner}: method must be 'inversion' or 'rejection', but got {method!r}.")
    real = dtype_for(dtype)
    function = Function.scalar(log_pdf, owner.removeprefix("from_"), real, keep_offset=False)
    breakpoints = constraints.checked(breakpoints, constraints.real, real, owner, "breakpoints").reshape(-1)
    center = constraints.checked(0 if center is None else center, constraints.real, real, owner, "center")
    law = _set_up(
        kinds[method], Source(function, *constraints.check_support(support, real, owner), breakpoints), center
    )
    if complaint := _complaint(law, owner):
        raise ValueError(f"{owner}: {complaint}")
    return law


def from_log_pdf(
    log_pdf: Callable,
    support: tuple[Any, Any] = (-math.inf, math.inf),
    *,
    method: str = "inversion",
    breakpoints: Any = (),
    center: Any = None,
    dtype: Any = None,
) -> Distribution:
    """The distribution with this unnormalised log-density, a function of one point.

    The set-up runs under jit and vmap, and the function may close over traced values. "inversion"
    reaches a u-error of 1e-6 in float32 and 1e-10 in float64, readable as `.u_error`. "rejection" is
    exact, for log-concave densities and tails up to Cauchy's. `breakpoints` names jumps and poles,
    and `center` a place near the mass; both are needed only when an error asks for them.

    >>> round(float(from_log_pdf(lambda x: -(x**4)).variance()), 4)
    0.338
    """
    return _from_log_density("from_log_pdf", log_pdf, support, method, breakpoints, center, dtype)


def from_pdf(
    pdf: Callable,
    support: tuple[Any, Any] = (-math.inf, math.inf),
    *,
    method: str = "inversion",
    breakpoints: Any = (),
    center: Any = None,
    dtype: Any = None,
) -> Distribution:
    """As `from_log_pdf`, for a plain density. Underflow or overflow where it has mass is an error.

    >>> round(float(from_pdf(lambda x: x, (0, 3)).mean()), 4)
    2.0
    """
    if not callable(pdf):
        raise TypeError(f"pdf must be a function, but got {pdf!r}.")

    def log_pdf(x: Array) -> Array:
        density = jnp.asarray(pdf(x), x.dtype)
        return jnp.where(density < 0, jnp.nan, masked_log(density))

    return _from_log_density("from_pdf", log_pdf, support, method, breakpoints, center, dtype)


def from_quantile(quantile: Callable, *, isf: Callable | None = None) -> Distribution:
    """The distribution of quantile(U), for a non-decreasing function of one probability.

    `isf`, the quantile at 1 - q, keeps the upper tail precise. The cdf is found by bisection.

    >>> round(float(from_quantile(jnp.sqrt).cdf(0.5)), 5)
    0.25
    """
    return Inversion(quantile, isf)
