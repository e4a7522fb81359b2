"""The standard normal law, drawn by the two methods that make normals in pairs."""

import numpy as np
from jax import Array

from jaxvariates.algorithms.box_muller import box_muller_normals
from jaxvariates.algorithms.polar import polar_normals
from jaxvariates.core.distribution import Distribution
from jaxvariates.extend import CONTINUOUS, Stream, Traits


class BoxMuller(Distribution):
    _kind = CONTINUOUS
    _traits = Traits(cheap=True)

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype

    @property
    def _real(self) -> np.dtype:
        return self.dtype

    def _draw(self, stream: Stream) -> Array:
        return box_muller_normals(stream, self.dtype)


class Polar(BoxMuller):
    def _draw_recorded(self, stream: Stream) -> tuple[Array, Array]:
        x, rounds = polar_normals(stream, self.dtype)
        return x, 4 * rounds  # The record of `AcceptReject`, with a sound verdict.

    def _draw(self, stream: Stream) -> Array:
        return self._draw_recorded(stream)[0]
