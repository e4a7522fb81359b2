"""The divergence between two laws: a registered formula if the pair has one, and otherwise quadrature."""

import typing
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.averages import average_log
from jaxvariates.core.distribution import Distribution
from jaxvariates.core.entropy import no_formula
from jaxvariates.core.parts import Adapter, is_users
from jaxvariates.core.protocol import Law
from jaxvariates.extend.edges import WithLimits
from jaxvariates.extend.family import Family
from jaxvariates.jaxtools.autodiff import pointwise
from jaxvariates.jaxtools.nodes import Node, for_each

Formula = Callable[[Any, Any], Array]
# The two classes, a test of whether the formula applies, and the formula.
registered: list[tuple[type, type, Callable | None, Formula]] = []


def register_kl(
    P: Any, Q: Any, *, when: Callable[[Any, Any], bool] | None = None
) -> Callable[[Formula], Formula]:
    """Decorate a function of (p, q) that gives the divergence of laws of these classes, for `kl_divergence`.

    The formula whose classes are nearest to those of p and q is used. Of two such, the later is.

    Args:
        P: The class of p, or a union of classes. Its subclasses count too.
        Q: The same for q.
        when: A function of (p, q) that says whether the formula applies. It may read only their settings.

    Returns:
        The decorator.

    Example:
        >>> import jax.numpy as jnp, jaxvariates as jv
        >>> class Wait(jv.Exponential):
        ...     pass
        >>> @jv.extend.register_kl(Wait, Wait)
        ... def between_waits(p, q):
        ...     return jnp.log(p.rate / q.rate) + q.rate / p.rate - 1
        >>> round(float(jv.kl_divergence(Wait(2), Wait(1))), 4)
        0.1931
    """
    pairs = [(p, q) for p in typing.get_args(P) or [P] for q in typing.get_args(Q) or [Q]]
    if not all(isinstance(cls, type) and issubclass(cls, Law) for pair in pairs for cls in pair):
        raise TypeError(f"register_kl needs two classes of distributions, but got {P!r} and {Q!r}.")

    def register(formula: Formula) -> Formula:
        registered.extend((*pair, when, formula) for pair in pairs)
        return formula

    return register


class LawPair(Node):
    """Two laws, so that their batches broadcast."""

    def __init__(self, p: Distribution, q: Distribution) -> None:
        self.p, self.q = p, q


def _by_quadrature(pair: LawPair) -> Array:
    p, q = pair.p, pair.q

    def log_ratio(others: tuple, x: Array, log_prob: Array, atoms: bool) -> Array:
        [q] = others
        if atoms:
            return log_prob - q._log_atom(safe.point(q, x))
        return log_prob - safe.log_density(q, x) if q._kind.has_density else jnp.full_like(x, jnp.inf)

    # The mesh stops at a small tail, but any mass outside the support of q is too much.
    low, high = lax.stop_gradient(safe.ends(q, p._real))
    fixed = lax.stop_gradient(p)
    below = jnp.ceil(low) - 1 if p._kind.is_integer else safe.preceding(fixed, low)
    log_cdf, log_sf = safe.tails(fixed, jnp.stack([below, high]))
    escapes = ((log_cdf[0] > -jnp.inf) & (low > -jnp.inf)) | (log_sf[1] > -jnp.inf)
    return jnp.where(escapes, jnp.inf, average_log(p, log_ratio, q))


def _for_formulas(law: Any) -> tuple[Any, list[type]]:
    """The object that a formula is given, and the classes whose formulas hold for it, nearest first."""
    own = law.law if isinstance(law, Adapter) else law
    own = own._regular() if isinstance(own, WithLimits) else own
    has_own_density = type(own).log_prob is not Distribution.log_prob
    return own, [
        cls for cls in type(own).__mro__ if not has_own_density or is_users(cls) or cls is Distribution
    ]


def divergence(p: Any, q: Any) -> Array:
    """For two sanitized laws with one event shape."""
    (first, classes), (second, others) = _for_formulas(p), _for_formulas(q)
    found = [
        (classes.index(P) + others.index(Q), formula)
        for P, Q, when, formula in reversed(registered)
        if P in classes and Q in others and (when is None or when(first, second))
    ]
    if not found:
        if p.event_shape:
            raise no_formula(f"the divergence of {p._name} from {q._name}")
        return for_each(LawPair(p, q), _by_quadrature)
    formula = min(found, key=lambda pair: pair[0])[1]
    are_families = isinstance(first, Family) and isinstance(second, Family)
    value = pointwise(formula, first, second) if are_families else formula(first, second)
    p, q = (
        law.law if isinstance(law, Adapter) and isinstance(law.law, WithLimits) else law for law in (p, q)
    )
    if isinstance(q, WithLimits):
        value = jnp.where(q._has_atom(), jnp.inf, value)
    return (
        p._on_edges(lambda point: -q._log_atom(safe.point(q, point)), value)
        if isinstance(p, WithLimits)
        else value
    )
