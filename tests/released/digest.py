"""Digests of 10^5 draws that survive rounding, and nothing more.

The draws are cut into blocks, each with one number. For integers it is a CRC. For floats it is a sum with
random signs, in which roundings cancel as a random walk does while one redrawn variate stands out.
"""

import zlib

import numpy as np

DRAWS = 100_000
BLOCKS = 100
# Rounding may flip one decision in a million, and a flip spoils one block.
FLIPS_ALLOWED = 2
# The root mean square change that counts as rounding, in units of the dtype's epsilon.
ROUNDINGS_ALLOWED = 32


def _signs(shape):
    return np.where(np.random.RandomState(0).random_sample(shape) < 0.5, -1.0, 1.0)


def _compressed(draws, scale):
    """Relative changes above `scale` and absolute ones below it weigh the same, however heavy the tails."""
    return np.arcsinh(draws.astype(np.longdouble) / scale).reshape(BLOCKS, -1)


def digest(draws, exact, scale=None):
    """The scale, then a number for each block."""
    draws = np.asarray(draws)
    if exact:
        return np.array(
            [0, *(zlib.crc32(b.tobytes()) for b in draws.astype("<i8").reshape(BLOCKS, -1))], float
        )
    scale = scale or float(np.quantile(np.abs(draws.astype(np.float64)), 0.75)) or 1.0
    y = _compressed(draws, scale)
    return np.array([scale, *(y * _signs(y.shape)).sum(axis=1)], float)


def changed_blocks(draws, recorded, precision):
    """How many blocks differ from their record by more than rounding in this floating type."""
    draws, scale = np.asarray(draws), recorded[0]
    difference = np.abs(digest(draws, scale == 0, scale) - recorded)[1:]
    if scale == 0:
        return np.count_nonzero(difference)
    walk = np.sqrt(((1 + np.abs(_compressed(draws, scale))) ** 2).sum(axis=1))
    return np.count_nonzero(~(difference <= ROUNDINGS_ALLOWED * np.finfo(precision).eps * walk))
