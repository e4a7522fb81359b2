"""What the multivariate normal and the Gaussian copula share: a covariance and its density."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.constraints import Relation
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.protocol import Limits
from jaxvariates.extend import Stream, TailProbability, Traits, constraints
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.jaxtools.tracing import concrete, is_traced
from jaxvariates.numerics import normal
from jaxvariates.numerics.covariance_root import (
    ASYMMETRY_ALLOWED,
    definite_factor,
    diagonal_of,
    is_definite,
    is_semidefinite,
    outer_square,
    times_vector,
)
from jaxvariates.numerics.elementary import log
from jaxvariates.numerics.triangles import lower_inverse

square_matrix = constraints.real.but(rank=2, safe=lambda x: np.eye(x.shape[-1]))


def semidefinite(value: Array, name: str, strictly: bool = False) -> list[Relation]:
    if value.shape[-1] != value.shape[-2]:
        raise ValueError(f"{name} must be a square matrix, but has shape {value.shape}.")
    allowed = ASYMMETRY_ALLOWED * outer_square(abs(diagonal_of(value)) ** 0.5)
    symmetric = (abs(value - value.swapaxes(-1, -2)) <= allowed).all(axis=(-2, -1))
    test = is_definite if strictly else is_semidefinite
    if is_traced(value):
        definite = test(value)
    else:
        with jax.core.eval_context():  # So that a concrete matrix is refused under jit too.
            definite = test(value)
    return [
        Relation(symmetric, f"{name} must be symmetric"),
        Relation(definite, f"{name} must be positive definite{'' if strictly else ' or semidefinite'}"),
    ]


def check_length(law: Any, name: str, axis: int = -1) -> None:
    if (shape := getattr(law, name).shape)[axis] != law.loc.shape[-1]:
        raise ValueError(f"{law._name}: loc has shape {law.loc.shape} but {name} has shape {shape}.")


def explain_singular(value: Array, name: str) -> str | None:
    if concrete(is_definite(value)).all():  # type: ignore[union-attr]
        return None
    least = np.min(np.linalg.eigvalsh(np.asarray(value, np.float64)))
    return f"the {name} is singular (its least eigenvalue is {least:.2g}), so there is no density."


def standard_normals(u: TailProbability) -> Array:
    return jnp.moveaxis(normal.quantile(u), 0, -1)


def normals_through(root: Array, z: Array) -> Array:
    """root z, along the last axis, for normals along the first.

    They are not transposed first: XLA would fuse that with the hash, which then does not vectorise.
    """
    return jnp.moveaxis(jnp.einsum("...ij,j...->i...", root, z, precision="highest"), 0, -1)


def log_prob_by_triangle(factor: Array, x: Array) -> Array:
    z = times_vector(lower_inverse(factor), x)
    return jnp.sum(normal.log_density(z) - log(jnp.abs(diagonal_of(factor))), axis=-1)


def centred_normal_log_prob(covariance: Array, x: Array) -> Array:
    factor, definite = definite_factor(covariance)
    return fail_unless(definite, log_prob_by_triangle(factor, x))


class NormalScores(Distribution):
    """A vector made from a fixed number of normals, so that it can follow any scheme."""

    _limits = Limits(("log_prob",))

    @property
    def _traits(self) -> Traits:
        return Traits(uniforms=self.event_shape[0])

    def _draw(self, stream: Stream) -> Array:
        return self._from_uniforms(stream.spread(self._traits.uniforms or 0).uniform(self._real))
