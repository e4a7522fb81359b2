"""Quantiles by a search on the cdf, and their derivatives by implicit reparameterisation.

A quantile x satisfies F(x) = p, so dx = (dp - dF) / f however x was found or drawn
(Figurnov, Mohamed and Mnih, "Implicit Reparameterization Gradients", NeurIPS 2018).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core import many_quantiles, many_slopes, safe
from jaxvariates.core.derivatives import no_pathwise_gradient, refuse_derivative
from jaxvariates.core.many_quantiles import Solver
from jaxvariates.core.protocol import Law, overrides
from jaxvariates.jaxtools.autodiff import has_tangent, is_perturbed, push_forward, with_rule
from jaxvariates.jaxtools.dtypes import count_dtype, saturate
from jaxvariates.numerics import normal, roots
from jaxvariates.numerics.elementary import exp
from jaxvariates.numerics.tail_probability import TailProbability, Tails


def solve_quantile(
    law: Law, u: TailProbability, guess: Callable | None = None, smooth: bool = False, tabulate: bool = False
) -> Array:
    """The quantile, with no derivative, from a start at guess(law, u).

    A `smooth` density has no jump or pole inside the support, so the search can stop sooner. `tabulate`
    lets a table stand in for the search.
    """
    law, u = lax.stop_gradient((law, u))

    def solver_for(law: Law) -> Solver:
        return Solver(partial(_search, law, guess=guess, smooth=smooth), partial(safe.tails, law))

    return many_quantiles.solve(solver_for, law, u, tabulate)


def _search(law: Law, u: TailProbability, guess: Callable | None, smooth: bool) -> Array:
    tails, start = partial(safe.tails, law), guess(law, u) if guess else normal.deep_quantile(u)
    if law._kind.is_integer:
        low, high, start = (saturate(x, count_dtype()) for x in (*safe.ends(law), start))
        return roots.solve_integer(tails, u, start, low, high)
    if law._kind.has_atoms:
        return roots.solve_by_bisection(tails, u, start, *safe.ends(law, u.p.dtype))
    both = partial(safe.tails_with_log_density, law)
    return roots.solve_real(both, u, start, *safe.ends(law, u.p.dtype), smooth)


def differentiable_quantile(
    law: Law, u: TailProbability, guess: Callable | None = None, smooth: bool = False, tabulate: bool = False
) -> Array:
    """`solve_quantile`, with derivatives where the law has a density and an error where it has an atom."""
    x = solve_quantile(law, u, guess, smooth, tabulate)
    message = no_pathwise_gradient(f"{law._name} has atoms")
    if law._kind.has_atoms:
        return refuse_derivative(x, law, message)
    x = implicit_gradient(law, x, u)
    if law._has_atom() is None:
        return x
    return refuse_derivative(x, law, message, lambda inputs, _: inputs[0]._log_atom(inputs[1]) > -jnp.inf, x)


def _moving_tails(law: Any, x: Array, tangent: Any) -> tuple[Tails, Tails, Array]:
    """The tails at x, their tangents, and the log-density."""
    if not overrides(law, "_tails_with_log_prob"):
        return *push_forward(lambda law: safe.tails(law, x), (law,), (tangent,)), safe.log_density(law, x)
    (tails, log_density), (slopes, _) = push_forward(
        lambda law: safe.tails_with_log_density(law, x), (law,), (tangent,)
    )
    return tails, slopes, log_density


def _tangent_of_quantile(law: Law, x: Array, tangent: Any, targets: Any = None) -> tuple[Array, Array]:
    """The tangent of a quantile, given the law's and any of its probability. Then the log-odds at it."""
    (log_cdf, log_sf), slopes, log_density = _moving_tails(law, x, tangent)
    upper = log_sf < log_cdf
    log_ratio = jnp.where(upper, log_sf, log_cdf) - log_density
    regular = log_ratio < math.log(jnp.finfo(x.dtype).max)
    if law._has_atom() is not None:
        regular &= x > law._support()[0]  # An atom on the lower end stays there.
    ratio = jnp.where(regular, exp(jnp.where(regular, log_ratio, 0)), 0)
    lower_gap, upper_gap = -slopes[0], slopes[1]
    if targets is not None:
        steps = [t if has_tangent(t) else 0 for t in (targets.log_p, targets.log_q)]
        lower_gap, upper_gap = lower_gap + steps[0], upper_gap - steps[1]
    return (ratio * jnp.where(upper, upper_gap, lower_gap)).astype(x.dtype), log_cdf - log_sf


def _implicit_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (law, u, _), (tangent, targets, _), x = primals, tangents, _implicit(*primals)
    if is_perturbed(targets):
        return x, _tangent_of_quantile(law, x, tangent, targets)[0]
    if (found := law._quantile_tangent(x, u, tangent)) is not None:
        return x, found
    if many_slopes.suit_a_table(law, x, tangent):
        return x, many_slopes.tabulated_tangent(_tangent_of_quantile, law, x, tangent)
    return x, _tangent_of_quantile(law, x, tangent)[0]


@with_rule(_implicit_rule)
def _implicit(law: Law, u: TailProbability | None, x: Array) -> Array:
    return x


def implicit_gradient(law: Law, x: Array, u: TailProbability | None = None) -> Array:
    """Give x the derivatives of a quantile: dx = (dp - dF) / f, in the smaller tail's logarithm.

    Args:
        law: A continuous scalar law, whose `_log_tails` can be differentiated in its parameters.
        x: Draws from it, however they were made, or its quantiles.
        u: For quantiles, their probabilities. Without it, p is held fixed.

    Returns:
        x, with derivatives in the law's parameters and in `u`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> draw = lambda rate: jv.extend.implicit_gradient(jv.Exponential(rate), jnp.array(3.0))
        >>> round(float(jax.grad(draw)(2.0)), 4)
        -1.5
    """
    return _implicit(law, None if u is None else u._replace(bits=None), lax.stop_gradient(x))


def moments_guess(law: Law, u: TailProbability) -> Array:
    """The quantile of the normal law with the same mean and variance."""
    mean, variance = law._moments()
    return mean + jnp.sqrt(variance) * normal.deep_quantile(u)
