"""Speculative sampling: keep a draft model's tokens as far as the target model allows.

A draft token x is accepted with probability p(x) / q(x). The first that is rejected is replaced by a draw
from what p has in excess of q, so that every token that is given follows p exactly.

Leviathan, Kalman and Matias, "Fast inference from transformers via speculative decoding", ICML 2023.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvariates.distributions.discrete.token import Token
from jaxvariates.engine.stream import as_key
from jaxvariates.extend import Stream, as_array, common_real
from jaxvariates.jaxtools.arrays import Nested, Shape
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import count_dtype, fail_unless, is_integer
from jaxvariates.jaxtools.meshes import placement
from jaxvariates.jaxtools.tracing import holds_if_known
from jaxvariates.methods.row_keys import rows_for_keys, with_own_keys
from jaxvariates.numerics.elementary import expm1, log, log_softmax


def _verified(key: Array, arrays: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    tokens, real = arrays[0].astype(count_dtype()), common_real(arrays[1:])
    log_q, log_p = (log_softmax(lax.stop_gradient(x).astype(real)) for x in arrays[1:])
    root, length = Stream.of(key), tokens.shape[-1]
    is_drafted = jnp.arange(log_q.shape[-1]) == tokens[..., None]
    # A maximum over the vocabulary exchanges one number between devices, where a look-up might gather it.
    own, target = (jnp.max(jnp.where(is_drafted, x, -jnp.inf), -1) for x in (log_q, log_p[..., :length, :]))
    is_accepted = root.child(0).replace(shape=tokens.shape).uniform(real).log_p < target - own
    count = jnp.sum(jnp.cumprod(is_accepted, axis=-1, dtype=tokens.dtype), axis=-1, dtype=tokens.dtype)
    places = jnp.arange(length + 1, dtype=count.dtype)
    is_next = (places == count[..., None])[..., None]
    p, q = (
        jnp.max(jnp.where(is_next[..., : x.shape[-2], :], x, -jnp.inf), -2, initial=-jnp.inf)
        for x in (log_p, log_q)
    )
    excess = jnp.where(p > q, p + log(-expm1(q - p)), -jnp.inf)
    # Only rounding can reject a token when the two laws are equal.
    excess = jnp.where(jnp.any(p > q, axis=-1, keepdims=True), excess, p)
    last = Token(excess, 1, None, None, None).sample(as_key(root.child(1).key_data()))
    tokens = jnp.pad(tokens, [(0, 0)] * count.ndim + [(0, 1)])
    tokens = jnp.where(places < count[..., None], tokens, jnp.where(is_next[..., 0], last[..., None], -1))
    is_sound = jnp.all(own > -jnp.inf, -1) & ~jnp.any(jnp.isnan(log_p), (-2, -1))
    return fail_unless(is_sound, tokens, 1), fail_unless(is_sound, count + 1)


@partial(compiled, static=(2,), like=lambda _, arrays, rows: placement((arrays[0], 1), (arrays[2], 2)))
def _verify(key: Array, arrays: tuple, rows: Shape) -> tuple[Array, Array]:
    return with_own_keys(_verified, key, rows, arrays, [1, 2, 2]) if rows else _verified(key, arrays)


def verify_draft(
    key: Array,
    draft_tokens: ArrayLike | Nested,
    draft_logits: ArrayLike | Nested,
    target_logits: ArrayLike | Nested,
) -> tuple[Array, Array]:
    """Accept a prefix of k draft tokens and add one more, so that they follow the target's law exactly.

    For a temperature or a filter, pass the results of `filter_logits`. The draft tokens must have been drawn
    from `draft_logits`, and with another key.

    Args:
        key: A PRNG key, or one for each row.
        draft_tokens: Integers of shape (..., k).
        draft_logits: The draft model's logits at each of those tokens, of shape (..., k, V).
        target_logits: The target model's logits there and at the next token, of shape (..., k + 1, V).

    Returns:
        k + 1 tokens for each row, and their count. The first `count` are to be used, and the rest are -1.

    Example:
        >>> import jax, jax.numpy as jnp, jaxvariates as jv
        >>> target = jv.filter_logits(jnp.eye(3), temperature=0)
        >>> tokens, count = jv.verify_draft(jax.random.key(0), [0, 2], jnp.zeros((2, 3)), target)
        >>> tokens.tolist(), int(count)
        ([0, 1, -1], 2)
    """
    given = {"draft_tokens": draft_tokens, "draft_logits": draft_logits, "target_logits": target_logits}
    tokens, draft, target = arrays = tuple(as_array(x, "verify_draft", name) for name, x in given.items())
    if not is_integer(tokens) and tokens.size:
        raise TypeError(f"verify_draft: draft_tokens must be integers, but their dtype is {tokens.dtype}.")
    *batch, length = tokens.shape or (-1,)
    if draft.shape[:-1] != (*batch, length) or target.shape != (*batch, length + 1, *draft.shape[-1:]):
        raise ValueError(
            "verify_draft: the shapes must be (..., k), (..., k, V) and (..., k + 1, V), but are "
            f"{tokens.shape}, {draft.shape} and {target.shape}."
        )
    tokens, count = _verify(key, arrays, rows_for_keys("verify_draft", key, tuple(batch)))
    if holds_if_known(lambda x: x > 0, count) is False:
        raise ValueError(
            "verify_draft: a draft token has no probability under draft_logits, or a row of logits has a "
            "NaN, has +inf, or is all -inf."
        )
    return tokens, count
