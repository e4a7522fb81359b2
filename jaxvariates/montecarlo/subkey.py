"""`subkey`: a key for each named source of randomness."""

from __future__ import annotations

import hashlib
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.core import checks
from jaxvariates.engine.stream import Stream, as_key
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import is_integer
from jaxvariates.numerics import wide
from jaxvariates.numerics.wide import Wide

# The purposes of the streams for integers and for strings. No sampler uses them.
_INTEGERS, _STRINGS = 2**20 + 1, 2**20 + 2


def _words(label: Any) -> Wide | Array:
    """A JAX array is left for the jitted code, so that `simulate` sees no arithmetic on a loop's counter."""
    if isinstance(label, str):
        return wide.constant(int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest()))
    if isinstance(label, int) and not isinstance(label, bool):
        if not -(2**63) <= label < 2**63:
            raise ValueError(f"subkey: an integer label must fit in 64 bits, but got {label}.")
        return wide.constant(label % 2**64)
    if not isinstance(label, jax.Array | np.ndarray | np.generic) or not is_integer(label) or label.shape:
        advice = " For many keys, use jax.vmap." * bool(getattr(label, "shape", ()))
        raise TypeError(f"subkey: a label must be a string or one integer, but got {label!r}.{advice}")
    return label if isinstance(label, jax.Array) else checks.in_words(np.asarray(label))


@partial(compiled, static=(2,))
def _derived(key: Array, labels: list, purposes: tuple[int, ...]) -> Array:
    for label, purpose in zip(labels, purposes, strict=True):
        words = label if isinstance(label, Wide) else checks.in_words(label)
        key = Stream.of(key).child(purpose).skip(words, 1).key_data()
    return key


def subkey(key: Array, *labels: str | ArrayLike) -> Array:
    """The key for the source of randomness with these labels. Different labels give independent keys.

    A source keeps its key when others are added, which is not so with `split`. `subkey(key, a, b)` is
    `subkey(subkey(key, a), b)`. The result is the same on every platform and in every version of JAX.

    Args:
        key: A PRNG key.
        labels: Strings, and integers that may be traced.

    Returns:
        A Threefry key, which is typed if the given one is.

    Example:
        >>> import jax, jaxvariates as jv
        >>> key = jax.random.key(0)
        >>> bool(jv.subkey(key, "arrivals", 3) == jv.subkey(jv.subkey(key, "arrivals"), 3))
        True
    """
    if not labels:
        raise TypeError("subkey needs at least one label.")
    purposes = tuple(_STRINGS if isinstance(label, str) else _INTEGERS for label in labels)
    data = _derived(checks.check_key(key), list(map(_words, labels)), purposes)
    return data if key.dtype == np.uint32 else as_key(data)
