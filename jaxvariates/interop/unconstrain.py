"""`unconstrain`: real parameters for an optimiser, any finite values of which make a valid law."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.parts import Adapter, adapted
from jaxvariates.core.protocol import Law
from jaxvariates.distributions.combinators.affine import Affine
from jaxvariates.distributions.combinators.bounded import Bounded
from jaxvariates.distributions.continuous.triangular import Triangular
from jaxvariates.distributions.continuous.uniform import Uniform
from jaxvariates.distributions.discrete.negative_binomial import NegativeBinomial
from jaxvariates.distributions.multivariate.normal_in_a_box import NormalInABox
from jaxvariates.distributions.multivariate.scatter_matrix import ScatterMatrix
from jaxvariates.extend import declared_parameters
from jaxvariates.jaxtools.dtypes import eps, is_float
from jaxvariates.jaxtools.nodes import Unbatched, aligned, leaf_fields, with_fields, with_new_records
from jaxvariates.jaxtools.tracing import numpy_promotion

# Logarithms and other values are kept within these, so that the sums and products in a law stay in range.
_LARGEST_LOG, _LARGEST = 70.0, 1e30
_LARGEST_LOG_ROOT, _LARGEST_ROOT = 20.0, 1e9
# These lay a law out, and are not fitted.
_GRIDS = "xs", "edges", "times", "horizon"
_MATRICES = "covariance", "scale_matrix", "precision", "correlation"


class _Map(NamedTuple):
    """From a parameter to a real array, and back."""

    free: Callable[[Array], Array]
    bound: Callable[[Array], Array]


def _log(x: Array) -> Array:
    return jnp.clip(jnp.log(jnp.maximum(x, 0)), -_LARGEST_LOG, _LARGEST_LOG)


def _exp(x: Array) -> Array:
    return jnp.exp(jnp.clip(x, -_LARGEST_LOG, _LARGEST_LOG))


def _between(low: Any, high: Any) -> _Map:
    """Either end may be None."""
    if low is None and high is None:
        return _Map(lambda x: jnp.clip(x, -_LARGEST, _LARGEST), lambda x: jnp.clip(x, -_LARGEST, _LARGEST))
    if high is None:
        return _Map(lambda x: _log(x - low), lambda x: low + _exp(x))
    if low is None:
        return _Map(lambda x: _log(high - x), lambda x: high - _exp(x))

    def bound(x: Array) -> Array:
        x = jnp.clip(x, -_LARGEST_LOG, _LARGEST_LOG)
        return jnp.where(
            x < 0, low + (high - low) * jax.nn.sigmoid(x), high - (high - low) * jax.nn.sigmoid(-x)
        )

    return _Map(lambda x: _log(x - low) - _log(high - x), bound)


def _positive_definite(has_unit_diagonal: bool) -> _Map:
    """By a Cholesky factor with the logs of its diagonal. A ridge the size of rounding keeps it definite."""

    def with_ridge(x: Array) -> Array:
        size = x.shape[-1]
        return x + jnp.eye(size, dtype=x.dtype) * (
            4 * size * eps(x) * x + _exp(-2 * jnp.float32(_LARGEST_LOG_ROOT))
        )

    def free(x: Array) -> Array:
        root = jnp.linalg.cholesky(with_ridge(x))
        return jnp.where(jnp.eye(x.shape[-1], dtype=bool), _log(root), root)

    def bound(x: Array) -> Array:
        is_diagonal, diagonal = (
            jnp.eye(x.shape[-1], dtype=bool),
            jnp.exp(jnp.clip(x, -_LARGEST_LOG_ROOT, _LARGEST_LOG_ROOT)),
        )
        root = jnp.where(is_diagonal, diagonal, jnp.tril(jnp.clip(x, -_LARGEST_ROOT, _LARGEST_ROOT)))
        matrix = with_ridge(jnp.matmul(root, root.mT, precision="highest"))
        scale = lax.rsqrt(jnp.diagonal(matrix, axis1=-2, axis2=-1))
        return (
            jnp.where(is_diagonal, 1, matrix * scale[..., None] * scale[..., None, :])
            if has_unit_diagonal
            else matrix
        )

    return _Map(free, bound)


def _direction(x: Array) -> Array:
    """Any vector will do, apart from one that is all zero."""
    return jnp.where(
        jnp.max(jnp.abs(x), -1, keepdims=True) > 1 / _LARGEST, jnp.clip(x, -_LARGEST, _LARGEST), 1
    )


def _map_for(law: Any, name: str, known: dict[str, Array]) -> _Map:
    """`known` has the parameters that stay as they are, and those that come before this one."""
    if isinstance(law, Uniform | Triangular):
        order = list(law._constraints)
        below, above = (
            [known[x] for x in side if x in known]
            for side in (order[: order.index(name)], order[order.index(name) + 1 :])
        )
        return _between(below[-1] if below else None, above[0] if above else None)
    if name in _MATRICES:
        return _positive_definite(name == "correlation")
    if name == "direction":
        return _Map(_direction, _direction)
    if name == "df" and isinstance(law, ScatterMatrix):
        return _between((law.event_shape[0] - 1) * (1 + 2.0**-22), None)
    if name == "scale" and isinstance(law, Affine):
        return _Map(lambda x: _log(jnp.abs(x)), lambda x: jnp.where(law.scale < 0, -_exp(x), _exp(x)))
    low, high = (None if math.isinf(end) else end for end in law._constraints[name].interval())
    return _between(None if low is None else 0.0 if abs(low) < 1 / _LARGEST**1.1 else low, high)


def _fitted(law: Any, fixed: frozenset[str]) -> list[str]:
    """The names of its own parameters that are fitted."""
    whole = ("r",) if isinstance(law, NegativeBinomial) and law.counts == "trials" else ()
    if isinstance(law, Bounded | NormalInABox):
        return []
    return [
        name
        for name, x in declared_parameters(law).items()
        if is_float(x) and name not in (*fixed, *whole) and not name.startswith(_GRIDS)
    ]


def _parts(law: Any, fixed: frozenset[str]) -> dict[str, Any]:
    """The fields that hold laws to fit. A law that was set up from a function, or is a user's, has none."""
    if isinstance(law, Unbatched) or isinstance(adapted(law), Adapter) and not law._constraints:
        return {}
    fields = {
        name: x for name, x in leaf_fields(law).items() if name not in fixed and not name.startswith("_")
    }
    return {
        name: x
        for name, x in fields.items()
        if all(isinstance(y, Law) for y in (x if isinstance(x, tuple) else [x]))
    }


def _known(law: Any, names: list[str]) -> dict[str, Array]:
    return {name: x for name, x in declared_parameters(law).items() if name not in names}


def _free(law: Any, fixed: frozenset[str]) -> Any:
    if isinstance(law, tuple):
        return [_free(part, fixed) for part in law]
    found, known = {}, _known(law, names := _fitted(law, fixed))
    for name in names:
        found[name] = _map_for(law, name, known).free(value := jnp.asarray(vars(law)[name]))
        known[name] = value
    return found | {name: _free(part, fixed) for name, part in _parts(law, fixed).items()}


def _rebuilt(law: Any, fixed: frozenset[str], parameters: Any) -> Any:
    if isinstance(law, tuple):
        return tuple(_rebuilt(part, fixed, own) for part, own in zip(law, parameters, strict=True))
    known = _known(law, names := _fitted(law, fixed))
    for name in names:
        known[name] = _map_for(law, name, known).bound(jnp.asarray(parameters[name], vars(law)[name].dtype))
    parts = {name: _rebuilt(part, fixed, parameters[name]) for name, part in _parts(law, fixed).items()}
    return with_fields(law, **known, **parts)


def _names(law: Any) -> set[str]:
    if isinstance(law, tuple):
        return set().union(*map(_names, law))
    parts = _parts(law, frozenset())
    return {*declared_parameters(law), *parts, *_names(tuple(parts.values()))}


def unconstrain(
    d: Distribution, fixed: str | Iterable[str] = ()
) -> tuple[dict, Callable[[dict], Distribution]]:
    """A distribution's parameters as real arrays, and a function that makes a valid law from any finite ones.

    A positive parameter becomes its logarithm, a probability its log-odds, and a covariance its Cholesky
    factor. Integers, the bounds of a truncation, grids of times or edges, and functions stay as they are.

    Args:
        d: The distribution to start from. The laws within it are fitted too.
        fixed: The names of further parameters to leave as they are, in whichever law they appear.

    Returns:
        A nested dictionary of arrays, by the names of the parameters, and the function that rebuilds the law.

    Example:
        >>> import jaxvariates as jv
        >>> parameters, rebuild = jv.unconstrain(jv.Normal(2, 1), fixed="loc")
        >>> rebuild({"scale": parameters["scale"] - 100}).scale > 0
        Array(True, dtype=bool)
    """
    check_distribution(d, "unconstrain", "d")
    d, fixed = aligned(d), frozenset([fixed] if isinstance(fixed, str) else fixed)
    if not (names := _names(d)):
        raise ValueError(f"unconstrain: {d._name} declares no parameters. Build it inside the loss instead.")
    if unknown := sorted(fixed - names):
        raise ValueError(f"unconstrain: fixed names {unknown}, but the parameters are {sorted(names)}.")
    return numpy_promotion(_free)(d, fixed), numpy_promotion(
        lambda own: with_new_records(_rebuilt(d, fixed, own))
    )
