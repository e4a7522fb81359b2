"""Integer hashes.

Threefry-2x32-20 makes the random bits (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy
as 1, 2, 3", SC 2011), for about 70 integer operations a pair of words. Two cheaper ones derive constants.
"""

import jax
import numpy as np
from jax import Array

from jaxvariates.numerics.wide import Wide

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def rotate(x: Array, count: int) -> Array:
    return (x << np.uint32(count)) | (x >> np.uint32(32 - count))


@jax.jit
def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> Wide:
    """Unrolled, so that XLA fuses it with whatever reads the bits."""
    keys = (*key, key[0] ^ key[1] ^ _PARITY)
    x, y = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(1, 6):
        for count in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = rotate(y, count) ^ x
        x, y = x + keys[group % 3], y + (keys[(group + 1) % 3] + np.uint32(group))
    return Wide(x, y)


def split_mix(salt: int, label: int) -> int:
    """SplitMix64's step, run in Python while tracing."""
    z = (salt + (label + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def keyed_hash(x: Array, seed: Wide) -> Array:
    """Two passes of MurmurHash3's finaliser, a word of the seed entering before each."""
    for word in seed:
        x = x + word
        x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
        x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
        x = x ^ (x >> 16)
    return x
