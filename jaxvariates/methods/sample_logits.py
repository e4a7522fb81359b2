"""Decoding from a language model: temperature, top-k, top-p and min-p."""

from functools import partial

from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core.parameters import is_valid
from jaxvariates.core.parts import adapted
from jaxvariates.distributions.discrete.token import Token
from jaxvariates.jaxtools.arrays import Nested, Shape
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import fail_unless
from jaxvariates.jaxtools.meshes import placement
from jaxvariates.jaxtools.nodes import batch_placement, event_ranks
from jaxvariates.methods.row_keys import rows_for_keys, with_own_keys


def sample_logits(
    key: Array,
    logits: ArrayLike | Nested,
    *,
    temperature: ArrayLike = 1,
    top_k: ArrayLike | None = None,
    top_p: ArrayLike | None = None,
    min_p: ArrayLike | None = None,
) -> Array:
    """Draw one token from each row of logits, exactly, with no sort of the vocabulary.

    The settings apply in the order below, and tokens that tie at a cut all stay. Each setting may be
    traced, and may differ from row to row.

    Args:
        key: A PRNG key, or one for each row. A row with its own key depends on nothing else in the batch.
        logits: The vocabulary is on the last axis. Any floating type will do; -inf is never drawn.
        temperature: Divides the logits. At 0, the first of the largest is taken.
        top_k: Keep this many of the largest. 0 or less means no limit.
        top_p: Keep each token whose strictly likelier survivors hold less than this share of their mass.
        min_p: Drop the tokens under this many times the likeliest one's probability.

    Returns:
        An index for each row. A row with a NaN or +inf, or with only -inf, gives the integer type's minimum.

    Example:
        >>> import jax, jaxvariates as jv
        >>> jv.sample_logits(jax.random.key(0), [[0, 3, 1], [5, 1, 2]], top_p=0.5).tolist()
        [1, 0]
    """
    law = Token(logits, temperature, top_k, top_p, min_p)
    rows = rows_for_keys("sample_logits", key, law.batch_shape)
    return _by_row(key, adapted(law), rows) if rows else law.sample(key)


@partial(
    compiled, static=(2,), like=lambda keys, law, rows: batch_placement(law, (keys, keys.ndim - len(rows)))
)
def _by_row(keys: Array, law: Token, rows: Shape) -> Array:
    return with_own_keys(lambda key, row: row.sample(key), keys, rows, law, event_ranks(law))


@partial(compiled, like=lambda law: [*batch_placement(law), placement((law.logits, 0))[-1]])
def _log_masses(law: Token) -> Array:
    return fail_unless(is_valid(law), law._sanitized()._log_masses(), 1)


def filter_logits(
    logits: ArrayLike | Nested,
    *,
    temperature: ArrayLike = 1,
    top_k: ArrayLike | None = None,
    top_p: ArrayLike | None = None,
    min_p: ArrayLike | None = None,
) -> Array:
    """The log-probabilities with which `sample_logits` draws each token under the same settings.

    They can be differentiated in the logits that are kept, and in the temperature.

    Args:
        logits: The vocabulary is on the last axis. Any floating type will do.
        temperature: Divides the logits. At 0, the first of the largest has all the probability.
        top_k: Keep this many of the largest. 0 or less means no limit.
        top_p: Keep each token whose strictly likelier survivors hold less than this share of their mass.
        min_p: Drop the tokens under this many times the likeliest one's probability.

    Returns:
        An array of at least float32, with -inf for a dropped token. A row that cannot be drawn from is NaN.

    Example:
        >>> import jaxvariates as jv
        >>> jv.filter_logits([0, 3, 1], top_k=1).tolist()
        [-inf, 0.0, -inf]
    """
    return _log_masses(adapted(Token(logits, temperature, top_k, top_p, min_p)))
