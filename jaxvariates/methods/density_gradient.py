"""Implicit derivatives for exact draws from a density of one variable, however they were made."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvariates.core.function import Function
from jaxvariates.methods.density_masses import Source
from jaxvariates.methods.numerical_inversion import MeshedDensity
from jaxvariates.special.arrays import Array, relaxed
from jaxvariates.special.derivatives import (
    implicit,
    is_perturbed,
    no_pathwise_gradient,
    push_forward,
    refuse,
    with_rule,
)

_meshed = jax.jit(relaxed(lambda source, center: MeshedDensity(source, center, source.has_table)))


def _density_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, source = primals
    if not is_perturbed(tangents[1]):
        return _with_density_gradient(*primals), jnp.zeros_like(x)
    point = lax.stop_gradient(x).astype(source.low.dtype)
    seen = jnp.nan_to_num(jnp.append(point.ravel()[:1], 0)[0])

    def moved(source: Source) -> Array:
        law = _meshed(source, seen)
        return law._guard(_follow(law, point)).astype(x.dtype)

    return _with_density_gradient(*primals), push_forward(moved, (source,), tangents[1:])[1]


_follow = jax.jit(relaxed(lambda law, x: implicit(law, x) * jnp.where(law._own_valid(), 1, jnp.nan)))


@with_rule(_density_rule)
def _with_density_gradient(x: Array, source: Source) -> Array:
    return x


def with_density_gradient(x: Array, log_pdf: Function, low: Array, high: Array) -> Array:
    """Give exact draws from a density their implicit derivatives. Only differentiating integrates it."""
    if np.ndim(low) or np.ndim(high):
        return refuse(
            x, (log_pdf, low, high), no_pathwise_gradient("the proposal's support is batched; use jax.vmap")
        )
    return _with_density_gradient(
        x, Source(log_pdf, jnp.asarray(low), jnp.asarray(high), jnp.zeros(0, low.dtype))
    )
