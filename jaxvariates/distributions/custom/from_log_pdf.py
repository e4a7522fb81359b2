"""A distribution from its density, which need not be normalised."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxvariates.core.conversion import check_support, dtype_for, static_count
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.parameters import show
from jaxvariates.distributions.custom.density.enveloped_density import LEAST_ACCEPTANCE, EnvelopedDensity
from jaxvariates.distributions.custom.density.inverted_density import InvertedDensity
from jaxvariates.extend import checked, constraints
from jaxvariates.inversion import peaks
from jaxvariates.inversion.density_mesh import Mesh, Status, tolerance
from jaxvariates.inversion.masses import Source
from jaxvariates.jaxtools.arrays import Nested
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.nodes import with_fields
from jaxvariates.jaxtools.tracing import allowing_infinities, concrete, is_traced, numpy_promotion
from jaxvariates.numerics.elementary import masked_log
from jaxvariates.programs.function import Function

# A concrete set-up whose mesh is full tries again with more room, up to this resolution.
_MOST_RESOLUTION = 64
# A density may dip below 0 by rounding, as long as that holds under this share of its mass.
_NEGATIVE_SHARE = 1e-7


class Density(InvertedDensity):
    _name = "from_log_pdf"

    def _on_interval(self, low: Array, high: Array) -> Any:
        source = self._source
        low, high = (
            jnp.maximum(source.low, low).astype(self._real),
            jnp.minimum(source.high, high).astype(self._real),
        )
        return set_up_density(Density, source._replace(low=low, high=high), self._mesh.mode, self._resolution)

    def _complaint(self) -> str | None:
        return set_up_complaint(self, "")

    def __repr__(self) -> str:
        return (
            f"from_log_pdf({self._source.log_pdf!r}, support=({show(self._source.low)}, "
            f"{show(self._source.high)}))"
        )


class RejectionDensity(Density, EnvelopedDensity):
    pass


@partial(compiled, static=(0, 3, 4))
def _build(kind: type, source: Source, center: Array, with_knots: bool, resolution: int) -> Any:
    return kind(source, center, with_knots, resolution)


def _needs_more_room(law: Density) -> bool:
    if (status := concrete(law._mesh.status)) != Status.INACCURATE:
        return bool(status == Status.CROWDED)
    edges = np.asarray(law._mesh.edges)
    return len(np.unique(edges)) > 0.7 * len(edges)


@allowing_infinities
def set_up_density(kind: type, source: Source, center: Array, resolution: int) -> Any:
    """A table's mesh starts from its knots. The smaller plain mesh is kept if it is seen to agree."""
    law = _build(kind, source, center, source.has_table, resolution)
    if _needs_more_room(law) and resolution < _MOST_RESOLUTION:
        return set_up_density(kind, source, center, 8 * resolution)
    if not source.has_table or concrete(law._mesh.status) != Status.OK:
        return law
    plain = _build(kind, source, center, False, resolution)
    (edges, below), (own_edges, own) = (map(np.asarray, x._stored[:2]) for x in (law, plain))
    _, here, there = np.intersect1d(edges, own_edges, return_indices=True)
    agrees = np.max(np.abs(below[here] - own[there])) <= tolerance(law._real)
    return plain if agrees and concrete(plain._mesh.status) == Status.OK else law


def _undefined_point(law: Density) -> tuple[Array, Array]:
    """The point nearest to the mass where the log-density is NaN or inf, and that value."""
    source, mode = law._source, np.nan_to_num(law._mesh.mode)
    grid = peaks.scan_grid(jnp.clip(mode, source.low, source.high), source.low, source.high)
    values = source.log_pdf(grid)
    nearest = jnp.argmin(jnp.where(values < jnp.inf, jnp.inf, jnp.abs(grid - mode)))
    return grid[nearest], values[nearest]


@numpy_promotion
def set_up_complaint(law: Density, owner: str) -> str | None:
    """Why a set-up that has run failed, and the remedy."""
    status = concrete(law._mesh.status)
    if status is None:
        return None
    law = lax.stop_gradient(law) if is_traced(law) else law
    hint = " If the function is a density and not its logarithm, use from_pdf." * (owner == "from_log_pdf")
    support = f"({show(law._source.low)}, {show(law._source.high)})"
    match Status(int(status)):
        case Status.OK if isinstance(law, EnvelopedDensity) and not law.acceptance_rate >= LEAST_ACCEPTANCE:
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
                f"its integral reached a u-error of {float(law._mesh.error):.1e}, not "
                f"{0.5 * tolerance(law._real):.0e}. Name its jumps and poles in `breakpoints`, give a "
                "`center` or narrower `support`, raise `resolution`, or use float64."
            )
        case Status.CROWDED:
            return (
                "it has too many narrow features to follow. Raise `resolution`, or give a narrower `support`."
            )
        case Status.NEGATIVE:
            noun = "intensity" if owner == "PoissonProcess" else "density"
            return (
                f"the {noun} must be at least 0, but is negative at x = {law._mesh.mode:.6g}. Clip it at 0, "
                "or leave that point out of its range."
            )
        case Status.OUT_OF_RANGE:
            x = law._mesh.mode
            fault = "underflows" if law._source.log_pdf(x) < np.inf else "overflows"
            return (
                f"the density {fault} {law._real} at x = {x:.6g}, where it has mass. Give from_log_pdf a sum "
                "of logarithms, which neither underflow nor overflow."
            )
    return None


def _unchecked_density(
    owner: str,
    log_pdf: Callable,
    support: Any,
    method: str,
    breakpoints: Any,
    center: Any,
    dtype: Any,
    resolution: Any,
) -> Density:
    kinds = {"inversion": Density, "rejection": RejectionDensity}
    if method not in kinds:
        raise ValueError(f"{owner}: method must be 'inversion' or 'rejection', but got {method!r}.")
    real = dtype_for(dtype)
    function = Function.scalar(log_pdf, owner.removeprefix("from_"), real, keep_offset=False)
    breakpoints = checked(breakpoints, constraints.real, real, owner, "breakpoints").reshape(-1)
    center = checked(0 if center is None else center, constraints.real, real, owner, "center")
    source = Source.of(function, *check_support(support, real, owner), breakpoints)
    return set_up_density(kinds[method], source, center, static_count(resolution, owner, "resolution"))


def checked_density(law: Density, owner: str) -> Density:
    if complaint := set_up_complaint(law, owner):
        raise ValueError(f"{owner}: {complaint}")
    return law


@compiled
def _with_sign_checked(pdf: Function, mesh: Mesh) -> tuple[Array, Array]:
    """The mesh's status and mode. It took a negative density for 0, and so has cells within one."""
    grid = peaks.scan_grid(
        jnp.clip(0 * mesh.edges[0], mesh.edges[0], mesh.edges[-1]), mesh.edges[0], mesh.edges[-1]
    )
    x = jnp.concatenate([grid[:-1], 0.5 * mesh.edges[1:] + 0.5 * mesh.edges[:-1]])
    masses = pdf(x).astype(x.dtype) * jnp.concatenate([jnp.diff(grid), jnp.diff(mesh.edges)])
    masses = jnp.where(jnp.isfinite(masses), masses, 0)
    is_negative = -jnp.sum(jnp.minimum(masses, 0)) > _NEGATIVE_SHARE * jnp.sum(jnp.maximum(masses, 0))
    mode = jnp.nan_to_num(mesh.mode)
    nearest = x[jnp.argmin(jnp.where(masses < 0, jnp.abs(x - mode), jnp.inf))]
    return jnp.where(is_negative, Status.NEGATIVE.value, mesh.status), jnp.where(
        is_negative, nearest, mesh.mode
    )


def unchecked_from_pdf(pdf: Callable, *settings: Any) -> Density:
    if not callable(pdf):
        raise TypeError(f"pdf must be a function, but got {pdf!r}.")
    log_pdf = partial(_log_of, pdf)  # Unlike a closure, this can be pickled.
    vars(log_pdf)["__name__"] = "log_pdf"
    law = _unchecked_density("from_pdf", log_pdf, *settings)
    status, mode = _with_sign_checked(*lax.stop_gradient((Function.scalar(pdf, "pdf", law._real), law._mesh)))
    return with_fields(law, _mesh=law._mesh._replace(status=status, mode=mode))


def _log_of(pdf: Callable, x: Array) -> Array:
    density = jnp.asarray(pdf(x), x.dtype)
    # Our float64 logarithm reads bits. As the library's own code, it is not taken for a jump of the user's.
    return jnp.where(density < 0, jnp.nan, numpy_promotion(masked_log)(density))


def from_log_pdf(
    log_pdf: Callable,
    support: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf),
    *,
    method: str = "inversion",
    breakpoints: ArrayLike | Nested = (),
    center: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    resolution: int = 1,
) -> Distribution:
    """The distribution with this unnormalised log-density.

    The set-up runs under `jit` and `vmap`, and draws are differentiable in whatever the function closes
    over. Inversion reaches a u-error of 1e-6 in float32 and 1e-10 in float64, or raises.

    Args:
        log_pdf: A function of one number, written with `jax.numpy`.
        support: The ends `(low, high)` of the range on which the function is defined.
        method: "inversion", or "rejection": exact, for log-concave densities and tails to Cauchy's.
        breakpoints: The places of jumps and poles. Needed only when an error asks for them.
        center: A place near the mass. Needed only when an error asks for it.
        dtype: The floating type to set up in; by default JAX's.
        resolution: Multiplies the room for detail. A set-up outside `jit` raises it as it needs to.

    Returns:
        A continuous distribution. Its `u_error` is the error of its quantile, as measured at set-up.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.from_log_pdf(lambda x: -(x**4)).variance()), 4)
        0.338
    """
    law = _unchecked_density("from_log_pdf", log_pdf, support, method, breakpoints, center, dtype, resolution)
    return checked_density(law, "from_log_pdf")


def from_pdf(
    pdf: Callable,
    support: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf),
    *,
    method: str = "inversion",
    breakpoints: ArrayLike | Nested = (),
    center: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    resolution: int = 1,
) -> Distribution:
    """The distribution with this unnormalised density.

    It works as `from_log_pdf` does. A negative value is an error, and so is underflow or overflow where
    the density has mass.

    Args:
        pdf: A function of one number, written with `jax.numpy`.
        support: The ends `(low, high)` of the range on which the function is defined.
        method: "inversion", or "rejection": exact, for log-concave densities and tails to Cauchy's.
        breakpoints: The places of jumps and poles. Needed only when an error asks for them.
        center: A place near the mass. Needed only when an error asks for it.
        dtype: The floating type to set up in; by default JAX's.
        resolution: Multiplies the room for detail. A set-up outside `jit` raises it as it needs to.

    Returns:
        A continuous distribution. Its `u_error` is the error of its quantile, as measured at set-up.

    Example:
        >>> import jaxvariates as jv
        >>> round(float(jv.from_pdf(lambda x: x, (0, 3)).mean()), 4)
        2.0
    """
    law = unchecked_from_pdf(pdf, support, method, breakpoints, center, dtype, resolution)
    return checked_density(law, "from_pdf")
