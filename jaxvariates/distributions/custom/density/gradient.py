"""Implicit derivatives for exact draws from a density of one variable, however they were made."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core.derivatives import no_pathwise_gradient
from jaxvariates.distributions.custom.density.meshed_density import MeshedDensity
from jaxvariates.extend import implicit_gradient, refuse_derivative
from jaxvariates.inversion.masses import Source
from jaxvariates.jaxtools.autodiff import is_perturbed, push_forward, with_rule
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.meshes import placement
from jaxvariates.programs.function import Function

_meshed = compiled(lambda source, center: MeshedDensity(source, center, source.has_table, 1))


@jax.custom_batching.custom_vmap
def _shared(point: Array, source: Source) -> Array:
    """The point, but one for all the rows of a `vmap` that share the source, so that they share its mesh."""
    return point


@_shared.def_vmap
def _(size: int, batched: list, point: Array, source: Source) -> tuple[Array, bool]:
    if not batched[0] or any(jax.tree.leaves(batched[1])):
        return point, batched[0]
    return _shared(jnp.append(point, 0)[0], source), False


def _density_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, source = primals
    if not is_perturbed(tangents[1]):
        return _with_density_gradient(*primals), jnp.zeros_like(x)
    point = lax.stop_gradient(x).astype(source.low.dtype)
    seen = _shared(jnp.nan_to_num(jnp.append(point.ravel()[:1], 0)[0]), lax.stop_gradient(source))

    def moved(source: Source) -> Array:
        law = _meshed(source, seen)
        return law._guard(_follow(law, point)).astype(x.dtype)

    return _with_density_gradient(*primals), push_forward(moved, (source,), tangents[1:])[1]


_follow = compiled(
    lambda law, x: implicit_gradient(law, x) * jnp.where(law._own_valid(), 1, jnp.nan),
    like=lambda _, x: placement((x, 0)),
)


@with_rule(_density_rule)
def _with_density_gradient(x: Array, source: Source) -> Array:
    return x


def with_density_gradient(x: Array, log_pdf: Function, low: Array, high: Array) -> Array:
    """Give exact draws from a density their implicit derivatives. Only differentiating integrates it."""
    if np.ndim(low) or np.ndim(high):
        return refuse_derivative(
            x, (log_pdf, low, high), no_pathwise_gradient("the proposal's support is batched; use jax.vmap")
        )
    return _with_density_gradient(
        x, Source(log_pdf, jnp.asarray(low), jnp.asarray(high), jnp.zeros(0, low.dtype))
    )
