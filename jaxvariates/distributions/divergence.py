"""`kl_divergence`: a formula if the pair has one, and otherwise quadrature or summation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvariates.core import safe
from jaxvariates.core.averages import average_log
from jaxvariates.core.constraints import common_real
from jaxvariates.core.derivatives import failing_with_value
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.edge_slopes import with_edge_slopes
from jaxvariates.core.entropy import checked_information, no_formula
from jaxvariates.core.failures import check_result
from jaxvariates.core.parameters import is_valid
from jaxvariates.distributions.combinators.affine import Affine
from jaxvariates.distributions.combinators.independent import Independent
from jaxvariates.distributions.combinators.transformed import Transformed
from jaxvariates.distributions.continuous.logistic import Logistic
from jaxvariates.distributions.continuous.relaxed_bernoulli import RelaxedBernoulli
from jaxvariates.distributions.divergence_formulas import formula_for
from jaxvariates.distributions.edges import WithLimits
from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.jaxtools.nodes import Node, batch_placement, for_each, unchecked, with_precision
from jaxvariates.jaxtools.tracing import is_traced


class _Pair(Node):
    """Two laws, so that their batches broadcast."""

    def __init__(self, p: Distribution, q: Distribution) -> None:
        self.p, self.q = p, q


def _by_quadrature(pair: _Pair) -> Array:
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


def _between_logits(p: Any, q: Any) -> Callable | None:
    """Two relaxed Bernoulli laws are as far apart as their log-odds, which do not saturate."""
    if not all(isinstance(law, RelaxedBernoulli) and not law.hard for law in (p, q)):
        return None
    return lambda *laws: _between(
        *(unchecked(Logistic, loc=d.logits / d.temperature, scale=1 / d.temperature) for d in laws)
    )


def _between(p: Any, q: Any) -> Array:
    if isinstance(p, Independent) and isinstance(q, Independent):
        axes = min(p.axes, q.axes)
        parts = (d.base if d.axes == axes else Independent(d.base, d.axes - axes) for d in (p, q))
        return (p if p.axes == axes else q)._total(_between(*parts))
    regular = [law._regular() if isinstance(law, WithLimits) else law for law in (p, q)]
    if formula := formula_for(*regular) or _between_logits(*regular):
        value = formula(*regular)
        if isinstance(q, WithLimits):
            value = jnp.where(q._has_atom(), jnp.inf, value)
        if isinstance(p, WithLimits):
            value = p._on_edges(lambda point: -q._log_atom(safe.point(q, point)), value)
        return value
    if p.event_shape:
        raise no_formula(f"the divergence of {p._name} from {q._name}")
    return for_each(_Pair(p, q), _by_quadrature)


@partial(compiled, like=batch_placement)
def _divergence(pair: _Pair) -> Array:
    pair = with_precision(pair, common_real((pair.p, pair.q)))
    shape = pair.batch_shape

    def formula(p: Distribution, q: Distribution) -> Array:
        value = jnp.broadcast_to(_between(p._sanitized(), q._sanitized()), shape)
        return fail_unless(is_valid(p) & is_valid(q), clip_straight_through(value, 0, jnp.inf))

    return failing_with_value(with_edge_slopes(formula, (pair.p, pair.q)), pair)


_are_valid = compiled(
    lambda pair: jnp.broadcast_to(is_valid(pair.p) & is_valid(pair.q), pair.batch_shape), like=batch_placement
)


def _share_a_bijection(p: Distribution, q: Distribution) -> bool:
    """Whether both are known to apply one invertible map, which leaves a divergence as it is."""
    if isinstance(p, Transformed) and isinstance(q, Transformed) and p.inverse and q.inverse:
        maps: Any = p.forward, q.forward
    elif isinstance(p, Affine) and isinstance(q, Affine) and p.event_shape:
        maps = (p.loc, p.scale), (q.loc, q.scale)
    else:
        return False
    first, second = map(jax.tree.leaves, maps)
    same_batches = (p.batch_shape, q.batch_shape) == (p.base.batch_shape, q.base.batch_shape)
    return (same_batches and len(set(map(jax.tree.structure, maps))) == 1) and all(
        x is y or (not is_traced((x, y)) and np.array_equal(x, y)) for x, y in zip(first, second, strict=True)
    )


def _without_shared_bijection(p: Any, q: Any) -> tuple[Distribution, Distribution] | None:
    if isinstance(p, Independent) and isinstance(q, Independent):
        bases = _without_shared_bijection(p.base, q.base)
        return bases and (Independent(bases[0], p.axes), Independent(bases[1], q.axes))
    return (p.base, q.base) if _share_a_bijection(p, q) else None


def kl_divergence(p: Distribution, q: Distribution) -> Array:
    """The Kullback-Leibler divergence KL(p || q): the mean of `p.log_prob - q.log_prob` under p, in nats.

    The usual pairs have formulas that stay accurate when p and q are nearly equal. Any other pair of
    scalar laws is integrated or summed to 1e-4. It is infinite if p has mass where q has none.

    Args:
        p: The distribution to average under.
        q: One with the same event shape. The two batches broadcast.

    Returns:
        An array with the shape of the broadcast batches.

    Example:
        >>> import jaxvariates as jv
        >>> float(jv.kl_divergence(jv.Normal(1), jv.Normal(0)))
        0.5
    """
    p, q = check_distribution(p, "kl_divergence", "p"), check_distribution(q, "kl_divergence", "q")
    if p.event_shape != q.event_shape:
        raise ValueError(f"kl_divergence: p has event shape {p.event_shape}, but q has {q.event_shape}.")
    try:
        np.broadcast_shapes(p.batch_shape, q.batch_shape)
    except ValueError:
        raise ValueError(
            f"kl_divergence: the batch shapes {p.batch_shape} and {q.batch_shape} do not broadcast."
        ) from None
    if bases := _without_shared_bijection(p, q):
        value = fail_unless(_are_valid(_Pair(p, q)), kl_divergence(*bases))
        return check_result(q, check_result(p, value, "log_prob"), "log_prob")
    return checked_information(_divergence(_Pair(p, q)), f"The divergence of {p._name} from {q._name}", p, q)
