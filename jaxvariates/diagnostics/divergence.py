"""`kl_divergence`, with its checks. The formulas stand beside their laws."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvariates.core.conversion import common_real
from jaxvariates.core.derivatives import failing_with_value
from jaxvariates.core.distribution import Distribution, check_distribution
from jaxvariates.core.edge_slopes import with_edge_slopes
from jaxvariates.core.entropy import checked_information
from jaxvariates.core.failures import check_result
from jaxvariates.core.parameters import is_valid
from jaxvariates.distributions.combinators.affine import Affine
from jaxvariates.distributions.combinators.independent import Independent
from jaxvariates.distributions.combinators.transformed.transformed import Transformed
from jaxvariates.extend.divergences import LawPair, divergence, registered
from jaxvariates.jaxtools.autodiff import clip_straight_through
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.jaxtools.nodes import batch_placement, with_precision
from jaxvariates.jaxtools.tracing import is_traced


@partial(compiled, static=(1,), like=lambda pair, _: batch_placement(pair))
def _divergence(pair: LawPair, formulas: int) -> Array:
    """The number of formulas is an argument so that registering one compiles this anew."""
    pair = with_precision(pair, common_real((pair.p, pair.q)))
    shape = pair.batch_shape

    def formula(p: Distribution, q: Distribution) -> Array:
        value = jnp.broadcast_to(divergence(p._sanitized(), q._sanitized()), shape)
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
        value = fail_unless(_are_valid(LawPair(p, q)), kl_divergence(*bases))
        return check_result(q, check_result(p, value, "log_prob"), "log_prob")
    return checked_information(
        _divergence(LawPair(p, q), len(registered)), f"The divergence of {p._name} from {q._name}", p, q
    )
