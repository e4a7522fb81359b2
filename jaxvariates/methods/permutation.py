"""Any slice of a shuffle, at the cost of that slice alone."""

import operator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvariates.algorithms.feistel import shuffled
from jaxvariates.core import checks, constraints
from jaxvariates.core.conversion import checked
from jaxvariates.engine.stream import Stream
from jaxvariates.jaxtools.compiled import compiled
from jaxvariates.jaxtools.dtypes import fail_unless, real_dtype
from jaxvariates.jaxtools.tracing import is_traced


@partial(compiled, static=(3,))
def _entries(key: Array, n: Array, offset: Array, count: int) -> Array:
    unsigned = np.dtype(f"u{n.dtype.itemsize}")
    size, index = (
        jnp.maximum(n, 1).astype(unsigned),
        offset.astype(unsigned) + jnp.arange(count, dtype=unsigned),
    )
    x = shuffled(Stream.of(key), size, jnp.minimum(index, size - 1))
    return fail_unless((n > 0) & (offset >= 0) & (index < size), x.astype(n.dtype))


def permutation(key: Array, n: ArrayLike, count: int | None = None, *, offset: ArrayLike = 0) -> Array:
    """Entries `offset : offset + count` of one random order of `range(n)`.

    The order depends only on the key and n, and a slice costs only its own length. So each host can read
    its own batches, and a run can resume in the middle of an epoch. It is not a cipher for secrets.

    Args:
        key: A PRNG key.
        n: The number of items, up to the default integer type's limit. With `count`, it may be traced.
        count: How many entries; static. By default, all from `offset` on.
        offset: The first entry. With `count`, it may be traced.

    Returns:
        A vector of distinct integers. Under `jit`, an entry beyond the end is the integer type's minimum.

    Example:
        >>> import jax, jaxvariates as jv
        >>> sorted(jv.permutation(jax.random.key(0), 4).tolist())
        [0, 1, 2, 3]
        >>> jv.permutation(jax.random.key(0), 10**9, 256, offset=5 * 10**8).shape
        (256,)
    """
    key = checks.check_key(key)
    size, first = (
        checked(x, constraints.count, real_dtype(), "permutation", name)
        for name, x in (("n", n), ("offset", offset))
    )
    if size.ndim or first.ndim:
        raise ValueError(
            f"permutation: n and offset must be single integers, but have shapes {size.shape} and "
            f"{first.shape}. To shuffle an array x, use x[permutation(key, len(x))]."
        )
    known = not is_traced((size, first))
    if is_traced(count) or (count is None and not known):
        raise TypeError("permutation: the result's length must be static. Pass a count that is not traced.")
    count = max(0, int(size) - int(first)) if count is None else operator.index(count)
    if count < 0 or (not is_traced(size) and count + (int(first) if known else 0) > int(size)):
        raise ValueError(
            f"permutation: count must be from 0 to n - offset, but got count={count}, n={n} and "
            f"offset={offset}."
        )
    checks.check_size((count,))
    return _entries(checks.consumed(key) if known and not first else key, size, first, count)
