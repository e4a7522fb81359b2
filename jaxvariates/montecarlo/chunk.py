"""One chunk of an expectation: draw some rows, apply f, and summarise."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvariates.core.distribution import Distribution
from jaxvariates.core.sampling import Request, draw_block
from jaxvariates.core.schemes import Design
from jaxvariates.engine.block import Block
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.dtypes import fail_unless, has_failed, real_dtype
from jaxvariates.montecarlo import estimators
from jaxvariates.montecarlo.estimators import hidden_choice
from jaxvariates.montecarlo.experiment import Chunks, as_real
from jaxvariates.montecarlo.summary import Summary, summarize
from jaxvariates.numerics.wide import Wide
from jaxvariates.programs.function import Function

_PILOT_ROWS = 256


def draw_rows(
    laws: list[Distribution], root: Stream, offset: Wide | None, rows: int, design: Design
) -> list[Array]:
    """Each distribution has a stream, and dimensions, of its own."""
    draws = []
    for i, law in enumerate(laws):
        shape = (rows, *law.batch_shape)
        draws.append(
            draw_block(law, root.child(i), offset, Block(shape, shape), Request(shape, law._dtype, design))
        )
        design = design._replace(
            first_dimension=design.first_dimension + math.prod(law.batch_shape) * (law._traits.uniforms or 1)
        )
    return draws


def by_row(x: Array) -> Array:
    return x.reshape(len(x), -1)


def values_at(f: Function, points: list[Array], draws: list[Array]) -> Any:
    """f in each row, or NaN where one of the draws behind the points has failed."""
    sound = ~jnp.any(jnp.concatenate([by_row(has_failed(x)) for x in draws], axis=1), axis=1)
    values = jax.vmap(f.at)(jax.tree.unflatten(jax.tree.structure(f.program.example), points))
    return jax.tree.map(lambda y: fail_unless(sound, as_real(y), y.ndim - 1), values)


def summarize_rows(values: Any, live: Array, chunks: Chunks) -> Summary:
    if chunks.design.scheme == "antithetic":
        values, live = jax.tree.map(lambda y: 0.5 * (y[::2] + y[1::2]), values), live[::2]
    return summarize(values, live.astype(real_dtype()))


def summarize_chunk(
    f: Function, dists: list[Distribution], root: Stream, index: Array, chunks: Chunks, plan: tuple[str, ...]
) -> Summary:
    """`plan` names the gradient estimator for each distribution. None of them changes a value."""
    cores = [
        estimators.discrete_core(d) if how in ("score", "difference") else (d, lambda x: x)
        for d, how in zip(dists, plan, strict=True)
    ]
    sampled = [
        law
        if how == "pathwise"
        else hidden_choice(law)[0]
        if how == "hidden choice"
        else lax.stop_gradient(law)
        for (law, _), how in zip(cores, plan, strict=True)
    ]

    def evaluate(draws: list[Array]) -> Any:
        points = [finish(x) for (_, finish), x in zip(cores, draws, strict=True)]
        return values_at(f, points, draws)

    offset, live = chunks.rows_of(index)
    draws = draw_rows(sampled, root, offset, chunks.width, chunks.design)
    plain = values = evaluate(draws)

    def with_one_replaced(i: int, x: Array) -> Any:
        return evaluate([*draws[:i], x, *draws[i + 1 :]])

    log_probs = []
    for i, ((law, _), how) in enumerate(zip(cores, plan, strict=True)):
        sanitized = law._sanitized()
        if how == "difference":
            terms = estimators.difference_terms(sanitized, draws[i], partial(with_one_replaced, i), plain)
            values = jax.tree.map(jnp.add, values, terms)
        elif how == "score":
            log_probs.append(estimators.log_prob_of_draws(sanitized, draws[i]))
        elif how == "hidden choice":
            shape = (chunks.width, *law.batch_shape)
            log_probs.append(hidden_choice(sanitized)[1](Block(shape, shape).stream(root.child(i), offset)))
    if log_probs:
        if chunks.design.scheme in ("independent", "inversion"):
            baselines = estimators.leave_one_out(plain, live)
        else:  # The other rows depend on this one, so the baseline needs draws of its own.
            pilot = evaluate(draw_rows(sampled, root.child(len(dists)), None, _PILOT_ROWS, Design()))
            baselines = lax.stop_gradient(jax.tree.map(lambda y: jnp.mean(y, axis=0), pilot))
        values = estimators.with_score(values, sum(jnp.sum(by_row(x), axis=1) for x in log_probs), baselines)

    return summarize_rows(values, live, chunks)
